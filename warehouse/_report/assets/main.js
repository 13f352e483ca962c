// Draws each panel when it nears the screen, and again when the state or category has changed.

const PANELS = {
  maps: mapsPanel, agreement: agreementPanel, precision: precisionPanel, intervals: intervalsPanel,
  shifts: shiftsPanel, residuals: residualsPanel, variances: variancesPanel,
  convergence: convergencePanel, findings: findingsPanel,
  estimates: estimatesPanel, states: statesPanel, parameters: parametersPanel,
};
const TABLES = ["rows", "states", "parameters", "residuals", "variance_model", "comparison", "chains"];
const PRINT_WIDTH = 980;
const GUTTER = 40;

for (const map of DATA.maps.filter(Boolean)) map.areas = rowsOf(map.areas);

/** Panels that wait to be drawn, each with the function that draws it. */
const stale = new Map();
const nearby = new IntersectionObserver((entries) => {
  for (const entry of entries) if (entry.isIntersecting) stale.get(entry.target)?.();
}, { rootMargin: "400px" });

class Chapter {
  constructor(section, analysis) {
    Object.assign(this, { section, analysis, settings: {}, tables: null, selected: null });
    this.categoryFilter = section.querySelector("[data-control=category]");
    this.categoryFilter.onchange = () => this.invalidate();
  }

  invalidate() {
    this.selected = null;
    const state = stateFilter.value ? `state ${stateFilter.value}` : MANY_STATES && "all states";
    const category = this.categoryFilter.value && `category ${this.categoryFilter.value}`;
    const showing = [state, category].filter(Boolean).join(", ");
    this.section.querySelector("[data-showing]")?.replaceChildren(showing && `Showing ${showing}.`);
    for (const node of this.section.querySelectorAll("[data-panel]")) {
      stale.set(node, () => this.draw(node));
      // What is in sight must never contradict the filters, even for a frame.
      const { top, bottom } = node.getBoundingClientRect();
      if ("drawn" in node.dataset && bottom > 0 && top < innerHeight) this.draw(node);
      // Observing anew reports where the panel is now, even if it has not moved.
      nearby.unobserve(node);
      nearby.observe(node);
    }
  }

  /** The analysis's tables, cut to the chosen state and category. */
  select() {
    const [state, category] = [stateFilter.value, this.categoryFilter.value];
    const each = (make) => Object.fromEntries(TABLES.map((name) => [name, make(name)]));
    this.tables ??= each((name) => rowsOf(this.analysis[name]));
    const everyCategory = each((name) =>
      this.tables[name].filter((row) => !state || !row.state || row.state === state));
    const tables = each((name) =>
      everyCategory[name].filter((row) => !row.category || row.category === category));
    return {
      ...tables, everyCategory, state, category, settings: this.settings,
      withheld: tables.rows.some((row) => row.withheld),
      findings: this.analysis.findings, map: DATA.maps[this.analysis.map],
    };
  }

  draw(node) {
    stale.delete(node);
    const full = printing ? PRINT_WIDTH : this.section.clientWidth;
    const half = full > 720 ? (full - GUTTER) / 2 : full;
    const change = (settings, control) => {
      Object.assign(this.settings, settings);
      this.draw(node);
      node.querySelector(control).focus({ preventScroll: true });
    };
    const view = { ...(this.selected ??= this.select()), half, change };
    view.width = node.closest(".pair") ? half : full;
    const content = view.rows.length
      ? PANELS[node.dataset.panel](view)
      : reading("This release has no estimates for this choice.");
    node.replaceChildren(...[content].flat().filter(Boolean));
    node.dataset.drawn = "";
  }
}

const chapters = [...document.querySelectorAll("section.analysis")]
  .map((section, i) => new Chapter(section, DATA.analyses[i]));
const invalidateAll = () => chapters.forEach((chapter) => chapter.invalidate());

stateFilter.onchange = invalidateAll;
document.getElementById("contents")?.addEventListener("change", ({ target }) => {
  document.getElementById(target.value).scrollIntoView();
  target.value = "";
});
let drawnWidth = innerWidth;
addEventListener("resize", () => {
  if (innerWidth !== drawnWidth && !printing) invalidateAll();
  drawnWidth = innerWidth;
});
addEventListener("scroll", (event) => showTip(event, null), { passive: true });
addEventListener("beforeprint", () => {
  printing = true;
  invalidateAll();
  for (const draw of [...stale.values()]) draw();
});
addEventListener("afterprint", () => {
  printing = false;
  invalidateAll();
});
for (const node of document.querySelectorAll("[data-message]")) {
  node.replaceChildren(...withCode(node.textContent));
}
invalidateAll();
