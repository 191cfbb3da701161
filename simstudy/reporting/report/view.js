// This file works out the figures and the commands for what the reader has chosen.
const data = JSON.parse(document.getElementById("data").textContent);
const MOST_PANELS = 48;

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
    cell: -1,
    share: true,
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
  const averaged = varying.filter(factor => !apart.includes(factor));
  return { choice, apart, averaged, points: sorted, panels: groupedBy(sorted, point => `${point.panel}`) };
}

function groupedBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    groups.has(key) ? groups.get(key).push(item) : groups.set(key, [item]);
  }
  return [...groups.values()];
}

function inOrder(one, other) {
  const gaps = one.panel.map((code, at) => code - other.panel[at]);
  return gaps.find(gap => gap) || one.level - other.level || one.estimator - other.estimator;
}

// The errors of cells that share their random numbers cannot be combined without the replications.
function withFigures(point, measure) {
  const { rows } = point, sum = term => rows.reduce((total, row) => total + term(row), 0);
  const draws = new Set(rows.map(row => measure.sharesErrors || data.draws[data.scenario[row]]));
  const areIndependent = draws.size === rows.length;
  const combined = Math.sqrt(sum(row => measure.mcse[row] ** 2)) / rows.length;
  return Object.assign(point, {
    value: sum(row => measure.value[row]) / rows.length,
    mcse: rows.length === 1 ? measure.mcse[rows[0]] : areIndependent ? combined : NaN,
    areIndependent,
    cells: sum(row => data.cells?.[row] ?? 1),
    reps: sum(row => (measure.reps ?? data.reps)[row]),
    failures: sum(row => (measure.failures ?? data.failures)[row]),
  });
}

function quoted(word) {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'"'"'`)}'`;
}

function conditions(factor, chosen) {
  const codes = [...chosen].filter(code => code !== factor.noValue).sort((a, b) => a - b);
  const lacking = chosen.has(factor.noValue) ? [`${factor.name}=${factor.levels[factor.noValue]}`] : [];
  const texts = codes.map(code => factor.levels[code]);
  if (factor.isNumeric && codes.length > 6 && codes.at(-1) - codes[0] === codes.length - 1) {
    // The ends lie between levels, since the levels themselves are shown rounded.
    const between = code => (+factor.levels[code] + +factor.levels[code - 1]) / 2;
    const ends = [codes[0], codes.at(-1) + 1].map(between).map(end => Number.isNaN(end) ? "" : end);
    return [`${factor.name}=${ends.join("..")}`, ...lacking];
  }
  if (texts.length && texts.every(text => /^[\w.+-]+$/.test(text))) return [`${factor.name}=${texts}`, ...lacking];
  return [...texts.map(text => `${factor.name}="${text}"`), ...lacking];
}

// An axis is a scale if all of its levels are numbers. Python has chosen whether it is logarithmic.
function scaleOf({ choice: { x }, points }) {
  const codes = [...new Set(points.map(point => point.level))].sort((a, b) => a - b);
  const isScale = Boolean(x?.isNumeric) && codes.length > 1 && !codes.includes(x.noValue) && codes[0] >= 0;
  return { codes, isScale, isLog: isScale && x.isLog };
}

function commandsOf(view) {
  const { choice, apart, averaged } = view, words = [], flags = new Map(Object.entries(data.flags));
  for (const factor of data.factors.filter(factor => isNarrowed(choice, factor))) {
    words.push(...conditions(factor, choice.levels.get(factor)).flatMap(each => ["--where", each]));
    flags.delete(factor.name);
  }
  if (choice.estimators.size < data.estimators.length || data.hasChosenEstimators) {
    const chosen = data.estimators.filter((_, at) => choice.estimators.has(at));
    words.push(...chosen.flatMap(each => ["--estimator", each.name]));
  }
  const names = some => some.map(factor => factor.name).join();
  if (averaged.length) words.push("--over", names(averaged));
  const fallbacks = data.estimators.filter((each, at) => each.isNeeded || choice.estimators.has(at)).map(each => each.flag);
  const command = (...start) =>
    [...[...start, ...words].map(quoted), ...fallbacks, ...flags.values()].filter(Boolean).join(" ");
  const hasX = choice.x && view.points.some(point => point.level >= 0 && point.level !== choice.x.noValue);
  const x = hasX ? ["--x", choice.x.name, "--log", scaleOf(view).isLog ? "x" : "none"] : [];
  const down = [...apart, ...(hasX && !choice.x.ofEstimators ? [choice.x] : [])];
  const rows = down.length ? ["--rows", names(down)] : [], name = choice.measure.name;
  return {
    plot: command("simstudy", "plot", "DIR", "--measure", name, ...x, `--panels=${names(apart)}`, ...(choice.share ? [] : ["--no-share"]), "--out", "figure.pdf"),
    table: command("simstudy", "table", "DIR", "--measures", name, ...rows, "--mcse", "--format", "latex"),
  };
}

function listed(texts, most = 8) {
  return texts.length > most ? `${texts.slice(0, most - 1).join(", ")} and ${texts.length - most + 1} more` : texts.join(", ");
}

function span(counts) {
  const sorted = [...new Set(counts)].sort((a, b) => a - b);
  return sorted.length > 1 ? `${sorted[0]} to ${sorted.at(-1)}` : `${sorted[0]}`;
}

// The caption says which levels are kept, how cells are combined, and what is left out.
function captionOf({ choice, averaged, points }) {
  const hasEstimand = points.some(point => estimand?.codes[data.scenario[point.rows[0]]] >= 0);
  const kept = data.factors.filter(factor => isNarrowed(choice, factor) && (factor !== estimand || hasEstimand)).map(factor => {
    const codes = [...choice.levels.get(factor)].sort((a, b) => a - b);
    return `${factor.label} = ${listed(codes.map(code => factor.labels[code]))}`;
  });
  const byEstimator = groupedBy(points, point => point.estimator);
  const nameOf = own => data.estimators[own[0].estimator].label;
  const total = (some, count) => some.reduce((sum, point) => sum + point[count], 0);
  const most = Math.max(0, ...byEstimator.map(own => total(own, "cells")));
  const fewer = byEstimator.filter(own => total(own, "cells") < most).map(own => `${nameOf(own)} has ${total(own, "cells")}`);
  const absent = [...choice.estimators].filter(at => !points.some(point => point.estimator === at));
  const failing = byEstimator.filter(own => total(own, "failures")).map(own => `${total(own, "failures")} for ${nameOf(own)}`);
  const levels = [data.notes.fixed, ...kept].filter(Boolean).join("; ");
  return [
    levels && `Only ${levels}.`,
    points.some(point => point.rows.length > 1) && `Each point is the mean over ${averaged.map(factor => factor.label).join(", ")}`
      + ` (${span(points.map(point => point.rows.length))} cells).`,
    data.notes.general,
    fewer.length && `Of ${most} cells, ${listed(fewer)}.`,
    points.length && absent.length && `There is no value for ${listed(absent.map(at => data.estimators[at].label))}.`,
    failing.length && `Failed replications are left out of the points: ${listed(failing)}.`,
    points.some(point => Number.isFinite(point.mcse)) && "Bars are ±1.96 Monte Carlo standard errors.",
    points.some(point => !point.areIndependent) && "Means over cells that share their errors have no bars here; the commands give them.",
    data.notes.counts && `In the whole report: ${data.notes.counts}`,
  ].filter(Boolean).join(" ");
}
