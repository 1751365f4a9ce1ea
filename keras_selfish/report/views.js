// Drawing one entry. Users' text reaches the page only as text nodes and attribute values.

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const percent = (share) => `${(100 * share).toFixed(1)}%`;
const place = ([x, y]) => `(${x.toFixed(1)}, ${y.toFixed(1)})`;

// A picture of the entry, or frame `index` of a strip of `frames` pictures, with rings at `marks`.
function picture(entry, src, { name = "", marks = [], frames = 1, index = 0 } = {}) {
  if (!entry.window) return html("img", { class: "picture", src, alt: name });
  const [left, bottom, width, height] = entry.window;
  const role = name ? { role: "img", "aria-label": name } : { "aria-hidden": true };
  const strip = { href: src, y: -index * height, width, height: frames * height, preserveAspectRatio: "none" };
  const rings = marks.map(({ position: [x, y], kind }) =>
    svg("circle", { class: kind, cx: x - left + 0.5, cy: height - (y - bottom + 0.5), r: Math.max(4, width / 12) }),
  );
  const clipped = svg("svg", { width, height }, svg("image", strip), ...rings);
  return svg("svg", { class: "picture", viewBox: `0 0 ${width} ${height}`, ...role }, clipped);
}

function insideWindow(entry, position) {
  const [left, bottom, width, height] = entry.window;
  const clamp = (value, low, size) => Math.round(100 * Math.min(Math.max(value, low), low + size - 1)) / 100;
  return [clamp(position[0], left, width), clamp(position[1], bottom, height)];
}

// The pixel under a click on a picture, whose y runs upwards.
function clickedPosition(entry, node, event) {
  const [left, bottom, , height] = entry.window;
  const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(node.getScreenCTM().inverse());
  return insideWindow(entry, [left + point.x - 0.5, bottom + height - point.y - 0.5]);
}

function historyChart(entry, index, data) {
  const last = entry.steps.at(-1);
  const x = (step) => 40 + (300 * step) / (last || 1);
  const y = (share) => 150 - 140 * share;
  const chart = svg("svg", { class: "chart", viewBox: "0 0 350 172", role: "img", "aria-label": "Class history" });
  if (data.supportSteps) {
    const width = x(Math.min(data.supportSteps, last)) - x(0);
    chart.append(svg("rect", { class: "support", x: x(0), y: y(1), width, height: y(0) - y(1) }));
  }
  for (const share of [0, 0.5, 1]) {
    chart.append(svg("path", { class: "grid", d: `M${x(0)} ${y(share)}h300` }));
    chart.append(svg("text", { x: 34, y: y(share) + 4, "text-anchor": "end" }, `${100 * share}%`));
  }
  chart.append(svg("text", { x: x(0), y: 167 }, "frame 0"));
  chart.append(svg("text", { x: 340, y: 167, "text-anchor": "end" }, `frame ${last}`));
  chart.append(svg("path", { class: "mark", d: `M${x(entry.steps[index])} ${y(1)}V${y(0)}` }));
  const legend = html("ul", { class: "legend" });
  entry.history.forEach(({ label, values }, order) => {
    const series = `series-${order}`;
    const line = svg("polyline", { points: values.map((value, i) => `${x(entry.steps[i])},${y(value)}`).join(" ") });
    const dot = svg("circle", { cx: x(entry.steps[index]), cy: y(values[index]), r: 3.5 });
    chart.append(svg("g", { class: series }, line, dot));
    const swatch = svg("svg", { class: `swatch ${series}`, viewBox: "0 0 24 8", "aria-hidden": true });
    swatch.append(svg("polyline", { points: "0,4 24,4" }));
    legend.append(html("li", {}, swatch, `${data.classes[label].text}: ${percent(values[index])}`));
  });
  return [chart, legend];
}

const excerpt = (cells) => cells.map(([, cell]) => cell || "–").join(" · ").slice(0, 200);

// A text as it is, or a table's row as headers and cells.
function cellsView(cells) {
  const pair = ([header, cell]) =>
    html("div", {}, html("dt", {}, header), html("dd", { dir: "auto", class: cell.length > 40 ? "long" : "" }, cell || "–"));
  const whole = cells.length === 1 ? html("p", { dir: "auto" }, cells[0][1]) : html("dl", {}, ...cells.map(pair));
  return html("div", { class: "cells scrolls", tabindex: 0, role: "group", "aria-label": "The row" }, whole);
}

function entryViews(entry, index, marks, data) {
  const figure = (node, caption) => html("figure", {}, node, html("figcaption", {}, caption));
  const views = entry.views.map(({ name, src }) => figure(picture(entry, src, { name, marks }), name));
  if (entry.cells?.length) views.push(cellsView(entry.cells));
  if (entry.history) return [...views, ...historyChart(entry, index, data)];
  if (!entry.cube) return views;
  const frame = picture(entry, entry.cube, { name: "Evolution", marks, frames: entry.steps.length, index });
  return [...views, figure(frame, "Evolution")];
}
