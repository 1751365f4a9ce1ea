// A person's verdicts: kept in the browser's storage, and saved as the table that `keras-selfish review` reads.

// A verdict is {action: "accept" | "reject" | "correct"}; a correction also has a `label` index or a `position`.
class Verdicts {
  constructor(data, onStorageFailure) {
    this.data = data;
    this.storageKey = `keras-selfish:${data.key}`;
    this.onStorageFailure = onStorageFailure;
    this.stored = true;
    this.byEntry = new Map();
    this.load();
  }

  load() {
    if (!this.stored) return;
    try {
      this.byEntry = new Map(JSON.parse(localStorage.getItem(this.storageKey) ?? "[]"));
    } catch (error) {
      if (error instanceof DOMException) this.giveUpStorage();
    }
  }

  giveUpStorage() {
    this.stored = false;
    this.onStorageFailure();
  }

  static keyOf(entry) {
    return JSON.stringify([entry.id.text, entry.position ?? null]);
  }

  get(entry) {
    return this.byEntry.get(Verdicts.keyOf(entry));
  }

  set(entry, verdict) {
    this.load(); // another tab may have added to them
    if (verdict) this.byEntry.set(Verdicts.keyOf(entry), verdict);
    else this.byEntry.delete(Verdicts.keyOf(entry));
    try {
      localStorage.setItem(this.storageKey, JSON.stringify([...this.byEntry]));
    } catch {
      this.giveUpStorage();
    }
  }

  judged() {
    return this.data.entries.filter((entry) => this.get(entry));
  }

  cells(entry) {
    const { action, label, position } = this.get(entry);
    if (this.data.kind === "masks") return [action];
    if (this.data.kind === "classes") {
      const final = { accept: entry.proposed, reject: entry.given, correct: label }[action];
      return [action, this.data.classes[final]?.cell ?? ""];
    }
    if (action === "correct") return [action, ...position, ...entry.position];
    const word = entry.group === "doubtful" ? { accept: "confirm", reject: "remove" }[action] : action;
    return [word, ...entry.position, "", ""];
  }

  csv() {
    const more = { classes: ["label"], sources: ["x", "y", "from_x", "from_y"], masks: [] }[this.data.kind];
    const rows = [["id", "verdict", ...more], ...this.judged().map((entry) => [entry.id.cell, ...this.cells(entry)])];
    const quoted = (cell) => (/[\s",;]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell);
    // Excel takes a file for UTF-8 only by its byte-order mark.
    return "\ufeff" + rows.map((row) => row.map(String).map(quoted).join(",") + "\r\n").join("");
  }

  download() {
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([this.csv()], { type: "text/csv" }));
    link.download = "verdicts.csv";
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  }
}
