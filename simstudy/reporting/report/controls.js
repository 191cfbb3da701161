// This file makes the controls, and redraws when they change.
const MOST_BOXES = 12;
const PANELS_ON_A_PAGE = 12;
let choice = choiceAt(location.hash), view;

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
      changed();
    };
    return element("fieldset", {}, element("b", {}, title), list);
  }
  return element("fieldset", {}, element("b", {}, title), ...items.map((item, at) => {
    const box = element("input", { type: "checkbox", name, value: at, checked: chosen.has(item) });
    box.onchange = () => {
      box.checked ? chosen.add(item) : chosen.delete(item);
      changed();
    };
    return element("label", {}, box, labels[at]);
  }));
}

function chooseX(factor) {
  if (estimand && (factor === estimand) !== (choice.x === estimand)) {
    choice.levels.set(estimand, new Set(factor === estimand ? places(estimand.levels) : [0]));
  }
  choice.x = factor;
  makeControls();
  changed();
}

function estimandMenu() {
  const items = [...estimand.labels.map((label, code) => ({ label, codes: [code] })), { label: "all", codes: places(estimand.levels) }];
  const chosen = choice.levels.get(estimand);
  return menu("estimand", "Estimand", items, chosen.size === 1 ? items[[...chosen][0]] : items.at(-1), item => {
    choice.levels.set(estimand, new Set(item.codes));
    changed();
  });
}

function shareBox() {
  const box = element("input", { type: "checkbox", name: "share", checked: choice.share });
  box.onchange = () => {
    choice.share = box.checked;
    changed();
  };
  return element("label", {}, box, "One range");
}

function makeControls() {
  const parameters = data.factors.filter(factor => factor !== estimand), free = parameters.filter(factor => factor !== choice.x);
  const labels = items => items.map(each => each.label), focused = document.activeElement.name;
  byId("choices").replaceChildren(...[
    estimand && estimandMenu(),
    menu("measure", "Measure", data.measures, choice.measure, measure => { choice.measure = measure; changed(); }),
    factors.length > 0 && menu("x", "Along x", factors, choice.x, chooseX),
    data.canAverage && free.length > 0 && boxes("panels", "Panels", free, labels(free), choice.panels),
    free.length > 0 && shareBox(),
  ].filter(Boolean));
  byId("filters").replaceChildren(
    data.canChooseEstimators ? boxes("estimators", "Estimators", places(data.estimators), labels(data.estimators), choice.estimators) : "",
    ...parameters.map(f => boxes(`level ${f.name}`, f.label, places(f.levels), f.labels, choice.levels.get(f))),
    element("button", { type: "button", name: "restart", onclick: () => show(firstChoice()) }, "Reset"),
  );
  if (["x", "restart"].includes(focused)) document.getElementsByName(focused)[0].focus();
}

function chooseCell(point) {
  choice.cell = worstCell(point, choice.measure);
  byId("cell-choice").value = choice.cell;
  cellChanged();
  byId("cell-choice").focus({ preventScroll: true });
  byId("cell").scrollIntoView({ block: "nearest" });
}

function cellChanged() {
  choice.cell = +byId("cell-choice").value;
  noteAddress();
  redrawCell(true);
}

function redrawCell(withPlot) {
  const scenario = byId("cell-choice").value === "" ? -1 : +byId("cell-choice").value;
  listFailures(choice, scenario);
  if (withPlot) drawReplications(choice, scenario);
}

// The cell's plot waits until it is on the screen, so that the controls answer sooner.
let isCellVisible = false;
new IntersectionObserver(([entry]) => {
  isCellVisible = entry.isIntersecting;
  if (isCellVisible) redrawCell(true);
}).observe(byId("cell"));

// The list can be long, so it is made again only when it changes.
let listedCells;
function listCells(scenarios) {
  const list = byId("cell-choice");
  if (listedCells !== (listedCells = scenarios.join())) {
    list.replaceChildren();
    for (const scenario of scenarios) list.append(new Option(cellName(scenario), scenario));
  }
  list.selectedIndex = Math.max(scenarios.indexOf(choice.cell), 0);
}

