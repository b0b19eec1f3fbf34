function axis(values, from, to) {
  const margin = (Math.max(...values) - Math.min(...values)) * 0.05 || 1;
  const low = Math.min(...values) - margin, high = Math.max(...values) + margin;
  const unit = 10 ** Math.floor(Math.log10((high - low) / 4));
  const step = unit * [1, 2, 5, 10].find((factor) => (high - low) / (unit * factor) <= 8);
  const ticks = [];
  for (let k = Math.ceil(low / step); k * step < high; k++) ticks.push(+(k * step).toFixed(4));
  return { ticks, at: (value) => from + ((value - low) / (high - low)) * (to - from) };
}

// `curve` has rows of time, magnitude, error and whether the point is good, by band.
function plotLightCurve(plot, curve, colours, marks = []) {
  function draw(name, attributes, text = "") {
    const shape = document.createElementNS(plot.namespaceURI, name);
    for (const [key, value] of Object.entries(attributes)) shape.setAttribute(key, value);
    shape.textContent = text;
    plot.append(shape);
  }
  const bands = [..."ugrizy"].filter((band) => band in curve);
  const pointsOf = (band) => curve[band];
  const all = bands.flatMap(pointsOf);
  plot.replaceChildren();
  if (!all.length) return;
  const x = axis(all.map((point) => point[0]), 60, 850), y = axis(all.map((point) => point[1]), 30, 375);
  for (const tick of x.ticks) draw("text", { x: x.at(tick), y: 394, "text-anchor": "middle" }, tick);
  for (const tick of y.ticks) {
    draw("path", { d: `M60 ${y.at(tick)}H850`, stroke: "#eee" });
    draw("text", { x: 54, y: y.at(tick) + 4, "text-anchor": "end" }, tick);
  }
  draw("text", { x: 455, y: 414, "text-anchor": "middle" }, "MJD");
  draw("text", { transform: "translate(13 200) rotate(-90)", "text-anchor": "middle" }, "magnitude");
  draw("text", { x: 70 + 45 * bands.length, y: 18, fill: "#555" }, "× rejected");
  bands.forEach((band, place) => {
    const colour = colours[band];
    draw("text", { x: 70 + 45 * place, y: 18, fill: colour }, `● ${band}`);
    for (const [time, mag, error, good] of pointsOf(band)) {
      const [cx, cy] = [x.at(time), y.at(mag)];
      const bar = `M${cx} ${Math.max(y.at(mag - error), 30)}V${Math.min(y.at(mag + error), 375)}`;
      draw("path", { d: good ? bar : `M${cx - 3} ${cy - 3}l6 6m0 -6l-6 6`, stroke: colour, opacity: good ? 0.4 : 1 });
      if (good) draw("circle", { cx, cy, r: 2.3, fill: colour });
    }
  });
  for (const { mjd, kind } of marks) {
    draw("path", { d: `M${x.at(mjd)} 30V375`, stroke: "#d55e00", "stroke-dasharray": "4 3" });
    draw("text", { x: x.at(mjd) - 4, y: 42, fill: "#d55e00", "text-anchor": "end" }, kind.replace("_", " "));
  }
}
