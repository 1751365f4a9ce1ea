// The open entry. Its card says what it shows.

const shellWord = (text) => (/^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'"'"'`)}'`);
const choicesFor = (entry) => (entry.seen && entry.group !== "gold" ? card.choices(entry, blind) : {});

function howToDraw(id) {
  const command = `keras-selfish report --run ${shellWord(data.run)} --id ${shellWord(id)}`;
  return data.run && !data.result ? [" To draw it: ", html("code", {}, command)] : [];
}

function account(entry) {
  if (entry.group === "stray") return ["The result no longer lists what this verdict is on."];
  const words = card.account(entry, blind);
  const held = blind ? [] : verdicts.heldOf(entry).flatMap((one, at) => [at ? ", " : "", ...card.words(one)]);
  if (entry.group === "gold") words.push(" If it is wrong, correct it in your own gold.");
  if (held.length && !(data.result && verdicts.get(entry))) words.push(" Earlier verdict: ", ...held, ".");
  return entry.seen ? words : [...words, " It is not drawn here.", ...howToDraw(entry.id)];
}

function drawViews(entry) {
  byId("views").replaceChildren(...(entry.seen ? card.views(entry, blind) : []));
}

function drawEvolution(entry) {
  byId("evolution").hidden = blind || !entry.steps?.length;
  if (byId("evolution").hidden) return;
  byId("frame").max = entry.steps.length - 1;
  const index = Number(byId("frame").value);
  const step = entry.steps[index];
  const phase = step === 0 ? "at the start" : step <= data.supportSteps ? "training on checked rows" : "training on this row alone";
  const scale = entry.limits ? `. Black is ${entry.limits[0]}, yellow ${entry.limits[1]}.` : "";
  byId("step").textContent = `Frame ${step} of ${entry.steps.at(-1)}, ${phase}${scale}`;
  byId("frame").setAttribute("aria-valuetext", byId("step").textContent);
  byId("frames").replaceChildren(...card.evolution(entry, index));
}

function drawKin({ kin = [], kinCount }) {
  const shown = blind ? [] : kin.filter((item) => data.result || entries.has(item));
  byId("kin").hidden = shown.length < 2;
  byId("kin-title").textContent = `${kinCount} ${card.kinWords(shown.map((item) => entries.get(item)))}. Each takes its own verdict.`;
  byId("kin-tiles").replaceChildren(...shown.map((item) => tile(item, () => showItem(item))));
  source.draw(shown);
}

function drawEntry(entry) {
  const choices = choicesFor(entry);
  byId("entry-id").replaceChildren(`#${place + 1} · `, named(entry.id));
  byId("entry-verdict").replaceChildren(...verdictWords(entry));
  byId("entry").dataset.verdict = stanceOn(entry);
  byId("entry-facts").replaceChildren(...account(entry));
  byId("details").replaceChildren(...(entry.seen ? card.details(entry, blind) : []));
  for (const name of ["accept", "reject", "correct"]) {
    byId(name).hidden = !choices[name];
    byId(name).firstChild.replaceChildren(...(choices[name]?.words ?? []));
  }
  byId("class-keys").hidden = !choices.correct;
  drawKin(entry);
  drawViews(entry);
  drawEvolution(entry);
  if (!blind) source.evolve(entry);
}
