// Giving verdicts, one at a time or for the whole list, and the keyboard.

const DOUBLE_TAP = 350; // ms
const MOST_IN_BULK = 100_000;
const undoable = [];
let lastTap = -Infinity;

const correcting = () => !byId("correction").hidden;
const leaveControls = () => byId("entry").focus({ preventScroll: true });

// Each change is an entry and its verdict, or none.
function record(changes) {
  undoable.push({ view: savedView(), before: changes.map(([entry]) => [entry, verdicts.standing(entry)]) });
  verdicts.set(changes);
}

// A row that was checked in the random sample stays gold, with its later label.
function judge(verdict) {
  const staysGold = verdicts.get(current)?.action === "gold" && verdict.label;
  record([[current, staysGold ? { ...verdict, action: "gold" } : verdict]]);
  say(`#${place + 1}: `, ...verdictWords(current));
  show(place + 1);
}

function choose(name) {
  const choice = choicesFor(current)[name];
  if (choice) judge(choice.verdict);
}

function correctTo(answer) {
  const choice = choicesFor(current).correct;
  if (choice) judge(choice.verdict(answer));
}

function withdraw() {
  if (!(blind ? verdictOn(current) : verdicts.standing(current))) return say(`#${place + 1} has no verdict.`);
  record([[current, undefined]]);
  const mustBeSaved = verdicts.own.has(current) && !data.result;
  say(`#${place + 1}: withdrawn${mustBeSaved ? ". Save and review again, so that the run drops it too." : ""}`);
  show(place);
}

function undo() {
  if (!undoable.length) return say("Nothing to undo.");
  const { view, before } = undoable.pop();
  verdicts.set(before);
  restoreView(view);
  say(before.length === 1 ? `#${place + 1}: undone` : `${counted(before.length, "verdict")} undone`);
}

function drawBulk() {
  byId("bulk").hidden = blind || !listed.length;
  for (const [id, word] of [["accept-all", "Accept"], ["reject-all", "Reject"]]) {
    byId(id).textContent = `${word} all ${amount(listed.length)}`;
    byId(id).disabled = listed.length > MOST_IN_BULK;
  }
  byId("bulk").title = listed.length > MOST_IN_BULK ? `Filter the list to ${amount(MOST_IN_BULK)} entries or fewer.` : "";
}

// An entry that has a verdict keeps it.
async function judgeAll(name) {
  const items = listed;
  const found = await source.judgeable(Array.from(items)).catch(() => null);
  if (!found || items !== listed) return;
  const open = found.filter((entry) => !verdicts.get(entry) && entry.group !== "gold" && entry.group !== "stray");
  const changes = open.map((entry) => [entry, card.inBulk(entry, name)]).filter(([, verdict]) => verdict);
  if (changes.length) record(changes);
  const left = items.length - changes.length;
  const others = left ? ` ${counted(left, "other")} had a verdict, or nothing to ${name}.` : "";
  say(`${name === "accept" ? "Accepted" : "Rejected"} ${counted(changes.length, "entry", "entries")}.${others}${changes.length ? " U undoes it." : ""}`);
  show(place);
}

// While a correction is open, it can only be finished or cancelled.
function beginCorrection() {
  if (!choicesFor(current).correct) return;
  byId("correction").hidden = false;
  byId("judging").hidden = true;
  say("");
  byId("editor").replaceChildren(...card.editor.begin(current, verdictOn(current), blind));
  (byId("editor").querySelector("input") ?? byId("entry")).focus({ preventScroll: true });
}

function endCorrection() {
  if (byId("correction").contains(document.activeElement)) leaveControls();
  byId("correction").hidden = true;
  byId("judging").hidden = false;
  card.editor?.end?.();
}

function finishCorrection() {
  const { answer, problem } = card.editor.finish();
  return answer === undefined ? say(problem ?? "") : correctTo(answer);
}

function slide(by) {
  byId("frame").stepUp(by);
  drawEvolution(current);
}

// The second click of a double one would fall on an entry that nobody has seen.
const once = (action) => (event) => {
  event.preventDefault();
  if (event.detail > 1 || (event.detail && event.timeStamp - lastTap < DOUBLE_TAP)) return;
  if (event.detail) lastTap = event.timeStamp;
  leaveControls();
  action();
};

