// Shows a chart's values under the pointer, at a touch, or by the arrow keys. The page is complete without it.

const SIZE = 10000; // as in charts.py
const REACH = 5; // pixels
let hideShown = () => {};

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

function percent(position) {
  return `${(100 * position) / SIZE}%`;
}

function readPoints(plot) {
  return JSON.parse(plot.dataset.points).map(([x, date, remark, values]) => ({
    x,
    date,
    remark,
    values: values.flatMap((value, line) => (value ? [{ line, y: value[0], text: value[1], range: value[2] }] : [])),
  }));
}

// Where several points share a few pixels, the pointer's height decides, so that a narrow spike can be picked.
function nearest(points, box, event) {
  const across = (point) => Math.abs(box.left + (box.width * point.x) / SIZE - event.clientX);
  const down = (value) => Math.abs(box.top + (box.height * value.y) / SIZE - event.clientY);
  const distance = (point) => Math.hypot(across(point), Math.min(box.height, ...point.values.map(down)));
  const least = (among, measure) => among.reduce((best, point) => (measure(point) < measure(best) ? point : best));
  const close = points.filter((point) => across(point) <= REACH);
  return points.indexOf(close.length ? least(close, distance) : least(points, across));
}

function tooltip(point, names) {
  const rows = point.values.map(({ line, text, range }) => {
    const name = names[line] ? [element("bdi", "", names[line])] : [];
    return element("div", `c${line}`, ...name, element("b", "", text), element("small", "", range));
  });
  const remark = point.remark || (rows.length ? "" : "no value");
  const tip = element("div", "tooltip", element("p", "", point.date), ...rows, element("small", "", remark));
  tip.role = "status";
  return tip;
}

function cursor(point) {
  const dots = point.values.map(({ line, y }) => {
    const dot = element("span", `c${line}`);
    dot.style.top = percent(y);
    return dot;
  });
  const rule = element("div", "cursor", ...dots);
  rule.style.left = percent(point.x);
  return rule;
}

// Beside the cursor if the window has room there, and otherwise above the chart.
function place(tip, box, x) {
  const [gap, width, limit] = [12, tip.offsetWidth, document.documentElement.clientWidth];
  const at = box.left + (box.width * x) / SIZE;
  const sides = x < SIZE / 2 ? [at + gap, at - gap - width] : [at - gap - width, at + gap];
  const beside = sides.find((left) => left >= 0 && left + width <= limit);
  const left = beside ?? Math.max(0, Math.min(limit - width, at - width / 2));
  tip.style.left = `${left - box.left}px`;
  tip.style.top = beside === undefined ? `${-tip.offsetHeight}px` : "0";
}

function watch(plot) {
  const names = [...plot.parentElement.querySelectorAll(".legend bdi")].map((name) => name.textContent);
  let parsed;
  let shown = -1;

  function points() {
    parsed ??= readPoints(plot);
    return parsed;
  }

  function show(index) {
    hideShown();
    const point = points()[index];
    const [rule, tip] = [cursor(point), tooltip(point, names)];
    plot.append(rule, tip);
    place(tip, plot.getBoundingClientRect(), point.x);
    shown = index;
    hideShown = () => {
      rule.remove();
      tip.remove();
      shown = -1;
    };
  }

  const follow = (event) => show(nearest(points(), plot.getBoundingClientRect(), event));
  plot.addEventListener("pointermove", follow);
  plot.addEventListener("pointerdown", follow);
  // A finger leaves as soon as it lifts, and its values should stay to be read.
  plot.addEventListener("pointerleave", (event) => event.pointerType === "touch" || hideShown());
  plot.addEventListener("blur", () => shown < 0 || hideShown());
  plot.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    const last = points().length - 1;
    if (step) show(shown < 0 ? last : Math.max(0, Math.min(last, shown + step)));
    if (event.key === "Escape") hideShown();
  });
  plot.tabIndex = 0;
}

for (const plot of document.querySelectorAll(".plot")) watch(plot);
document.addEventListener("pointerdown", (event) => event.target.closest(".plot") || hideShown());
window.addEventListener("resize", () => hideShown());
window.addEventListener("beforeprint", () => {
  for (const details of document.querySelectorAll("details")) details.open = true;
});
