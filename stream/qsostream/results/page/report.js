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

function showCurves(button) {
  plotLightCurve(plot, curves[button.dataset.curve], colours);
  dialog.querySelector("span").textContent = button.textContent;
  dialog.showModal();
}

table.addEventListener("click", ({ target }) => {
  if (target.closest("th")) sortBy(target.closest("th"));
  else if (target.dataset.curve) showCurves(target);
});
