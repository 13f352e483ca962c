// How the published estimates compare with the direct ones.

const MOST_INTERVALS = 70;

function equalityChart(rows, width, x, y, describe) {
  const values = rows.flatMap((row) => [row[x.column], row[y.column]]);
  const axis = amountAxis(values, x.label);
  return chart(`${y.label} against ${x.label}`, {
    width, height: 340, x: axis, y: amountAxis(values, y.label),
    marks: [
      Plot.line(axis.domain.map((end) => [end, end]), { stroke: COLOUR.ink, strokeWidth: 1 }),
      dots(rows, { x: x.column, y: y.column }),
    ],
  }, describe);
}

const unmodelled = (rows) => rows.every((row) => !known(row.model) || row.model === row.direct);

function agreementPanel({ rows, width }) {
  const both = rows.filter((row) => known(row.direct) && known(row.model));
  if (!both.length) return reading("No area here has both a direct and a model estimate.");
  if (unmodelled(both)) return reading("These are the direct estimates: no model has moved them.");
  const tested = both.filter((row) => row.direct_se > 0);
  const inside = d3.mean(tested, (row) => +(Math.abs(row.model - row.direct) <= Z95 * row.direct_se));
  return [
    equalityChart(both, width,
      { column: "direct", label: "Direct" }, { column: "model", label: "Model" }),
    reading(
      "On the line the two agree. A model pulls imprecise direct estimates in from the extremes.",
      tested.length && `The model lies within the direct 95% limits in ${percent(inside)} of the
        ${counted(tested.length, "area")} that have such limits.`),
  ];
}

/** Each estimator's CVs, over the areas where all of them have one. */
function estimatorCvs({ rows, comparison }) {
  const byArea = (table, cv) => new Map(table.map((row) => [row.area, cv(row)]));
  const moved = rows.some((row) => known(row.model) && row.model !== row.estimate);
  const direct = ["Direct", COLOUR.direct, byArea(rows, (row) => cvOf(row.direct, row.direct_se))];
  const published = ["Published", COLOUR.published, byArea(rows, (row) => row.cv)];
  const others = [];
  for (const [name, table] of d3.group(comparison, (row) => row.estimator)) {
    const cvs = byArea(table, (row) => cvOf(row.estimate, row.se));
    // The direct and the published estimator are often among the compared, under their own names.
    const twin = [direct, published].find(([, , own]) =>
      [...cvs].every(([area, cv]) => !known(cv) || Math.abs(cv - own.get(area)) <= 1e-5 * cv));
    if (![...cvs.values()].some(known)) continue;
    if (!twin) others.push([name, COLOUR.others[others.length % COLOUR.others.length], cvs]);
    else if (name.toLowerCase() !== "direct") twin[0] += ` (${name})`;
  }
  const all = [
    direct, ...others,
    moved && ["Before benchmarking", COLOUR.model, byArea(rows, (r) => cvOf(r.model, r.model_se))],
    published,
  ].filter((entry) => entry && [...entry[2].values()].some(known));
  const shared = rows.filter((row) => all.every(([, , cvs]) => known(cvs.get(row.area))));
  if (!shared.length) return [];
  return all.map(([name, colour, cvs]) =>
    ({ name, colour, cvs: d3.sort(shared.map((row) => cvs.get(row.area))) }));
}

function precisionPanel(view) {
  const estimators = estimatorCvs(view);
  if (!estimators.length) return reading("No area here has a CV from every estimator.");
  const count = estimators[0].cvs.length;
  const tail = d3.max(estimators, ({ cvs }) => d3.quantileSorted(cvs, 0.97));
  const reach = Math.max(Math.min(1.1 * tail, Math.max(1, 1.2 * UNRELIABLE)), 0.01);
  const bounds = DATA.bounds.filter((cv) => cv < reach);
  const within = (cvs, cv) => d3.bisectRight(cvs, cv) / count;
  const steps = (cvs) => [0, ...cvs.filter((cv) => cv < reach), reach].map((cv) => [cv, within(cvs, cv)]);
  const columns = [
    { title: "Estimator", cell: ({ name, colour }) => key([[name, colour]]) },
    numberColumn("Median CV", ({ cvs }) => d3.median(cvs), percent),
    ...DATA.bounds.map((cv) =>
      numberColumn(`CV up to ${bound(cv)}`, ({ cvs }) => within(cvs, cv), percent)),
  ];
  return [
    chart("The share of areas within each CV, by estimator", {
      width: view.width, height: 240,
      x: { label: "CV", domain: [0, reach], tickFormat: bound, ticks: 6 },
      y: { label: "Areas with at most this CV", domain: [0, 1], tickFormat: bound, ticks: 5 },
      marks: [
        Plot.ruleX(bounds, { strokeDasharray: "3 3" }),
        estimators.map(({ cvs, colour }) =>
          Plot.line(steps(cvs), { curve: "step-after", stroke: colour, strokeWidth: 2 })),
      ],
    }),
    plainTable(columns, estimators),
    reading(
      `A higher curve is more precise. All are over the same ${counted(count, "area")}.`,
      bounds.length && "Dashed lines are the flags' bounds."),
  ];
}

