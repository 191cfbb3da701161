// This file draws a view as a plot and as a table.
const MOST_ROWS = 200, MUTED = "#566070";
const SYMBOLS = Object.entries({ circle: "●", square: "■", diamond: "◆", "triangle-up": "▲", "triangle-down": "▼", cross: "✚", x: "✖" });
const byId = id => document.getElementById(id);

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function written(value, digits = 3) {
  if (!Number.isFinite(value)) return Number.isNaN(value) ? "–" : value > 0 ? "∞" : "−∞";
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e7)) return value.toExponential(digits - 1);
  return size >= 10 ** digits ? value.toFixed(0) : value.toPrecision(digits);
}

function settings(shown, codes) {
  return shown.map((factor, at) => factor.settings[codes[at]]).filter(Boolean).join(", ");
}

// Each level of a scale is a tick only if there is room for all of them.
function xAxisOf(x, { codes, isScale, isLog }) {
  if (!x) return { visible: false, range: [-1, 1] };
  const ticktext = codes.map(code => x.labels[code] ?? "(none)");
  if (!isScale) return { tickvals: places(codes), ticktext, range: [-0.5, codes.length - 0.5] };
  const numbers = codes.map(code => +x.levels[code]), spots = isLog ? numbers.map(Math.log10) : numbers;
  const whole = spots.at(-1) - spots[0], isSpaced = spots.slice(1).every((spot, at) => spot - spots[at] > whole / (1.7 * codes.length));
  const axis = { type: isLog ? "log" : "linear", range: [spots[0] - whole / 9, spots.at(-1) + whole / 9] };
  if (codes.length <= 5 && isSpaced) return { ...axis, tickvals: numbers, ticktext };
  return isLog ? { ...axis, dtick: Math.ceil(whole / 3) } : axis;
}

function hoverText(view, point) {
  const { x, measure } = view.choice;
  return [
    data.estimators[point.estimator].label,
    settings([...view.apart, ...(x ? [x] : [])], [...point.panel, point.level]),
    `${measure.label}: ${written(point.value, 4)} (MCSE ${written(point.mcse, 2)})`,
    `${point.cells > 1 ? `${point.cells} cells; ` : ""}${point.reps} replications`
      + (point.failures ? `, and ${point.failures} failed` : ""),
  ].filter(Boolean).map(literal).join("<br>");
}

// A line joins only points whose cells are alike in everything but x.
function areAlike(view, points) {
  const kinds = points.map(point => point.rows
    .map(row => view.averaged.map(factor => factor.codes[data.scenario[row]]).join()).sort().join(";"));
  return new Set(kinds).size === 1;
}

function rangeOf(points, ideal) {
  const ends = points.flatMap(({ value, mcse }) => [value - (2 * mcse || 0), value + (2 * mcse || 0)]);
  const known = [...ends, ideal].filter(Number.isFinite);
  const [low, high] = [Math.min, Math.max].map(extreme => known.reduce((a, b) => extreme(a, b), known[0] ?? 0));
  const room = 0.06 * (high - low) || 0.5;
  return [low - room, high + room];
}

function linesOf({ choice: { x }, points }) {
  const nameOf = at => x?.ofEstimators ? data.estimators[at].families[data.varied.indexOf(x)] : data.estimators[at].label;
  const shown = [...new Set(points.map(point => point.estimator))].sort((a, b) => a - b);
  return groupedBy(shown, at => x?.ofEstimators ? nameOf(at) : at).map(estimators => {
    const [symbol, key] = SYMBOLS[estimators[0] % SYMBOLS.length];
    const color = data.estimators[estimators[0]].colour;
    return { name: nameOf(estimators[0]), estimators, symbol, key, color };
  });
}

function panelTitle({ apart }, [{ panel }]) {
  return settings(apart, panel) || apart.filter(factor => factor !== estimand).map(factor => `no ${factor.label}`).join(", ");
}

