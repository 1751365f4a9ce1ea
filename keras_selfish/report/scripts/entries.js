// What the page knows of its entries. Each has a number, `item`, and gains fields as batches arrive.

// `card` comes from the kind's script in cards/. It says how an entry looks (tile, account, views, details, evolution),
// what can be said of it (choices, editor, inBulk), and how a verdict is matched, worded and saved.

const [data, ...parts] = [...document.querySelectorAll("script.data")].map((node) => JSON.parse(node.textContent));
const entries = new Map(); // by item
const entriesOfId = new Map();
const strays = []; // entries for verdicts on what the result no longer lists

function addTo(lists, key, value) {
  if (!lists.has(key)) lists.set(key, []);
  lists.get(key).push(value);
}

function addEntry(entry) {
  entries.set(entry.item, entry);
  addTo(entriesOfId, entry.id, entry);
  return entry;
}

function takeBatch({ table, drawn = [], glimpses = [] }) {
  const columns = Object.entries(table ?? {});
  table?.item.forEach((item, at) => {
    if (entries.has(item)) return;
    const entry = {};
    for (const [name, values] of columns) entry[name] = values[at];
    addEntry(entry);
  });
  for (const fields of glimpses) Object.assign(entries.get(fields.item), fields, { seen: true });
  for (const fields of drawn) Object.assign(entries.get(fields.item), fields, { seen: true, drawn: true });
}

function entryOf(verdict) {
  const found = card.locate(verdict, entriesOfId.get(verdict.id) ?? []);
  if (found) return found;
  const { id, from, position, record } = verdict;
  strays.push(addEntry({ item: -1 - strays.length, id, position: from ?? position, record, group: "stray", score: null }));
  return strays.at(-1);
}
