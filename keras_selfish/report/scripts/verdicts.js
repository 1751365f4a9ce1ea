// A person's verdicts. Each is a line of the table that `keras-selfish review` reads, {id, action, label, position, …},
// and means the same whatever the page holds.

// As `guard` in data/tables/cells.py: a spreadsheet must not run the cell, nor a reader trim it.
function guarded(text) {
  const risky = /^'*[=+\-@＝＋－＠\s\x1c-\x1f\x85]/.test(text) && !/^[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?$/.test(text);
  return (risky ? "'" : "") + text + (/[\s\x1c-\x1f\x85]'*$/.test(text) && !/\ufeff'*$/.test(text) ? "'" : "");
}

const asText = (table) => table.map((cells) => cells.map((cell) => String(cell ?? "")));
const verdictTable = (lines) =>
  asText([["id", "verdict", ...card.columns], ...lines.map((one) => [one.id, one.action, ...card.cells(one)])]);

function goldTable(lines) {
  const rows = lines.flatMap((one) => card.goldLines(one).map((cells) => [one.id, ...cells, Number(one.action === "gold")]));
  return asText([["id", ...card.goldColumns, "gold"], ...rows]);
}

function download(lines) {
  const quoted = (cell) => (/[\s",;]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell);
  const line = (cells) => cells.map((cell) => quoted(guarded(cell))).join(",") + "\r\n";
  const table = (data.goldTable ? goldTable : verdictTable)(lines);
  // Excel takes a file for UTF-8 only by its byte-order mark.
  const href = URL.createObjectURL(new Blob(["\ufeff", ...table.map(line)], { type: "text/csv" }));
  html("a", { href, download: data.goldTable || "verdicts.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

// A subclass says where they are kept, with `set`, `status` and `lines`.
class Verdicts {
  held = new Map(); // by entry: those that the run has
  own = new Map(); // by entry: the one that it may not have yet

  hold(verdicts) {
    for (const verdict of verdicts) addTo(this.held, entryOf(verdict), verdict);
  }

  heldOf(entry) {
    return this.held.get(entry) ?? [];
  }

  // The verdict that counts.
  get(entry) {
    const own = this.own.get(entry);
    if (own?.action === "withdraw") return undefined;
    return [own, ...this.heldOf(entry)].find((one) => one && card.stillCounts(one, entry));
  }

  // The same, or else one that says nothing of what the run now proposes.
  standing(entry) {
    const own = this.own.get(entry);
    return own?.action === "withdraw" ? undefined : (this.get(entry) ?? own ?? this.heldOf(entry)[0]);
  }

  *judged() {
    for (const entry of new Set([...this.held.keys(), ...this.own.keys()])) if (this.get(entry)) yield entry;
  }

  // The line that leaves `entry` with `verdict`, or with none.
  lineFor(entry, verdict) {
    const last = this.own.get(entry) ?? this.heldOf(entry)[0];
    const position = last?.from ?? last?.position;
    return { ...(verdict ?? { action: "withdraw", position }), ...card.identity(entry) };
  }
}
