// A person's verdicts: kept in the browser's storage, and saved as the table that `keras-selfish review` reads.

// A verdict is a line of that table, {id, action, label, ruledOut, position, from, sources, shown}, and means the same
// whatever the page holds. One on a row of a random sample also has `check`.
const MEANING = ["action", "label", "ruledOut", "position", "from", "sources"];
const sameVerdict = (one, other) => MEANING.every((name) => String(one[name] ?? "") === String(other[name] ?? ""));
const distance = (one, other) => Math.hypot(one[0] - other[0], one[1] - other[1]);

function addTo(lists, key, item) {
  if (!lists.has(key)) lists.set(key, []);
  lists.get(key).push(item);
}

// As `guard` in data/tables/cells.py: a spreadsheet must not run the cell, nor a reader trim it.
function guarded(text) {
  const risky = /^'*[=+\-@＝＋－＠\s\x1c-\x1f\x85]/.test(text) && !/^[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?$/.test(text);
  return (risky ? "'" : "") + text + (/[\s\x1c-\x1f\x85]'*$/.test(text) && !/\ufeff'*$/.test(text) ? "'" : "");
}

class Verdicts {
  constructor(data, onStorageFailure) {
    this.data = data;
    this.storageKey = `keras-selfish:verdicts:${data.key}`;
    this.onStorageFailure = onStorageFailure;
    this.stored = true;
    this.entriesById = new Map();
    for (const entry of data.entries) addTo(this.entriesById, entry.id, entry);
    this.earlier = new Map(); // by entry: what the run holds
    for (const verdict of data.earlier) addTo(this.earlier, this.entryOf(verdict), verdict);
    this.own = new Map(); // by entry: what it does not hold yet
    this.load();
    const taken = [...this.own].filter(([entry, own]) => own.round < data.round && this.held(entry, own));
    for (const [entry] of taken) this.own.delete(entry);
    if (taken.length) this.store();
  }

  // A verdict on something that this page does not draw gets an entry without pictures.
  entryOf({ id, check, position, from }) {
    const gap = (entry) => {
      if (!entry.position || !position) return entry.position || position ? Infinity : 0;
      return Math.min(...[from, position].filter(Boolean).map((one) => distance(one, entry.position)));
    };
    const near = (this.entriesById.get(id) ?? []).filter((one) => !one.check === !check && gap(one) <= this.data.sameSource);
    if (near.length) return near.sort((one, other) => gap(one) - gap(other))[0];
    const entry = { id, check, position: from ?? position, group: "undrawn", views: [], steps: [], facts: [], score: null };
    this.data.entries.push(entry);
    addTo(this.entriesById, id, entry);
    return entry;
  }

  load() {
    if (!this.stored) return;
    try {
      const verdicts = JSON.parse(localStorage.getItem(this.storageKey) ?? "[]");
      this.own = new Map(verdicts.map((verdict) => [this.entryOf(verdict), verdict]));
    } catch (error) {
      if (error instanceof DOMException) this.giveUpStorage();
    }
  }

  store() {
    try {
      localStorage.setItem(this.storageKey, JSON.stringify([...this.own.values()]));
    } catch {
      this.giveUpStorage();
    }
  }

  giveUpStorage() {
    this.stored = false;
    this.onStorageFailure();
  }

  earlierOf(entry) {
    return this.earlier.get(entry) ?? [];
  }

  held(entry, verdict) {
    const earlier = this.earlierOf(entry);
    return verdict.action === "withdraw" ? !earlier.length : earlier.some((one) => sameVerdict(one, verdict));
  }

  // The mask that was accepted is no longer the one that the run proposes.
  outdated(entry) {
    const shown = this.own.get(entry)?.shown;
    return Boolean(shown && entry.shown && shown !== entry.shown);
  }

  // The verdict that counts. Ruling out one class says nothing of the next that is proposed.
  get(entry) {
    const own = this.outdated(entry) ? null : this.own.get(entry);
    if (own) return own.action === "withdraw" ? undefined : own;
    const proposed = this.data.classes[entry.proposed];
    return this.earlierOf(entry).find(({ ruledOut }) => !ruledOut || !proposed || ruledOut === proposed);
  }

  set(entry, verdict) {
    this.load(); // another tab may have added to them
    if (!verdict || this.held(entry, verdict)) this.own.delete(entry);
    else this.own.set(entry, { ...verdict, id: entry.id, check: entry.check, round: this.data.round });
    this.store();
  }

  // A row that was checked as gold needs no other verdict.
  toSave() {
    const own = this.data.entries.filter((entry) => this.own.has(entry) && !this.outdated(entry));
    const verdicts = own.map((entry) => this.own.get(entry));
    const gold = new Set(this.data.entries.filter((entry) => this.get(entry)?.action === "gold").map(({ id }) => id));
    return verdicts.filter(({ id, check }) => check || !gold.has(id));
  }

  verdictTable() {
    const { columns, cells } = {
      classes: { columns: ["label", "not_label"], cells: (one) => [one.label, one.ruledOut] },
      masks: { columns: ["shown"], cells: (one) => [one.shown] },
      sources: {
        columns: ["x", "y", "from_x", "from_y"],
        cells: (one) => [one.position, one.from].flatMap((position) => position ?? [null, null]),
      },
    }[this.data.kind];
    return [["id", "verdict", ...columns], ...this.toSave().map((one) => [one.id, one.action, ...cells(one)])];
  }

  goldTable() {
    const inOrigin = (position) => position.map((value) => Number((value + this.data.pixelOrigin).toFixed(2)));
    const { columns, lines } = {
      classes: { columns: ["label"], lines: (one) => [[one.label]] },
      masks: { columns: [], lines: () => [[]] },
      sources: { columns: ["x", "y"], lines: (one) => (one.sources.length ? one.sources.map(inOrigin) : [[null, null]]) },
    }[this.data.kind];
    const rows = this.toSave().flatMap((one) => lines(one).map((cells) => [one.id, ...cells, Number(one.action === "gold")]));
    return [["id", ...columns, "gold"], ...rows];
  }

  download() {
    const quoted = (cell) => (/[\s",;]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell);
    const line = (cells) => cells.map((cell) => quoted(guarded(String(cell ?? "")))).join(",") + "\r\n";
    const table = this.data.goldTable ? this.goldTable() : this.verdictTable();
    const link = document.createElement("a");
    // Excel takes a file for UTF-8 only by its byte-order mark.
    link.href = URL.createObjectURL(new Blob(["\ufeff", ...table.map(line)], { type: "text/csv" }));
    link.download = this.data.goldTable || "verdicts.csv";
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  }
}
