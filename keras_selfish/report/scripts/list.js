// The list of entries: its tiles, its tally, and the way from one entry to the next.

const PAGE_SIZE = 30;
let listed = []; // items. A verdict never changes them: only a new choice of queue or filter does.
let isListed = new Uint8Array(); // by item
let place = 0; // of the open entry in `listed`; past its end if none is open
let current; // that entry, once it has arrived
let awaitingList = false;
let blind = false; // in the random sample, which shows nothing that the model says

// A check of the random sample takes the place of any other verdict, so none of those counts there.
function verdictOn(entry) {
  const verdict = verdicts.get(entry);
  return blind && !data.goldTable && verdict?.action !== "gold" ? undefined : verdict;
}

const stanceOn = (entry) => (verdictOn(entry) ? card.stance(verdictOn(entry), entry) : "");
const isOpen = (item) => !entries.has(item) || (!verdictOn(entries.get(item)) && entries.get(item).group !== "gold");

function verdictWords(entry) {
  if (verdictOn(entry)) return card.words(verdictOn(entry));
  return verdicts.own.get(entry)?.action === "withdraw" && !data.result ? ["withdrawn"] : [];
}

function setList(items, isBlind) {
  [listed, blind] = [items, isBlind];
  isListed = new Uint8Array(items.reduce((most, item) => Math.max(most, item), 0) + 1);
  for (const item of items) isListed[item] = 1;
}

function tile(item, open) {
  const entry = entries.get(item);
  const chosen = entry !== undefined && entry === current;
  const button = html("button", { class: "tile", "aria-current": chosen, tabindex: chosen ? 0 : -1 });
  if (entry) {
    const { pictures = [], title = [entry.id], note = "" } = entry.seen ? card.tile(entry, blind) : {};
    const words = verdictWords(entry);
    filled(button, { title: entry.id, "data-verdict": stanceOn(entry) }, [
      html("span", { class: "pictures" }, ...pictures),
      html("span", {}, ...title),
      html("span", { class: "muted" }, ...(words.length ? words : [note])),
    ]);
  }
  button.onclick = open;
  return html("li", {}, button);
}

function drawList(scrolls) {
  const start = Math.max(0, Math.floor(Math.min(place, listed.length - 1) / PAGE_SIZE) * PAGE_SIZE);
  const [page, tiles] = [Array.from(listed.slice(start, start + PAGE_SIZE)), byId("tiles")];
  const hadFocus = tiles.contains(document.activeElement);
  tiles.replaceChildren(...page.map((item, at) => tile(item, () => (show(start + at), bringIntoView()))));
  byId("shown").textContent = awaitingList ? "" : page.length ? `${amount(start + 1)}–${amount(start + page.length)} of ${amount(listed.length)}` : "No entry matches.";
  for (const [id, first] of [["earlier", start - PAGE_SIZE], ["later", start + PAGE_SIZE]]) {
    byId(id).disabled = first < 0 || first >= listed.length;
    byId(id).onclick = () => show(first);
  }
  const open = tiles.querySelector("[aria-current=true]");
  if (open && scrolls) tiles.scrollTop = Math.min(Math.max(tiles.scrollTop, open.offsetTop + open.offsetHeight + 8 - tiles.clientHeight), open.offsetTop - 8);
  if (hadFocus) (open ?? byId("entry")).focus({ preventScroll: true });
  source.draw(page);
  source.draw(Array.from(listed.slice(start + PAGE_SIZE, start + 2 * PAGE_SIZE)));
}

// Wilson's 95% interval, which narrows with each check.
function shareWords(hits, count) {
  const [centre, size] = [hits + 1.92, count + 3.84];
  const reach = 1.96 * Math.sqrt((hits * (count - hits)) / count + 0.96);
  const range = [centre - reach, centre + reach].map((end) => `${Math.round((100 * end) / size)}%`).join(" to ");
  return `${amount(hits)} of ${amount(count)} (likely ${range})`;
}

// A result that has trained on a check has also taken its label, so only later checks can measure it.
function measuredWords(checked) {
  const right = (some, name) => shareWords(some.filter((entry) => card.agrees(verdictOn(entry), entry, name)).length, some.length);
  const fresh = checked.filter(({ group }) => group === "changed" || group === "kept" || group === "judged");
  if (!checked.length || !card.agrees) return "";
  return `Given labels right: ${right(checked, "given")}.` + (fresh.length && !data.goldTable ? ` This result: ${right(fresh, "label")}.` : "");
}

function drawTally() {
  const judged = [...verdicts.judged()].filter((entry) => verdictOn(entry) && (isListed[entry.item] ?? listed.includes(entry.item)));
  byId("tally").textContent = `${amount(judged.length)} of ${amount(listed.length)} judged`;
  byId("measured").textContent = blind ? measuredWords(judged) : "";
  byId("to-save").textContent = verdicts.status();
  byId("save").disabled = !verdicts.lines().length;
  drawBulk();
  return listed.length - judged.length;
}

// Draws again with what has arrived since, and leaves a correction under way alone.
function refresh(moved = false) {
  if (!byId("review").dataset.queue) return;
  const entry = entries.get(listed[place]);
  const before = current;
  current = entry && (entry.drawn || !data.result || entry.item < 0) ? entry : undefined;
  drawList(moved || current !== before);
  const open = drawTally();
  if (correcting()) return;
  byId("evidence").hidden = byId("verdict-buttons").hidden = !current;
  byId("end").hidden = Boolean(current);
  byId("previous").disabled = !listed.length || place === 0;
  byId("next").disabled = place >= listed.length;
  if (current) return drawEntry(current);
  const state = open ? `${amount(open)} of its entries ${open === 1 ? "has" : "have"} no verdict.` : "Every entry has a verdict.";
  byId("end").textContent = place < listed.length || awaitingList ? "Loading…" : listed.length && !typedText() ? `End of the list. ${state}` : "No entry is open.";
  byId("class-keys").hidden = true;
}

function show(wanted) {
  endCorrection();
  if (listed[wanted] !== current?.item) byId("evidence").scrollTop = 0;
  place = wanted < 0 ? listed.length : Math.min(wanted, listed.length);
  refresh(true);
}

// One that is not in the list joins it, after the open one.
function showItem(item) {
  if (!listed.includes(item)) setList([...listed.slice(0, place + 1), item, ...listed.slice(place + 1)], blind);
  show(listed.indexOf(item));
}

const go = (by) => place + by >= 0 && show(place + by);

function bringIntoView() {
  const fits = byId("review").offsetHeight <= innerHeight;
  byId(fits ? "review" : "entry").scrollIntoView({ block: "nearest" });
}
