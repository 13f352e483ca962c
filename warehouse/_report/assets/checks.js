// Residual, variance-model and convergence checks, and the models' own notes.

/** The standard normal quantile, to within 0.005 over the range of a plot (Tukey's lambda form). */
const normalQuantile = (p) => 4.91 * (p ** 0.14 - (1 - p) ** 0.14);

function residualPanels({ residuals, half, withheld }, heading) {
  const rows = d3.sort(residuals.filter((row) => known(row.residual)), (row) => row.residual)
    .map((row, i, all) => ({ ...row, expected: normalQuantile((i + 0.5) / all.length) }));
  if (rows.length < 3) return [];
  const describe = (row) => `${heading(row)}\nResidual ${row.residual.toFixed(2)}`;
  const outside = rows.filter((row) => Math.abs(row.residual) > Z95).length;
  const furthest = d3.greatest(rows, (row) => Math.abs(row.residual));
  const reach = Math.max(Math.abs(furthest.residual), 3);
  const y = { label: "Standardised residual", domain: [-reach, reach], inset: 4 };
  const fitted = rows.filter((row) => known(row.fitted));
  const ends = d3.extent(rows, (row) => row.expected);
  const spread = Math.sqrt(d3.mean(rows, (row) => row.residual ** 2));
  return [
    fitted.length && panel("Residuals against fitted values",
      chart("Residuals against fitted values", {
        width: half, height: 280, y, x: amountAxis(fitted.map((row) => row.fitted), "Fitted"),
        marks: [
          Plot.ruleY([0]), Plot.ruleY([-Z95, Z95], { strokeDasharray: "3 3" }),
          dots(fitted, { x: "fitted", y: "residual" }),
        ],
      }, describe),
      reading(
        `A sound model leaves a level band, with about 5% outside the dashed lines. Here
        ${whole(outside)} of ${whole(rows.length)} (${percent(outside / rows.length)}) are outside.
        The furthest is ${heading(furthest)}, at ${furthest.residual.toFixed(1)}.`,
        withheld && "Withheld areas are left out, which can tilt the picture.")),
    panel("Residuals against the normal distribution",
      chart("Residuals against normal quantiles", {
        width: half, height: 280, y, x: { label: "Normal quantile", inset: 6 },
        marks: [
          Plot.line(ends.map((end) => [end, end]), { stroke: COLOUR.ink, strokeWidth: 1 }),
          dots(rows, { x: "expected", y: "residual" }),
        ],
      }, describe),
      reading(`Normal residuals follow the line, with a root mean square near 1; here it is
        ${spread.toFixed(2)}. Ends that bend away steeply mark areas that the model fits badly,
        whose limits may be too narrow.`)),
  ];
}

function varianceModelPanel({ variance_model: table, half }, heading) {
  const rows = table.filter((row) => known(row.observed) && known(row.modelled));
  const positive = rows.filter((row) => row.observed > 0 && row.modelled > 0);
  if (!positive.length) return null;
  const ratios = positive.map((row) => row.observed / row.modelled);
  const close = d3.mean(ratios, (ratio) => +(ratio >= 0.5 && ratio <= 2));
  const zeros = rows.filter((row) => row.observed === 0).length;
  return panel("Variance model",
    equalityChart(rows, half,
      { column: "modelled", label: "Modelled standard error" },
      { column: "observed", label: "Standard error from the sample" },
      (row) => `${heading(row)}\nFrom the sample ${figure(row.observed)}\nModelled ${figure(row.modelled)}`),
    reading(
      `The sample's standard errors are noisy, and should scatter about the line. Those above zero
      are typically ${d3.median(ratios).toFixed(2)} times the modelled ones, and ${percent(close)}
      are within a factor of two.`,
      zeros && `The sample gives zero in ${counted(zeros, "area")}.`));
}

function diagnosticsPanel(view) {
  const areas = new Map(view.rows.map((row) => [row.area, row]));
  const heading = ({ area }) => (areas.get(area)?.label ? `${areas.get(area).label} (${area})` : area);
  const residuals = residualPanels(view, heading);
  const variances = varianceModelPanel(view, heading);
  const lacking = [
    !residuals.length && "The model gave no residuals to plot here.",
    !variances && "There are no modelled sampling variances to check here.",
  ];
  return [element("div", { className: "pair" }, residuals, variances), reading(...lacking)];
}

function findingRow(finding, { state }) {
  const notes = finding.notes.filter((note) => !state || !note[0] || note[0] === state);
  if (!notes.length) return null;
  const text = ([own, area, category, , message]) => {
    const place = [DATA.manyStates && !state && own, area, category].filter(Boolean).join(", ");
    return place ? `${place}: ${message}` : message;
  };
  const warns = (note) => note[3] === "warning";
  const badge = (note) => warns(note) && element("span", { className: "badge" }, "warning");
  const cells = [
    element("b", { title: finding.code }, finding.title, badge(notes[0])),
    element("span", { className: "extent" }, state ? counted(notes.length, "note") : finding.extent),
    element("span", {}, text(notes[0])),
  ];
  const row = notes.length === 1
    ? element("div", { className: "finding" }, cells)
    : element("details", { className: "finding" }, element("summary", {}, cells));
  row.addEventListener("toggle", () => row.append(element("ul", { className: "notes" },
    notes.map((note) => element("li", {}, text(note), badge(note))))), { once: true });
  return { row, warns: warns(notes[0]), convergence: finding.convergence };
}

function findingsPanel(view) {
  const found = view.findings.map((finding) => findingRow(finding, view)).filter(Boolean);
  const group = (title, members, otherwise) => element("div", { className: "findings" },
    element("h4", {}, title), members.length ? members.map(({ row }) => row) : reading(otherwise));
  const rest = found.filter((one) => !one.convergence);
  return [
    group("Convergence", found.filter((one) => one.convergence), "No fit reported trouble converging."),
    group("Warnings", rest.filter((one) => one.warns), "No other check gave a warning."),
    group("Other checks and notes", rest.filter((one) => !one.warns), "There are none."),
  ];
}