function redraw() {
  view = viewOf(choice);
  drawPlot(view, byId("plot"), byId("plot").clientWidth);
  drawTable(view, chooseCell);
  byId("caption").textContent = captionOf(view);
  const commands = commandsOf(view), hasCommands = data.hasCommands && choice.measure.hasFlag;
  byId("plot-command").textContent = commands.plot;
  byId("plot-command").hidden = view.panels.length > MOST_PANELS;
  byId("table-command").textContent = commands.table;
  byId("commands").hidden = !view.points.length || !hasCommands;
  byId("remarks").textContent = hasCommands ? "" : "This view rests on a function of the author's, so no command makes it.";
  listCells(chosenScenarios(choice));
  redrawCell(isCellVisible);
}

function noteAddress() {
  if (addressOf(choice) !== (location.hash || "#")) history.pushState(null, "", addressOf(choice));
}

function changed() {
  noteAddress();
  redraw();
}

function show(newChoice) {
  choice = newChoice;
  makeControls();
  changed();
}

function showAddress() {
  choice = choiceAt(location.hash);
  makeControls();
  redraw();
}

function showRegion(region) {
  const shown = firstChoice();
  shown.measure = data.measures.find(measure => measure.name === region.measure) ?? shown.measure;
  for (const factor of data.factors) {
    if (Object.hasOwn(region.levels, factor.name)) shown.levels.set(factor, new Set(region.levels[factor.name]));
  }
  if (estimand?.levels.includes(region.estimand)) {
    shown.levels.set(estimand, new Set([estimand.levels.indexOf(region.estimand)]));
  }
  const isOpen = factor => factor && (factor.ofEstimators || shown.levels.get(factor).size > 1);
  shown.x = [shown.x, ...data.factors].find(isOpen) ?? shown.x;
  show(shown);
  byId("plot").scrollIntoView({ block: "nearest" });
}

// A printed page is narrower than most windows, and is laid out with no event for its size.
function prepareForPrint() {
  const pages = view.panels.length > MOST_PANELS ? [] : groupedBy(places(view.panels), at => Math.floor(at / PANELS_ON_A_PAGE));
  byId("printed-plots").replaceChildren(...pages.map(() => element("div")));
  pages.forEach((page, at) => drawPlot(view, byId("printed-plots").children[at], PAGE_WIDTH, page.map(number => view.panels[number])));
  for (const folded of document.querySelectorAll("main details")) folded.open = true;
  splitTablesForPrint();
}

for (const line of [...document.querySelectorAll("p[data-row]")].filter(line => data.regions[line.dataset.row])) {
  line.append(element("button", { type: "button", onclick: () => showRegion(data.regions[line.dataset.row]) }, "Show these cells"));
}
// The address holds the view, so a link to a section must leave it as it is.
for (const link of document.querySelectorAll("nav a")) {
  link.onclick = event => {
    event.preventDefault();
    Object.assign(byId(link.hash.slice(1)), { tabIndex: -1 }).focus();
    byId(link.hash.slice(1)).scrollIntoView();
  };
}
byId("explorer").hidden = false;
byId("cell-choice").onchange = cellChanged;
showAddress();
byId("plot").on("plotly_click", ({ points: [clicked] }) => chooseCell(clicked.data.points[clicked.pointNumber]));

let drawnWidth = byId("plot").clientWidth;
addEventListener("resize", () => {
  if (byId("plot").clientWidth && drawnWidth !== (drawnWidth = byId("plot").clientWidth)) redraw();
});
addEventListener("popstate", showAddress);
addEventListener("pageshow", event => event.persisted && showAddress());
addEventListener("beforeprint", prepareForPrint);
addEventListener("afterprint", () => {
  byId("printed-plots").replaceChildren();
  joinTablesAfterPrint();
});
