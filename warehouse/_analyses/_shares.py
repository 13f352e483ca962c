"""The inputs of a model of shares."""

from typing import Literal, Self

from pydantic import Field, model_validator

from warehouse._study.analysis import Benchmarked, Categories, Column
from warehouse._study.section import Names


class ShareInput(Benchmarked):
    """Settings of a model for each area's direct shares, given or computed from the sample."""

    categories: Categories = Field(min_length=2)
    """The categories: a list of the values of `variable`, or a table `name = [codes]`."""
    variable: str | None = None
    """The sample column that holds each row's category."""
    direct: Names = ()
    """Or area columns of direct shares, one for each category. Blanks mark an unsampled area."""
    variance: Names = ()
    """The area columns of their sampling variances."""
    se: Names = ()
    """Or of their standard errors."""
    psus: str | None = None
    """With `direct`: the area column of numbers of PSUs."""
    n: str | None = None
    """With `direct`: the area column of sample sizes."""
    covariates: Names = ()
    """Area columns with another source's amount of each category, in order and in one unit."""
    extra_covariates: Names = ()
    """Further number columns, which predict every category."""
    benchmark_over: Literal["auto", "sampled", "all"] = "auto"
    """The areas that the state's direct shares stand for. "auto" reads it from the design."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if bool(self.direct) == (self.variable is not None):
            raise ValueError("give either `variable` (a sample column) or `direct` (area columns)")
        if self.direct and bool(self.variance) == bool(self.se):
            raise ValueError("`direct` needs exactly one of `variance` and `se`")
        if self.variable and (self.variance or self.se or self.psus or self.n):
            raise ValueError("`variance`, `se`, `psus` and `n` go with `direct`, not `variable`")
        return self

    @model_validator(mode="after")
    def _one_column_a_category(self) -> Self:
        for key in ("direct", "variance", "se", "covariates"):
            if len(getattr(self, key)) not in (0, len(self.categories)):
                raise ValueError(
                    f"`{key}` needs {len(self.categories)} columns, one for each category in "
                    f"order, and has {len(getattr(self, key))}"
                )
        return self

    @model_validator(mode="after")
    def _totals_by_category(self) -> Self:
        if self.benchmark_totals and not self.benchmark_totals.category:
            raise ValueError("`benchmark_totals` needs `category`, the column that names each one")
        if self.benchmark_totals and self.benchmark_over != "auto":
            raise ValueError("`benchmark_totals` stand for all areas: remove `benchmark_over`")
        return self

    def sample_columns(self) -> list[Column]:
        return [Column(self.variable, "category", levels=self.categories)] if self.variable else []

    def area_columns(self) -> list[Column]:
        columns = [Column(name, minimum=0) for name in self.covariates]
        columns += [Column(name) for name in self.extra_covariates]
        columns += [Column(name, blank=True, minimum=0, maximum=1) for name in self.direct]
        columns += [Column(name, blank=True, minimum=0) for name in self.variance or self.se]
        for name in filter(None, (self.psus, self.n)):
            columns.append(Column(name, blank=True, minimum=0, required_with=self.direct[0]))
        return list({(column.name, column.blank): column for column in columns}.values())
