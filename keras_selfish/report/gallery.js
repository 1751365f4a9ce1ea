// The gallery: filters, the list, judging and the keyboard.

const PAGE_SIZE = 30;
const DOUBLE_TAP = 350; // ms
const filters = byId("filters").elements;
// Picking rows out of a random sample would bias it.
const findable = (entry) => !entry.check || data.goldTable || verdicts.get(entry);
const drawnIds = new Set(data.entries.filter((entry) => entry.group !== "undrawn" && findable(entry)).map(({ id }) => id));
const digitKeys = classKeys(data.classes);
const undoable = [];

let listed = []; // the entries that pass the filters
let current; // the open one; none after the end of the list
let chosen = null; // the places being chosen in a correction
let allRows; // unpacked at the first search
let lastTap = -Infinity;

const correcting = () => !byId("correction").hidden;
const say = (text) => (byId("said").textContent = text);
const QUEUES = { all: (entry) => !entry.check, teach: (entry) => Number.isInteger(entry.lesson), sample: (entry) => entry.check };
const queueName = () => filters.queue?.value;

function queue() {
  const entries = data.entries.filter(QUEUES[queueName()] ?? Boolean);
  return queueName() === "teach" ? entries.sort((one, other) => one.lesson - other.lesson) : entries;
}

function passes(entry) {
  const matches = (name, value) => !filters[name]?.value || filters[name].value === String(value);
  const judged = filters.verdict.value === "earlier" ? verdicts.earlierOf(entry).length : matches("verdict", kindOf(entry) || "none");
  return (
    judged &&
    (!filters.least?.value || (entry.score !== null && shownScore(entry) >= Number(filters.least.value))) &&
    (!filters.flag?.value || entry.flags?.includes(filters.flag.value)) &&
    ["given", "proposed", "group"].every((name) => matches(name, entry[name]))
  );
}

// An id is looked for among all entries, whatever the other filters say.
function listEntries() {
  for (const entries of [data.entries.filter(QUEUES.all), data.entries.filter(QUEUES.sample), queue()]) {
    entries.forEach((entry, index) => (entry.rank = index + 1));
  }
  const typed = filters.text.value;
  // A filtered sample would be no fair one.
  if (!typed.trim()) return queue().filter((entry) => queueName() === "sample" || passes(entry));
  const matching = data.entries.filter((entry) => findable(entry) && closeness(entry.id, typed) < 4);
  return matching.sort((one, other) => closeness(one.id, typed) - closeness(other.id, typed));
}

function drawList() {
  const at = current ? listed.indexOf(current) : listed.length - 1;
  const start = Math.max(0, Math.floor(at / PAGE_SIZE) * PAGE_SIZE);
  const page = listed.slice(start, start + PAGE_SIZE);
  const tiles = byId("tiles");
  const hadFocus = tiles.contains(document.activeElement);
  tiles.replaceChildren(...page.map((entry) => tile(entry, entry === current, openAndShow)));
  byId("shown").textContent = page.length ? `${start + 1}–${start + page.length} of ${listed.length}` : "No entry matches.";
  for (const [id, first] of [["earlier", listed[start - PAGE_SIZE]], ["later", listed[start + PAGE_SIZE]]]) {
    byId(id).disabled = !first;
    byId(id).onclick = () => show(first);
  }
  const open = tiles.querySelector("[aria-current=true]");
  if (open) tiles.scrollTop = Math.min(Math.max(tiles.scrollTop, open.offsetTop + open.offsetHeight + 8 - tiles.clientHeight), open.offsetTop - 8);
  if (hadFocus) (open ?? byId("entry")).focus({ preventScroll: true });
}

function drawTally() {
  const open = queue().filter((entry) => entry.group !== "gold");
  const toSave = verdicts.toSave().length;
  byId("tally").textContent = `${open.filter((entry) => verdicts.get(entry)).length} of ${open.length} judged`;
  byId("to-save").textContent = toSave ? `${toSave} to save` : "";
  byId("save").disabled = !toSave;
}

// Open `wanted`, even if it does not pass the filters; with none, show the end of the list.
function show(wanted) {
  endCorrection();
  listed = listEntries();
  if (wanted && !listed.includes(wanted)) {
    const after = listed.findIndex((entry) => entry.rank > wanted.rank);
    listed.splice(after < 0 ? listed.length : after, 0, wanted);
  }
  if (wanted !== current) byId("evidence").scrollTop = 0;
  current = wanted;
  drawList();
  drawTally();
  byId("evidence").hidden = byId("verdict-buttons").hidden = !current;
  byId("end").hidden = Boolean(current);
  byId("previous").disabled = !listed.length || current === listed[0];
  byId("next").disabled = !current;
  if (current) return drawEntry(current, show);
  const open = listed.filter((entry) => !verdicts.get(entry) && entry.group !== "gold").length;
  const state = open ? `${open} of its entries ${open === 1 ? "has" : "have"} no verdict.` : "Every entry has a verdict.";
  byId("end").textContent = listed.length && !filters.text.value.trim() ? `End of the list. ${state}` : "No entry is open.";
  byId("class-keys").hidden = true;
}

