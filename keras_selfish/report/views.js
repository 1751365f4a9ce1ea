// Drawing one entry. Users' text reaches the page only as text nodes and attribute values.

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const byId = (id) => document.getElementById(id);
const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const percent = (share) => `${(100 * share).toFixed(1)}%`;
const place = ([x, y]) => `(${x.toFixed(1)}, ${y.toFixed(1)})`;
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const figure = (node, caption) => html("figure", {}, node, html("figcaption", {}, caption));
const pairList = (pairs, kind) =>
  html("dl", { class: kind }, ...pairs.map(([name, text]) => html("div", {}, html("dt", {}, name), html("dd", {}, text))));

// A picture of the entry, or frame `index` of a strip of `frames` pictures, with rings at `marks`.
function picture(entry, src, { name = "", marks = [], frames = 1, index = 0, blinksWith = "" } = {}) {
  if (!entry.window) return html("img", { class: "picture", src, alt: name });
  const [left, bottom, width, height] = entry.window;
  const role = name ? { role: "img", "aria-label": name } : { "aria-hidden": true };
  const strip = { y: -index * height, width, height: frames * height, preserveAspectRatio: "none" };
  const images = [svg("image", { href: src, ...strip })];
  if (blinksWith) images.push(svg("image", { class: "blinks", href: blinksWith, ...strip }));
  const rings = marks.map(({ position: [x, y], kind }) =>
    svg("circle", { class: kind, cx: x - left + 0.5, cy: height - (y - bottom + 0.5), r: Math.max(5, width / 12) }),
  );
  const clipped = svg("svg", { width, height }, ...images, ...rings);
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

// What a person looks at in a row with a class: its picture, its text or its cells.
function look({ src, text, cells }, name = "") {
  if (src) return html("img", { class: "picture", src, alt: name });
  if (cells) return pairList(cells, "cells");
  if (text !== undefined) return html("span", { class: "text", dir: "auto" }, text);
  return html("span", { class: "text muted" }, "Only numbers are known of this row. Look it up by its id.");
}

function likeliest(entry, data) {
  const line = ([label, chance]) => {
    const bar = html("div", {}, html("div", { style: `width: ${100 * chance}%` }));
    const name = html("th", { scope: "row" }, data.classes[label] + (label === entry.given ? " (given)" : ""));
    return html("tr", {}, name, html("td", { class: "track" }, bar), html("td", {}, percent(chance)));
  };
  return html("table", { class: "bars chances" }, html("caption", {}, "Likeliest classes"), ...entry.chances.map(line));
}

function similarRows(entry, data) {
  const one = (row) => {
    const label = html("strong", {}, data.classes[row.label] ?? "no label");
    return html("li", {}, look(row.look), html("span", {}, label, ` ${row.note} · ${row.id}`));
  };
  const rows = html("ul", { class: entry.look.src ? "similar pictured" : "similar" }, ...entry.similar.map(one));
  return html("section", {}, html("h4", {}, "Similar rows and their labels"), rows);
}

function entryViews(entry, marks, data) {
  if (entry.look) {
    const parts = [html("div", { class: "look" }, look(entry.look, "The row"))];
    if (entry.chances.length) parts.push(likeliest(entry, data));
    return entry.similar.length ? [...parts, similarRows(entry, data)] : parts;
  }
  const template = entry.views.find(({ name }) => name === "Template")?.src;
  return entry.views.slice(0, 3).map(({ name, src }) => {
    const blinksWith = name === "Science" && template;
    const drawn = figure(picture(entry, src, { name, marks, blinksWith }), name);
    if (blinksWith) drawn.lastChild.append(html("span", { class: "while-blinking" }, " ⇄ template"));
    return drawn;
  });
}

function evolutionViews(entry, index, marks, data) {
  if (entry.history) return historyChart(entry, index, data);
  const labels = entry.views.slice(3).map(({ name, src }) => figure(picture(entry, src, { name, marks }), name));
  const frame = picture(entry, entry.cube, { name: "Evolution", marks, frames: entry.steps.length, index });
  return [...labels, figure(frame, "The model's answer")];
}
