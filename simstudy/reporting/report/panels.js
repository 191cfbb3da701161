// This file lays out a plot's heading, panels, legend and caption in pixels, so that none overlap.
const FONT = { size: 12, family: "system-ui, sans-serif", color: "#1c2430" }, LINE = 16;
const CONFIG = { displaylogo: false, modeBarButtons: [["toImage"]], toImageButtonOptions: { scale: 2 } };
const TICKS_WIDTH = 52, LEAST_PANEL_WIDTH = 168, KEY_WIDTH = 22;
const ruler = Object.assign(document.createElement("canvas").getContext("2d"), { font: `${FONT.size}px ${FONT.family}` });
const widthOf = text => ruler.measureText(text).width;

// Plotly reads its own kind of HTML in every text.
function literal(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

// A line breaks at a space or a comma, and within a word only if that is too long by itself.
function wrapped(text, width) {
  const lines = [""];
  for (const word of text.replace(/\s+/g, " ").match(/[^ ,]*,? ?/g)) {
    for (const piece of widthOf(word.trimEnd()) > width ? word : [word]) {
      if (lines.at(-1) && widthOf((lines.at(-1) + piece).trimEnd()) > width) lines.push("");
      lines[lines.length - 1] += piece;
    }
  }
  return lines.map(line => line.trim()).filter(Boolean);
}

// It places things from the top down. `top` is where the next one goes.
class Sheet {
  constructor(width) {
    Object.assign(this, { width, top: 8, texts: [], boxes: [] });
  }

  text(lines, left, top, more = {}) {
    if (lines.length) this.texts.push({ text: lines.map(literal).join("<br>"), left, top, ...more });
    return lines.length * LINE;
  }

  paragraph(text, color = FONT.color, room = this.width - 12) {
    this.top += this.text(wrapped(text, room), 4, this.top, { font: { color } });
  }

  // Each entry has a `name`, a `key` to stand before it, and a `color`.
  legend(entries) {
    const needed = Math.max(...entries.map(entry => widthOf(entry.name))) + KEY_WIDTH + 14;
    const across = Math.max(Math.floor((this.width - 4) / needed), 1), step = Math.min(needed, this.width - 4);
    for (let start = 0; start < entries.length; start += across) {
      this.top += Math.max(...entries.slice(start, start + across).map((entry, at) => {
        this.text([entry.key], 4 + at * step, this.top, { font: { color: entry.color } });
        return this.text(wrapped(entry.name, step - KEY_WIDTH - 8), KEY_WIDTH + at * step, this.top, { name: "legend" });
      }));
    }
    this.top += 6;
  }

  // It returns the names of each panel's axes. `xAxis` may have `ticktext`, which is fitted.
  panels(titles, xTitle, xAxis, yAxisAt, panelHeight) {
    const count = titles.length, fitting = Math.min(Math.max(Math.floor(this.width / LEAST_PANEL_WIDTH), 1), 4);
    const columns = Math.ceil(count / Math.ceil(count / fitting)), step = this.width / columns;
    const inner = step - TICKS_WIDTH - 12, ticks = fittedTicks(xAxis, inner);
    const height = panelHeight ?? (count > columns ? 120 : 230);
    for (let start = 0; start < count; start += columns) {
      const row = titles.slice(start, start + columns).map(title => wrapped(title, step - 16));
      const top = this.top + Math.max(...row.map(lines => lines.length)) * LINE + 4;
      row.forEach((lines, at) => {
        this.text(lines, (at + 1) * step - 8 - Math.max(inner, ...lines.map(widthOf)), top - 4 - lines.length * LINE, { name: "title" });
        const xaxis = { ...xAxis, ...ticks.axis };
        this.boxes.push({ left: at * step + TICKS_WIDTH, top, width: inner, height, xaxis, yaxis: yAxisAt(start + at) });
      });
      this.top = top + height + ticks.height + 8;
    }
    const lines = wrapped(xTitle, this.width - 12);
    this.top += this.text(lines, (this.width - Math.max(...lines.map(widthOf))) / 2, this.top - 6) + 2;
    return places(titles).map(at => ({ xaxis: `x${at ? at + 1 : ""}`, yaxis: `y${at ? at + 1 : ""}` }));
  }

  layout() {
    const { width } = this, height = Math.ceil(this.top + 8);
    const layout = {
      width, height, font: FONT, margin: { l: 0, r: 0, t: 0, b: 0 }, hovermode: "closest", dragmode: false,
      showlegend: false, shapes: [], xaxis: { visible: false }, yaxis: { visible: false },
      annotations: this.texts.map(({ left, top, ...text }) => ({
        ...text, x: left / width, y: 1 - top / height, xref: "paper", yref: "paper", xanchor: "left", yanchor: "top",
        align: "left", showarrow: false, borderpad: 0, borderwidth: 0,
      })),
    };
    const common = { zeroline: false, gridcolor: "#e9ecf0", fixedrange: true, automargin: false, tickangle: 0 };
    this.boxes.forEach((box, at) => {
      const number = at ? at + 1 : "", across = [box.left, box.left + box.width], up = [box.top + box.height, box.top];
      layout[`xaxis${number}`] = { ...common, nticks: Math.ceil(box.width / 50) + 2, ...box.xaxis, anchor: `y${number}`, domain: across.map(x => x / width) };
      layout[`yaxis${number}`] = { ...common, nticks: 6, ...box.yaxis, anchor: `x${number}`, domain: up.map(y => 1 - y / height) };
    });
    return layout;
  }
}

// Names that do not fit side by side are turned upright, and thinned if even that is not enough.
function fittedTicks({ tickvals, ticktext, visible }, width) {
  if (!ticktext) return { axis: {}, height: visible === false ? 0 : LINE + 4 };
  const room = width / ticktext.length, joined = lines => lines.map(literal).join("<br>");
  const isLevel = ticktext.every(text => text.split(" ").every(word => widthOf(word) <= room - 4));
  if (isLevel) {
    const texts = ticktext.map(text => wrapped(text, room - 4));
    return { axis: { ticktext: texts.map(joined) }, height: Math.max(...texts.map(lines => lines.length)) * LINE + 4 };
  }
  const every = Math.ceil(LINE / room), isKept = (_, at) => at % every === 0;
  const texts = ticktext.filter(isKept).map(text => wrapped(text, Math.max(110, 1.3 * widthOf(text) / Math.max(Math.floor(room / LINE), 1))));
  const axis = { tickvals: tickvals.filter(isKept), ticktext: texts.map(joined), tickangle: -90 };
  return { axis, height: Math.max(0, ...texts.flat().map(widthOf)) + 8 };
}

function guide({ xaxis, yaxis }, along, at) {
  const line = { color: "#777", width: 1, dash: "dot" };
  return along === "x"
    ? { type: "line", line, xref: `${xaxis} domain`, x0: 0, x1: 1, yref: yaxis, y0: at, y1: at }
    : { type: "line", line, yref: `${yaxis} domain`, y0: 0, y1: 1, xref: xaxis, x0: at, x1: at };
}