function intervalsPanel({ rows, width }) {
  const ranked = d3.sort(rows.filter((row) => known(row.estimate)), (row) => row.estimate);
  if (!ranked.length) return reading("There is no estimate to show here.");
  const room = Math.floor(Math.min((width - 70) / 8.8, oneState() ? Infinity : MOST_INTERVALS));
  const count = Math.min(ranked.length, Math.max(room, 2));
  const shown = d3.range(count).map((i) => {
    const row = ranked[count < ranked.length ? Math.round(((i + 0.5) * ranked.length) / count - 0.5) : i];
    return { ...row, i, from: row.direct - Z95 * row.direct_se, to: row.direct + Z95 * row.direct_se };
  });
  const compared = !unmodelled(shown);
  // Direct limits below zero would waste the room of a quantity that cannot be negative.
  const floor = shown.some((row) => row.lower < 0 || row.direct < 0) ? -Infinity : 0;
  const ends = shown.flatMap((row) =>
    [row.estimate, row.lower, row.upper, ...(compared ? [row.direct, Math.max(row.from, floor), row.to] : [])]);
  const gap = compared ? Math.min(width / count / 5, 4) : 0;
  const interval = (y, y1, y2, colour, dx) => [
    Plot.ruleX(shown, { x: "i", y1, y2, stroke: colour, strokeWidth: 1.5, dx }),
    Plot.dot(shown, { x: "i", y, fill: colour, r: count > 70 ? 2 : 2.8, dx }),
  ];
  const short = (text) => (text.length > 20 ? `${text.slice(0, 19)}…` : text);
  const names = shown.map((row) => short(nameOf(row)));
  return [
    compared && key([["Direct", COLOUR.direct], ["Published", COLOUR.published]]),
    chart("Estimates with their 95% limits", {
      width, height: printing ? 350 : 420, grid: false, marginBottom: 20 + 4.8 * d3.max(names, (name) => name.length),
      x: { type: "point", domain: d3.range(count), label: null, tickFormat: (i) => names[i], tickRotate: count > 70 ? -90 : -60, tickSize: 3 },
      y: { ...amountAxis(ends, "Estimate"), grid: true },
      style: { fontSize: count > 70 ? "10px" : "11px", fontFamily: "inherit", overflow: "visible" },
      marks: [
        Plot.ruleX(shown, Plot.pointerX({ x: "i", stroke: "#e8eef1", strokeWidth: 12 })),
        compared ? interval("direct", (row) => Math.max(row.from, floor), "to", COLOUR.direct, -gap) : [],
        interval("estimate", "lower", "upper", COLOUR.published, gap),
      ],
    }),
    reading(
      count < ranked.length
        ? `${count} of the ${whole(ranked.length)} areas, evenly spaced from the smallest estimates to the largest.`
        : "Areas are in order of their estimates.",
      count < ranked.length && !oneState() && "Choose a state to see its own.",
      compared && `Direct limits are 1.96 standard errors either side${floor ? "" : ", cut at zero"}.`),
  ];
}

function shiftsPanel({ rows, width, state }) {
  const shifted = rows.filter((row) => known(row.estimate) && known(row.model))
    .map((row) => ({ ...row, shift: (row.estimate - row.model) / Math.abs(row.model) }));
  if (!shifted.some((row) => row.estimate !== row.model)) {
    return reading("Benchmarking moved no estimate here.");
  }
  const relative = shifted.filter((row) => known(row.shift));
  const fromZero = shifted.filter((row) => row.model === 0 && row.estimate !== 0).length;
  const zeros = fromZero && `Moved from zero, and not drawn: ${counted(fromZero, "area")}.`;
  if (!relative.length) return reading(zeros);
  const signed = d3.format("+,.3~%");
  const size = (row) => Math.abs(row.shift);
  const largest = d3.greatest(relative, size);
  const states = d3.groupSort(relative, (own) => d3.median(own, (row) => row.shift), (row) => row.state);
  const byState = !state && states.length > 5;
  const longest = d3.max(states, (name) => name.length);
  const upright = longest * 10 * states.length < width - 80;
  const beyond = shifted.filter((row) => Math.abs(row.estimate - row.model) > row.model_se).length;
  return [
    chart("Benchmarking shifts", {
      width, height: 250, marginBottom: byState && !upright ? Math.min(24 + 5.5 * longest, 110) : 42,
      x: byState
        ? { type: "point", domain: states, label: upright ? "State" : null, tickRotate: upright ? 0 : -60, tickFormat: String }
        : amountAxis(relative.map((row) => row.model), "Model estimate"),
      y: { label: "Shift from the model estimate", tickFormat: (x) => (x ? signed(x) : "0"), ticks: 5, nice: true },
      marks: [Plot.ruleY([0]), dots(relative, { x: byState ? "state" : "model", y: "shift", ...(byState && { r: 3 }) })],
    }, (row) => `${described(row)}\nShift ${signed(row.shift)} from ${figure(row.model)}`),
    reading(
      `Benchmarking makes the areas agree with their state's figure. It moved the median area by
      ${percent(d3.median(relative, size))}, and none by more than ${percent(size(largest))}
      (${placed(largest)}).`,
      beyond
        ? `${counted(beyond, "area")} moved by more than the model's standard error.`
        : "No area moved by more than the model's standard error.",
      zeros),
  ];
}
