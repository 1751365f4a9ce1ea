// The card of a row whose label is an image. `shown` tells the proposed mask from any that a later result proposes.

const isOutdated = ({ shown }, entry) => Boolean(shown && entry.shown && shown !== entry.shown);

function maskChoices({ shown, score, drawn }, blind) {
  const choice = (words, verdict) => ({ words: [words], verdict });
  if (blind) return { accept: choice("Right", { action: "gold" }), reject: choice("Wrong", { action: "reject" }) };
  const proposes = drawn ? shown : score !== null;
  return { accept: proposes && choice("Accept", { action: "accept", shown }), reject: choice("Reject: keep given", { action: "reject" }) };
}

function maskAccount(entry, blind) {
  const outdated = isOutdated(verdicts.own.get(entry) ?? {}, entry);
  if (blind) return ["Is this mask right and complete?"];
  return [...card.outcome(entry), outdated ? " The proposed mask has changed since you accepted it. Judge it again." : ""];
}

const card = mapCard({
  groups: { accepted: "changed it", under: "kept the given label" },
  tileViews: (views) => [views[0], views[2]],
  choices: maskChoices,
  account: maskAccount,
  stillCounts: (verdict, entry) => !isOutdated(verdict, entry),
  columns: ["shown"],
  cells: (verdict) => [verdict.shown],
  goldColumns: [],
  goldLines: () => [[]],
});
