// The evaluation's charts. The report's common.js comes first in the same module.

const PALETTE = [COLOUR.published, COLOUR.model, ...COLOUR.others];
const ratio = orDash(d3.format(".2f"));

function spreadPanel({ spreads, methods, colour, width }, measure, title, format) {
  const rows = spreads.filter((row) => row.measure === measure);
  if (!rows.length) return panel(title, reading("No area has this figure."));
  const y = "method";
  const describe = (row) => [
    row.method, `Median ${format(row.median)}, mean ${format(row.mean)}`,
    `Quartiles ${format(row.q1)} to ${format(row.q3)}`,
  ].join("\n");
  return panel(title, chart(title, {
    width, height: 60 + 36 * methods.length, marginTop: 6, grid: false,
    marginLeft: Math.min(16 + 7 * d3.max(methods, (name) => name.length), width / 3),
    x: { label: null, zero: true, grid: true, ticks: 5, tickFormat: format === percent ? "%" : brief },
    y: { label: null, domain: methods, tickSize: 0, padding: 0.4 },
    marks: [
      Plot.ruleY(rows, { y, x1: "low", x2: "high", stroke: COLOUR.ink }),
      Plot.barX(rows, { y, x1: "q1", x2: "q3", fill: colour }),
      Plot.tickX(rows, { y, x: "median", stroke: COLOUR.ink, strokeWidth: 2 }),
      Plot.tickX(rows, Plot.pointerY({ y, x: "median", stroke: COLOUR.ink, strokeWidth: 4 })),
    ],
  }, describe), reading("The areas' median and quartiles, and a line from 5% to 95% of them."));
}

function sizePanel({ sizes, methods, colour, width, measure }, column, title, options) {
  const rows = sizes.filter((row) => known(row[column]));
  if (!rows.length) return panel(title, reading("No area has this figure."));
  const labels = new Map(sizes.map((row) => [row.size_class, row.label]));
  // Methods stand side by side within a class, so that none hides another.
  const step = Math.min(0.07, 0.5 / methods.length);
  const x = (row) => row.size_class + step * (methods.indexOf(row.method) - (methods.length - 1) / 2);
  const end = (sign) => (row) => row[column] + sign * Z95 * (row[`${column}_mcse`] ?? 0);
  const describe = (row) =>
    `${row.method}\n${counted(row.areas, "area")}, ${row.label}\n${options.format(row[column])}`;
  return panel(title, key(methods.map((method) => [method, colour({ method })])), chart(title, {
    width, height: 260, marginTop: 12, grid: false,
    x: {
      label: measure === "psus" ? "PSUs sampled in the area" : "Size of the area",
      labelAnchor: "center", labelArrow: false, domain: [0.5, labels.size + 0.5],
      ticks: [...labels.keys()], tickFormat: (number) => labels.get(number),
    },
    y: { label: null, grid: true, nice: true, ticks: 6, ...options.axis },
    marks: [
      Plot.ruleY([options.aim], { stroke: COLOUR.ink, strokeDasharray: "4 3" }),
      Plot.line(rows, { x, y: column, z: "method", stroke: colour }),
      Plot.ruleX(rows, { x, y1: end(-1), y2: end(1), stroke: colour, strokeWidth: 2 }),
      dots(rows, { x, y: column, fill: colour, fillOpacity: 1, r: 4 }),
    ],
  }, describe), reading(options.reading, "Bars are 95% Monte Carlo limits."));
}

function draw(section, { methods, coverage, spreads, sizes }) {
  const place = section.querySelector(".charts");
  const [category, measure] = [...section.querySelectorAll("select")].map((select) => select.value);
  const columns = getComputedStyle(place).gridTemplateColumns.split(" ");
  const colour = ({ method }) =>
    method === methods[0] ? COLOUR.direct : PALETTE[(methods.indexOf(method) - 1) % PALETTE.length];
  const view = {
    methods, measure, colour, width: Math.max(parseFloat(columns[0]) || 0, 300),
    spreads: spreads.filter((row) => row.category === category),
    sizes: sizes.filter((row) => row.category === category && row.measure === measure),
  };
  const covered = coverage === "coverage" ? "Coverage" : "Interior coverage";
  const signed = orDash(d3.format("+.0%"));
  place.replaceChildren(
    spreadPanel(view, "rmse", "RMSE of each area", figure),
    spreadPanel(view, "relative_rmse", "Relative RMSE of each area", percent),
    sizePanel(view, "rmse_to_direct", "RMSE to direct, by area size", {
      aim: 1, format: ratio, axis: { zero: true }, reading: "Below the line a method beats direct.",
    }),
    sizePanel(view, coverage, `${covered} of 95% intervals`, {
      aim: 0.95, format: percent, axis: { tickFormat: "%" },
      reading: "Below the line the intervals miss too often.",
    }),
    sizePanel(view, "relative_rmse", "Relative RMSE, by area size", {
      aim: 0, format: percent, axis: { tickFormat: "%" }, reading: "The RMSE over the mean truth.",
    }),
    sizePanel(view, "mse_bias", "Bias of the estimated MSE", {
      aim: 0, format: signed, axis: { tickFormat: "+%" },
      reading: "Below the line the standard errors are too small.",
    }),
  );
}

document.querySelectorAll("section.analysis").forEach((section, number) => {
  const redraw = () => draw(section, DATA.quantities[number]);
  section.addEventListener("change", redraw);
  addEventListener("resize", redraw);
  redraw();
});
