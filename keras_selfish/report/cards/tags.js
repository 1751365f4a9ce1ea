// The card of a row with any number of tags.

const MOST_BUTTONS = 20;
const tagNames = (text) => (text.startsWith("[") ? JSON.parse(text) : text.split("|"));
let ticked; // the tags of a correction under way
let offered;

function tagText(tags) {
  const names = [...tags].sort((one, other) => one - other).map((tag) => data.tags[tag]);
  return !names.length || names.some((name) => /[|,;]|^[[({\s]|\s$/.test(name)) ? JSON.stringify(names) : names.join("|");
}

function tagChances(entry) {
  const note = (tag) => (entry.added.includes(tag) ? "missed" : entry.removed.includes(tag) ? "wrongly added" : entry.given.includes(tag) ? "given" : "");
  return section("How likely each tag is", chanceBars(entry.chances.map(([tag, chance]) => [data.tags[tag], chance, note(tag)])));
}

function toggleTag(tag) {
  if (!ticked.delete(tag)) ticked.add(tag);
  if (!offered.includes(tag)) offered.push(tag);
  byId("tag-buttons").replaceChildren(...tagButtons());
}

const tagButtons = () =>
  offered.map((tag, at) => {
    const key = at < 10 ? [" ", html("kbd", {}, String((at + 1) % 10))] : [];
    const button = html("button", { type: "button", "aria-pressed": ticked.has(tag) }, named(data.tags[tag]), ...key);
    button.onclick = () => (toggleTag(tag), leaveControls());
    return button;
  });

const tagEditor = {
  // Where tags are too many for a button each, the others are typed.
  begin(entry, verdict, blind) {
    ticked = new Set(verdict ? tagNames(verdict.label).map((name) => data.tags.indexOf(name)) : entry[blind ? "given" : "label"]);
    const likely = blind ? [] : (entry.chances ?? []).map(([tag]) => tag);
    const few = data.tags.length <= MOST_BUTTONS;
    offered = few ? [...data.tags.keys()] : [...new Set([...entry.given, ...ticked, ...likely])];
    return [html("span", { id: "tag-buttons", class: "actions small" }, ...tagButtons()), ...(few ? [] : nameField("Another tag", data.tags))];
  },
  key(key, { target }) {
    const tag = offered[(Number(key) + 9) % 10];
    const typing = target.matches("input") && (target.value || data.tags.some((name) => /^\d/.test(name)));
    return /^\d$/.test(key) && tag !== undefined && !typing ? () => toggleTag(tag) : null;
  },
  finish() {
    if (!byId("answer")?.value) return { answer: tagText(ticked) };
    const { answer, problem } = findName(byId("answer").value, data.tags, "tag", "tags");
    if (problem) return { problem };
    toggleTag(data.tags.indexOf(answer));
    byId("answer").value = "";
    return {};
  },
};

const card = rowCard({
  text: (entry, name) => (name === "given" && entry.unlabelled ? undefined : tagText(entry[name])),
  shown: (text) => tagNames(text).join(", ") || "no tags",
  same: (one, two) => JSON.stringify(tagNames(one).sort()) === JSON.stringify(tagNames(two).sort()),
  evidence: (entry) => [entry.chances && tagChances(entry)],
  question: "Which tags does this have?",
  correctWords: "Other tags",
  filters: Object.entries({ given: "Given tag", added: "Missed tag", removed: "Wrongly added tag" }).map(([column, title]) => ({
    column,
    title,
    options: nameOptions(data.tags),
  })),
  editor: tagEditor,
});
