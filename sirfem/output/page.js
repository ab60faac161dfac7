"use strict";

function setUpSlider() {
  const source = document.getElementById("frames");
  if (!source) return;
  const { times, layers } = JSON.parse(source.textContent);
  const [layer, play, time, when, frame, legend] = ["layer", "play", "time", "when", "frame", "legend"].map(
    (id) => document.getElementById(id),
  );
  let timer = null;

  function show() {
    const chosen = layers[layer.selectedIndex];
    frame.src = chosen.frames[time.valueAsNumber];
    if (legend) legend.src = chosen.legend;
    when.textContent = times[time.valueAsNumber];
  }

  function advance() {
    time.value = (time.valueAsNumber + 1) % times.length;
    show();
  }

  play.addEventListener("click", () => {
    timer = timer ? clearInterval(timer) : setInterval(advance, Math.max(120, 7000 / times.length));
    play.textContent = timer ? "Pause" : "Play";
  });
  layer.addEventListener("change", show);
  time.addEventListener("input", show);
  show(); // a browser may have restored the controls
}

function setUpSorting(heading) {
  heading.tabIndex = 0;
  heading.addEventListener("keydown", (event) => event.key === "Enter" && heading.click());
  heading.addEventListener("click", () => {
    const body = heading.closest("table").tBodies[0];
    const before = heading.getAttribute("aria-sort");
    const rising = before ? before === "descending" : !heading.classList.contains("number");
    const compare = (a, b) =>
      "value" in a.dataset ? a.dataset.value - b.dataset.value || 0 : a.textContent.localeCompare(b.textContent);
    const column = heading.cellIndex;
    const rows = [...body.rows].sort((a, b) => (rising ? 1 : -1) * compare(a.cells[column], b.cells[column]));
    for (const row of rows) body.append(row);
    for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", rising ? "ascending" : "descending");
  });
}

setUpSlider();
document.querySelectorAll(".sortable th").forEach(setUpSorting);
