"""Writes keys.md from the settings classes: `python docs/write_keys.py`."""

import json
from pathlib import Path
from typing import Any

from warehouse._analyses import model_names, settings_class
from warehouse._reading.source import TableSource
from warehouse._study.analysis import Analysis
from warehouse._study.section import Section
from warehouse._study.study import study_schema

PAGE = Path(__file__).with_name("keys.md")
_HEADINGS = {
    "TableSource": "Any table with a `path`",
    "SampleSource": "`[sample]`",
    "SampleJoin": "`join` of the sample",
    "ControlTotals": "`controls` of the sample",
    "Geography": "`[areas.NAME]`",
    "AreaJoin": "`join` of a geography",
    "Crosswalk": "`through` of a join",
    "CdlSource": "`cdl`",
    "ShapeSource": "`shapes`",
    "Derived": "`derived.NAME`",
    "ReleaseSettings": "`[release]`",
    "RunSettings": "`[run]`",
    "Analysis": "Any `[[analysis]]`",
    "StateTotals": "`benchmark_totals`",
    "OfficialTotals": "`official_totals`",
    "CellSizes": "`cells`",
}


def _section(heading: str, schema: dict[str, Any], shared: type[Section] | None) -> str:
    rows = ["| Key | Default | Meaning |", "|---|---|---|"]
    for key, field in schema["properties"].items():
        if shared and key in shared.model_fields:
            continue
        default = field.get("default")
        shown = "" if default in (None, [], {}) else f"`{json.dumps(default)}`"
        if key in schema.get("required", ()):
            shown = "required"
        elif "$ref" in field:
            shown = ""
        options = [field, *field.get("anyOf", ())]
        choices = [c for o in options for c in o.get("enum") or o.get("items", {}).get("enum", ())]
        meaning = " ".join(field["description"].split()).replace("|", "\\|")
        meaning += f" One of {', '.join(f'`{choice}`' for choice in choices)}." if choices else ""
        rows.append(f"| `{key}` | {shown} | {meaning} |")
    return "\n\n".join([f"## {heading}", schema["description"].partition("\n")[0], "\n".join(rows)])


def page() -> str:
    study = study_schema()
    bases = {"TableSource": TableSource, "Analysis": Analysis}
    schemas = study["$defs"] | {name: base.model_json_schema() for name, base in bases.items()}
    sections = [
        "# Study keys",
        "Every key of a study file. [The study file](study.md) shows how they fit together. "
        "`python docs/write_keys.py` writes this page from the code.",
        _section("Top level", {**study, "required": ["name", "areas", "analysis"]}, None),
    ]
    for name, heading in _HEADINGS.items():
        is_table = "sheet" in schemas[name]["properties"] and name not in bases
        sections.append(_section(heading, schemas[name], TableSource if is_table else None))
    for model in model_names():
        schema = schemas[settings_class(model).__name__]
        sections.append(_section(f'`model = "{model}"`', schema, Analysis))
    return "\n\n".join(sections) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
