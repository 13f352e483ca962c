"""`estimates.xlsx`: the release for people who work in spreadsheets."""

import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
from xlsxwriter import Workbook
from xlsxwriter.format import Format
from xlsxwriter.worksheet import Worksheet

from warehouse._release.contents import Release
from warehouse._release.glossary import COLUMN_MEANINGS, edition, flag_meanings, withheld
from warehouse._release.unique_names import UniqueNames
from warehouse._report.methods import methods_of

_ROWS_A_SHEET = 1_048_575
_NAME_LENGTH = 31
_ABOUT = "About"
_OTHER_TABLES = {
    "States": ("states", "Each state's direct and published figure."),
    "Parameters": ("parameters", "The fitted parameters of each model."),
    "Diagnostics": ("diagnostics", "Notes on the input, model checks and warnings."),
}
_FLAG_COLOURS = {"caution": "#FCE8B8", "unreliable": "#F4C7B0"}
_IN_UNITS = {"estimate", "se", "lower", "upper", "direct", "direct_se", "model", "model_se"}
_PROSE_WIDTH = 110


def write_workbook(release: Release, path: Path) -> None:
    """Write an opening sheet, one sheet for each analysis, states, parameters and diagnostics."""
    estimates = release.estimates.assign(withheld=withheld(release))
    tables = [
        (analysis.name, _analysis_table(rows), f"The estimates of the analysis {analysis.name}.")
        for analysis in release.study.analysis
        if len(rows := estimates[estimates["analysis"] == analysis.name])
    ]
    # Excel keeps the name History for itself.
    names = UniqueNames([_ABOUT, "History", *_OTHER_TABLES], _NAME_LENGTH)
    contents = {}
    # An open file, because xlsxwriter would wrap a failure to create one in an error of its own.
    with path.open("wb") as file, Workbook(file, {"constant_memory": True}) as book:
        book.set_properties({"title": release.study.name})
        about = book.add_worksheet(_ABOUT)
        tables += [(n, getattr(release, table), text) for n, (table, text) in _OTHER_TABLES.items()]
        for position, (title, table, text) in enumerate(tables):
            is_analysis = position < len(tables) - len(_OTHER_TABLES)
            for start in range(0, max(len(table), 1), _ROWS_A_SHEET):
                name = names.claim(_sheet_name(title)) if is_analysis or start else title
                contents[name] = f"{text} Continued." if start else text
                rows = table.iloc[start : start + _ROWS_A_SHEET]
                _write_table(book, book.add_worksheet(name), rows, one_unit=is_analysis)
        _write_about(book, about, release, contents)


def _sheet_name(title: str) -> str:
    name = re.sub(r"[\[\]:*?/\\\x00-\x1f]", "_", title)
    if len(name.encode("utf-16-le")) > 2 * _NAME_LENGTH:
        # Cutting it short could leave an apostrophe last, which Excel forbids.
        name = name.replace("'", "_")
    return name.strip("' ") or "Analysis"


def _analysis_table(rows: pd.DataFrame) -> pd.DataFrame:
    table = rows[list(COLUMN_MEANINGS)]
    unused = [column for column in ("label", "category") if (table[column] == "").all()]
    unused += [column for column in ("n", "acres") if table[column].isna().all()]
    if rows["withheld"].any():
        table = table.assign(
            estimate=table["estimate"].astype(object).mask(rows["withheld"], "withheld")
        )
    return table.drop(columns=unused)


def _write_text(sheet: Worksheet, row: int, column: int, text: str, style: Format | None) -> None:
    if text.startswith("<r>") and text.endswith("</r>"):
        # xlsxwriter takes such a string for its own markup and would not escape it.
        fragments = [text[:1], text[1:2], text[2:]]
        sheet.write_rich_string(row, column, *fragments, *([style] if style else []))
    else:
        sheet.write_string(row, column, text, style)


