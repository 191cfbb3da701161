// This file draws a view as a plot and as a table, and one cell's replications.
const MOST_ROWS = 200;
const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "triangle-down", "cross", "x"];
const CONFIG = { displaylogo: false, modeBarButtons: [["toImage"]] };
const byId = id => document.getElementById(id);

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Plotly reads its own kind of HTML in every text.
function literal(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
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

function groupedBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    groups.has(key) ? groups.get(key).push(item) : groups.set(key, [item]);
  }
  return [...groups.values()];
}

// It lays panels out in rows, and gives the layout with the axes of each.
function panelLayout(place, titles, xAxis, yAxisAt) {
  const count = Math.max(titles.length, 1), width = place.clientWidth;
  const fitting = Math.max(Math.floor(width / 210), 1);
  const columns = Math.ceil(count / Math.ceil(count / fitting)), rows = Math.ceil(count / columns);
  const layout = {
    width, height: 126 + rows * (rows > 1 ? 190 : 290), font: { size: 12 }, hovermode: "closest",
    margin: { l: 62, r: 10, t: 44, b: 76 }, annotations: [], shapes: [], dragmode: false,
    grid: { rows, columns, pattern: "independent", xgap: 0.22, ygap: 0.34 },
    legend: { orientation: "h", yref: "container", y: 0, yanchor: "bottom" },
  };
  const axes = titles.map((title, at) => {
    const number = at ? at + 1 : "", [x, y] = [`x${number}`, `y${number}`];
    const common = { zeroline: false, gridcolor: "#e9ecf0", fixedrange: true, nticks: 6 };
    const yAxis = yAxisAt(at), isLow = at + columns >= count;
    layout[`xaxis${number}`] = { ...common, ...xAxis, title: isLow ? { ...xAxis.title, standoff: 4 } : {} };
    layout[`yaxis${number}`] = { ...common, ...yAxis, title: at % columns ? {} : { ...yAxis.title, standoff: 6 } };
    const letters = Math.floor(width / columns / 6.5);
    layout.annotations.push({
      text: literal(title.length > letters ? `${title.slice(0, letters - 1)}…` : title), showarrow: false,
      xref: `${x} domain`, yref: `${y} domain`, x: 0.5, y: 1, yanchor: "bottom",
    });
    return { xaxis: x, yaxis: y };
  });
  return { layout, axes };
}

function guide({ xaxis, yaxis }, along, at) {
  const line = { color: "#777", width: 1, dash: "dot" };
  return along === "x"
    ? { type: "line", line, xref: `${xaxis} domain`, x0: 0, x1: 1, yref: yaxis, y0: at, y1: at }
    : { type: "line", line, yref: `${yaxis} domain`, y0: 0, y1: 1, xref: xaxis, x0: at, x1: at };
}

function xAxisOf(x, codes) {
  if (!x) return { visible: false, range: [-1, 1] };
  const title = { text: literal(x.label) }, numbers = codes.map(code => +x.levels[code]);
  const ticktext = codes.map(code => literal(x.labels[code] ?? "none"));
  if (!x.isNumeric || codes[0] < 0) {
    return { title, tickvals: places(codes), ticktext, range: [-0.5, codes.length - 0.5], byPlace: true };
  }
  const steps = numbers.slice(1).map((number, at) => number - numbers[at]);
  const isLog = numbers[0] > 0 && numbers.at(-1) >= 8 * numbers[0] && steps.at(-1) > 2 * steps[0];
  return { title, type: isLog ? "log" : "linear", ...(codes.length <= 7 && { tickvals: numbers, ticktext }) };
}

