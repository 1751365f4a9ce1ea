// The card of a row with a number.

const rounded = (value, digits) => String(Number(Number(value).toPrecision(digits)));

// So many digits of the estimate as its interval bears out.
function estimated(entry, name = "estimate") {
  const digits = 2 + Math.ceil(Math.log10(Math.abs(entry[name]) / (entry.high - entry.low)));
  return rounded(entry[name], Number.isFinite(digits) ? Math.min(Math.max(digits, 2), 15) : 6);
}

// A given number that lies far out is drawn at the edge, so that the interval stays in sight.
function numberLine(entry) {
  const { given, estimate, low, high } = entry;
  const width = high - low || 1;
  const at = Math.min(Math.max(given ?? estimate, low - 2 * width), high + 2 * width);
  const [left, right] = [Math.min(low, at), Math.max(high, at)];
  const x = (value) => 50 + (250 * (value - left)) / (right - left || 1);
  const label = (value, y, words, anchor = "middle") => svg("text", { x: x(value), y, "text-anchor": anchor }, words);
  const chart = svg("svg", { ...CHART, viewBox: "0 0 350 62", "aria-label": "The given number beside the estimate" });
  chart.append(svg("path", { class: "grid", d: "M10 32H340" }), svg("rect", { class: "interval", x: x(low), y: 25, width: x(high) - x(low), height: 14 }));
  chart.append(svg("g", { class: "series-0" }, bandMark(0, x(estimate), 32)), label(low, 55, estimated(entry, "low"), "end"), label(high, 55, estimated(entry, "high"), "start"));
  if (given === null) return chart;
  const words = `${given < at ? "← " : ""}given ${rounded(given, 7)}${given > at ? " →" : ""}`;
  return filled(chart, {}, [svg("g", { class: "series-1" }, bandMark(3, x(at), 32)), label(at, 17, words)]);
}

function estimateView(entry) {
  if (entry.low === null || entry.high === null) return section("Estimate", strong(estimated(entry)));
  const range = `, likely ${estimated(entry, "low")} to ${estimated(entry, "high")}`;
  return section("Estimate, with its 95% interval", html("p", {}, strong(estimated(entry)), range), numberLine(entry));
}

function typedNumber(typed) {
  const text = typed.trim().replace("−", "-");
  const isNumber = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text) && Number.isFinite(Number(text));
  return isNumber ? { answer: String(Number(text)) } : { problem: `“${typed}” is not a number. Write it like 1234.5.` };
}

const card = rowCard({
  text: (entry, name) => entry[name]?.toString(),
  other: (entry) => (entry.estimate === null || Number(estimated(entry)) === entry.given ? undefined : estimated(entry)),
  shown: (text) => (Number.isInteger(Number(text)) ? String(Number(text)) : rounded(text, 7)),
  same: (one, two) => Number(one) === Number(two),
  evidence: (entry) => [entry.estimate !== null && estimateView(entry)],
  question: "What is the right number?",
  correctWords: "Other number",
  filters: [],
  editor: {
    begin: () => [html("label", {}, "Right number", html("input", { id: "answer", inputmode: "decimal" }))],
    finish: () => typedNumber(byId("answer").value),
  },
});
