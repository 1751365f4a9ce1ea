// What the cards of classes, numbers and tags share: a row's content, its votes, and verdicts that spell its label.

// The one of `names` that `typed` stands for, or why there is none.
function findName(typed, names, noun, plural) {
  const loose = typed.trim().toLowerCase();
  const tests = [(name) => name === typed, (name) => name.toLowerCase() === loose, (name) => loose && name.toLowerCase().startsWith(loose)];
  for (const test of tests) {
    const found = names.filter(test);
    if (found.length === 1) return { answer: found[0] };
    if (found.length) return { problem: `${found.length} ${plural} match “${typed}”. Type more of the name.` };
  }
  return { problem: `There is no ${noun} “${typed}”.` };
}

function nameField(title, names) {
  const list = html("datalist", { id: "names" }, ...names.map((value) => html("option", { value })));
  return [html("label", {}, title, html("input", { id: "answer", list: "names" })), list];
}

const nameOptions = (names) =>
  names.map((name, index) => [index, name]).sort((one, other) => one[1].localeCompare(other[1], undefined, { numeric: true }));

// Only the open row has a `name`, and is shown whole.
function look({ src, cells: all, pairs }, name = "") {
  const cells = name ? all : all?.slice(0, 8).map((cell) => cell.slice(0, 300));
  if (src) return html("img", { class: "picture", src, alt: name });
  if (cells?.length === 1) return html("span", { class: "text", dir: "auto" }, cells[0]);
  if (cells || pairs) return pairList(pairs ?? cells.map((cell, at) => [data.headers[at], cell || "–"]), "cells");
  return html("span", { class: "text muted" }, "The run has no text or picture of this row. Look it up by its id.");
}

function votesView({ votes, voteCount }) {
  const voters = new Map();
  for (const [annotator, answer] of votes) addTo(voters, answer, annotator);
  const line = ([answer, names]) =>
    html("li", {}, strong(answer), names.length > 1 ? ` × ${names.length}: ` : ": ", ...names.flatMap((name, at) => [at ? ", " : "", named(name)]));
  const lines = [...voters].sort((one, other) => other[1].length - one[1].length).map(line);
  const title = votes.length < voteCount ? `The first ${votes.length} of ${amount(voteCount)} votes` : counted(voteCount, "vote");
  return section(title, html("ul", { class: "votes" }, ...lines));
}

