// Finding any row of the data by its id, also one that the gallery does not draw.

const MOST_FOUND = 8;
const shellWord = (text) => (/^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'"'"'`)}'`);
const drawCommand = (id, data) => `keras-selfish report --run ${shellWord(data.run)} --id ${shellWord(id)}`;

// 0 for the id as typed, 1 in other capitals, 2 for its start, 3 for a part of it, and 4 for no match.
function closeness(id, typed) {
  if (id === typed || id === typed.trim()) return 0;
  const [text, wanted] = [id.toLowerCase(), typed.trim().toLowerCase()];
  return text === wanted ? 1 : text.startsWith(wanted) ? 2 : text.includes(wanted) ? 3 : 4;
}

// By column, with `id` first; null if the page had no room for them.
async function unpackRows(packed) {
  if (!packed) return null;
  const bytes = Uint8Array.from(atob(packed), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

// The rows that match and are not `drawn`, best first, and how close the best is.
function findUndrawn(rows, typed, drawn) {
  const found = [[], [], [], []];
  rows?.id.forEach((id, row) => drawn.has(id) || found[closeness(id, typed)]?.push(row));
  return { found: found.flat(), closest: found.findIndex((some) => some.length) };
}

function undrawnRows(rows, found, typed, data) {
  const how = (id) => (data.run ? [html("p", {}, "To draw it: ", html("code", {}, drawCommand(id, data)))] : []);
  if (!rows) return [html("p", {}, "This page has no room to list every row."), ...how(typed.trim())];
  const one = (row) => {
    const cells = Object.entries(rows).slice(1).map(([name, values]) => [name, values[row]]).filter(([, text]) => text);
    return html("li", {}, html("strong", {}, rows.id[row]), " is not drawn here.", pairList(cells, "facts"), ...how(rows.id[row]));
  };
  const more = found.length > MOST_FOUND ? [html("p", { class: "muted" }, `And ${counted(found.length - MOST_FOUND, "more id")}.`)] : [];
  return [html("ul", {}, ...found.slice(0, MOST_FOUND).map(one)), ...more];
}
