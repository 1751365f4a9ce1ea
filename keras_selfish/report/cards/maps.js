// What the cards of sources and masks share: pictures of one window, with marks, and the frames of a cube.

// A picture of the entry, or frame `index` of a strip of `frames` pictures, with rings at `marks`.
function picture(entry, src, { name = "", marks = [], frames = 1, index = 0, blinksWith = "" } = {}) {
  const [left, bottom, width, height] = entry.window;
  const role = name ? { role: "img", "aria-label": name } : { "aria-hidden": true };
  const strip = { y: -index * height, width, height: frames * height, preserveAspectRatio: "none" };
  const images = [svg("image", { href: src, ...strip })];
  if (blinksWith) images.push(svg("image", { class: "blinks", href: blinksWith, ...strip }));
  const rings = marks.map(({ position: [x, y], kind }) => {
    const [cx, cy, r] = [x - left + 0.5, height - (y - bottom + 0.5), Math.max(5, width / 12)];
    return kind === "catalogued" ? svg("rect", { class: kind, x: cx - r, y: cy - r, width: 2 * r, height: 2 * r }) : svg("circle", { class: kind, cx, cy, r });
  });
  return svg("svg", { class: "picture", viewBox: `0 0 ${width} ${height}`, ...role }, svg("svg", { width, height }, ...images, ...rings));
}

// `groups` has words for what the run did, and `marks(entry, blind)` says where rings go.
function mapCard({ groups, marks = () => [], tileViews, ...kind }) {
  const all = { ...groups, nothing: "proposes nothing here", judged: "follows an earlier verdict", gold: "trusts it as gold" };
  const words = { accept: "✓ accepted", gold: "✓ right", reject: "✕ rejected", confirm: "✓ confirmed", remove: "✕ removed" };

  function views(entry, blind) {
    const template = entry.views.find(({ name }) => name === "Template")?.src;
    return entry.views.slice(0, 3).map(({ name, src }) => {
      const blinksWith = name === "Science" && template;
      const drawn = figure(picture(entry, src, { name, marks: marks(entry, blind), blinksWith }), name);
      if (blinksWith) drawn.lastChild.append(html("span", { class: "while-blinking" }, " ⇄ template"));
      return drawn;
    });
  }

  function evolution(entry, index) {
    const rings = marks(entry, false);
    const labels = entry.views.slice(3).map(({ name, src }) => figure(picture(entry, src, { name, marks: rings }), name));
    const frame = picture(entry, entry.cube, { name: "Evolution", marks: rings, frames: entry.steps.length, index });
    return [...labels, figure(frame, "The model's answer")];
  }

  function tile(entry, blind) {
    const pictures = tileViews(entry.views).map(({ src }) => picture(entry, src, { marks: marks(entry, blind) }));
    const standing = { under: "low", doubtful: "doubtful", gold: "gold" }[entry.group];
    return { pictures, title: [named(entry.id)], note: [standing, entry.score?.toFixed(3)].filter(Boolean).join(" · ") };
  }

  return {
    views,
    evolution,
    tile,
    outcome: (entry) => [...(entry.score === null ? [] : ["Score ", strong(entry.score.toFixed(3)), ". "]), `The run ${all[entry.group]}.`],
    details: () => [],
    score: { name: "Score", scale: 1 },
    filters: [{ column: "group", title: "The run", options: Object.entries(all) }],
    kinWords: (kin) => `entries are of one ${new Set(kin.map((entry) => entry?.id)).size > 1 ? "object" : "cutout"}`,
    inBulk: (entry, name) => entry.score !== null && card.choices(entry, false)[name]?.verdict,
    locate: (_, candidates) => candidates[0],
    identity: ({ id }) => ({ id }),
    same: () => true,
    stillCounts: () => true,
    stance: ({ action }) => ({ confirm: "accept", gold: "accept", remove: "reject" })[action] ?? action,
    words: ({ action }) => [words[action]],
    ...kind,
  };
}
