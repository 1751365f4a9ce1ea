// An entry's charts: its classes through the evolution, and its light curve.

const CHART = { class: "chart", role: "img" };

function legendItem(order, text, shape) {
  return html("li", {}, svg("svg", { class: `swatch series-${order}`, viewBox: "0 0 24 8", "aria-hidden": true }, shape), text);
}

function historyChart(entry, index, data) {
  const last = entry.steps.at(-1);
  const x = (step) => 40 + (300 * step) / (last || 1);
  const y = (share) => 110 - 100 * share;
  const chart = svg("svg", { ...CHART, viewBox: "0 0 350 132", "aria-label": "Class history" });
  if (data.supportSteps) {
    const width = x(Math.min(data.supportSteps, last)) - x(0);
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
    const text = `${data.classes[label]}: ${percent(values[index])}`;
    legend.append(legendItem(order, text, svg("polyline", { points: "0,4 24,4" })));
  });
  return [chart, legend];
}

// Bands differ in shape as well as colour.
function bandMark(order, x, y) {
  const shapes = ["m-3.5 0a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0", "m-3-3h6v6h-6z", "m0-4 4 7h-8z", "m0-4 4 4-4 4-4-4z", "m0 4 4-7h-8z"];
  return svg("path", { class: "point", d: `M${x} ${y}${shapes[order % shapes.length]}` });
}

function lightCurve(points) {
  const dates = points.map(([mjd]) => mjd);
  const [first, last] = [Math.min(...dates), Math.max(...dates)];
  const low = Math.min(0, ...points.map(([, flux, error]) => flux - error));
  const high = Math.max(0, ...points.map(([, flux, error]) => flux + error));
  const x = (mjd) => 72 + 260 * (last > first ? (mjd - first) / (last - first) : 0.5);
  const y = (flux) => 100 - (90 * (flux - low)) / (high - low || 1);
  const chart = svg("svg", { ...CHART, viewBox: "0 0 350 122", "aria-label": "Light curve" });
  for (const flux of new Set([0, high, low].filter((one) => one === 0 || Math.abs(y(one) - y(0)) > 14))) {
    const text = Math.abs(flux) >= 1e6 || (flux && Math.abs(flux) < 1e-3) ? flux.toExponential(1) : Number(flux.toPrecision(3));
    chart.append(svg("path", { class: "grid", d: `M62 ${y(flux)}H342` }));
    chart.append(svg("text", { x: 57, y: y(flux) + 4, "text-anchor": "end" }, text));
  }
  const day = (mjd) => mjd.toFixed(last - first < 2 ? 3 : 1);
  chart.append(svg("text", { x: 62, y: 118 }, `MJD ${day(first)}`));
  chart.append(svg("text", { x: 342, y: 118, "text-anchor": "end" }, day(last)));
  const bands = [...new Set(points.map((point) => point[3]))].sort();
  for (const [mjd, flux, error, band] of points) {
    const order = bands.indexOf(band);
    const bar = svg("path", { class: "error", d: `M${x(mjd)} ${y(flux - error)}V${y(flux + error)}` });
    const title = svg("title", {}, `MJD ${mjd}: ${flux} ± ${error} ${band}`);
    chart.append(svg("g", { class: `series-${order % 6}` }, title, bar, bandMark(order, x(mjd), y(flux))));
  }
  const named = bands.flatMap((band, order) => (band ? [legendItem(order % 6, band, bandMark(order, 12, 4))] : []));
  return [html("h4", {}, `Flux in ${counted(points.length, "sighting")}`), chart, html("ul", { class: "legend" }, ...named)];
}
