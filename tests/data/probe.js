// The tests add this to a report. It takes their steps, and writes what it saw into the page.
addEventListener("load", async () => {
  const found = [], all = selector => [...document.querySelectorAll(selector)];
  const texts = selector => all(selector).filter(each => !each.hidden).map(each => each.textContent);
  const pick = (menu, option) => {
    menu.value = option.value;
    menu.dispatchEvent(new Event("change"));
  };
  const choose = (name, text) => {
    const menu = document.querySelector(`select[name=${name}], #${name}`);
    pick(menu, [...menu.options].find(option => option.text === text));
  };
  const tick = (name, text) => all(`input[name="${name}"]`).find(box => box.parentNode.textContent === text).click();
  const back = () => new Promise(done => {
    addEventListener("popstate", done, { once: true });
    history.back();
  });
  let state = 1;
  const drawFrom = items => items[(state = state * 48271 % 2147483647) % items.length];
  // It changes the measure's menu, another menu, or a box. One level of each factor stays ticked.
  const changeAtRandom = () => {
    const isLast = box => !["panels", "share"].includes(box.name) && box.checked && all("input:checked").filter(each => each.name === box.name).length === 1;
    const control = drawFrom([...all("form select"), ...all("form input").filter(box => !isLast(box))]);
    control.options ? pick(control, drawFrom([...control.options])) : control.click();
  };
  const overlaps = place => {
    const boxes = [...place.querySelectorAll("text")].filter(each => each.textContent).map(each => each.getBoundingClientRect());
    const frame = place.querySelector("svg").getBoundingClientRect();
    const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 2 && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 2;
    const isCut = box => box.left < frame.left - 1 || box.right > frame.right + 1 || box.bottom > frame.bottom + 1;
    return boxes.filter((box, at) => isCut(box) || boxes.slice(0, at).some(other => meet(box, other))).length;
  };
  const look = (plot = document.getElementById("plot")) => found.push({
    values: all("#figures td[data-value]").map(cell => +cell.dataset.value),
    errors: all("#figures td[data-value]").map(cell => +cell.dataset.mcse),
    panels: Object.values(Object.groupBy(plot.data, trace => trace.xaxis)).map(traces => traces.flatMap(trace => trace.y)),
    isLog: plot.layout.xaxis.type === "log",
    cell: document.getElementById("cell-plot").data?.filter(trace => trace.hovertext).map(trace => trace.x),
    cellName: document.getElementById("cell-choice").selectedOptions[0]?.text,
    failures: texts("#cell-failures li"),
    inPlot: plot.layout.annotations.map(each => each.text.replaceAll("<br>", " ")),
    drawn: [...plot.querySelectorAll(".annotation-text")].map(each => each.textContent),
    overlaps: overlaps(plot),
    commands: document.getElementById("commands").hidden ? [] : texts("#commands code"),
    controls: all("form select, form input").map(each => each.checked ?? each.value),
    address: location.hash,
    isHacked: "hacked" in window,
  });
  let answer = found;
  try {
    STEPS
  } catch (error) {
    answer = `${error.stack}`;
  }
  document.body.textContent = "FOUND" + JSON.stringify(answer) + "END";
});
