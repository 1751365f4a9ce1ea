// Making elements. Users' text reaches the page only as text nodes and attribute values.

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const byId = (id) => document.getElementById(id);
const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
// A name that is written from right to left must not turn the words and arrows around it.
const named = (text) => html("bdi", {}, text);
const strong = (text) => html("strong", {}, named(text));
const percent = (share) => `${(100 * share).toFixed(1)}%`;
const amount = (count) => count.toLocaleString("en");
const counted = (count, noun, plural = `${noun}s`) => `${amount(count)} ${count === 1 ? noun : plural}`;
const figure = (node, caption) => html("figure", {}, node, html("figcaption", {}, caption));
const section = (title, ...children) => html("section", {}, html("h4", {}, title), ...children);
const pairList = (pairs, kind) =>
  html("dl", { class: kind }, ...pairs.map(([name, text]) => html("div", {}, html("dt", {}, name), html("dd", {}, named(text)))));
const say = (...words) => byId("said").replaceChildren(...words);

// Each line is [name, a probability, a note].
function chanceBars(lines) {
  const line = ([name, chance, note]) => {
    const bar = html("div", {}, html("div", { style: `width: ${100 * chance}%` }));
    const head = html("th", { scope: "row" }, named(name), note ? html("span", { class: "muted" }, ` (${note})`) : "");
    return html("tr", {}, head, html("td", { class: "track" }, bar), html("td", {}, percent(chance)));
  };
  return html("table", { class: "bars chances" }, ...lines.map(line));
}
