"""The `[sample]` table of the study file."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from warehouse._reading.source import TableSource
from warehouse._study.section import Names, Section, SomeNames


class Replication(Section):
    """How replicate estimates become a variance."""

    replicate_method: Literal["jk1", "paired", "brr", "fay", "sdr"] = "jk1"
    """The kind of the supplied replicates; "sdr" is successive-difference replication."""
    replicate_scale: PositiveFloat | None = None
    """The multiplier of the sum of squares, in place of the method's own."""
    fay_rho: float = Field(0.5, ge=0, lt=1)
    """Fay's coefficient."""
    centre: Literal["replicate_mean", "full_estimate"] = "replicate_mean"
    """What replicate estimates are compared with."""
    groups: int = Field(29, ge=2, le=1000)
    """The number of delete-a-group replicates to build when none are supplied."""


class MatchedTable(TableSource):
    """A table with one row for each id, to which the sample's rows are matched."""

    id: SomeNames
    """The key columns of this table."""
    on: Names = ()
    """The sample's key columns, where their names differ."""


class SampleJoin(MatchedTable):
    """More columns for the sample, from a table with one row for each id."""

    drop_unmatched: bool = False
    """Leave out the sample rows whose id is not in this table. The release records their number."""


class ControlTotals(MatchedTable):
    """Known totals of the weights, one row for each cell."""

    total: str
    """The column that holds the total, in the unit of the scaled weights."""


class SampleSource(TableSource, Replication):
    """The sample: one row for each point, segment, plot or farm."""

    weight: str | None = None
    """The column of sampling weights."""
    weight_scale: PositiveFloat = 1.0
    """Multiplies weights and replicate weights: 100 where they count hundreds of acres."""
    equal_weights: bool = False
    """Assume that all rows weigh the same. The release records the assumption."""
    psu: Names = ()
    """The primary sampling unit within its stratum. Without it, each row is one."""
    psu_rows: Literal["add", "average"] | None = None
    """Whether a PSU's rows each carry their whole weight, as by default, or are a subsample whose
    weights and replicate weights are divided by their number."""
    stratum: Names = ()
    """The stratum within its state."""
    stratum_size: str | None = None
    """The column that gives the number of PSUs in the stratum's population."""
    expand: bool = False
    """Multiply weights by `stratum_size` over the number of PSUs sampled in the stratum."""
    replicates: Names = ()
    """The replicate weight columns: names, or a pattern such as "rep*"."""
    order: Names = ()
    """Columns that sort PSUs within strata before they are dealt into replicate groups."""
    join: tuple[SampleJoin, ...] = ()
    """Tables that add columns, in order."""
    controls: tuple[ControlTotals, ...] = ()
    """Totals to which the weights and every replicate are ratio-adjusted; several are raked."""

    @model_validator(mode="after")
    def _weights_are_defined(self) -> Self:
        if self.expand and not self.stratum_size:
            raise ValueError("`expand` needs `stratum_size`")
        if self.psu_rows == "average" and not self.psu:
            raise ValueError('`psu_rows = "average"` needs `psu`')
        if self.weight and self.equal_weights:
            raise ValueError("give `weight` or `equal_weights`, not both")
        if not (self.weight or self.expand or self.equal_weights):
            raise ValueError("give `weight`, or `expand = true`, or `equal_weights = true`")
        return self