// The heading, the legend and the caption are part of the picture, so they go wherever it does.
function drawPlot(view, place, width, panels = view.panels) {
  const { x, measure } = view.choice, sheet = new Sheet(width), scale = scaleOf(view), lines = linesOf(view);
  const ofEstimand = view.apart.indexOf(estimand), rangeKey = own => view.choice.share ? own[0].panel[ofEstimand] : own;
  sheet.paragraph(measure.label, FONT.color, width - 50);
  if (!panels.length || panels.length > MOST_PANELS) {
    sheet.paragraph(panels.length ? `This choice makes ${panels.length} panels, and at most ${MOST_PANELS} are drawn. Untick some panels or levels.` : "There is no value for this choice.", MUTED);
    return Plotly.react(place, [], sheet.layout(), CONFIG);
  }
  sheet.top += 6;
  sheet.legend(lines);
  const axes = sheet.panels(panels.map(own => panelTitle(view, own)), x?.label ?? "", xAxisOf(x, scale), at =>
    ({ range: rangeOf(view.panels.filter(own => rangeKey(own) === rangeKey(panels[at])).flat(), measure.ideal) }));
  sheet.paragraph(captionOf(view), MUTED);
  const traces = panels.flatMap((own, at) => lines.map(({ name, estimators, symbol, color }, line) => {
    const points = own.filter(point => estimators.includes(point.estimator)), isCrowded = points.length > 40;
    const shift = 0.6 * ((line + 0.5) / lines.length - 0.5);
    return {
      ...axes[at], points, name: literal(name),
      x: points.map(point => scale.isScale ? +x.levels[point.level] : scale.codes.indexOf(point.level) + shift),
      y: points.map(point => point.value),
      error_y: { array: points.map(point => 1.96 * point.mcse || 0), thickness: 1, width: 0, color },
      mode: scale.isScale && areAlike(view, points) ? (isCrowded ? "lines" : "lines+markers") : "markers",
      marker: { color, size: isCrowded ? 4 : 7, symbol }, line: { color, width: 1.5 },
      hoverinfo: "text", hovertext: points.map(point => hoverText(view, point)),
    };
  }).filter(trace => trace.points.length));
  const shapes = measure.ideal === null ? [] : axes.map(own => guide(own, "x", measure.ideal));
  return Plotly.react(place, traces, { ...sheet.layout(), shapes }, CONFIG);
}

function drawTable(view, onChoose) {
  const { x } = view.choice, shown = [...view.apart, ...(x && !x.ofEstimators ? [x] : [])];
  const rows = groupedBy(view.points, point => `${point.panel};${x?.ofEstimators ? "" : point.level}`);
  const estimators = places(data.estimators).filter(at => view.choice.estimators.has(at));
  const hasEqualCells = new Set(view.points.map(point => point.cells)).size === 1;
  const entry = point => {
    if (!point) return element("td", {}, "–");
    const cells = hasEqualCells ? "" : `, ${point.cells} cell${point.cells > 1 ? "s" : ""}`;
    const texts = [written(point.value), element("small", {}, ` (${written(point.mcse, 2)})${cells}`)];
    const made = element("td", { onclick: () => onChoose(point) }, element("button", { type: "button" }, ...texts));
    Object.assign(made.dataset, { value: point.value, mcse: point.mcse });
    return made;
  };
  const headings = [...shown, ...estimators.map(at => data.estimators[at])].map(each => element("th", {}, each.label));
  const body = rows.slice(0, MOST_ROWS).map(own => element(
    "tr", {},
    ...shown.map((factor, at) => element("th", { scope: "row" }, factor.labels[[...own[0].panel, own[0].level][at]] ?? "")),
    ...estimators.map(at => entry(own.find(point => point.estimator === at))),
  ));
  const more = rows.length > MOST_ROWS ? `: the first ${MOST_ROWS} of ${rows.length} rows` : "";
  byId("figures-title").textContent = `${view.choice.measure.label} (Monte Carlo standard error)${more}`;
  byId("figures").replaceChildren(element("thead", {}, element("tr", {}, ...headings)), element("tbody", {}, ...body));
  keepLabelsInSight(byId("figures").parentNode);
}
