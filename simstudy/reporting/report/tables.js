// This file keeps wide tables readable, on the screen and on paper.
const PAGE_WIDTH = 680;

// It returns each row's cells with the column in which each starts.
function placedCells(table) {
  return [...table.rows].map(row => {
    let column = 0;
    return [...row.cells].map(cell => ({ cell, start: (column += cell.colSpan) - cell.colSpan }));
  });
}

function labelCount(table) {
  const first = table.tBodies[0]?.rows[0] ?? table.rows[1];
  return first ? Math.max([...first.cells].findIndex(cell => cell.tagName === "TD"), table.tHead ? 0 : 1) : 0;
}

// The columns of labels stay at the left, and wrap so that they leave room for the figures.
function keepLabelsInSight(frame) {
  const table = frame.querySelector("table:not(.words)"), count = table ? labelCount(table) : 0;
  if (!count) return;
  const labels = placedCells(table).flatMap(row => row.filter(({ start }) => start < count));
  table.style.setProperty("--label-width", `${Math.max(0.58 * frame.clientWidth / count, 72)}px`);
  for (const { cell } of labels) cell.classList.add("label");
  const widths = [...table.rows[table.rows.length - 1].cells].slice(0, count).map(cell => cell.getBoundingClientRect().width);
  for (const { cell, start } of labels) cell.style.left = `${widths.slice(0, start).reduce((a, b) => a + b, 0)}px`;
}

// It returns tables that fit a page. Each has the columns of labels, and some of the others.
function pagesOf(table) {
  const count = labelCount(table), rows = placedCells(table);
  const widths = rows.at(-1).map(({ cell }) => cell.getBoundingClientRect().width);
  const room = PAGE_WIDTH - widths.slice(0, count).reduce((a, b) => a + b, 0), cuts = [count];
  // A part ends where a heading does, unless that heading is too wide by itself.
  const headings = rows[0].map(({ start }) => start);
  for (let column = count, used = 0; column < widths.length; column++) {
    const end = headings.includes(column) ? headings.find(start => start > column) ?? widths.length : column + 1;
    if (used && used + widths.slice(column, end).reduce((a, b) => a + b, 0) > room) {
      cuts.push(column);
      used = 0;
    }
    used += widths[column];
  }
  return cuts.map((from, at) => {
    const to = cuts[at + 1] ?? widths.length, part = element("table", {}, element("thead"), element("tbody"));
    rows.forEach((row, number) => part.children[number < (table.tHead?.rows.length ?? 1) ? 0 : 1].append(element("tr", {}, ...row.flatMap(({ cell, start }) => {
      const colSpan = start < count ? 1 : Math.min(start + cell.colSpan, to) - Math.max(start, from);
      return colSpan > 0 ? [Object.assign(cell.cloneNode(true), { colSpan })] : [];
    }))));
    return part;
  });
}

function splitTablesForPrint() {
  document.body.classList.add("printing");
  for (const table of document.querySelectorAll(".scroll > table:not(.words)")) {
    if (table.offsetWidth <= PAGE_WIDTH) continue;
    table.after(element("div", { className: "parts" }, ...pagesOf(table)));
    table.hidden = true;
  }
}

function joinTablesAfterPrint() {
  document.body.classList.remove("printing");
  for (const parts of document.querySelectorAll(".parts")) {
    parts.previousElementSibling.hidden = false;
    parts.remove();
  }
}

// A long table is measured only once it comes into view.
const tableWatcher = new IntersectionObserver(entries => entries.forEach(entry => entry.isIntersecting && keepLabelsInSight(entry.target)));
for (const frame of document.querySelectorAll(".scroll")) {
  frame.tabIndex = 0;
  tableWatcher.observe(frame);
}
