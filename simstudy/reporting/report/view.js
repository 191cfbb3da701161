// This file works out the figures and the commands for what the reader has chosen.
const data = JSON.parse(document.getElementById("data").textContent);
const MOST_PANELS = 16;

function unpacked(text, Kind = Float64Array) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = letters.charCodeAt(at);
  return new Kind(bytes.buffer);
}

for (const measure of data.measures) {
  measure.value = unpacked(measure.value);
  measure.mcse = unpacked(measure.mcse);
}
for (const factor of data.varied) factor.ofEstimators = true;

const factors = [...data.factors, ...data.varied];
const estimand = data.factors.find(factor => factor.name === "estimand");
const places = items => [...items.keys()];

function firstChoice() {
  const choice = {
    measure: data.measures[0],
    x: factors.find(factor => factor.name === data.start.x),
    panels: new Set(data.factors.filter(factor => data.start.panels.includes(factor.name))),
    estimators: new Set(places(data.estimators)),
    levels: new Map(data.factors.map(factor => [factor, new Set(places(factor.levels))])),
  };
  if (estimand && choice.x !== estimand) choice.levels.set(estimand, new Set([0]));
  return choice;
}

function isNarrowed(choice, factor) {
  return choice.levels.get(factor).size < factor.levels.length;
}

function chosenScenarios(choice) {
  const narrowed = data.factors.filter(factor => isNarrowed(choice, factor));
  // A score may belong to no estimand.
  return places(data.draws).filter(scenario => narrowed.every(factor =>
    choice.levels.get(factor).has(factor.codes[scenario]) || (factor === estimand && factor.codes[scenario] < 0)));
}

// A point is one estimator's figure at one place, which may be the mean over several cells.
function viewOf(choice) {
  const { measure, x } = choice, scenarios = chosenScenarios(choice), isChosen = new Set(scenarios);
  const varying = data.factors.filter(factor =>
    factor !== x && scenarios.some(each => factor.codes[each] !== factor.codes[scenarios[0]]));
  const apart = varying.filter(f => choice.panels.has(f) || f === estimand || !data.canAverage);
  const points = new Map();
  data.scenario.forEach((scenario, row) => {
    const estimator = data.estimator[row];
    if (!isChosen.has(scenario) || !choice.estimators.has(estimator)) return;
    if (Number.isNaN(measure.value[row])) return;
    const panel = apart.map(factor => factor.codes[scenario]);
    const level = x ? x.codes[x.ofEstimators ? estimator : scenario] : -1;
    const key = `${panel};${level};${estimator}`;
    if (!points.has(key)) points.set(key, { panel, level, estimator, rows: [] });
    points.get(key).rows.push(row);
  });
  const sorted = [...points.values()].map(point => withFigures(point, measure)).sort(inOrder);
  const isAveraged = sorted.some(point => point.rows.length > 1);
  const averaged = isAveraged ? varying.filter(factor => !apart.includes(factor)) : [];
  return { choice, apart, averaged, points: sorted };
}

function inOrder(one, other) {
  const gaps = one.panel.map((code, at) => code - other.panel[at]);
  return gaps.find(gap => gap) || one.level - other.level || one.estimator - other.estimator;
}

// The errors of cells that share their random numbers cannot be combined without the replications.
function withFigures(point, measure) {
  const { rows } = point, sum = term => rows.reduce((total, row) => total + term(row), 0);
  const areIndependent = new Set(rows.map(row => data.draws[data.scenario[row]])).size === rows.length;
  const combined = Math.sqrt(sum(row => measure.mcse[row] ** 2)) / rows.length;
  return Object.assign(point, {
    value: sum(row => measure.value[row]) / rows.length,
    mcse: rows.length === 1 ? measure.mcse[rows[0]] : areIndependent ? combined : NaN,
    areIndependent,
    reps: sum(row => (measure.reps ?? data.reps)[row]),
    failures: sum(row => (measure.failures ?? data.failures)[row]),
  });
}

function quoted(word) {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'"'"'`)}'`;
}

function conditions(factor, chosen) {
  const codes = [...chosen].sort((a, b) => a - b), texts = codes.map(code => factor.levels[code]);
  if (factor.isNumeric && codes.length > 6 && codes.at(-1) - codes[0] === codes.length - 1) {
    // The ends lie between levels, since the levels themselves are shown rounded.
    const between = code => code in factor.levels && code - 1 in factor.levels
      ? (+factor.levels[code] + +factor.levels[code - 1]) / 2 : "";
    return [`${factor.name}=${between(codes[0])}..${between(codes.at(-1) + 1)}`];
  }
  if (texts.every(text => /^[\w.+-]+$/.test(text))) return [`${factor.name}=${texts}`];
  return texts.map(text => `${factor.name}="${text}"`);
}

function commandsOf({ choice, averaged }) {
  const words = [], flags = new Map(Object.entries(data.flags));
  for (const factor of data.factors.filter(factor => isNarrowed(choice, factor))) {
    words.push(...conditions(factor, choice.levels.get(factor)).flatMap(each => ["--where", each]));
    flags.delete(factor.name);
  }
  if (choice.estimators.size < data.estimators.length || data.hasChosenEstimators) {
    const chosen = data.estimators.filter((_, at) => choice.estimators.has(at));
    words.push(...chosen.flatMap(each => ["--estimator", each.name]));
  }
  if (averaged.length) words.push("--over", averaged.map(factor => factor.name).join());
  const command = (...start) =>
    [...[...start, ...words].map(quoted), ...flags.values()].filter(Boolean).join(" ");
  const x = choice.x ? ["--x", choice.x.name] : [], name = choice.measure.name;
  return {
    plot: command("simstudy", "plot", "DIR", "--measure", name, ...x, "--out", "figure.pdf"),
    table: command("simstudy", "table", "DIR", "--measures", name, "--mcse", "--format", "latex"),
  };
}
