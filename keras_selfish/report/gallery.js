// The gallery: filters, the list, the open entry and the keyboard.

const PAGE_SIZE = 30;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const verdicts = new Verdicts(data, () => (byId("no-storage").hidden = false));
const filters = byId("filters").elements;
const GROUPS = {
  accepted: data.kind === "sources" ? "accepted it" : "changed it",
  under: data.kind === "sources" ? "left it under the threshold" : "kept the given label",
  doubtful: "doubts this catalogued source",
};
const sharingId = new Map();
data.entries.forEach((entry, index) => {
  entry.rank = index + 1;
  sharingId.set(entry.id.text, (sharingId.get(entry.id.text) ?? 0) + 1);
});

let listed = []; // the entries that pass the filters
let current; // the open one
let moved = null; // the position being chosen in a correction
const undoable = [];

const className = (label) => (label === null ? "no label" : data.classes[label].text);
const scoreText = (entry) => (data.kind === "classes" ? percent(entry.score) : entry.score.toFixed(3));
const correcting = () => !byId("correction").hidden;
const say = (text) => (byId("said").textContent = text);

function verdictText(entry) {
  const verdict = verdicts.get(entry);
  if (!verdict) return "";
  if (verdict.action === "correct") return `✎ ${verdict.position ? place(verdict.position) : className(verdict.label)}`;
  const words = entry.group === "doubtful" ? ["✓ confirmed", "✕ removed"] : ["✓ accepted", "✕ rejected"];
  return words[verdict.action === "accept" ? 0 : 1];
}

function marksOf(entry) {
  if (!entry.position) return [];
  const chosen = (entry === current && moved) || verdicts.get(entry)?.position;
  return [{ position: entry.position, kind: "found" }, ...(chosen ? [{ position: chosen, kind: "chosen" }] : [])];
}

function passes(entry) {
  const matches = (name, value) => !filters[name]?.value || filters[name].value === String(value);
  return (
    entry.id.text.toLowerCase().includes(filters.text.value.trim().toLowerCase()) &&
    (!filters.least.value || entry.score >= Number(filters.least.value)) &&
    ["given", "proposed", "group"].every((name) => matches(name, entry[name])) &&
    matches("verdict", verdicts.get(entry)?.action ?? "none")
  );
}