function openAndShow(entry) {
  show(entry);
  bringIntoView();
}

const bringIntoView = () => byId("entry").scrollIntoView({ block: "nearest" });

function go(by) {
  const at = current ? listed.indexOf(current) : listed.length;
  if (at + by >= 0) show(listed[at + by]);
}

const firstOpen = () => listEntries().find((entry) => !verdicts.get(entry) && entry.group !== "gold");

async function filter(event) {
  if (event.target.name === "queue") filters.text.value = "";
  const typed = filters.text.value;
  byId("undrawn").hidden = true;
  byId("review").dataset.queue = queueName() ?? "";
  if (!typed.trim()) return show(event.target.name === "queue" ? firstOpen() : listEntries()[0]);
  show(undefined);
  const rows = await (allRows ??= unpackRows(data.rows));
  if (typed !== filters.text.value) return;
  const { found, closest } = findUndrawn(rows, typed, drawnIds);
  const [best] = listEntries();
  // With the id itself not drawn, a longer one that holds it must not open in its place.
  const exact = closest >= 0 && closest <= 1 && (!best || closest < closeness(best.id, typed));
  const unknown = !rows && (!best || closeness(best.id, typed) > 1);
  show(exact || (unknown && data.run) ? undefined : best);
  const nothing = !best && !found.length && rows;
  byId("undrawn").hidden = !(nothing || unknown || exact || (found.length && !best));
  const list = nothing ? [`No id in the data holds “${typed.trim()}”.`] : undrawnRows(rows, exact ? found.slice(0, 1) : found, typed, data);
  byId("undrawn").replaceChildren(...list);
}

function record(verdict, next) {
  const entry = current;
  undoable.push([entry, verdicts.own.get(entry)]);
  verdicts.set(entry, verdict);
  say(`#${entry.rank}: ${verdictText(entry) || "cleared"}`);
  show(next);
}

const judge = (verdict) => record(verdict, listed[listed.indexOf(current) + 1]);

function choose(name) {
  const choice = choicesFor(current, data)[name];
  if (choice) judge(choice[1]);
}

function correctTo(answer) {
  const choice = choicesFor(current, data).correct;
  if (choice) judge(choice[1](answer));
}

function clear() {
  const [earlier] = verdicts.earlierOf(current);
  const withdrawal = earlier && { action: "withdraw", position: earlier.from ?? earlier.position };
  record(verdicts.own.has(current) ? null : withdrawal, current);
}

function undo() {
  if (!undoable.length) return say("Nothing to undo.");
  const [entry, verdict] = undoable.pop();
  verdicts.set(entry, verdict);
  say(`#${entry.rank}: undone`);
  show(entry);
}

// While a correction is open, it can only be finished or cancelled.
function beginCorrection() {
  if (!choicesFor(current, data).correct) return;
  byId("correction").hidden = false;
  byId("judging").hidden = true;
  say("");
  if (data.kind === "classes") {
    byId("class-name").value = "";
    return byId("class-name").focus({ preventScroll: true });
  }
  byId("entry").classList.add("placing");
  byId("entry").focus({ preventScroll: true });
  byId("evidence").scrollTop = 0;
  const verdict = verdicts.get(current);
  mark(current.check ? (verdict?.sources ?? current.sources) : [verdict?.position ?? current.position].filter(Boolean));
}

function mark(places) {
  chosen = places;
  byId("moved").textContent = places.map(place).join(" ");
  drawViews(current, chosen);
}

function nudge([across, up]) {
  const [left, bottom, width, height] = current.window;
  const [x, y] = chosen.at(-1) ?? [left + width / 2, bottom + height / 2];
  mark([...chosen.slice(0, -1), insideWindow(current, [x + across, y + up])]);
}

function clickPicture(event) {
  const clicked = event.target.closest(".picture");
  if (!clicked || data.kind !== "sources" || !choicesFor(current, data).correct) return;
  if (!chosen) return say(`To place a source, first choose ${byId("correct").firstChild.textContent}.`);
  if (event.detail > 1) return;
  const position = clickedPosition(current, clicked, event);
  const others = chosen.filter((one) => distance(one, position) > data.sameSource);
  mark(!current.check ? [position] : others.length < chosen.length ? others : [...chosen, position]);
}

function endCorrection() {
  if (byId("correction").contains(document.activeElement)) byId("entry").focus({ preventScroll: true });
  byId("correction").hidden = true;
  byId("judging").hidden = false;
  byId("entry").classList.remove("placing");
  chosen = null;
}

function finishCorrection() {
  if (chosen) return chosen.length || current.check ? correctTo(chosen) : say("Click the source first.");
  const { name, problem } = findClass(byId("class-name").value, data.classes);
  return problem ? say(problem) : correctTo(name);
}

function slide(by) {
  byId("evolution").open = true;
  byId("frame").stepUp(by);
  drawViews(current, chosen);
}

function toggle(name) {
  byId(name)?.setAttribute("aria-pressed", byId("review").classList.toggle(name));
}