// `kind` says how its labels are written and shown:
//   text(entry, name)   the entry's `given` or `label` as the table of verdicts spells it; undefined for none
//   other(entry)        the label to give if the run has kept a wrong one
//   shown(text), same(text, text), evidence(entry), and the parts of a card that are its own.
function rowCard({ text, other = () => undefined, shown = String, same = (one, two) => one === two, evidence, ...kind }) {
  const spoken = (label) => (label === undefined ? "no label" : shown(label));
  const choice = (words, label, verdict) => label !== undefined && { words: [words, named(spoken(label))], verdict };
  const equal = (one, two) => (one === undefined || two === undefined ? one === two : same(one, two));
  const isChanged = (entry) => !equal(text(entry, "given"), text(entry, "label"));
  const flagsOf = (entry) => entry.flags.map((flag) => data.flags[flag]);

  function similarRows(entry) {
    const one = (row) => {
      const checked = row.group !== "changed" && row.group !== "kept";
      const label = strong(spoken(text(row, checked ? "label" : "given")));
      return html("li", {}, look(row.look), html("span", {}, label, checked ? " checked " : " as given ", html("span", { class: "muted" }, "· ", named(row.id))));
    };
    const rows = entry.similar.map((item) => entries.get(item)).filter((row) => row?.look);
    return section("Similar rows and their labels", html("ul", { class: entry.look.src ? "similar pictured" : "similar" }, ...rows.map(one)));
  }

  // Accept always agrees with the run, and reject never does.
  function choices(entry, blind) {
    const [given, label] = [text(entry, "given"), text(entry, "label")];
    const correct = (action) => ({ words: [kind.correctWords], verdict: (answer) => ({ action, label: answer }) });
    if (blind) return { accept: choice("Right: ", given, { action: "gold", label: given }), correct: correct("gold") };
    const accept = choice(isChanged(entry) ? "Accept " : "Accept: keep ", label, { action: "accept", label });
    let reject = choice("Reject: keep ", given, { action: "reject", label: given });
    if (!isChanged(entry)) reject = entry.group === "kept" && choice("Reject: it is ", other(entry), { action: "correct", label: other(entry) });
    else if (given === undefined) reject = kind.rulesOut && choice("Reject: not ", label, { action: "reject", ruledOut: label });
    return { accept, reject, correct: correct("correct") };
  }

  function account(entry, blind) {
    const [given, label] = ["given", "label"].map((name) => strong(spoken(text(entry, name))));
    if (blind) return [`${kind.question} It was given `, given, "."];
    const sure = entry.score === null ? "" : `, with ${percent(entry.score)} confidence`;
    const outcome = {
      changed: ["The run changed it to ", label, sure],
      kept: [`The run kept it${sure}`],
      judged: ["By an earlier verdict it is ", label],
      checked: ["Checked in the random sample, it is ", label],
      gold: ["The run trusts ", label, " as gold"],
    }[entry.group];
    const flags = entry.flags.length ? [" Flagged: ", strong(flagsOf(entry).join(", ")), "."] : [];
    return ["Given ", given, ". ", ...outcome, ".", ...flags];
  }

  function tile(entry, blind) {
    const change = !blind && isChanged(entry) ? [" → ", named(spoken(text(entry, "label")))] : [];
    const standing = flagsOf(entry)[0] ?? (entry.group === "changed" ? "" : entry.group);
    const note = blind ? entry.id : [standing, entry.score === null ? "" : percent(entry.score)].filter(Boolean).join(" · ");
    return { pictures: [look(entry.look)], title: [named(spoken(text(entry, "given"))), ...change], note };
  }

  const groups = { changed: "changed it", kept: "kept the given label", judged: "follows a verdict", checked: "follows a check", gold: "trusts it as gold" };
  const flags = data.flags.map((flag, at) => [at, flag]).filter(([at]) => data.flagged[at]);
  const marks = { accept: "✓ ", gold: "✓ ", correct: "✎ ", reject: "✕ keep " };
  return {
    ...kind,
    choices,
    account,
    tile,
    score: { name: "Confidence %", scale: 100 },
    filters: [...kind.filters, { column: "group", title: "The run", options: Object.entries(groups) }, { column: "flags", title: "Flag", options: flags }],
    kinWords: () => "rows belong together",
    views: (entry) => [
      html("div", { class: "look" }, look(entry.look, "The row")),
      data.moreCells ? html("p", { class: "muted" }, `And ${counted(data.moreCells, "more column")}.`) : "",
    ],
    details: (entry, blind) => (blind ? [] : [...evidence(entry), entry.votes && votesView(entry), entry.similar?.length && similarRows(entry)].filter(Boolean)),
    // To reject many kept labels would give each a label that nobody chose.
    inBulk: (entry, name) => (name === "accept" || isChanged(entry)) && choices(entry, false)[name]?.verdict,

    locate: (_, candidates) => candidates[0],
    identity: ({ id }) => ({ id }),
    same: (one, two) => equal(one.label, two.label) && one.ruledOut === two.ruledOut,
    // To rule out one class says nothing of the next that is proposed.
    stillCounts: ({ ruledOut }, entry) => !ruledOut || entry.group === "stray" || ruledOut === text(entry, "label"),
    agrees: (verdict, entry, name) => equal(verdict.label, text(entry, name)),
    stance: ({ action, label }, entry) => (action !== "gold" ? action : entry.group === "stray" || equal(label, text(entry, "given")) ? "accept" : "correct"),
    words: ({ action, label, ruledOut }) => (ruledOut ? ["✕ not ", named(ruledOut)] : [marks[action], named(spoken(label))]),
    columns: ["label", "not_label"],
    cells: (verdict) => [verdict.label, verdict.ruledOut],
    goldColumns: ["label"],
    goldLines: (verdict) => [[verdict.label]],
  };
}
