// An entry's charts: its classes through the evolution, and its light curve.

const CHART = { class: "chart", role: "img" };

function legendItem(order, text, shape) {
  return html("li", {}, svg("svg", { class: `swatch series-${order}`, viewBox: "0 0 24 8", "aria-hidden": true }, shape), text);
}

function historyChart(entry, index, classes, supportSteps) {
  const last = entry.steps.at(-1);
  const x = (step) => 40 + (300 * step) / (last || 1);
  const y = (share) => 110 - 100 * share;
  const chart = svg("svg", { ...CHART, viewBox: "0 0 350 132", "aria-label": "Class history" });
  if (supportSteps) {
    const width = x(Math.min(supportSteps, last)) - x(0);
    chart.append(svg("rect", { class: "support", x: x(0), y: y(1), width, height: y(0) - y(1) }));
  }
  for (const share of [0, 0.5, 1]) {
    chart.append(svg("path", { class: "grid", d: `M${x(0)} ${y(share)}h300` }));
    chart.append(svg("text", { x: 34, y: y(share) + 4, "text-anchor": "end" }, `${100 * share}%`));
  }
  chart.append(svg("text", { x: x(0), y: 127 }, "frame 0"));
  chart.append(svg("text", { x: 340, y: 127, "text-anchor": "end" }, `frame ${last}`));
  chart.append(svg("path", { class: "mark", d: `M${x(entry.steps[index])} ${y(1)}V${y(0)}` }));
  const legend = html("ul", { class: "legend" });
  entry.history.forEach(({ label, values }, order) => {
    const line = svg("polyline", { points: values.map((value, i) => `${x(entry.steps[i])},${y(value)}`).join(" ") });
    const dot = svg("circle", { cx: x(entry.steps[index]), cy: y(values[index]), r: 3.5 });
    chart.append(svg("g", { class: `series-${order}` }, line, dot));
    const text = html("span", {}, named(classes[label]), `: ${percent(values[index])}`);
    legend.append(legendItem(order, text, svg("polyline", { points: "0,4 24,4" })));
  });
  return [chart, legend];
}

// Bands differ in shape as well as colour.
function bandMark(order, x, y) {
  const shapes = ["m-3.5 0a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0", "m-3-3h6v6h-6z", "m0-4 4 7h-8z", "m0-4 4 4-4 4-4-4z"];
  return svg("path", { class: "point", d: `M${x} ${y}${shapes[order % shapes.length]}` });
}

const limitMark = (x, y) => svg("path", { class: "limit", d: `M${x} ${y}m-4-3h8l-4 7z` });

// In magnitudes, bright upwards, with limits where the object is not detected. With no magnitudes, in flux.
function lightCurve(all) {
  const inMags = all.some(({ detected, mag }) => detected && mag !== null);
  const isLimit = ({ detected, mag }) => inMags && (!detected || mag === null);
  const height = (point) => (!inMags ? point.flux : isLimit(point) ? -point.limit : -point.mag);
  const error = (point) => (!inMags ? point.error : isLimit(point) ? 0 : point.magError);
  const points = all.filter((point) => !isLimit(point) || point.limit !== null);
  const dated = points.every(({ mjd }) => mjd !== null);
  const dates = points.map(({ mjd }, at) => (dated ? mjd : at + 1));
  const [first, last] = [Math.min(...dates), Math.max(...dates)];
  const ends = points.flatMap((point) => [height(point) - error(point), height(point) + error(point)]).concat(inMags ? [] : [0]);
  const [low, high] = [Math.min(...ends), Math.max(...ends)];
  const x = (date) => 72 + 260 * (last > first ? (date - first) / (last - first) : 0.5);
  const y = (value) => 100 - (90 * (value - low)) / (high - low || 1);
  const chart = svg("svg", { ...CHART, viewBox: "0 0 350 122", "aria-label": "Light curve" });
  const ticks = inMags ? [low, (low + high) / 2, high] : [0, high, low].filter((one) => one === 0 || Math.abs(y(one) - y(0)) > 14);
  for (const tick of new Set(ticks)) {
    const flux = Math.abs(tick) >= 1e6 || (tick && Math.abs(tick) < 1e-3) ? tick.toExponential(1) : Number(tick.toPrecision(3));
    chart.append(svg("path", { class: "grid", d: `M62 ${y(tick)}H342` }));
    chart.append(svg("text", { x: 57, y: y(tick) + 4, "text-anchor": "end" }, inMags ? (-tick).toFixed(high - low < 0.5 ? 2 : 1) : flux));
  }
  const day = (date) => date.toFixed(!dated ? 0 : last - first < 2 ? 3 : 1);
  chart.append(svg("text", { x: 62, y: 118 }, `${dated ? "MJD" : "Frame"} ${day(first)}`));
  chart.append(svg("text", { x: 342, y: 118, "text-anchor": "end" }, day(last)));
  const bands = [...new Set(points.map(({ band }) => band))].sort();
  points.forEach((point, at) => {
    const [order, across, value] = [bands.indexOf(point.band), x(dates[at]), height(point)];
    const measure = isLimit(point) ? `fainter than ${point.limit}` : `${inMags ? point.mag : point.flux} ± ${error(point)}`;
    const bar = svg("path", { class: "error", d: `M${across} ${y(value - error(point))}V${y(value + error(point))}` });
    const mark = isLimit(point) ? limitMark(across, y(value)) : bandMark(order, across, y(value));
    chart.append(svg("g", { class: `series-${order % 6}` }, svg("title", {}, `${dates[at]}: ${measure} ${point.band}`), bar, mark));
  });
  const legend = bands.flatMap((band, order) => (band ? [legendItem(order % 6, band, bandMark(order, 12, 4))] : []));
  if (points.some(isLimit)) legend.push(legendItem(5, "limit: not detected", limitMark(12, 4)));
  return section(`${inMags ? "Magnitude" : "Flux"} in ${counted(points.length, "frame")}`, chart, html("ul", { class: "legend" }, ...legend));
}
