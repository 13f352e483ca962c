"""What every table of the study file has in common."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

DATA_FOLDER = "{data}"


class Section(BaseModel):
    """A table of the study file. A field's docstring is its help text in editors and the docs."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False
    )


def _located(path: Path, info: ValidationInfo) -> Path:
    context = info.context or {}
    # A study written on Windows must still run on the server.
    path = Path(str(path).strip().replace("\\", "/")).expanduser()
    if path.parts[:1] == (DATA_FOLDER,):
        if context.get("data") is None:
            raise ValueError(f"{DATA_FOLDER} needs a folder: pass --data DIR or set ACREAGE_DATA")
        return Path(context["data"], *path.parts[1:])
    return Path(context.get("folder", ""), path)


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _as_texts(value: Any) -> Any:
    return [str(code) if isinstance(code, int | float) else code for code in _as_list(value)]


StudyPath = Annotated[Path, AfterValidator(_located)]
"""A path relative to the study file, or to the data folder when it starts with `{data}`."""

Names = Annotated[
    tuple[str, ...], BeforeValidator(_as_list, json_schema_input_type=str | list[str])
]
"""One column name or a list of them."""

SomeNames = Annotated[Names, Field(min_length=1)]

Codes = Annotated[
    tuple[str, ...],
    BeforeValidator(_as_texts, json_schema_input_type=str | float | list[str | float]),
]
"""One value or a list of them. Numbers and text compare alike, and `*` matches any ending."""
