// The open entry and the tiles, in words and pictures.

const data = JSON.parse(byId("data").textContent);
const verdicts = new Verdicts(data, () => (byId("no-storage").hidden = false));
const MOST_KIN = 12;
const GROUPS = {
  accepted: data.kind === "sources" ? "accepted it" : "changed it",
  under: data.kind === "sources" ? "left it under the threshold" : "kept the given label",
  doubtful: "doubts this catalogued source",
  catalogued: "kept this catalogued source",
  nothing: "found nothing new",
  judged: "follows an earlier verdict",
  gold: "trusts it as gold",
  undrawn: "does not draw it here",
};
const TILE_NOTES = { under: data.kind === "sources" ? "low" : "kept", doubtful: "doubtful", gold: "gold" };

const className = (label) => data.classes[label] ?? "no label";
const strong = (text) => html("strong", {}, text);
const shownScore = ({ score }) => Number(data.kind === "classes" ? (100 * score).toFixed(1) : score.toFixed(3));
const scoreText = (entry) => (entry.score === null ? "" : data.kind === "classes" ? percent(entry.score) : entry.score.toFixed(3));
const kindOf = (entry) => verdictKind(verdicts.get(entry), entry, data);
const kinOf = (entry) => data.entries.filter((other) => entry.family && other.family === entry.family);

function verdictText(entry) {
  if (verdicts.own.get(entry)?.action === "withdraw") return "withdrawn";
  return verdicts.get(entry) ? verdictWords(verdicts.get(entry)) : "";
}

// `chosen` are the places of a correction under way.
function marksOf(entry, chosen) {
  const verdict = verdicts.get(entry);
  const marks = (kind, positions) => positions.filter(Boolean).map((position) => ({ position, kind }));
  if (entry.check) return marks(chosen || verdict ? "chosen" : "found", chosen ?? verdict?.sources ?? entry.sources ?? []);
  const others = verdicts.entriesById.get(entry.id).filter((other) => other !== entry && !other.check);
  const moved = verdict?.action === "correct" || !entry.position ? [verdict?.position] : [];
  return [
    ...marks("other", others.map(({ position }) => position)),
    ...marks("found", [entry.position]),
    ...marks("chosen", chosen ?? moved),
  ];
}

function tile(entry, isOpen, open) {
  const views = data.kind === "masks" ? [entry.views[0], entry.views.at(-1)] : entry.views.slice(0, 2);
  const pictures = entry.look ? [look(entry.look)] : views.filter(Boolean).map(({ src }) => picture(entry, src, { marks: marksOf(entry) }));
  const proposal = entry.proposed === null ? "" : ` → ${className(entry.proposed)}`;
  const title = entry.look ? className(entry.given) + proposal : entry.id;
  const note = [entry.flags?.[0] ?? TILE_NOTES[entry.group] ?? `#${entry.rank}`, scoreText(entry)].filter(Boolean).join(" · ");
  const button = html(
    "button",
    { class: "tile", "aria-current": isOpen, tabindex: isOpen ? 0 : -1, title: entry.id, "data-verdict": kindOf(entry) },
    html("span", { class: "pictures" }, ...pictures),
    html("span", {}, title),
    html("span", { class: "muted" }, verdictText(entry) || note),
  );
  button.onclick = () => open(entry);
  return html("li", {}, button);
}

function question(entry) {
  if (data.kind === "masks") return ["Is this mask right and complete?"];
  if (data.kind === "classes") return ["Which class is this? It was given ", strong(className(entry.given)), "."];
  return ["The catalogue has ", strong(counted(entry.sources.length, "source")), " here. Are all new sources marked, and nothing else?"];
}

