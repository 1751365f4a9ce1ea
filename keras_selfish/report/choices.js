// What can be said of an entry: the words on its buttons, and the verdict behind each.

// Each of `accept` and `reject` is [words, verdict]. `correct` is [words, a function of what the person chose].
function choicesFor(entry, data) {
  if (entry.group === "undrawn" || entry.group === "gold") return {};
  return { classes: classChoices, sources: sourceChoices, masks: maskChoices }[data.kind](entry, data);
}

function classChoices(entry, data) {
  const [given, proposed] = [data.classes[entry.given], data.classes[entry.proposed]];
  if (entry.check) {
    const gold = (label) => ({ action: "gold", label });
    return { accept: given && [`Right: ${given}`, gold(given)], correct: ["Other class", gold] };
  }
  const kept = entry.group === "under";
  const ruleOut = proposed && [`Reject: not ${proposed}`, { action: "reject", ruledOut: proposed }];
  return {
    accept: proposed && [`${kept ? "Change to" : "Accept"} ${proposed}`, { action: "accept", label: proposed }],
    reject: given ? [`${proposed && !kept ? "Reject: keep" : "Keep"} ${given}`, { action: "reject", label: given }] : ruleOut,
    correct: ["Other class", (label) => ({ action: "correct", label })],
  };
}

function sourceChoices({ check, position, sources, group }) {
  if (check) {
    const gold = (places) => ({ action: "gold", sources: places });
    return {
      accept: [sources.length ? "Right as marked" : "Right: no source", gold(sources)],
      reject: sources.length ? ["Wrong: no source", gold([])] : null,
      correct: ["Mark sources", gold],
    };
  }
  if (!position) {
    return { reject: ["Nothing new here", { action: "reject" }], correct: ["Add a source", ([at]) => ({ action: "accept", position: at })] };
  }
  const catalogued = group === "doubtful" || group === "catalogued";
  return {
    accept: catalogued ? ["Confirm source", { action: "confirm", position }] : ["Accept", { action: "accept", position }],
    reject: catalogued ? ["Remove source", { action: "remove", position }] : ["Reject", { action: "reject", position }],
    correct: ["Move", ([at]) => ({ action: "correct", position: at, from: position })],
  };
}

function maskChoices({ check, shown }) {
  if (check) return { accept: ["Right", { action: "gold" }], reject: ["Wrong", { action: "reject" }] };
  return { accept: shown && ["Accept", { action: "accept", shown }], reject: ["Reject: keep given", { action: "reject" }] };
}

// As one of accept, reject and correct, for colours and the filter.
function verdictKind(verdict, entry, data) {
  if (verdict?.action !== "gold") return { confirm: "accept", remove: "reject" }[verdict?.action] ?? verdict?.action ?? "";
  return entry.group === "undrawn" || sameVerdict(verdict, choicesFor(entry, data).accept?.[1] ?? {}) ? "accept" : "correct";
}

function verdictWords({ action, label, ruledOut, position, sources }) {
  if (ruledOut) return `✕ not ${ruledOut}`;
  if (action === "gold") return `✓ ${label ?? (sources ? counted(sources.length, "source") : "right")}`;
  if (action === "correct") return `✎ ${label ?? place(position)}`;
  if (label) return action === "accept" ? `✓ ${label}` : `✕ keep ${label}`;
  return { accept: "✓ accepted", reject: "✕ rejected", confirm: "✓ confirmed", remove: "✕ removed" }[action];
}

// The one class that `typed` names, or why there is none.
function findClass(typed, classes) {
  const loose = typed.trim().toLowerCase();
  const tests = [
    (name) => name === typed,
    (name) => name.toLowerCase() === loose,
    (name) => loose && name.toLowerCase().startsWith(loose),
  ];
  for (const test of tests) {
    const found = classes.filter(test);
    if (found.length === 1) return { name: found[0] };
    if (found.length) return { problem: `${found.length} classes match “${typed}”. Type more of the name.` };
  }
  return { problem: `There is no class “${typed}”.` };
}

// A digit for each of a few classes. Where names are numbers, a key never stands for another number than its own.
function classKeys(classes) {
  if (classes.every((name) => /^\d$/.test(name))) return new Map(classes.map((name) => [name, name]));
  if (classes.length > 10 || classes.some((name) => /\d/.test(name))) return new Map();
  return new Map(classes.map((name, index) => [String((index + 1) % 10), name]));
}
