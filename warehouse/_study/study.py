"""The study file as a whole."""

import codecs
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Self, Union, get_args

from pydantic import (
    Field,
    PositiveFloat,
    SerializeAsAny,
    ValidationError,
    create_model,
    model_validator,
)
from pydantic_core import ErrorDetails

from warehouse._analyses import model_names, settings_class
from warehouse._problems import InputError, Problem, suggestion
from warehouse._study.analysis import Analysis
from warehouse._study.geography import Geography
from warehouse._study.sample import SampleSource
from warehouse._study.section import Section, StudyPath

_SEE_REFERENCE = "Correct the study file; docs/study.md lists its keys."


class ReleaseSettings(Section):
    """How estimates are flagged and published."""

    caution_cv: float = Field(0.165, gt=0, le=2)
    """A CV over this fraction is flagged "caution"."""
    unreliable_cv: float = Field(0.333, gt=0, le=2)
    """A CV over this fraction is flagged "unreliable"."""
    withhold_unreliable: bool = False
    """Blank the figures of unreliable rows in the release files. The warehouse keeps them."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.caution_cv > self.unreliable_cv:
            raise ValueError("`caution_cv` must not exceed `unreliable_cv`")
        return self


class RunSettings(Section):
    """Where and within what limits the work is done. They never change a number."""

    out: StudyPath | None = None
    """The output folder when `--out` is not given. By default, `NAME-output` for `NAME.toml`."""
    time_limit: PositiveFloat = 1800
    """Seconds that one stage of one state may take."""
    retries: int = Field(2, ge=0, le=10)
    """Further attempts after a transient fault, such as a killed worker."""


class Study(Section):
    """A survey, its areas, and the analyses to publish."""

    name: str = Field(min_length=1)
    """Names the release and the deployments."""
    seed: int = 1
    """Fixes every random draw."""
    sample: SampleSource | None = None
    """Leave it out where the input is direct estimates by area."""
    areas: dict[str, Geography] = Field(min_length=1)
    """One table for each geography."""
    analysis: tuple[SerializeAsAny[Analysis], ...] = ()
    """The models to fit."""
    release: ReleaseSettings = ReleaseSettings()
    """Flags and withholding."""
    run: RunSettings = RunSettings()
    """Time limit and retries."""

    def geography_of(self, analysis: Analysis) -> str:
        return analysis.areas or next(iter(self.areas))


def load_study(path: Path, data: Path | None = None) -> Study:
    """Read and validate a study file, reporting all its faults at once."""
    raw = _parse(path)
    context = {"folder": path.resolve().parent, "data": data.resolve() if data else None}
    problems: list[Problem] = []

    def validated(cls: type[Section], table: dict[str, Any], place: str) -> Any:
        try:
            return cls.model_validate(table, context=context)
        except ValidationError as error:
            problems.extend(_explained(cls, e, place, path.name) for e in error.errors())

    tables = raw.pop("analysis", None)
    study = validated(Study, raw, "")
    if not (isinstance(tables, list) and tables and all(isinstance(t, dict) for t in tables)):
        remedy = "Start each with [[analysis]], in double brackets."
        raise InputError(*problems, Problem("the study has no analysis", remedy, path.name))
    analyses = []
    for number, table in enumerate(tables, 1):
        place = f"analysis {table.get('name', number)!r}"
        if (model := table.get("model")) in model_names():
            analyses.append(validated(settings_class(model), table, place))
        else:
            fault = f"has the unknown model {model!r}" if model else "needs the key `model`"
            hint = suggestion(str(model), model_names())
            problems.append(Problem(f"{place} {fault}", hint, path.name))
    if not problems:
        study = study.model_copy(update={"analysis": tuple(analyses)})
        problems.extend(Problem(*fault, path.name) for fault in _inconsistencies(study))
    if problems:
        raise InputError(*problems)
    return study


def default_output(path: Path, data: Path | None) -> Path:
    """The output folder of a study for which none is given."""
    return load_study(path, data).run.out or path.with_name(f"{path.stem}-output")


def study_schema() -> dict[str, Any]:
    """The JSON Schema of a study file, for editors."""
    models = Union[tuple(settings_class(name) for name in model_names())]  # type: ignore[valid-type]  # noqa: UP007
    analyses = list[Annotated[models, Field(discriminator="model")]]  # type: ignore[valid-type]
    field = Field(description=Study.model_fields["analysis"].description)
    study: type[Study] = create_model(
        "Study", __base__=Study, __doc__=Study.__doc__, analysis=(analyses, field)
    )
    schema = study.model_json_schema()
    for name in model_names():
        schema["$defs"][settings_class(name).__name__]["required"].append("model")
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def _parse(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if wide else "utf-8-sig")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        fault = f"the study file cannot be read ({error.strerror})"
        remedy = "Give the path of a study file; `acreage init` drafts one."
        raise InputError(Problem(fault, remedy, str(path))) from None
    except UnicodeDecodeError as error:
        row = content[: error.start].count(b"\n") + 1
        problem = Problem("the text is not UTF-8", "Save the file as UTF-8.", path.name, (row,))
        raise InputError(problem) from None
    except tomllib.TOMLDecodeError as error:
        remedy = 'Text goes in straight quotes ("), paths use /, and true is in lower case.'
        raise InputError(Problem(f"this is not valid TOML: {error}", remedy, path.name)) from None


def _sections_in(annotation: Any) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections_in(argument)


def _explained(cls: type[Section], error: ErrorDetails, place: str, file: str) -> Problem:
    *parents, last = error["loc"] or ("",)
    dotted = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in error["loc"])[1:]
    within = f" in {place}" if place else ""
    if error["type"] == "extra_forbidden":
        for part in parents:
            if part in cls.model_fields:
                cls = next(_sections_in(cls.model_fields[str(part)].annotation), cls)
        hint = suggestion(str(last), cls.model_fields)
        return Problem(f"unknown key `{dotted}`{within}", hint, file)
    if error["type"] == "missing":
        return Problem(f"the key `{dotted}` is missing{within}", _SEE_REFERENCE, file)
    if parents == ["areas"] and error["type"] == "model_type":
        return Problem(f"`{dotted}` is in no geography", "Head the table [areas.NAME].", file)
    reason = error["msg"].removeprefix("Value error, ").replace("a valid tuple", "a list")
    given = "" if error["type"] == "value_error" else f", not {error['input']!r}"
    subject = f"`{dotted}`{within}" if dotted else place
    return Problem(f"{subject}: {reason[0].lower()}{reason[1:]}{given}", _SEE_REFERENCE, file)


def _inconsistencies(study: Study) -> Iterator[tuple[str, str]]:
    names = [analysis.name.casefold() for analysis in study.analysis]
    for position, analysis in enumerate(study.analysis):
        place = f"analysis {analysis.name!r}"
        if analysis.name.casefold() in names[:position]:
            yield f"{place} has the name of an earlier one", "Give each its own name."
        if analysis.sample_columns() and study.sample is None:
            yield f"{place} names sample columns, and there is no sample", "Add a [sample] table."
        if analysis.areas is None and len(study.areas) > 1:
            yield f"{place} needs the key `areas`", suggestion("", study.areas)
        elif (name := study.geography_of(analysis)) not in study.areas:
            yield f"{place} names the unknown geography {name!r}", suggestion(name, study.areas)
        elif analysis.needs_size() and study.areas[name].size is None:
            yield f"{place} needs the size of each area", f"Add `size` to [areas.{name}]."
    for name, geography in study.areas.items():
        for column, rule in geography.derived.items():
            if set(rule.sum + rule.per) & set(geography.derived):
                fault = f"`areas.{name}.derived.{column}` is built from a derived column"
                yield fault, "Build it from columns of the files, and give it a new name."
