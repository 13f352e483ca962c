"""Tables as Markdown, ready for the docs."""

import pandas as pd


def _cell(value: object) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        whole = abs(value) >= 1000 or (value.is_integer() and abs(value) > 1)
        return f"{value:,.0f}" if whole else f"{value:#.3g}".rstrip(".")
    return str(value).replace("|", "\\|").replace("\n", " ")


def markdown(table: pd.DataFrame) -> str:
    """Numbers go to the right, to three digits. An index is shown where it holds labels."""
    if any(table.index.names) or not pd.api.types.is_integer_dtype(table.index):
        table = table.reset_index()
    rule = ["---:" if pd.api.types.is_numeric_dtype(kind) else "---" for kind in table.dtypes]
    rows = [[_cell(value) for value in row] for row in table.itertuples(index=False)]
    header = [_cell(name) for name in table.columns]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