function hoverText(view, point) {
  const { x, measure } = view.choice;
  return [
    data.estimators[point.estimator].label,
    settings([...view.apart, ...(x ? [x] : [])], [...point.panel, point.level]),
    `${measure.label}: ${written(point.value, 4)} (MCSE ${written(point.mcse, 2)})`,
    `${point.rows.length > 1 ? `mean of ${point.rows.length} cells; ` : ""}${point.reps} replications`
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

function drawPlot(view) {
  const { x, measure } = view.choice, place = byId("plot");
  const panels = groupedBy(view.points, point => `${point.panel}`).slice(0, MOST_PANELS);
  const codes = [...new Set(panels.flat().map(point => point.level))].sort((a, b) => a - b);
  const { byPlace, ...xAxis } = xAxisOf(x, codes), ofEstimand = view.apart.indexOf(estimand);
  const { layout, axes } = panelLayout(place, panels.map(own => settings(view.apart, own[0].panel)), xAxis, at => {
    const alike = panels.filter(own => own[0].panel[ofEstimand] === panels[at][0].panel[ofEstimand]);
    return { title: { text: literal(measure.label) }, range: rangeOf(alike.flat(), measure.ideal) };
  });
  const nameOf = ({ estimator }) => x?.ofEstimators
    ? data.estimators[estimator].families[data.varied.indexOf(x)] : data.estimators[estimator].label;
  const keyOf = point => x?.ofEstimators ? nameOf(point) : point.estimator;
  const lines = [...new Set(panels.flat().sort((a, b) => a.estimator - b.estimator).map(keyOf))], seen = new Set();
  const traces = panels.flatMap((own, at) => groupedBy(own, keyOf).map(points => {
    const key = keyOf(points[0]), line = lines.indexOf(key), isFirst = !seen.has(key), isCrowded = points.length > 40;
    const color = x?.ofEstimators ? data.palette[line % data.palette.length] : data.estimators[key].colour;
    const shift = 0.6 * ((line + 0.5) / lines.length - 0.5);
    seen.add(key);
    return {
      ...axes[at], points, name: literal(nameOf(points[0])), legendgroup: `${line}`, legendrank: line, showlegend: isFirst,
      x: points.map(point => byPlace || !x ? codes.indexOf(point.level) + shift : +x.levels[point.level]),
      y: points.map(point => point.value),
      error_y: { array: points.map(point => 1.96 * point.mcse || 0), thickness: 1, width: 0, color, visible: !isCrowded },
      mode: x && !byPlace && areAlike(view, points) ? (isCrowded ? "lines" : "lines+markers") : "markers",
      marker: { color, size: isCrowded ? 4 : 7, symbol: SYMBOLS[(x?.ofEstimators ? line : key) % SYMBOLS.length] },
      line: { color, width: 1.5 }, hoverinfo: "text", hovertext: points.map(point => hoverText(view, point)),
    };
  }));
  if (measure.ideal !== null) layout.shapes = axes.map(own => guide(own, "x", measure.ideal));
  Object.assign(layout.legend, { itemclick: false, itemdoubleclick: false });
  Plotly.react(place, traces, { ...layout, showlegend: true }, CONFIG);
}

function remarksOn(view) {
  const { points, averaged, choice } = view, panels = new Set(points.map(point => `${point.panel}`)).size;
  const sizes = new Set(points.map(point => point.rows.length)), names = averaged.map(factor => factor.label).join(", ");
  return [
    points.length ? "Bars are ±1.96 Monte Carlo standard errors." : "There is no figure for this choice.",
    averaged.length && `Each point is the mean over ${names}, of ${sizes.size > 1 ? "unequal numbers of" : [...sizes][0]} cells.`,
    points.some(point => !point.areIndependent) && "These cells share random numbers, so only the commands below can give their errors.",
    points.some(point => point.failures) && "Failed replications are left out.",
    panels > MOST_PANELS && `Only ${MOST_PANELS} of ${panels} panels are drawn.`,
    !choice.measure.hasFlag && "This measure is defined in Python, so no command makes it.",
  ].filter(Boolean).join(" ");
}

function drawTable(view, onChoose) {
  const { x } = view.choice, shown = [...view.apart, ...(x && !x.ofEstimators ? [x] : [])];
  const rows = groupedBy(view.points, point => `${point.panel};${x?.ofEstimators ? "" : point.level}`);
  const estimators = places(data.estimators).filter(at => view.choice.estimators.has(at));
  const hasEqualCells = new Set(view.points.map(point => point.rows.length)).size === 1;
  const entry = point => {
    if (!point) return element("td", {}, "–");
    const cells = hasEqualCells ? "" : ` of ${point.rows.length}`;
    const made = element("td", {}, written(point.value), element("small", {}, ` (${written(point.mcse, 2)})${cells}`));
    Object.assign(made.dataset, { value: point.value, mcse: point.mcse });
    return made;
  };
  const headings = [...shown, ...estimators.map(at => data.estimators[at])].map(each => element("th", {}, each.label));
  const body = rows.slice(0, MOST_ROWS).map(own => element(
    "tr", { onclick: () => onChoose(own[0]) },
    ...shown.map((factor, at) => element("th", {}, factor.labels[[...own[0].panel, own[0].level][at]] ?? "")),
    ...estimators.map(at => entry(own.find(point => point.estimator === at))),
  ));
  const caption = `${view.choice.measure.label} (Monte Carlo standard error)` + (rows.length > MOST_ROWS ? `: the first ${MOST_ROWS} of ${rows.length} rows` : "");
  byId("figures").replaceChildren(
    element("caption", {}, caption), element("thead", {}, element("tr", {}, ...headings)), element("tbody", {}, ...body));
}

const samples = new Map(Object.entries(data.samples).map(([name, text]) => [name, unpacked(text, Float32Array)]));

// Each of the samples is five numbers: its row, its value, two limits, and whether they cover.
function replicationsOf(name, scenario, estimators) {
  const numbers = samples.get(name) ?? [], found = [];
  for (let at = 0; at < numbers.length; at += 5) {
    const row = numbers[at];
    if (data.scenario[row] !== scenario || !estimators.has(data.estimator[row])) continue;
    const [value, low, high, covered] = numbers.subarray(at + 1, at + 5);
    found.push({ row, value, low, high, isMiss: covered === 0 });
  }
  return groupedBy(found, each => each.row).slice(0, MOST_PANELS);
}

function drawCell(choice, scenario) {
  const score = choice.measure.score, names = score ? [`score ${score}`] : ["error", "estimate", "p-value"];
  const name = names.find(each => replicationsOf(each, scenario, choice.estimators).length);
  const groups = replicationsOf(name, scenario, choice.estimators), place = byId("cell-plot");
  const quantity = score ? choice.measure.label : name === "error" ? "estimate − truth" : name ?? "";
  const sorted = groups.flat().flatMap(each => [each.value, each.low, each.high]).filter(Number.isFinite).sort((a, b) => a - b);
  const [least, most] = [0.01, 0.99].map(share => sorted[Math.round(share * (sorted.length - 1))]);
  const room = (most - least) / 3 || 1, range = [Math.max(least - room, sorted[0] - room / 8), Math.min(most + room, sorted.at(-1) + room / 8)];
  const { layout, axes } = panelLayout(
    place, groups.map(own => data.estimators[data.estimator[own[0].row]].label),
    { title: { text: literal(quantity) }, range }, () => ({ title: { text: "percentile" } }));
  const within = value => Math.min(Math.max(value, range[0]), range[1]);
  const traces = groups.flatMap((own, at) => {
    const height = rank => 100 * (rank + 0.5) / own.length;
    const intervals = (isMiss, color) => ({
      ...axes[at], mode: "lines", line: { color, width: 1.5 }, hoverinfo: "skip",
      x: own.flatMap(each => each.isMiss === isMiss ? [within(each.low), within(each.high), null] : []),
      y: own.flatMap((each, rank) => each.isMiss === isMiss ? [height(rank), height(rank), null] : []),
    });
    const text = each => written(each.value) + (Number.isNaN(each.low) ? "" : `, from ${written(each.low)} to ${written(each.high)}`);
    return [intervals(false, "#c3cad4"), intervals(true, "#d55e00"), {
      ...axes[at], mode: "markers", marker: { size: 3.5, color: "#1c2430" }, hoverinfo: "text",
      x: own.map(each => within(each.value)), y: own.map((_, rank) => height(rank)), hovertext: own.map(text),
    }];
  });
  if (name === "error") layout.shapes = axes.map(own => guide(own, "y", 0));
  Plotly.react(place, traces, { ...layout, height: groups.length ? layout.height - 40 : 10, showlegend: false }, CONFIG);
  const count = Math.max(...groups.map(own => own.length));
  byId("cell-remarks").textContent = groups.length
    ? `Up to ${count} replications of each estimator, evenly spaced in rank.`
      + (groups.flat().some(each => each.isMiss) ? " Intervals that miss the truth are orange." : "")
      + (sorted[0] < range[0] || sorted.at(-1) > range[1] ? " Values beyond the axis are drawn at its end." : "")
    : "There are no single replications to show.";
}
