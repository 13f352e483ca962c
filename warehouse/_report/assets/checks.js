// Residual, variance-model and convergence checks, and the models' own notes.

const MOST_RHAT = 1.01;
const LEAST_DRAWS = 400;

/** The standard normal quantile, close enough for a plot (Tukey's lambda form). */
const normalQuantile = (p) => 4.91 * (p ** 0.14 - (1 - p) ** 0.14);

/** Names a row of a model's own table, which has the area's id and not its label. */
function namer({ rows }) {
  const labels = new Map(rows.map((row) => [row.area, row.label]));
  return ({ area }) => (labels.get(area) ? `${labels.get(area)} (${area})` : area);
}

function residualsPanel(view) {
  const { residuals, half, withheld } = view;
  const heading = namer(view);
  const rows = d3.sort(residuals.filter((row) => known(row.residual)), (row) => row.residual)
    .map((row, i, all) => ({ ...row, expected: normalQuantile((i + 0.5) / all.length) }));
  if (rows.length < 3) {
    return panel("Residuals", reading(`There are no residuals to plot ${view.category ? "for this category" : "here"}.`));
  }
  const describe = (row) => `${heading(row)}\nResidual ${row.residual.toFixed(2)}`;
  const sampled = view.rows.filter((row) => known(row.direct)).length;
  const outside = rows.filter((row) => Math.abs(row.residual) > Z95).length;
  const furthest = d3.greatest(rows, (row) => Math.abs(row.residual));
  const reach = Math.max(Math.abs(furthest.residual), 3);
  const y = { label: "Standardised residual", domain: [-reach, reach], inset: 4 };
  const fitted = rows.filter((row) => known(row.fitted));
  const ends = d3.extent(rows, (row) => row.expected);
  const spread = Math.sqrt(d3.mean(rows, (row) => row.residual ** 2));
  return element("div", { className: "pair" }, [
    fitted.length > 0 && panel("Residuals against fitted values",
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
        rows.length < sampled && `The model gives residuals for ${whole(rows.length)} of the
          ${whole(sampled)} sampled areas.`,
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
  ]);
}

function variancesPanel(view) {
  const heading = namer(view);
  const rows = view.variance_model.filter((row) => known(row.observed) && known(row.modelled));
  const positive = rows.filter((row) => row.observed > 0 && row.modelled > 0);
  if (!positive.length) return reading("There are no modelled sampling variances to check here.");
  const ratios = positive.map((row) => row.observed / row.modelled);
  const close = d3.mean(ratios, (ratio) => +(ratio >= 0.5 && ratio <= 2));
  const zeros = rows.filter((row) => row.observed === 0).length;
  return [
    equalityChart(rows, view.width,
      { column: "modelled", label: "Modelled standard error" },
      { column: "observed", label: "Standard error from the sample" },
      (row) => `${heading(row)}\nFrom the sample ${figure(row.observed)}\nModelled ${figure(row.modelled)}`),
    reading(
      `The sample's standard errors are noisy, and should scatter about the line. Those above zero
      are typically ${d3.median(ratios).toFixed(2)} times the modelled ones, and ${percent(close)}
      are within a factor of two.`,
      zeros && `The sample gives zero in ${counted(zeros, "area")}.`),
  ];
}

function chainsChart(chains, width) {
  const reach = (name, ...bounds) => d3.extent([...bounds, ...chains.map((chain) => chain[name])]);
  return chart("R-hat against effective sample size, by state", {
    width, height: 340,
    x: { label: "Smallest effective sample size", domain: reach("ess", 0, LEAST_DRAWS), inset: 8, ticks: 6 },
    y: { label: "Largest R-hat", domain: reach("rhat", 1, MOST_RHAT), inset: 8, ticks: 5 },
    marks: [
      Plot.ruleY([MOST_RHAT], { strokeDasharray: "3 3" }),
      Plot.ruleX([LEAST_DRAWS], { strokeDasharray: "3 3" }),
      dots(chains, { x: "ess", y: "rhat" }),
    ],
  }, ({ state, rhat, ess }) =>
    `State ${state}\nR-hat ${rhat.toFixed(4)}\nEffective sample size ${whole(ess)}`);
}

function convergencePanel(view) {
  const chains = d3.groups(view.chains, (row) => row.state)
    .map(([state, rows]) => ({ state, ...Object.fromEntries(rows.map((row) => [row.code, row.value])) }))
    .filter((chain) => known(chain.rhat) && known(chain.ess));
  const troubled = view.findings.filter((finding) =>
    finding.convergence && notesOf(finding, view.state).some(warns));
  const verdict = troubled.length
    ? `See the warnings below: ${troubled.map((finding) => finding.title).join("; ")}.`
    : "No fit reported trouble converging.";
  if (!chains.length) return reading(verdict);
  return [
    chains.length > 1 && chainsChart(chains, view.width),
    reading(
      `The largest R-hat is ${d3.max(chains, (chain) => chain.rhat).toFixed(4)} and the smallest
      effective sample size ${whole(d3.min(chains, (chain) => chain.ess))}. The usual aims are under
      ${MOST_RHAT}, which shows that the chains agree, and over ${LEAST_DRAWS}.`,
      chains.length > 1 && "Each dot is a state.", verdict),
  ];
}

// A note is [state, area, category, level, message].
const notesOf = (finding, state) => finding.notes.filter((note) => !state || !note[0] || note[0] === state);
const warns = (note) => note[3] === "warning";

function findingRow(finding, notes, state) {
  const text = ([own, area, category, , message]) => {
    const unsaid = [area, category].filter((name) => !message.includes(name));
    const place = [MANY_STATES && !state && own, ...unsaid].filter(Boolean).join(", ");
    return withCode(place ? `${place}: ${message}` : message);
  };
  const badge = (note) => warns(note) && element("span", { className: "badge" }, "warning");
  const several = notes.length > 1;
  const extent = (!state && finding.extent) || (several && counted(notes.length, "note"));
  const cells = [
    element("b", { title: finding.code }, finding.title),
    element("span", { className: "extent" }, extent),
    element("span", {}, state ? text(notes[0]) : withCode(finding.summary)),
  ];
  if (!several) return element("div", { className: "finding" }, cells);
  const row = element("details", { className: "finding" }, element("summary", {}, cells));
  row.addEventListener("toggle", () => row.append(element("ul", { className: "notes" },
    notes.map((note) => element("li", {}, text(note), badge(note))))), { once: true });
  return row;
}

function findingsPanel({ findings, state }) {
  const [warnings, others] = [[], []];
  for (const finding of findings) {
    const notes = notesOf(finding, state);
    if (notes.length) (warns(notes[0]) ? warnings : others).push(findingRow(finding, notes, state));
  }
  const group = (title, className, rows) =>
    element("div", { className: `findings ${className}` }, element("h4", {}, title), rows);
  return [
    group("Warnings", "warnings", warnings.length ? warnings : reading("No check gave a warning.")),
    others.length > 0 && group("Other checks and notes", "others", others),
  ];
}
