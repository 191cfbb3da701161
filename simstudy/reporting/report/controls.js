// This file makes the controls, and redraws when they change.
const MOST_BOXES = 12;
let choice = firstChoice(), view;

function menu(name, title, items, chosen, onChoose) {
  const made = element("select", { name }, ...items.map((item, at) => new Option(item.label, at, false, item === chosen)));
  made.onchange = () => onChoose(items[made.value]);
  return element("label", {}, element("b", {}, `${title} `), made);
}

// Many items get a list, in place of a box each.
function boxes(name, title, items, labels, chosen) {
  if (items.length > MOST_BOXES) {
    const options = items.map((item, at) => new Option(labels[at], at, false, chosen.has(item)));
    const list = element("select", { name, multiple: true, size: 3, ariaLabel: title }, ...options);
    list.onchange = () => {
      options.forEach((option, at) => option.selected ? chosen.add(items[at]) : chosen.delete(items[at]));
      redraw();
    };
    return element("fieldset", {}, element("b", {}, title), list);
  }
  return element("fieldset", {}, element("b", {}, title), ...items.map((item, at) => {
    const box = element("input", { type: "checkbox", name, value: at, checked: chosen.has(item) });
    box.onchange = () => {
      box.checked ? chosen.add(item) : chosen.delete(item);
      redraw();
    };
    return element("label", {}, box, labels[at]);
  }));
}

function chooseX(factor) {
  if (estimand && (factor === estimand) !== (choice.x === estimand)) {
    choice.levels.set(estimand, new Set(factor === estimand ? places(estimand.levels) : [0]));
  }
  choice.x = factor;
  restart();
}

function estimandMenu() {
  const items = [...estimand.labels.map((label, code) => ({ label, codes: [code] })), { label: "all", codes: places(estimand.levels) }];
  const chosen = choice.levels.get(estimand);
  return menu("estimand", "Estimand", items, chosen.size === 1 ? items[[...chosen][0]] : items.at(-1), item => {
    choice.levels.set(estimand, new Set(item.codes));
    redraw();
  });
}

function makeControls() {
  const parameters = data.factors.filter(factor => factor !== estimand), free = parameters.filter(factor => factor !== choice.x);
  const labels = items => items.map(each => each.label), focused = document.activeElement.name;
  byId("choices").replaceChildren(...[
    estimand && estimandMenu(),
    menu("measure", "Measure", data.measures, choice.measure, measure => { choice.measure = measure; redraw(); }),
    factors.length > 0 && menu("x", "Along x", factors, choice.x, chooseX),
    data.canAverage && free.length > 0 && boxes("panels", "Panels", free, labels(free), choice.panels),
  ].filter(Boolean));
  byId("filters").replaceChildren(
    boxes("estimators", "Estimators", places(data.estimators), labels(data.estimators), choice.estimators),
    ...parameters.map(f => boxes(`level ${f.name}`, f.label, places(f.levels), f.labels, choice.levels.get(f))),
    element("button", { type: "button", onclick: () => { choice = firstChoice(); restart(); } }, "Reset"),
  );
  if (focused === "x") byId("choices").elements.x.focus();
}

function cellName(scenario) {
  return settings(data.factors, data.factors.map(factor => factor.codes[scenario])) || "the only cell";
}

// Of the cells behind a mean, the one with the most extreme figure is shown.
function chooseCell(point) {
  const gap = row => Math.abs(choice.measure.value[row] - (choice.measure.ideal ?? 0));
  byId("cell-choice").value = data.scenario[point.rows.reduce((one, other) => gap(other) > gap(one) ? other : one)];
  redrawCell();
  byId("cell").scrollIntoView({ block: "nearest" });
}

function redrawCell() {
  drawCell(choice, byId("cell-choice").value === "" ? -1 : +byId("cell-choice").value);
}

// The cell's plot waits until it is on the screen, so that the controls answer sooner.
let isCellVisible = false;
new IntersectionObserver(([entry]) => {
  isCellVisible = entry.isIntersecting;
  if (isCellVisible) redrawCell();
}).observe(byId("cell"));

function cellsIn({ points }) {
  return [...new Set(points.flatMap(point => point.rows.map(row => data.scenario[row])))].sort((a, b) => a - b);
}

function redraw() {
  const before = view && cellsIn(view).join(), cells = byId("cell-choice"), cell = +cells.value;
  view = viewOf(choice);
  drawPlot(view);
  drawTable(view, chooseCell);
  byId("remarks").textContent = remarksOn(view);
  const commands = commandsOf(view);
  byId("plot-command").textContent = commands.plot;
  byId("table-command").textContent = commands.table;
  byId("commands").hidden = !view.points.length || !choice.measure.hasFlag;
  if (before !== cellsIn(view).join()) {
    cells.replaceChildren(...cellsIn(view).map(each => new Option(cellName(each), each, false, each === cell)));
  }
  if (isCellVisible) redrawCell();
}

function restart() {
  makeControls();
  redraw();
}

function showRegion(region) {
  choice = firstChoice();
  choice.measure = data.measures.find(measure => measure.name === region.measure) ?? choice.measure;
  for (const factor of data.factors) {
    if (Object.hasOwn(region.levels, factor.name)) choice.levels.set(factor, new Set(region.levels[factor.name]));
  }
  if (estimand?.levels.includes(region.estimand)) {
    choice.levels.set(estimand, new Set([estimand.levels.indexOf(region.estimand)]));
  }
  const isOpen = factor => factor && (factor.ofEstimators || choice.levels.get(factor).size > 1);
  choice.x = [choice.x, ...data.factors].find(isOpen) ?? choice.x;
  restart();
  byId("plot").scrollIntoView({ block: "nearest" });
}

for (const line of document.querySelectorAll("p[data-row]")) {
  line.append(element("button", { type: "button", onclick: () => showRegion(data.regions[line.dataset.row]) }, "Show these cells"));
}
byId("explorer").hidden = false;
byId("cell-choice").onchange = redrawCell;
restart();
byId("plot").on("plotly_click", ({ points: [clicked] }) => chooseCell(clicked.data.points[clicked.pointNumber]));

let drawnWidth = byId("plot").clientWidth;
addEventListener("resize", () => {
  if (drawnWidth !== (drawnWidth = byId("plot").clientWidth)) redraw();
});
// A printed page is narrower than most windows, and is laid out with no event for its size.
addEventListener("beforeprint", () => Plotly.relayout(byId("plot"), { width: 680 }));
addEventListener("afterprint", redraw);
