// The page as a file: its entries are all here, and verdicts wait in the browser's storage until they are downloaded.

async function unpacked(part) {
  if (typeof part !== "string") return part;
  const bytes = Uint8Array.from(atob(part), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

// As `select` in serve/selection.py.
function selected(lists, { queue, text, equals, least, sort }) {
  const has = (cell, value) => (Array.isArray(cell) ? cell.includes(value) : cell === value);
  const passes = (entry) =>
    (least === null || (entry.score !== null && entry.score >= least)) &&
    Object.entries(equals).every(([name, value]) => has(entry[name], value));
  let found = (text ? (lists.every ?? lists[queue]) : lists[queue]).map((item) => entries.get(item));
  found = found.filter((entry) => entry.id === text || passes(entry));
  if (sort) {
    const key = (entry) => (entry.score === null ? Infinity : sort * entry.score);
    found.sort((one, other) => key(one) - key(other) || 0);
  }
  if (text) {
    const ranked = [[], [], [], [], []];
    for (const entry of found) ranked[closeness(entry, text)]?.push(entry);
    found = ranked.flat();
  }
  return found.map(({ item }) => item);
}

// 0 for the id as typed, 1 in other capitals, 2 for its start, 3 for a part of it, and 4 for a part of the content.
function closeness({ id, look }, typed) {
  const [name, wanted] = [id.toLowerCase(), typed.toLowerCase()];
  if (name.includes(wanted)) return id === typed ? 0 : name === wanted ? 1 : name.startsWith(wanted) ? 2 : 3;
  return look?.cells?.some((cell) => cell.toLowerCase().includes(wanted)) ? 4 : undefined;
}

const source = {
  lists: {},
  async open() {
    for (const part of parts) {
      for (const batch of await unpacked(part)) {
        takeBatch(batch);
        Object.assign(this.lists, batch.lists);
      }
    }
    verdicts.open();
  },
  list: async (query) => selected(source.lists, query),
  draw() {},
  evolve() {},
  judgeable: async (items) => items.map((item) => entries.get(item)).filter(({ seen }) => seen),
};

class StoredVerdicts extends Verdicts {
  key = `keras-selfish:verdicts:${data.key}`;
  stored = true;

  // A verdict is forgotten once a later page shows that the run has it.
  open() {
    this.hold(data.earlier);
    this.load();
    const taken = [...this.own].filter(([entry, own]) => own.basis !== data.basis && this.runHas(entry, own));
    for (const [entry] of taken) this.own.delete(entry);
    if (taken.length) this.store();
    addEventListener("storage", () => (this.load(), refresh()));
  }

  load() {
    try {
      const lines = this.stored ? JSON.parse(localStorage.getItem(this.key) ?? "[]") : [...this.own.values()];
      this.own = new Map(lines.map((line) => [entryOf(line), line]));
    } catch (error) {
      if (error instanceof DOMException) this.giveUpStorage();
    }
  }

  store() {
    try {
      localStorage.setItem(this.key, JSON.stringify([...this.own.values()]));
    } catch {
      this.giveUpStorage();
    }
  }

  giveUpStorage() {
    this.stored = false;
    byId("no-storage").hidden = false;
  }

  runHas(entry, line) {
    const held = this.heldOf(entry);
    return line.action === "withdraw" ? !held.length : held.some((one) => one.action === line.action && card.same(one, line));
  }

  // Once a verdict has been downloaded the run may have it, so whatever follows it must be said in a table too.
  set(changes) {
    this.load(); // another tab may have added to them
    for (const [entry, verdict] of changes) {
      const [line, before] = [this.lineFor(entry, verdict), this.own.get(entry)];
      const sent = Boolean(before && (before.sent ?? true) && !data.goldTable);
      if (this.runHas(entry, line) && !sent) this.own.delete(entry);
      else this.own.set(entry, { ...line, basis: data.basis, sent, saved: false });
    }
    this.store();
  }

  lines() {
    const counts = ([entry, line]) => line.ruledOut || card.stillCounts(line, entry);
    return [...this.own].filter(counts).map(([entry, line]) => ({ ...line, ...card.identity(entry) }));
  }

  save() {
    this.load();
    download(this.lines());
    for (const line of this.own.values()) line.sent = line.saved = true;
    this.store();
  }

  status() {
    const lines = this.lines();
    const unsaved = lines.filter(({ saved }) => !saved).length;
    return unsaved ? `${amount(unsaved)} to save` : lines.length ? `${amount(lines.length)} saved` : "";
  }
}

const verdicts = new StoredVerdicts();
