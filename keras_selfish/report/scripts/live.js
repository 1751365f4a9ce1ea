// The page as it is served: entries come when they are needed, and each verdict goes to the server at once.

const TOKEN = new URLSearchParams(location.search).get("token");
const MOST_AT_ONCE = 2000;

class Refusal extends Error {}

function complain(id, message) {
  byId(id).textContent = message;
  byId(id).hidden = !message;
}

// Throws a Refusal where asking again would not help.
async function ask(route, body = {}) {
  let response;
  try {
    const headers = { Authorization: `Bearer ${TOKEN}`, "Content-Type": "application/json" };
    response = await fetch(route, { method: "POST", headers, body: JSON.stringify({ result: data.result, ...body }) });
  } catch (error) {
    complain("lost", "This page has lost its server. New verdicts wait in this tab, and are not saved.");
    throw error;
  }
  if (response.ok) return complain("lost", ""), response;
  const message = await response.text();
  if (response.status === 400) throw new Refusal(message);
  complain("lost", response.status === 403 ? "This page has lost its server. Open the address that serve printed last." : message);
  throw new Error(message);
}

const askFor = async (route, body) => (await ask(route, body)).json();

function* inPieces(values) {
  for (let start = 0; start < values.length; start += MOST_AT_ONCE) yield values.slice(start, start + MOST_AT_ONCE);
}

const source = {
  awaited: new Set(),
  evolving: false,
  open: () => verdicts.open(),
  list: async (query) => new Int32Array(await (await ask("list", query)).arrayBuffer()),

  async draw(wanted) {
    const items = wanted.filter((item) => item >= 0 && !entries.get(item)?.drawn && !this.awaited.has(item));
    if (!items.length) return;
    for (const item of items) this.awaited.add(item);
    const batch = await askFor("entries", { items }).catch((error) => error instanceof Refusal && complain("refused", error.message));
    for (const item of items) this.awaited.delete(item);
    if (batch) takeBatch(batch), refresh();
  },

  // One at a time, since a network takes long over each.
  async evolve(entry) {
    if (this.evolving || entry.evolved || !entry.drawn) return;
    this.evolving = entry.evolved = true;
    await askFor("evolution", { items: [entry.item] }).then(takeBatch, () => {});
    this.evolving = false;
    if (current) drawEvolution(current), this.evolve(current);
  },

  async judgeable(items) {
    for (const piece of inPieces(items.filter((item) => !entries.has(item)))) takeBatch(await askFor("table", { items: piece }));
    return items.map((item) => entries.get(item));
  },
};

// A verdict stays in `own`, and in this tab's storage, until the server says that it is on the disk.
class ServedVerdicts extends Verdicts {
  key = `keras-selfish:outbox:${data.key}`;
  outbox = []; // tables, in the order in which they must arrive
  sending = false;
  version = null;

  async open() {
    try {
      this.outbox = JSON.parse(sessionStorage.getItem(this.key) ?? "[]");
    } catch {}
    await this.send();
    await this.fetch();
    addEventListener("beforeunload", (event) => this.outbox.length && event.preventDefault());
  }

  async fetch() {
    const before = this.version;
    const { version, verdicts: held, ...batch } = await askFor("verdicts");
    if (before !== this.version) return; // a later answer has overtaken this one
    takeBatch(batch);
    this.version = version;
    this.held.clear();
    this.hold(held);
  }

  set(changes) {
    // The server keeps a row in the random sample until its check is withdrawn.
    const leaving = changes.filter(([entry, verdict]) => verdict && verdict.action !== "gold" && this.get(entry)?.action === "gold");
    this.outbox.push(...inPieces(leaving.map(([entry]) => this.lineFor(entry))));
    const lines = changes.map(([entry, verdict]) => this.lineFor(entry, verdict));
    changes.forEach(([entry], at) => this.own.set(entry, lines[at]));
    this.outbox.push(...inPieces(lines));
    complain("refused", "");
    this.store();
    this.send();
  }

  store() {
    try {
      sessionStorage.removeItem(this.key); // an older outbox must not outlive one that is too large to store
      sessionStorage.setItem(this.key, JSON.stringify(this.outbox));
    } catch {}
  }

  async send() {
    if (this.sending || !this.outbox.length) return;
    this.sending = true;
    for (let lines; (lines = this.outbox[0]); ) {
      try {
        this.arrived(lines, await askFor("judge", { table: verdictTable(lines) }));
      } catch (error) {
        if (!(error instanceof Refusal)) break;
        complain("refused", `Not saved: ${error.message}`);
      }
      const sent = new Set(this.outbox.shift());
      for (const [entry, line] of this.own) if (sent.has(line)) this.own.delete(entry);
      this.store();
      refresh();
    }
    this.sending = false;
    refresh();
  }

  // The server answers with all that it now holds of these ids.
  arrived(lines, { before, version, verdicts: held }) {
    if (this.version === null) return;
    for (const { id } of lines) for (const entry of entriesOfId.get(id) ?? []) this.held.delete(entry);
    this.hold(held);
    this.version = before === this.version ? version : `${version}, and others' verdicts`;
  }

  lines() {
    return [...this.own.values()];
  }

  save() {
    download(this.lines());
  }

  status() {
    const unsaved = this.outbox.reduce((sum, lines) => sum + lines.length, 0);
    return !unsaved ? "All saved" : `${amount(unsaved)} ${byId("lost").hidden ? "being saved" : "not saved"}`;
  }
}

const verdicts = new ServedVerdicts();