// The second click of a double one would fall on an entry that nobody has seen.
const once = (action) => (event) => {
  event.preventDefault();
  if (event.detail > 1 || (event.detail && event.timeStamp - lastTap < DOUBLE_TAP)) return;
  if (event.detail) lastTap = event.timeStamp;
  byId("entry").focus({ preventScroll: true });
  action();
};
const VERDICT_BUTTONS = { accept: () => choose("accept"), reject: () => choose("reject"), clear, done: finishCorrection };
const BUTTONS = {
  correct: beginCorrection,
  cancel: () => show(current),
  previous: () => go(-1),
  next: () => go(1),
  blink: () => toggle("blink"),
  unmarked: () => toggle("unmarked"),
  save: () => verdicts.toSave().length && verdicts.download(),
  undo,
};
const ARROWS = { arrowleft: [-1, 0], arrowright: [1, 0], arrowup: [0, 1], arrowdown: [0, -1] };
const VERDICT_KEYS = { a: VERDICT_BUTTONS.accept, r: VERDICT_BUTTONS.reject, c: beginCorrection, x: clear };
for (const [key, name] of digitKeys) VERDICT_KEYS[key] = () => correctTo(name);
const LIST_KEYS = { j: BUTTONS.next, k: BUTTONS.previous, arrowright: BUTTONS.next, arrowleft: BUTTONS.previous };
const VIEW_KEYS = { ".": () => slide(1), ",": () => slide(-1), b: BUTTONS.blink, m: BUTTONS.unmarked };
const leaveFilters = () => byId("entry").focus({ preventScroll: true });

function correctionKey(key, event) {
  if (key === "escape") return BUTTONS.cancel;
  if (key === "enter" && event.target !== byId("cancel")) return finishCorrection;
  if (event.target.matches("input")) return null;
  if (chosen && key in ARROWS) return () => nudge(ARROWS[key].map((step) => step * (event.shiftKey ? 0.25 : 1)));
  if (key in VERDICT_KEYS || key in LIST_KEYS) return () => say("Finish with Enter, or cancel with Esc.");
  return VIEW_KEYS[key];
}

function keyAction(event) {
  const key = event.key.toLowerCase();
  if (event.ctrlKey || event.metaKey || event.altKey || event.isComposing) return null;
  if (byId("filters").contains(event.target)) {
    if (key === "enter" || key === "escape") return leaveFilters;
    if (event.target.type !== "radio" || key in ARROWS) return null;
  }
  if (event.repeat && key === "enter") return () => {};
  if (correcting()) return correctionKey(key, event);
  if (key in ARROWS && event.target.matches("input, .scrolls")) return null;
  if (key in LIST_KEYS) return LIST_KEYS[key];
  // A key held down must not judge entries that nobody saw.
  if (event.repeat && key !== "." && key !== ",") return null;
  return (current && (VIEW_KEYS[key] ?? VERDICT_KEYS[key])) || { u: undo, s: BUTTONS.save }[key];
}

function fillChoices() {
  const drawn = data.entries.filter(({ group, check }) => group !== "undrawn" && (!check || data.goldTable));
  const texts = { given: className, proposed: className, group: (group) => GROUPS[group], flag: String };
  for (const [name, text] of Object.entries(texts).filter(([name]) => filters[name])) {
    const values = new Set(drawn.flatMap((entry) => (name === "flag" ? entry.flags : [entry[name]])));
    const options = [...values].map((one) => new Option(text(one), one));
    filters[name].append(...options.sort((a, b) => a.text.localeCompare(b.text, undefined, { numeric: true })));
    filters[name].parentNode.hidden = !values.size;
  }
  for (const name of data.classes) byId("class-names")?.append(html("option", { value: name }));
  for (const [key, name] of digitKeys) {
    const button = html("button", { "aria-keyshortcuts": key }, ...(key === name ? [] : [html("span", {}, name), " "]), html("kbd", {}, key));
    button.onclick = once(VERDICT_KEYS[key]);
    byId("class-keys").append(button);
  }
}

for (const [id, action] of Object.entries(VERDICT_BUTTONS)) byId(id).onclick = once(action);
for (const id of ["correct", "cancel"]) byId(id).onclick = once(BUTTONS[id]);
for (const [id, action] of Object.entries(BUTTONS)) if (byId(id)) byId(id).onclick ??= action;
byId("frame").oninput = () => drawViews(current, chosen);
byId("filters").oninput = filter;
byId("views").onclick = clickPicture;
addEventListener("submit", (event) => event.preventDefault());
addEventListener("keydown", (event) => {
  const action = event.key && keyAction(event);
  if (!action) return;
  event.preventDefault();
  // Keys judge only what is on the screen: the first press brings the entry there.
  const { top, bottom } = byId("entry").getBoundingClientRect();
  const inSight = Math.min(bottom, innerHeight) - Math.max(top, 0) >= Math.min(bottom - top, innerHeight) / 2;
  if (inSight || !Object.values(VERDICT_KEYS).includes(action)) action();
  if (action !== leaveFilters || current) bringIntoView();
});
addEventListener("storage", () => {
  verdicts.load();
  if (!correcting()) show(current);
});

fillChoices();
byId("frame").value = 0;
show(data.entries.find((entry) => entry.asked && findable(entry)) ?? firstOpen());
