// The card of a point source in a cutout, or of a whole cutout. Positions are 0-based pixels, with y upwards.

const ARROWS = { arrowleft: [-1, 0], arrowright: [1, 0], arrowup: [0, 1], arrowdown: [0, -1] };
const distance = (one, other) => Math.hypot(one[0] - other[0], one[1] - other[1]);
const placeWords = ([x, y]) => `(${x.toFixed(1)}, ${y.toFixed(1)})`;
const isCatalogued = ({ group }) => group === "doubtful" || group === "catalogued";
let placed = null; // the places of a correction under way

function sourceMarks(entry, blind) {
  const [verdict, chosen] = [verdicts.get(entry), entry === current ? placed : null];
  if (blind) return marked(chosen || verdict ? "chosen" : "found", chosen ?? verdict?.sources ?? entry.sources);
  const others = entry.candidates.filter((one) => !entry.position || distance(one, entry.position) > 0.01);
  const moved = verdict?.action === "correct" || !entry.position ? [verdict?.position] : [];
  return [...marked("catalogued", entry.sources), ...marked("other", others), ...marked("found", [entry.position]), ...marked("chosen", chosen ?? moved)];
}

function sourceChoices(entry, blind) {
  const { position, sources } = entry;
  const choice = (words, verdict) => ({ words: [words], verdict });
  if (blind) {
    const gold = (places) => ({ action: "gold", sources: places });
    const accept = choice(sources.length ? "Right as marked" : "Right: no source", gold(sources));
    return { accept, reject: sources.length && choice("Wrong: no source", gold([])), correct: choice("Mark sources", gold) };
  }
  if (!position) {
    return { reject: choice("Nothing new here", { action: "reject" }), correct: choice("Add a source", ([at]) => ({ action: "accept", position: at })) };
  }
  return {
    accept: isCatalogued(entry) ? choice("Confirm source", { action: "confirm", position }) : choice("Accept", { action: "accept", position }),
    reject: isCatalogued(entry) ? choice("Remove source", { action: "remove", position }) : choice("Reject", { action: "reject", position }),
    correct: choice("Move", ([at]) => ({ action: "correct", position: at, from: position })),
  };
}

function sourceAccount(entry, blind) {
  if (blind) return ["The catalogue has ", strong(counted(entry.sources.length, "source")), " here. Are all new sources marked, and nothing else?"];
  return [...(entry.position ? ["At ", strong(placeWords(entry.position)), ". "] : ["The whole cutout. "]), ...card.outcome(entry)];
}

// A source that a person added belongs to the whole cutout, until a result lists it.
function locateSource({ position, from, added }, candidates) {
  const whole = candidates.find((entry) => !entry.position);
  if (!position) return whole;
  const gap = (entry) => Math.min(...[from, position].filter(Boolean).map((one) => distance(one, entry.position)));
  const near = candidates.filter((entry) => entry.position && gap(entry) <= data.sameSource);
  return near.sort((one, other) => gap(one) - gap(other))[0] ?? (added || data.result ? whole : undefined);
}

function insideWindow([x, y]) {
  const [left, bottom, width, height] = current.window;
  const clamp = (value, low, size) => Math.round(100 * Math.min(Math.max(value, low), low + size - 1)) / 100;
  return [clamp(x, left, width), clamp(y, bottom, height)];
}

function placeAt(places) {
  placed = places;
  byId("moved").textContent = places.map(placeWords).join(" ");
  drawViews(current);
}

const sourceEditor = {
  begin(entry, verdict, blind) {
    placed = blind ? (verdict?.sources ?? entry.sources) : [verdict?.position ?? entry.position].filter(Boolean);
    byId("entry").classList.add("placing");
    byId("evidence").scrollTop = 0;
    drawViews(entry);
    const how = blind ? "Click a source to mark it, or a mark to drop it. Arrow keys move the last" : "Click the source, or use the arrow keys";
    return [`${how} (with Shift, ¼ px). `, html("output", { id: "moved" }, placed.map(placeWords).join(" "))];
  },
  key(key, { shiftKey }) {
    const [left, bottom, width, height] = current.window;
    const last = placed.at(-1) ?? [left + width / 2, bottom + height / 2];
    const moved = () => insideWindow(last.map((value, axis) => value + ARROWS[key][axis] * (shiftKey ? 0.25 : 1)));
    return key in ARROWS ? () => placeAt([...placed.slice(0, -1), moved()]) : null;
  },
  click(event) {
    const clicked = event.target.closest(".picture");
    if (!clicked || event.detail > 1) return;
    if (!placed) return say(`To place a source, first choose ${byId("correct").firstChild.textContent}.`);
    const [left, bottom, , height] = current.window;
    const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(clicked.getScreenCTM().inverse());
    const position = insideWindow([left + point.x - 0.5, bottom + height - point.y - 0.5]);
    const others = placed.filter((one) => distance(one, position) > data.sameSource);
    placeAt(!blind ? [position] : others.length < placed.length ? others : [...placed, position]);
  },
  finish: () => (placed.length || blind ? { answer: placed } : { problem: "Click the source first." }),
  end() {
    placed = null;
    byId("entry").classList.remove("placing");
  },
};

const common = mapCard({
  ...pointParts,
  groups: { ...POINT_GROUPS, doubtful: "doubts this catalogued source", catalogued: "kept this catalogued source" },
  marks: sourceMarks,
});
const card = {
  ...common,
  choices: sourceChoices,
  account: sourceAccount,
  editor: sourceEditor,
  locate: locateSource,
  identity: ({ id, position }) => ({ id, added: !position }),
  same: (one, other) => ["position", "from", "sources"].every((name) => String(one[name] ?? "") === String(other[name] ?? "")),
  stance: (verdict, entry) => (verdict.sources && String(verdict.sources) !== String(entry.sources) ? "correct" : common.stance(verdict)),
  words(verdict) {
    if (verdict.sources) return [`✓ ${counted(verdict.sources.length, "source")}`];
    return verdict.action === "correct" ? [`✎ ${placeWords(verdict.position)}`] : common.words(verdict);
  },
  columns: ["x", "y", "from_x", "from_y"],
  cells: ({ position, from }) => [position, from].flatMap((one) => one ?? [null, null]),
  goldColumns: ["x", "y"],
  goldLines: ({ sources }) => (sources.length ? sources.map((one) => one.map((value) => Number((value + data.pixelOrigin).toFixed(2)))) : [[null, null]]),
};