def _number_format(table: pd.DataFrame, column: str, one_unit: bool) -> str:
    fixed = {"cv": "0.0%", "n": "#,##0", "acres": "#,##0", "p_value": "0.000"}
    if column in fixed or not (one_unit and column in _IN_UNITS):
        return fixed.get(column, "General")
    sizes = pd.to_numeric(table["estimate"], errors="coerce").abs()
    typical = sizes[sizes > 0].median()
    decimals = int(np.clip(2 - np.floor(np.log10(typical)), 0, 10)) if np.isfinite(typical) else 2
    return "#,##0" + ("." + "0" * decimals if decimals else "")


def _write_table(book: Workbook, sheet: Worksheet, table: pd.DataFrame, one_unit: bool) -> None:
    heading = {"bold": True, "font_color": "#FFFFFF", "bg_color": "#1B3A4B"}
    styles = []
    for position, column in enumerate(table):
        if pd.api.types.is_string_dtype(table[column].dtype) and column != "estimate":
            longest = max([len(column) + 3, *map(len, table[column].unique())])
            style, width = {"num_format": "@"}, min(longest + 2, _PROSE_WIDTH)
        else:
            style = {"num_format": _number_format(table, column, one_unit), "align": "right"}
            width = 8 if column in ("n", "cv") else 14
        styles.append(book.add_format(style))
        sheet.set_column(position, position, width)
        # Centred, the heading stays clear of its filter button.
        sheet.write_string(0, position, column, book.add_format(heading | {"align": "center"}))
    columns = [table[column].to_numpy(object, na_value="").tolist() for column in table]
    for row, cells in enumerate(zip(*columns, strict=True), 1):
        for position, cell in enumerate(cells):
            if not isinstance(cell, str) and math.isfinite(cell):
                sheet.write_number(row, position, cell, styles[position])
            elif cell != "":
                _write_text(sheet, row, position, str(cell), styles[position])
    if "flag" in table:
        at = list(table).index("flag")
        for flag, colour in _FLAG_COLOURS.items():
            rule = {"type": "cell", "criteria": "==", "value": f'"{flag}"'}
            shade = book.add_format({"bg_color": colour})
            sheet.conditional_format(1, at, len(table), at, rule | {"format": shade})
    last = len(table.columns) - 1
    sheet.autofilter(0, 0, len(table), last)
    # Ids with leading zeros are text on purpose.
    sheet.ignore_errors({"number_stored_as_text": "A1:Z1048576"})
    sheet.freeze_panes(1, sum(c in table for c in ("area", "label")) + 1 if one_unit else 0)
    sheet.repeat_rows(0)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)


def _write_about(
    book: Workbook, sheet: Worksheet, release: Release, contents: dict[str, str]
) -> None:
    sections = {
        "Sheets": list(contents.items()),
        "Flags": list(flag_meanings(release.study.release).items()),
        "Columns": list(COLUMN_MEANINGS.items()),
        "Methods": [
            ("" if position else analysis.name, paragraph)
            for analysis in release.study.analysis
            for position, paragraph in enumerate(methods_of(release, analysis))
        ],
    }
    left_out = release.diagnostics.query("code == 'state_left_out'")
    if len(left_out):
        missing = list(zip(left_out["state"], left_out["message"], strict=True))
        sections = {"States left out": missing} | sections
    heading = book.add_format({"bold": True, "font_size": 12, "bottom": 1})
    term = book.add_format({"bold": True, "valign": "top", "text_wrap": True})
    prose = book.add_format({"valign": "top", "text_wrap": True})
    sheet.hide_gridlines(2)
    sheet.set_column(0, 0, _NAME_LENGTH)
    sheet.set_column(1, 1, _PROSE_WIDTH)
    sheet.fit_to_pages(1, 0)
    _write_text(sheet, 0, 0, release.study.name, book.add_format({"bold": True, "font_size": 16}))
    sheet.write_string(1, 0, edition(release))
    row = 2
    for title, entries in sections.items():
        sheet.write_row(row + 1, 0, [title, ""], heading)
        row += 2
        for name, text in entries:
            _write_text(sheet, row, 0, name, term)
            _write_text(sheet, row, 1, text, prose)
            row += 1
