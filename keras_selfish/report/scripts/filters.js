// The queues and the filters, which together choose the list.

const filters = byId("filters").elements;
let queue = Object.keys(data.queues)[0];
let asks = 0;

const typedText = () => filters.text.value.trim();
const cardFilters = () => [...filters].filter(({ dataset }) => dataset.column);

// A filtered sample would be no fair one.
function query() {
  const all = { queue, text: typedText(), equals: {}, least: null, sort: 0 };
  if (queue === "sample") return all;
  for (const { name, value } of cardFilters()) if (value) all.equals[name] = JSON.parse(value);
  const least = filters.least.value ? Number((filters.least.value / card.score.scale).toFixed(6)) : null;
  return { ...all, least, sort: Number(filters.sort.value) };
}

function withVerdictFilter(items, { text, equals, least }) {
  const wanted = queue === "sample" ? "" : filters.verdict.value;
  const plain = queue === "main" && least === null && !Object.keys(equals).length;
  const others = strays.filter(({ id }) => (text ? id === text : plain)).map(({ item }) => item);
  const all = others.length ? [...items, ...others] : items;
  if (!wanted) return all;
  return all.filter((item) => {
    const entry = entries.get(item);
    if (wanted === "earlier") return verdicts.heldOf(entry).length;
    const verdict = entry && verdicts.get(entry);
    return (verdict ? card.stance(verdict, entry) : "none") === wanted;
  });
}

function drawQueues() {
  byId("review").dataset.queue = queue;
  byId("queue-note").textContent = data.queues[queue].note;
  for (const button of byId("queues").children) button.setAttribute("aria-checked", button.value === queue);
}

// Opens the first entry that has no verdict, or after a search the best match.
async function relist(opening = (item) => typedText() || isOpen(item)) {
  const [number, asked] = [++asks, query()];
  endCorrection();
  if (data.result) setList([], blind), (awaitingList = true), show(0); // keys must not judge the old list meanwhile
  const items = await source.list(asked).catch(() => []);
  if (number !== asks) return;
  awaitingList = false;
  drawQueues();
  setList(withVerdictFilter(items, asked), queue === "sample" && (!asked.text || Boolean(data.goldTable)));
  // With the id itself missing from this file, a longer one that holds it must not open in its place.
  const missing = asked.text && data.whole === false && !entriesOfId.has(asked.text);
  byId("undrawn").hidden = !missing;
  byId("undrawn").replaceChildren("This file has no room for every row.", ...howToDraw(asked.text));
  const first = listed.findIndex(opening);
  show(missing ? -1 : first < 0 && !blind ? 0 : first);
}

function chooseQueue(name, values = {}) {
  queue = name;
  byId("filters").reset();
  for (const [column, value] of Object.entries(values)) filters[column].value = value;
  leaveControls();
  return relist();
}

const savedView = () => ({ queue, listed, blind, place, values: [...filters].map(({ value }) => value) });

function restoreView(view) {
  [asks, awaitingList] = [asks + 1, false];
  queue = view.queue;
  view.values.forEach((value, at) => (filters[at].value = value));
  byId("undrawn").hidden = true;
  drawQueues();
  setList(view.listed, view.blind);
  show(view.place);
}

function wireFilters() {
  for (const [name, { title }] of Object.entries(data.queues)) {
    const button = html("button", { role: "radio", value: name, "aria-label": title, "aria-checked": false }, title);
    byId("queues").appendChild(button).onclick = () => chooseQueue(name).then(bringIntoView);
  }
  byId("queues").hidden = byId("queues").children.length < 2;
  for (const { column, title, options } of card.filters.filter(({ options }) => options.length)) {
    const select = html("select", { name: column, "data-column": column }, new Option("any", ""));
    for (const [value, text] of options) select.append(new Option(text, JSON.stringify(value)));
    filters.least.parentNode.before(html("label", {}, title, select));
  }
  filters.least.before(`${card.score.name} from`);
  filters.least.placeholder = `0 to ${card.score.scale}`;
  byId("filters").oninput = ({ target }) => {
    if (target.matches("select")) leaveControls();
    relist();
  };
  for (const button of document.querySelectorAll("button[data-given]")) {
    button.onclick = () => chooseQueue("every", { ...button.dataset }).then(bringIntoView);
  }
}