function account(entry) {
  if (entry.group === "undrawn") {
    const where = entry.position ? `At ${place(entry.position)}. ` : "";
    return [`${where}It is not drawn here. `, ...(data.run ? ["To draw it: ", html("code", {}, drawCommand(entry.id, data))] : [])];
  }
  if (entry.check) return question(entry);
  const parts = [];
  if (entry.look) parts.push(entry.group === "gold" ? "Gold label " : "Given ", strong(className(entry.given)));
  const relation = { judged: ", judged ", under: ", likeliest other class " }[entry.group];
  if (entry.look && entry.proposed !== null) parts.push(relation ?? ", proposed ", strong(className(entry.proposed)));
  if (entry.look && entry.score !== null) parts.push(` (${scoreText(entry)} likely)`);
  if (entry.position) parts.push("At ", strong(place(entry.position)));
  if (parts.length) parts.push(". ");
  if (!entry.look && entry.score !== null) parts.push("Score ", strong(scoreText(entry)), ". ");
  parts.push(`The run ${GROUPS[entry.group]}.`);
  if (entry.flags?.length) parts.push(" Flagged: ", strong(entry.flags.join(", ")), ".");
  if (entry.group === "gold") parts.push(" If it is wrong, correct it in your own gold.");
  return parts;
}

function verdictNotes(entry) {
  const earlier = verdicts.earlierOf(entry).map(verdictWords).join(", ");
  const outdated = verdicts.outdated(entry) ? " The proposed mask has changed since you accepted it. Judge it again." : "";
  return (earlier ? ` Earlier verdict: ${earlier}.` : "") + outdated;
}

function drawViews(entry, chosen) {
  const marks = marksOf(entry, chosen);
  byId("views").replaceChildren(...entryViews(entry, marks, data));
  byId("evolution").hidden = !entry.steps.length;
  if (!entry.steps.length) return;
  byId("frame").max = entry.steps.length - 1;
  const index = Number(byId("frame").value);
  const step = entry.steps[index];
  const phase = step === 0 ? "at the start" : step <= data.supportSteps ? "training on checked rows" : "training on this row alone";
  const scale = entry.limits ? `. Black is ${entry.limits[0]}, yellow ${entry.limits[1]}.` : "";
  byId("step").textContent = `Frame ${step} of ${entry.steps.at(-1)}, ${phase}${scale}`;
  byId("frame").setAttribute("aria-valuetext", byId("step").textContent);
  byId("frames").replaceChildren(...evolutionViews(entry, index, marks, data));
}

function drawKin(entry, open) {
  const kin = kinOf(entry);
  const first = Math.max(0, Math.min(kin.indexOf(entry) - MOST_KIN / 2, kin.length - MOST_KIN));
  const whose = data.kind === "classes" ? "rows belong together" : `entries are of one ${kin.every(({ id }) => id === entry.id) ? "cutout" : "object"}`;
  byId("kin").hidden = kin.length < 2;
  byId("kin-title").textContent = `${kin.length} ${whose}. Each takes its own verdict.`;
  byId("kin-tiles").replaceChildren(...kin.slice(first, first + MOST_KIN).map((one) => tile(one, one === entry, open)));
}

function drawEntry(entry, open) {
  const choices = choicesFor(entry, data);
  byId("entry-id").textContent = `#${entry.rank} · ${entry.id}`;
  byId("entry-verdict").textContent = verdictText(entry);
  byId("entry").dataset.verdict = kindOf(entry);
  byId("entry-facts").replaceChildren(...account(entry), verdictNotes(entry));
  byId("measures").replaceChildren(pairList(entry.facts, "facts"));
  byId("light-curve").replaceChildren(...(entry.lightCurve?.length > 1 ? lightCurve(entry.lightCurve) : []));
  for (const name of ["accept", "reject", "correct"]) {
    byId(name).hidden = !choices[name];
    byId(name).firstChild.textContent = choices[name]?.[0] ?? "";
  }
  byId("class-keys").hidden = !choices.correct;
  byId("clear").firstChild.textContent = !verdicts.own.has(entry) && verdicts.earlierOf(entry).length ? "Withdraw" : "Clear";
  drawKin(entry, open);
  drawViews(entry);
}
