// What the cards of a cutout's sources and a scan's objects share: three pictures, measurements and a light curve.

const pointParts = {
  tileViews: (views) => views.slice(0, 2),
  toggles: [["b", "blink", "Blink"], ["m", "unmarked", "Hide marker"]],
  details(entry) {
    const notes = ["A new source is a round white spot in the difference: the new image (science) less the old one (template)."];
    if (entry.position && entry.sources.length) notes.push("Squares mark catalogued sources.");
    if (entry.cropped) notes.push(`The cutout is cropped to ${Math.max(...entry.window.slice(2))} px.`);
    const facts = html("div", { id: "measures" }, pairList(entry.facts, "facts"));
    return [html("div", { class: "across" }, facts, html("p", { class: "muted" }, notes.join(" "))), ...(entry.lightCurve.length > 1 ? [lightCurve(entry.lightCurve)] : [])];
  },
};
const POINT_GROUPS = { accepted: "accepted it", under: "left it under the threshold" };
const marked = (kind, positions) => positions.filter(Boolean).map((position) => ({ position, kind }));