function save() {
  if (verdicts.lines().length) verdicts.save(), refresh();
}

const VERDICT_KEYS = { a: () => choose("accept"), r: () => choose("reject"), c: beginCorrection, x: withdraw };
const LIST_KEYS = { j: () => go(1), k: () => go(-1), arrowright: () => go(1), arrowleft: () => go(-1) };
const VIEW_KEYS = { ".": () => slide(1), ",": () => slide(-1) };
const cancel = () => show(place);

function correctionKey(key, event) {
  if (key === "escape") return cancel;
  if (key === "enter" && event.target !== byId("cancel")) return finishCorrection;
  const own = card.editor.key?.(key, event);
  if (own || event.target.matches("input")) return own;
  if (key in VERDICT_KEYS || key in LIST_KEYS) return () => say("Finish with Enter, or cancel with Esc.");
  return VIEW_KEYS[key];
}

// A filter keeps only the keys that a person types into it, so that no other key can change it unseen.
function isForFilter(key, { type }) {
  if (type === "search") return true;
  return type === "number" ? !/^[a-z]$/.test(key) : type === "select-one" && [" ", "arrowup", "arrowdown"].includes(key);
}

function keyAction(event) {
  const key = event.key.toLowerCase();
  if (event.ctrlKey || event.metaKey || event.altKey || event.isComposing) return null;
  if (byId("filters").contains(event.target)) {
    if (key === "enter" || key === "escape") return leaveControls;
    if (isForFilter(key, event.target)) return null;
  }
  if (event.repeat && key === "enter") return () => {};
  if (correcting()) return correctionKey(key, event);
  if (key.startsWith("arrow") && event.target.matches("input, .scrolls")) return null;
  if (key in LIST_KEYS) return LIST_KEYS[key];
  // A key held down must not judge entries that nobody saw.
  if (event.repeat && key !== "." && key !== ",") return null;
  const unused = event.target.matches("select") && key.length === 1 ? () => {} : null;
  return (current && (VIEW_KEYS[key] ?? VERDICT_KEYS[key])) || { u: undo, s: save }[key] || unused;
}

function onKey(event) {
  const action = event.key && keyAction(event);
  if (!action) return;
  event.preventDefault();
  if (byId("filters").contains(event.target)) leaveControls();
  // Keys judge only what is on the screen: the first press brings the entry there.
  const { top, bottom } = byId("entry").getBoundingClientRect();
  const inSight = Math.min(bottom, innerHeight) - Math.max(top, 0) >= Math.min(bottom - top, innerHeight) / 2;
  if (inSight || !Object.values(VERDICT_KEYS).includes(action)) action();
  if (action !== leaveControls || current) bringIntoView();
}

function keyButton(key, words, attributes = {}) {
  const label = key === words ? [] : [html("span", {}, named(words)), " "];
  return html("button", { "aria-keyshortcuts": key, ...attributes }, ...label, html("kbd", {}, key.toUpperCase()));
}

function wireJudging() {
  for (const [key, answer] of card.answerKeys ?? []) {
    VERDICT_KEYS[key] = () => correctTo(answer);
    byId("class-keys").appendChild(keyButton(key, answer)).onclick = once(VERDICT_KEYS[key]);
  }
  for (const [key, name, words] of card.toggles ?? []) {
    const button = byId("toggles").appendChild(keyButton(key, words, { id: name, class: "small", "aria-pressed": false }));
    button.onclick = VIEW_KEYS[key] = () => button.setAttribute("aria-pressed", byId("review").classList.toggle(name));
  }
  const { a, r, c, x } = VERDICT_KEYS;
  const guardedButtons = { accept: a, reject: r, correct: c, clear: x, done: finishCorrection, cancel };
  for (const name of ["accept", "reject"]) guardedButtons[`${name}-all`] = () => judgeAll(name);
  for (const [id, action] of Object.entries(guardedButtons)) byId(id).onclick = once(action);
  for (const [id, action] of Object.entries({ previous: LIST_KEYS.k, next: LIST_KEYS.j, undo, save })) byId(id).onclick = action;
  byId("frame").value = 0;
  byId("frame").oninput = () => drawEvolution(current);
  byId("views").onclick = (event) => choicesFor(current).correct && card.editor.click?.(event);
  addEventListener("submit", (event) => event.preventDefault());
  addEventListener("keydown", onKey);
}
