// This file shows one cell: its replications, and each estimator's failures there.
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

function drawReplications(choice, scenario) {
  const score = choice.measure.score, names = score ? [`score ${score}`] : choice.measure.isTest ? ["p-value", "error", "estimate"] : ["error", "estimate", "p-value"];
  const name = names.find(each => replicationsOf(each, scenario, choice.estimators).length);
  const groups = replicationsOf(name, scenario, choice.estimators), place = byId("cell-plot");
  const quantity = score ? choice.measure.label : name === "error" ? "estimate − truth" : name ?? "";
  const sorted = groups.flat().flatMap(each => [each.value, each.low, each.high]).filter(Number.isFinite).sort((a, b) => a - b);
  const [least, most] = [0.01, 0.99].map(share => sorted[Math.round(share * (sorted.length - 1))]);
  const room = (most - least) / 3 || 1, range = [Math.max(least - room, sorted[0] - room / 8), Math.min(most + room, sorted.at(-1) + room / 8)];
  const sheet = new Sheet(place.clientWidth), titles = groups.map(own => data.estimators[data.estimator[own[0].row]].label);
  if (groups.length) sheet.paragraph(`Percentiles of ${quantity} in ${cellName(scenario)}`, FONT.color, sheet.width - 50);
  const axes = groups.length ? sheet.panels(titles, quantity, { range }, () => ({ range: [0, 100] }), 150) : [];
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
  const shapes = name === "error" ? axes.map(own => guide(own, "y", 0)) : [];
  Plotly.react(place, traces, { ...sheet.layout(), shapes }, CONFIG);
  const shown = new Set(groups.map(own => data.estimator[own[0].row]));
  const others = [...choice.estimators].filter(at => !shown.has(at)).map(at => data.estimators[at].label);
  const count = Math.max(...groups.map(own => own.length));
  byId("cell-remarks").textContent = groups.length
    ? `Up to ${count} replications of each estimator, evenly spaced in rank.`
      + (groups.flat().some(each => each.isMiss) ? " Intervals that miss the truth are orange." : "")
      + (others.length ? ` There are no such values here for ${listed(others)}.` : "")
      + (sorted[0] < range[0] || sorted.at(-1) > range[1] ? " Values beyond the axis are drawn at its end." : "")
    : "There are no single replications to show.";
}

function cellName(scenario) {
  return settings(data.factors, data.factors.map(factor => factor.codes[scenario])) || "the only cell";
}

function listFailures({ measure, estimators }, scenario) {
  const failures = measure.failures ?? data.failures, reps = measure.reps ?? data.reps;
  const rows = places(data.scenario).filter(row => data.scenario[row] === scenario && estimators.has(data.estimator[row]) && failures[row]);
  byId("cell-failures").replaceChildren(...rows.map(row => {
    const cause = data.causes[row], name = data.estimators[data.estimator[row]].label;
    const text = `For ${name}, ${failures[row]} replications failed, and ${reps[row]} are used.`;
    const why = cause ? ` The most frequent stored cause (${cause.count}): ${cause.message}` : "";
    return element("li", {}, text + why, ...(cause?.command ? [element("code", {}, cause.command)] : []));
  }));
}

// Of the cells behind a mean, this is the one in which its estimator does worst.
function worstCell(point, measure) {
  const badness = row => measure.worse ? measure.worse * measure.value[row] : Math.abs(measure.value[row] - (measure.ideal ?? 0));
  return data.scenario[point.rows.reduce((one, other) => badness(other) > badness(one) ? other : one)];
}
