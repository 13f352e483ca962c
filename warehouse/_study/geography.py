"""The `[areas.NAME]` tables of the study file."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, PositiveFloat

from warehouse._reading.source import TableSource
from warehouse._study.section import Codes, Names, Section, SomeNames, StudyPath


def _path_alone(value: Any) -> Any:
    return {"path": value} if isinstance(value, str) else value


class Crosswalk(TableSource):
    """Which area each smaller unit belongs to, such as the district of a county."""

    id: SomeNames
    """The columns with the smaller unit's id."""
    area: SomeNames
    """The columns with the area's id."""


class AreaTable(TableSource):
    """A table with an area id."""

    id: SomeNames
    """The id column, or several such as state and county codes."""
    columns: dict[str, str] = {}
    """New names for columns: `new = "name in the file"`."""
    sum: bool = False
    """Add up rows that share an id."""
    repeated: Names = ()
    """With `sum`: number columns that repeat one value for the area and are not added up."""
    fill: float | None = None
    """The number that stands in for blank or withheld cells, and for areas the table lacks."""


class AreaJoin(AreaTable):
    """More columns for the areas."""

    through: Crosswalk | None = None
    """Sum this table's smaller units into areas."""
    on: Names = ()
    """Match on these columns of the areas table and not on its id, as for parts of a county."""


class CdlSource(AreaJoin):
    """A Cropland Data Layer county file of acres or 30 m pixels, as NASS publishes it."""

    id: SomeNames = ("Fips",)
    """The id column."""
    unit: Literal["acres", "10m", "30m", "56m"] | None = None
    """What the file counts, acres or pixels of this width, where its name does not say."""
    classes: dict[str, tuple[int, ...]] = {}
    """CDL classes for a broad use, in place of the default map or beside it."""


class NeighbourSource(TableSource):
    """Two id columns and an optional weight, or a Census adjacency file."""


class ShapeSource(Section):
    """Boundaries as GeoJSON, TopoJSON, a shapefile or a GeoPackage."""

    path: StudyPath
    """The file, relative to the study file."""
    id: Names = ()
    """The properties with the area id. By default, whichever matches the areas."""
    layer: str | None = None
    """The layer or TopoJSON object, where the file has several."""


class Derived(Section):
    """A covariate built from area columns: `scale * sum / per`, kept within `floor` and `cap`."""

    sum: SomeNames
    """The columns to add up."""
    per: Names = ()
    """The columns whose sum divides it."""
    scale: float = 1.0
    """A multiplier."""
    floor: float | None = None
    """The least value."""
    cap: float | None = None
    """The greatest value."""
    log: bool = False
    """Take the natural logarithm last."""


class Geography(AreaTable):
    """One row for each area, sampled or not."""

    state: str | None = None
    """The unit of fan-out, fitting and benchmarking. Without it, all areas are one unit."""
    size: str | None = None
    """The area's size: its acres, or its number of population units."""
    size_scale: PositiveFloat = 1.0
    """Multiplies `size`: 640 turns square miles into acres."""
    label: str | None = None
    """The column with the area's name."""
    sample_id: Names = ()
    """The sample's area id columns, where their names differ from `id`."""
    recode: dict[str, Codes] = {}
    """Old or merged ids, in every table of this geography: `"new" = ["old", ...]`."""
    neighbours: Annotated[
        NeighbourSource | None,
        BeforeValidator(_path_alone, json_schema_input_type=str | NeighbourSource),
    ] = None
    """The neighbours file. Without it, neighbours come from the shapes."""
    shapes: Annotated[
        ShapeSource | None, BeforeValidator(_path_alone, json_schema_input_type=str | ShapeSource)
    ] = None
    """The boundaries. US counties with FIPS ids need no file."""
    join: tuple[AreaJoin, ...] = ()
    """Tables that add columns."""
    cdl: CdlSource | None = None
    """Adds `cdl_cropland`, `cdl_forest` and so on in acres, and each as `..._share`."""
    derived: dict[str, Derived] = {}
    """Covariates to build from other columns."""
