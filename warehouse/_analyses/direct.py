"""Settings of `model = "direct"`."""

from typing import Literal, Self

from pydantic import model_validator

from warehouse._study.analysis import Analysis, Categories, Column, coded_column
from warehouse._study.section import Codes, SomeNames


class Direct(Analysis):
    """Weighted estimates from each area's own sample."""

    model: Literal["direct"] = "direct"
    """The model to fit."""
    variable: SomeNames
    """The sample column, or several. The total of a text column is the weight in each value."""
    statistic: Literal["total", "mean", "proportion", "ratio"] = "total"
    """What to estimate."""
    categories: Categories | None = None
    """The variable's values as a list, or a table `name = [codes]`. By default, all that occur."""
    codes: Codes = ()
    """Count rows whose `variable` has one of these values as 1, and others as 0."""
    denominator: str | None = None
    """The sample column that divides, for a ratio."""
    variance_method: Literal["replicate", "taylor"] | None = None
    """By default "replicate", or "taylor" with `calibrate`."""
    finite_correction: bool = True
    """Use the sample's `stratum_size` in Taylor variances and built replicates."""
    calibrate: dict[str, str] = {}
    """Regression weights: `sample column = "area column with its total"`, summed over the state."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.statistic == "ratio") != (self.denominator is not None):
            raise ValueError('`denominator` and `statistic = "ratio"` go together')
        if self.categories is not None and self.codes:
            raise ValueError("give `categories` or `codes`, not both")
        if self.categories is not None and self.statistic in ("mean", "ratio"):
            raise ValueError('`categories` goes with the statistic "proportion" or "total"')
        if self.categories == {}:
            raise ValueError("`categories` is empty")
        if len(set(self.variable)) < len(self.variable):
            raise ValueError("a variable is listed twice")
        if self.calibrate and self.variance_method == "replicate":
            raise ValueError('`calibrate` needs `variance_method = "taylor"`')
        as_category = self.codes or self.categories or self.statistic == "proportion"
        if as_category and set(self.variable) & {self.denominator, *self.calibrate}:
            raise ValueError("a column cannot be both a category and an amount")
        return self

    @property
    def taylor(self) -> bool:
        return self.variance_method == "taylor" or bool(self.calibrate)

    def uses_replicates(self) -> bool:
        return not self.taylor

    def _column(self, name: str) -> Column:
        if self.codes:
            return coded_column(name, self.codes)
        if self.categories or self.statistic == "proportion":
            return Column(name, "category", levels=self.categories)
        may_be_text = self.statistic == "total" and name not in self.calibrate
        return Column(name, "auto" if may_be_text else "number")

    def sample_columns(self) -> list[Column]:
        amounts = [*self.calibrate, *([self.denominator] if self.denominator else [])]
        return [*map(self._column, self.variable), *map(Column, amounts)]

    def area_columns(self) -> list[Column]:
        return [Column(name) for name in self.calibrate.values()]

    def describe(self) -> str:
        subject = ", ".join(self.variable)
        subject += f" (values {', '.join(self.codes)})" if self.codes else ""
        subject += f" to {self.denominator}" if self.denominator else ""
        text = f"Each area's {self.statistic} of {subject} was estimated from its own sample rows"
        if self.calibrate:
            text += f", with weights calibrated to the state's {', '.join(self.calibrate)}"
        source = "Taylor linearisation" if self.taylor else "replicate weights"
        omitted = "" if self.finite_correction else ", without a finite population correction"
        return (
            f"{text}. Variances come from {source}{omitted}. Limits use Student's t, in a score "
            "interval for shares and category totals. No model was used, so an area without "
            "sample has no estimate."
        )


SETTINGS = Direct
