"""Settings of `model = "farm_survey"`."""

from typing import Literal, Self, get_args

from pydantic import model_validator

from warehouse._analyses._variables import ManyTotals
from warehouse._reading.source import TableSource
from warehouse._study.analysis import Column, SideTable
from warehouse._study.section import Names, SomeNames

Estimator = Literal["d1", "d2", "regression", "modified", "quotient", "eblup", "seblup"]

_TITLES = {
    "d1": "the Horvitz-Thompson estimator (D1)",
    "d2": "the estimator post-stratified by area within strata (D2)",
    "regression": "the regression estimator with each area's own slopes",
    "modified": "the modified direct estimator with pooled slopes",
    "quotient": "the quotient (ratio) estimator",
    "eblup": "the Fay-Herriot EBLUP",
    "seblup": "the spatial Fay-Herriot EBLUP",
}


class CellSizes(TableSource):
    """The population's number of units, one row for each area and stratum."""

    id: SomeNames
    """The area id columns."""
    stratum: SomeNames
    """The stratum id columns, in the order of the sample's."""
    count: str
    """The column with the number of units."""


class FarmSurvey(ManyTotals):
    """Totals for areas that cut across strata, by several estimators side by side."""

    model: Literal["farm_survey"] = "farm_survey"
    """The model to fit."""
    estimator: Estimator | None = None
    """The one to publish. By default "regression" with `auxiliary`, "d2" with `cells`, or "d1"."""
    compare: tuple[Estimator, ...] | None = None
    """The ones to compare. By default, all that the inputs allow."""
    cells: CellSizes | None = None
    """Unit counts by area and stratum, for D2. Without strata the areas' `size` serves."""
    auxiliary: dict[str, str] = {}
    """`sample column = "area column with its total"`. The quotient estimator uses the first."""
    intercept: bool = True
    """Fit intercepts. The regression estimators then need unit counts, from `cells` or `size`."""
    slope_by: str | None = None
    """An area column of regions, within which the modified estimator pools its slopes."""
    covariates: Names = ()
    """Area columns for the EBLUP and SEBLUP. By default, the totals of `auxiliary`."""
    leverage: bool = True
    """Enlarge the residuals of an area's or region's own fit, which understate its variance."""
    d2_variance: Literal["conditional", "printed"] = "conditional"
    """Given the cells' sample sizes, or the paper's formula, which is too small in small cells."""

    @model_validator(mode="after")
    def _inputs_are_given(self) -> Self:
        for name in self.requested:
            if name in ("regression", "modified", "quotient") and not self.auxiliary:
                raise ValueError(f"the estimator {name!r} needs `auxiliary`")
            if name in ("eblup", "seblup") and not self.area_covariates:
                raise ValueError(f"the estimator {name!r} needs `covariates` or `auxiliary`")
        if self.slope_by and not self.auxiliary:
            raise ValueError("`slope_by` needs `auxiliary`")
        return self

    @property
    def published(self) -> Estimator:
        return self.estimator or ("regression" if self.auxiliary else "d2" if self.cells else "d1")

    @property
    def requested(self) -> set[Estimator]:
        """The estimators that the study asks for, whose inputs must therefore be there."""
        return {"d1", self.published, *(self.compare or ())}

    @property
    def candidates(self) -> list[Estimator]:
        """The estimators to try, in the paper's order."""
        wanted: set[str] = set(self.requested)
        if self.compare is None:
            wanted |= {"d2"}
            wanted |= {"regression", "modified", "quotient"} if self.auxiliary else set()
            wanted |= {"eblup", "seblup"} if self.area_covariates else set()
        return [name for name in get_args(Estimator) if name in wanted]

    @property
    def area_covariates(self) -> tuple[str, ...]:
        return self.covariates or tuple(self.auxiliary.values())

    def sample_columns(self) -> list[Column]:
        return super().sample_columns() + [Column(c) for c in self.columns_for(*self.auxiliary)]

    def area_columns(self) -> list[Column]:
        totals = self.columns_for(*self.auxiliary.values())
        others = [name for name in self.columns_for(*self.covariates) if name not in totals]
        regions = [Column(self.slope_by, "text")] if self.slope_by else []
        return [*map(Column, totals), *(Column(name, "auto") for name in others), *regions]

    def side_tables(self) -> dict[str, SideTable]:
        if self.cells is None:
            return {}
        strata = (Column(name, "text") for name in self.cells.stratum)
        columns = (*strata, Column(self.cells.count, minimum=0))
        return {"cells": SideTable(self.cells, "area", self.cells.id, columns)}

    def uses_neighbours(self) -> bool:
        return "seblup" in self.candidates

    def needs_size(self) -> bool:
        fitted = self.intercept and bool(self.requested & {"regression", "modified"})
        return self.cells is None and (fitted or "d2" in self.requested)

    def uses_replicates(self) -> bool:
        return False

    def describe(self) -> str:
        text = (
            f"Area totals of {', '.join(self.variables)} were estimated by "
            f"{_TITLES[self.published]}, following Campos, Pina and Goncalves"
        )
        if self.published in ("regression", "modified", "quotient"):
            used = list(self.auxiliary)[: 1 if self.published == "quotient" else None]
            text += f", with the known totals of {', '.join(used)}"
        if self.published in ("eblup", "seblup"):
            return (
                f"{text}, fitted to the D1 estimates by REML with the covariates "
                f"{', '.join(self.area_covariates)}. Errors are second-order mean squared errors."
            )
        return (
            f"{text}. Variances follow the stratified design, with a finite population correction "
            "where the strata's sizes are given. The direct estimate is D1."
        )


SETTINGS = FarmSurvey
