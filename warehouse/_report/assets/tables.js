// Searchable, sortable tables that put one page of rows in the document at a time.

const PAGE = 15;
const MOST_PRINTED = 300; // enough for the counties of any state

const textColumn = (title, name) => ({ title, value: (row) => row[name], cell: (row) => row[name] });
const numberColumn = (title, value, format) =>
  ({ title, value, cell: (row) => format(value(row), row), className: "number" });
// "dona" finds Doña Ana, and a typed apostrophe finds a curly one.
const folded = (text) =>
  text.normalize("NFKD").replace(/\p{M}/gu, "").replaceAll("’", "'").toLowerCase();
const inOrder = new Intl.Collator("en", { numeric: true }).compare;

const tableRow = (columns, row) => element("tr", {}, columns.map(({ cell, className = "" }) =>
  element("td", { className }, cell(row))));

function plainTable(columns, rows, heading = (column) => column.title) {
  const headings = columns.map((column) =>
    element("th", { className: column.className ?? "", scope: "col" }, heading(column)));
  return element("div", { className: "scroll" }, element("table", {},
    element("thead", {}, element("tr", {}, headings)),
    element("tbody", {}, rows.map((row) => tableRow(columns, row)))));
}

function sortedBy(rows, column, direction) {
  if (!column.className) {
    return [...rows].sort((a, b) => direction * inOrder(column.value(a), column.value(b)));
  }
  // Rows without a figure come last in both directions.
  return d3.sort(rows, (row) => direction * column.value(row));
}

/** `memory` keeps the search and the order while the state or the category changes. */
function pagedTable(columns, rows, memory, ...moreControls) {
  const search = element("input", {
    type: "search", placeholder: "Search", ariaLabel: "Search the table", value: memory.search ?? "",
  });
  const count = element("output");
  const turn = (text, by) => element("button", { onclick: () => show(page + by) }, text);
  const [previous, next] = [turn("Previous", -1), turn("Next", 1)];
  const sortBy = ({ title }) => {
    memory.direction = memory.title === title ? -memory.direction : 1;
    memory.title = title;
    refresh();
  };
  // Browsers repeat a heading on each printed page, but not the buttons in it.
  const table = plainTable(columns, [], (column) =>
    printing ? column.title : element("button", { onclick: () => sortBy(column) }, column.title));
  const textual = columns.filter((column) => !column.className);
  const line = (row) => folded([...textual.map((c) => c.value(row)), row.withheld ? "withheld" : ""].join("\n"));
  let [page, matches, lines] = [0, rows, null];

  function show(wanted) {
    page = wanted;
    const size = printing && oneState() && matches.length <= MOST_PRINTED ? MOST_PRINTED : PAGE;
    const [first, end] = [page * size, Math.min((page + 1) * size, matches.length)];
    table.querySelector("tbody")
      .replaceChildren(...matches.slice(first, end).map((row) => tableRow(columns, row)));
    count.value = end ? `Rows ${whole(first + 1)} to ${whole(end)} of ${whole(matches.length)}` : "No row matches";
    previous.disabled = page === 0;
    next.disabled = end === matches.length;
  }

  function refresh() {
    memory.search = search.value;
    const words = folded(search.value).split(/\s+/).filter(Boolean);
    if (words.length) lines ??= rows.map(line);
    matches = rows.filter((_, i) => words.every((word) => lines[i].includes(word)));
    const sorted = columns.find((column) => column.title === memory.title);
    if (sorted) matches = sortedBy(matches, sorted, memory.direction);
    table.querySelectorAll("th").forEach((th, i) => {
      th.ariaSort = columns[i] !== sorted ? null : memory.direction > 0 ? "ascending" : "descending";
    });
    show(0);
  }

  search.oninput = refresh;
  refresh();
  return [element("div", { className: "controls" }, search, moreControls, count, previous, next), table];
}

const anyRow = (rows, name) => rows.some((row) => row[name] || row[name] === 0);
const placeColumns = (rows) => [
  MANY_STATES && textColumn("State", "state"),
  anyRow(rows, "category") && textColumn("Category", "category"),
];

function figureColumns(rows, titles) {
  const format = formatFor(rows.map((row) => row.estimate));
  return Object.entries(titles).map(([name, title]) => numberColumn(title, (row) => row[name],
    (value, row) => (row.withheld && name === "estimate" ? "withheld" : format(value))));
}

function estimatesPanel(view) {
  const { settings } = view;
  const rows = settings.allCategories ? view.everyCategory.rows : view.rows;
  const toggle = element("input", { type: "checkbox", checked: Boolean(settings.allCategories), name: "all" });
  toggle.onchange = () => view.change({ allCategories: toggle.checked }, "input[name=all]");
  const columns = [
    textColumn("Area", "area"),
    anyRow(rows, "label") && textColumn("Name", "label"),
    ...placeColumns(rows),
    anyRow(rows, "n") && numberColumn("n", (row) => row.n, whole),
    ...figureColumns(rows, {
      direct: "Direct", direct_se: "Direct SE", estimate: "Estimate", se: "SE", lower: "Lower", upper: "Upper",
    }),
    anyRow(rows, "acres") && numberColumn("Acres", (row) => row.acres, whole),
    numberColumn("CV", (row) => row.cv, percent),
    { ...textColumn("Flag", "flag"), cell: (row) => element("span", { className: `flag ${row.flag}` }, row.flag) },
    textColumn("Method", "method"),
  ];
  const control = view.category && element("label", {}, toggle, " All categories");
  return pagedTable(columns.filter(Boolean), rows, (settings.estimates ??= {}), control);
}

function statesPanel({ everyCategory: { states }, settings }) {
  if (!states.length) return reading("There are none here.");
  const figures = figureColumns(states, {
    direct: "Direct", direct_se: "Direct SE", estimate: "Estimate", se: "SE", lower: "Lower", upper: "Upper",
  });
  return pagedTable([...placeColumns(states), ...figures].filter(Boolean), states, (settings.states ??= {}));
}

function parametersPanel({ everyCategory: { parameters }, settings }) {
  if (!parameters.length) return reading("There are none here.");
  const columns = [
    ...placeColumns(parameters),
    textColumn("Parameter", "parameter"),
    numberColumn("Estimate", (row) => row.estimate, figure),
    numberColumn("SE", (row) => row.se, figure),
  ];
  return pagedTable(columns.filter(Boolean), parameters, (settings.parameters ??= {}));
}
