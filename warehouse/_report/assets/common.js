// Shared by the other scripts, which follow this one in a single module.
// Users' text enters the page only as text nodes and attribute values, never as markup.

const DATA = JSON.parse(document.getElementById("data").textContent);
const [CAUTION, UNRELIABLE] = DATA.bounds;
const Z95 = 1.959964;
// Okabe and Ito's colours, which stay apart under every common colour-blindness.
const COLOUR = {
  published: "#0072b2", direct: "#7d8890", model: "#e69f00", warning: "#d55e00", ink: "#1c2b33",
  others: ["#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000", "#f0e442"],
};

const stateFilter = document.getElementById("state");
const MANY_STATES = stateFilter.options.length > 2;
const oneState = () => Boolean(stateFilter.value) || !MANY_STATES;
let printing = false;

/** Rows from columns. A missing number is NaN, so that arithmetic on it stays missing. */
function rowsOf(table = {}) {
  const rows = [];
  for (const [name, column] of Object.entries(table)) {
    (column.codes ?? column).forEach((cell, i) => {
      (rows[i] ??= {})[name] = column.levels ? column.levels[cell] : (cell ?? NaN);
    });
  }
  return rows;
}

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

const known = Number.isFinite;
const orDash = (format) => (value) => (known(value) ? format(value) : "–");
const whole = orDash(d3.format(",.0f"));
const percent = orDash(d3.format(",.1%"));
const bound = d3.format(".4~%");
const figure = orDash((x) =>
  d3.format(Math.abs(x) >= 1000 ? ",.0f" : Math.abs(x) >= 1e-4 ? ".4~r" : ".3~g")(x));
const brief = (x) => (Math.abs(x) >= 1e4 ? d3.format(".3~s")(x).replace("G", "B") : figure(x));
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
// A sample that happens not to vary has shown no precision.
const cvOf = (estimate, se) => (se > 0 ? se / Math.abs(estimate) : NaN);
const nameOf = (row) => row.label || row.area;
const reading = (...sentences) =>
  element("p", { className: "reading" }, sentences.filter(Boolean).join(" "));
const placed = (row) => (MANY_STATES ? `${nameOf(row)}, ${row.state}` : nameOf(row));
const panel = (title, ...content) =>
  element("figure", { className: "panel" }, element("h4", {}, title), content);

/** A message, with the study keys that it puts between backticks set as code. */
const withCode = (text) => text.split(/`([a-z][^`]*)`/)
  .map((part, i) => (i % 2 ? element("code", {}, part) : part));

/** A format with one number of decimals, enough for three digits of a typical value. */
function formatFor(values) {
  const typical = d3.median(values.map(Math.abs).filter((value) => value > 0)) ?? 1;
  return orDash(d3.format(`,.${Math.min(Math.max(2 - Math.floor(Math.log10(typical)), 0), 10)}f`));
}

/** A legend from [text, CSS background] pairs. */
function key(entries) {
  const swatch = (background) => element("i", { style: `background: ${background}` });
  const items = entries.map(([text, background]) => element("span", {}, swatch(background), text));
  return element("div", { className: "key" }, items);
}

function described(row) {
  const heading = row.label ? `${row.label} (${row.area})` : row.area;
  const limits = known(row.lower) ? ` (${figure(row.lower)} to ${figure(row.upper)})` : "";
  const directCv = cvOf(row.direct, row.direct_se);
  const direct = known(row.direct) ? figure(row.direct) : "none";
  return [
    heading,
    [MANY_STATES && `State ${row.state}`, row.category].filter(Boolean).join(" · "),
    row.withheld ? "Estimate withheld" : `Estimate ${figure(row.estimate)}${limits}`,
    known(row.acres) && `${whole(row.acres)} acres`,
    `CV ${percent(row.cv)}, ${row.flag}`,
    !row.withheld && `Direct ${direct}${known(directCv) ? `, CV ${percent(directCv)}` : ""}`,
    known(row.n) && `Sample rows ${whole(row.n)}`,
    `Method ${row.method}`,
  ].filter(Boolean).join("\n");
}

const tip = document.getElementById("tip");

function showTip(event, text) {
  tip.hidden = !text;
  if (!text) return;
  tip.textContent = text;
  const beside = (at, size, room) => Math.max(at + size + 24 < room ? at + 14 : at - size - 14, 0);
  tip.style.left = `${beside(event.clientX, tip.offsetWidth, innerWidth)}px`;
  tip.style.top = `${beside(event.clientY, tip.offsetHeight, innerHeight)}px`;
}

/** A Plot chart. The datum that its `Plot.pointer` mark picks is put in words by `describe`. */
function chart(label, options, describe = described) {
  const svg = Plot.plot({
    height: 320, marginLeft: 56, marginBottom: 42, marginTop: 26, grid: true, ariaLabel: label,
    style: { fontSize: "12px", fontFamily: "inherit", overflow: "visible" },
    ...options,
  });
  svg.setAttribute("role", "img");
  svg.addEventListener("pointermove", (event) => showTip(event, svg.value && describe(svg.value)));
  svg.addEventListener("pointerleave", (event) => showTip(event, null));
  // Plot would pin the picked datum on a click, while the tip goes on following the pointer.
  svg.addEventListener("pointerdown", (event) => event.stopImmediatePropagation(), true);
  return svg;
}

/** Dots that thin out as they crowd, and a ring on the one under the pointer. */
function dots(rows, channels) {
  const crowded = rows.length > 400;
  const look = { r: crowded ? 1.8 : 3, fill: COLOUR.published, fillOpacity: crowded ? 0.4 : 0.7 };
  const ring = { x: channels.x, y: channels.y, r: 5, stroke: COLOUR.ink };
  return [Plot.dot(rows, { ...look, ...channels }), Plot.dot(rows, Plot.pointer(ring))];
}

/** An axis for amounts, on a square-root scale where a few large ones would crush the rest. */
function amountAxis(values, label) {
  const [least, most] = d3.extent(values);
  const skewed = most > 0 && least > -0.1 * most && most > 8 * d3.median(values);
  const axis = { label, tickFormat: brief, domain: [least, most], inset: 6, ticks: 6 };
  if (!skewed) return axis;
  const top = Math.floor(Math.log10(most));
  const ticks = [Math.floor(most / 10 ** top) * 10 ** top];
  for (const tick of d3.cross(d3.range(top, top - 4, -1), [5, 2, 1], (power, m) => m * 10 ** power)) {
    const room = Math.min(Math.sqrt(ticks.at(-1)) - Math.sqrt(tick), Math.sqrt(tick));
    if (room > Math.sqrt(most) / 8) ticks.push(tick);
  }
  return {
    ...axis, type: "sqrt", domain: [Math.min(least, 0), most], ticks: [...ticks, 0],
    label: `${label} (square-root scale)`,
  };
}
