const { curves, colours } = JSON.parse(document.getElementById("data").textContent);
const table = document.getElementById("candidates");
const dialog = document.querySelector("dialog");
const plot = dialog.querySelector("svg");

function sortBy(heading) {
  const column = heading.cellIndex;
  const isText = column === 0 || !heading.nextElementSibling;
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const rows = [...table.tBodies[0].rows].sort((first, second) => {
    const [a, b] = [first, second].map((row) => row.cells[column].textContent);
    if (!a || !b) return !a - !b; // empty cells go last either way
    return sign * (isText ? a.localeCompare(b, "en", { numeric: true }) : a - b);
  });
  table.tBodies[0].append(...rows);
}

function draw(name, attributes, text = "") {
  const shape = document.createElementNS(plot.namespaceURI, name);
  for (const [key, value] of Object.entries(attributes)) shape.setAttribute(key, value);
  shape.textContent = text;
  plot.append(shape);
}

function axis(values, from, to) {
  const margin = (Math.max(...values) - Math.min(...values)) * 0.05 || 1;
  const low = Math.min(...values) - margin, high = Math.max(...values) + margin;
  const unit = 10 ** Math.floor(Math.log10((high - low) / 4));
  const step = unit * [1, 2, 5, 10].find((factor) => (high - low) / (unit * factor) <= 8);
  const ticks = [];
  for (let k = Math.ceil(low / step); k * step < high; k++) ticks.push(+(k * step).toFixed(4));
  return { ticks, at: (value) => from + ((value - low) / (high - low)) * (to - from) };
}

function showCurves(button) {
  const bands = [..."ugrizy"].filter((band) => band in curves[button.dataset.curve]);
  const pointsOf = (band) => curves[button.dataset.curve][band];
  const all = bands.flatMap(pointsOf);
  const x = axis(all.map((point) => point[0]), 60, 850), y = axis(all.map((point) => point[1]), 30, 375);
  plot.replaceChildren();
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
  dialog.querySelector("span").textContent = button.textContent;
  dialog.showModal();
}

table.addEventListener("click", ({ target }) => {
  if (target.closest("th")) sortBy(target.closest("th"));
  else if (target.dataset.curve) showCurves(target);
});
