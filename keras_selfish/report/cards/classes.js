// The card of a row with one class.

// A digit for each of a few classes. Where names are numbers, a key never stands for another number than its own.
function classKeys(classes) {
  if (classes.every((name) => /^\d$/.test(name))) return classes.map((name) => [name, name]);
  if (classes.length > 10 || classes.some((name) => /\d/.test(name))) return [];
  return classes.map((name, index) => [String((index + 1) % 10), name]);
}

function likeliest(entry) {
  const lines = entry.chances.map(([label, chance]) => [data.classes[label], chance, label === entry.given ? "given" : ""]);
  return section("Likeliest classes", chanceBars(lines));
}

const card = rowCard({
  text: (entry, name) => data.classes[entry[name]],
  other: (entry) => (entry.rival === entry.given ? undefined : data.classes[entry.rival]),
  evidence: (entry) => [entry.chances && likeliest(entry)],
  evolution: (entry, index) => historyChart(entry, index, data.classes, data.supportSteps),
  question: "Which class is this?",
  correctWords: "Other class",
  rulesOut: true,
  answerKeys: classKeys(data.classes),
  filters: [
    { column: "given", title: "Given", options: [...nameOptions(data.classes), [-1, "no label"]] },
    { column: "label", title: "Now", options: nameOptions(data.classes) },
  ],
  editor: {
    begin: () => nameField("Right class", data.classes),
    finish: () => findName(byId("answer").value, data.classes, "class", "classes"),
  },
});
