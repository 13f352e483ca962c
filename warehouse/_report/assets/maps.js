// Maps of the estimate and its CV. The shapes arrive projected, as SVG paths.

const NO_FIGURE = "#e3e6e8";
const CV_COLOURS = ["#b9d9ea", "#4393c3", "#f0b44c", "#b8480f"];
const HATCHED = "repeating-linear-gradient(135deg, #7d8890 0 1px, #fff 1px 4px)";
let patterns = 0;

/** Up to seven classes of about equal counts, with rounded breaks. */
function amountClasses(values) {
  const [least, most] = d3.extent(values);
  if (least === undefined) return { colour: () => NO_FIGURE, entries: [] };
  const narrow = most - least < 0.3 * Math.abs(most);
  const quantiles = d3.range(1, 7).map((i) => +d3.quantile(values, i / 7).toPrecision(narrow ? 3 : 2));
  const breaks = [...new Set(quantiles)].filter((value) => value > least && value <= most);
  const colours = d3.range(breaks.length + 1)
    .map((i) => d3.interpolateYlGn(0.14 + (0.84 * i) / Math.max(breaks.length, 1)));
  const colour = d3.scaleThreshold(breaks, colours);
  if (!breaks.length) {
    return { colour, entries: [[[...new Set([least, most].map(brief))].join(" to "), colours[0]]] };
  }
  const steps = colours.map((shade, i) =>
    element("span", { style: `border-color: ${shade}` }, element("span", {}, i > 0 && brief(breaks[i - 1]))));
  return { colour, entries: [], ramp: element("div", { className: "ramp" }, steps) };
}

function cvClasses() {
  const breaks = [CAUTION / 2, CAUTION, UNRELIABLE];
  const texts = [
    `to ${bound(breaks[0])}`, `to ${bound(CAUTION)}`,
    `to ${bound(UNRELIABLE)}: caution`, "over: unreliable",
  ];
  return {
    colour: (cv) => CV_COLOURS[d3.bisectLeft(breaks, cv)],
    entries: d3.zip(texts, CV_COLOURS),
  };
}

function drawMap(view, { label, value, classes, lacking }) {
  const { map, state } = view;
  const frame = state ? map.views.find((candidate) => candidate.state === state) : map.whole;
  const areas = map.areas.filter((area) => !state || area.state === state);
  const rows = new Map(view.rows.map((row) => [row.area, row]));
  const svg = d3.create("svg")
    .attr("class", "map").attr("role", "img").attr("aria-label", label)
    .attr("viewBox", frame.box.join(" "))
    .classed("crowded", areas.length > 600);

  const hatch = `hatch-${patterns++}`;
  const step = Math.max(frame.box[2], frame.box[3]) / 130;
  const pattern = svg.append("pattern").attr("id", hatch).attr("patternUnits", "userSpaceOnUse")
    .attr("width", step).attr("height", step).attr("patternTransform", "rotate(45)");
  pattern.append("rect").attr("width", step).attr("height", step).attr("fill", "#fff");
  pattern.append("rect").attr("width", step / 3).attr("height", step).attr("fill", COLOUR.direct);

  const special = new Map();
  const fill = ({ area }) => {
    const row = rows.get(area);
    if (row && known(value(row))) return classes.colour(value(row));
    special.set(...(row?.withheld ? ["withheld", HATCHED] : [lacking, NO_FIGURE]));
    return row?.withheld ? `url(#${hatch})` : NO_FIGURE;
  };
  const land = svg.append("g").attr("transform", `rotate(${frame.turn})`);
  for (const members of d3.group(areas, (area) => area.state).values()) {
    // The areas cover the inner half of this wide line. The outer half is the state's border.
    land.append("path").attr("class", "border").attr("d", members.map((a) => a.path).join(""));
    land.selectAll().data(members).join("path")
      .attr("class", "area").attr("d", (area) => area.path).attr("fill", fill);
  }
  const pointed = land.append("path").attr("class", "pointed");
  svg.on("pointermove pointerdown pointerleave", (event) => {
    const area = event.target.matches(".area") ? d3.select(event.target).datum() : null;
    const row = area && rows.get(area.area);
    pointed.attr("d", area?.path ?? null);
    showTip(event, area && (row ? described(row) : `${area.area}\nNot in this release`));
  });
  const legend = key([...classes.entries, ...special]);
  if (classes.ramp) legend.prepend(classes.ramp);
  return [svg.node(), legend];
}

function mapsPanel(view) {
  const { map, state, rows, settings } = view;
  if (!map || (state && !map.views.some((frame) => frame.state === state))) {
    return reading("There are no maps, because these areas have no shapes.");
  }
  const direct = settings.mapDirect;
  const kind = direct ? "Direct estimate" : "Estimate";
  const toggle = element("input", { type: "checkbox", checked: Boolean(direct), name: "direct" });
  toggle.onchange = () => view.change({ mapDirect: toggle.checked }, "input[name=direct]");
  const maps = [
    {
      label: kind,
      value: (row) => (direct ? row.direct : row.estimate),
      classes: amountClasses(rows.map((row) => row.estimate)),
      lacking: "no estimate",
    },
    {
      label: direct ? "CV of the direct estimate" : "CV of the estimate",
      value: (row) => (direct ? cvOf(row.direct, row.direct_se) : row.cv),
      classes: cvClasses(),
      lacking: "no CV",
      control: element("label", {}, toggle, " Show direct estimates"),
    },
  ];
  const figures = maps.map((one) =>
    element("figure", { className: "panel" },
      element("div", { className: "title" }, element("h4", {}, one.label), one.control),
      drawMap(view, one)));
  return [
    element("div", { className: "pair" }, figures),
    reading(
      "The classes are rounded quantiles of the published estimates.",
      map.insets && !state && "Far territories are moved, and large ones shrunk."),
  ];
}