function tile(entry) {
  const views = { classes: entry.views, sources: entry.views.slice(0, 2), masks: [entry.views[0], entry.views[2]] };
  const pictures = views[data.kind].map(({ src }) => picture(entry, src, { marks: marksOf(entry) }));
  const title = data.kind === "classes" ? `${className(entry.given)} → ${className(entry.proposed)}` : entry.id.text;
  const flag = { accepted: entry.judged ? "reviewed · " : "", under: data.kind === "sources" ? "low · " : "kept · ", doubtful: "doubtful · " }[entry.group];
  const button = html(
    "button",
    { "aria-current": entry === current, tabindex: entry === current ? 0 : -1, title },
    entry.cells?.length ? html("span", { class: "excerpt", dir: "auto" }, excerpt(entry.cells)) : "",
    html("span", { class: "pictures" }, ...pictures),
    html("span", {}, title),
    html("span", { class: "muted" }, verdictText(entry) || `${flag || `#${entry.rank} · `}${scoreText(entry)}`),
  );
  button.dataset.verdict = verdicts.get(entry)?.action ?? "";
  button.onclick = () => {
    show(entry);
    byId("entry").scrollIntoView({ block: "nearest" });
  };
  return html("li", {}, button);
}

function facts(entry) {
  const strong = (text) => html("strong", {}, text);
  const parts = [];
  if (data.kind === "classes") {
    parts.push("Given ", strong(className(entry.given)), ", proposed ", strong(className(entry.proposed)), ". ");
  }
  if (entry.position) parts.push("Given: ", strong(entry.group === "doubtful" ? "a source" : "no source"), " at ");
  if (entry.position) parts.push(`${place(entry.position)}. `);
  parts.push(data.kind === "classes" ? "Confidence " : "Score ", strong(scoreText(entry)));
  parts.push(entry.judged ? ". A person accepted it in an earlier review." : `. The run ${GROUPS[entry.group]}.`);
  const sharing = sharingId.get(entry.id.text);
  if (sharing > 1) parts.push(` This cutout has ${sharing} entries, each judged by itself.`);
  return parts;
}

function drawViews() {
  const index = Number(byId("frame").value);
  const step = current.steps[index];
  const phase = step === 0 ? "before any step" : step <= data.supportSteps ? "support phase" : "selfish phase";
  const scale = current.limits ? `. Black is ${current.limits[0]}, yellow ${current.limits[1]}.` : "";
  byId("step").textContent = `Frame ${step} of ${current.steps.at(-1)}, ${phase}${scale}`;
  byId("frame").setAttribute("aria-valuetext", byId("step").textContent);
  byId("views").replaceChildren(...entryViews(current, index, marksOf(current), data));
}

function drawEntry() {
  const doubtful = current.group === "doubtful";
  byId("entry-id").textContent = `#${current.rank} · ${current.id.text}`;
  byId("entry-verdict").textContent = verdictText(current);
  byId("entry").dataset.verdict = verdicts.get(current)?.action ?? "";
  byId("entry-facts").replaceChildren(...facts(current));
  byId("accept").firstChild.textContent = doubtful ? "Confirm source" : "Accept";
  byId("reject").firstChild.textContent = doubtful ? "Remove source" : "Reject";
  byId("frame").parentNode.hidden = !current.steps.length;
  byId("frame").max = current.steps.length - 1;
  drawViews();
}

// Open `wanted`, or the nearest entry that passes the filters.
function show(wanted) {
  const inList = byId("tiles").contains(document.activeElement);
  endCorrection();
  listed = data.entries.filter(passes);
  current = listed.find((entry) => entry.rank >= (wanted?.rank ?? 0)) ?? listed.at(-1);
  const start = Math.max(0, Math.floor(listed.indexOf(current) / PAGE_SIZE) * PAGE_SIZE);
  const page = listed.slice(start, start + PAGE_SIZE);
  byId("tiles").replaceChildren(...page.map(tile));
  byId("shown").textContent = current ? `${start + 1}–${start + page.length} of ${listed.length}` : "Nothing matches.";
  for (const [id, first] of [["earlier", listed[start - PAGE_SIZE]], ["later", listed[start + PAGE_SIZE]]]) {
    byId(id).disabled = !first;
    byId(id).onclick = () => show(first);
  }
  const judged = verdicts.judged().length;
  byId("tally").textContent = `${judged} of ${data.entries.length} judged`;
  byId("save").disabled = !judged;
  byId("entry").hidden = !current;
  if (current) drawEntry();
  if (inList) byId("tiles").querySelector("[aria-current=true]")?.focus({ preventScroll: true });
}

const go = (by) => show(listed[listed.indexOf(current) + by] ?? current);

function judge(verdict) {
  const entry = current;
  undoable.push([entry, verdicts.get(entry)]);
  verdicts.set(entry, verdict);
  say(`#${entry.rank}: ${verdictText(entry) || "cleared"}`);
  go(verdict ? 1 : 0);
}

function undo() {
  if (!undoable.length) return say("Nothing to undo.");
  const [entry, verdict] = undoable.pop();
  verdicts.set(entry, verdict);
  say(`#${entry.rank}: undone`);
  show(entry);
}

function beginCorrection() {
  if (data.kind === "masks") return;
  byId("correction").hidden = false;
  if (data.kind === "classes") {
    byId("class-name").value = "";
    byId("class-name").focus();
  } else {
    byId("entry").focus({ preventScroll: true });
    moveTo(verdicts.get(current)?.position ?? current.position);
  }
}

function moveTo(position) {
  moved = insideWindow(current, position);
  byId("moved").textContent = place(moved);
  drawViews();
}

function endCorrection() {
  if (byId("correction").contains(document.activeElement)) byId("entry").focus({ preventScroll: true });
  byId("correction").hidden = true;
  moved = null;
}

function finishCorrection() {
  if (moved) return judge({ action: "correct", position: moved });
  const typed = byId("class-name").value;
  const loose = typed.trim().toLowerCase();
  const tests = [
    (name) => name === typed,
    (name) => name.toLowerCase() === loose,
    (name) => loose && name.toLowerCase().startsWith(loose),
  ];
  for (const test of tests) {
    const found = data.classes.flatMap(({ text }, label) => (test(text) ? [label] : []));
    if (found.length === 1) return judge({ action: "correct", label: found[0] });
    if (found.length) return say(`${found.length} classes match “${typed}”. Type more of the name.`);
  }
  say(`There is no class “${typed}”.`);
}

function slide(by) {
  byId("frame").stepUp(by);
  drawViews();
}

const BUTTONS = {
  accept: () => (moved ? finishCorrection() : judge({ action: "accept" })),
  reject: () => judge({ action: "reject" }),
  correct: beginCorrection,
  clear: () => judge(null),
  cancel: () => show(current),
  save: () => verdicts.judged().length && verdicts.download(),
  undo,
};
const ARROWS = { arrowleft: [-1, 0], arrowright: [1, 0], arrowup: [0, 1], arrowdown: [0, -1] };
const VERDICT_KEYS = { a: BUTTONS.accept, r: BUTTONS.reject, c: BUTTONS.correct, x: BUTTONS.clear };
const MOVE_KEYS = {
  j: () => go(1),
  k: () => go(-1),
  arrowright: () => go(1),
  arrowleft: () => go(-1),
  ".": () => slide(1),
  ",": () => slide(-1),
};

function keyAction(event) {
  const key = event.key.toLowerCase();
  if (event.ctrlKey || event.metaKey || event.altKey) return null;
  if (key === "escape") return correcting() ? BUTTONS.cancel : () => byId("entry").focus();
  if (event.target.matches("select, input:not([type=range])")) return null;
  if (key in ARROWS && event.target.matches("input, .scrolls")) return null;
  if (moved && key in ARROWS) {
    return () => moveTo(moved.map((value, axis) => value + ARROWS[key][axis] * (event.shiftKey ? 0.25 : 1)));
  }
  if (moved && key === "enter" && !event.target.matches("button")) return finishCorrection;
  // A key held down must not judge entries that nobody saw.
  const onEntry = current && (MOVE_KEYS[key] ?? (event.repeat ? null : VERDICT_KEYS[key]));
  return onEntry || (event.repeat ? null : { u: undo, s: BUTTONS.save }[key]);
}

function fillChoices() {
  for (const name of ["given", "proposed", "group"].filter((name) => filters[name])) {
    const text = name === "group" ? (group) => GROUPS[group] : className;
    const options = [...new Set(data.entries.map((entry) => entry[name]))].map((one) => new Option(text(one), one));
    filters[name].append(...options.sort((a, b) => a.text.localeCompare(b.text, undefined, { numeric: true })));
  }
  for (const { text } of data.classes) byId("class-names")?.append(html("option", { value: text }));
}

for (const [id, action] of Object.entries(BUTTONS)) byId(id).onclick = action;
byId("frame").oninput = drawViews;
byId("filters").oninput = () => show();
byId("correction").onsubmit = finishCorrection;
byId("views").onclick = (event) => {
  const clicked = event.target.closest(".picture");
  if (!clicked || !current.position) return;
  const position = clickedPosition(current, clicked, event);
  beginCorrection();
  moveTo(position);
};
addEventListener("submit", (event) => event.preventDefault());
addEventListener("keydown", (event) => {
  const action = event.key && keyAction(event);
  if (!action) return;
  event.preventDefault();
  action();
  byId("entry").scrollIntoView({ block: "nearest" });
});
addEventListener("storage", () => {
  verdicts.load();
  show(current);
});

fillChoices();
byId("frame").value = 0;
show(data.entries.find((entry) => !verdicts.get(entry)));
