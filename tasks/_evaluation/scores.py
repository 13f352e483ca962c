"""Measures of accuracy over repeated samples, with jackknife Monte Carlo errors."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from estimators._arrays import Bools, Floats
from tasks._evaluation.trials import FIGURES
from tasks._simulation import error_terms, measures

_BLOCKS = 25
_SIZE_CLASSES = 4
_AREAS_A_CLASS = 4


def blocks_of(repetitions: int) -> list[np.ndarray]:
    return np.array_split(np.arange(repetitions), min(_BLOCKS, repetitions))


def leaving_out(by_block: Floats) -> Floats:
    """The sum over the first axis, followed by that sum without each block in turn."""
    whole = by_block.sum(axis=0, keepdims=True)
    return np.concatenate([whole, whole - by_block])


def monte_carlo_error(values: Floats) -> float:
    """Of a figure computed from `leaving_out` sums."""
    return float(np.sqrt((len(values) - 2) * values[1:].var()))


def _terms(figures: Floats, direct: Floats, truth: Floats, noise: Floats) -> dict[str, Floats]:
    draws = dict(zip(FIGURES, figures.swapaxes(0, 1), strict=True))
    terms = error_terms(draws | {"direct": direct, "truth": truth})
    error, shift = terms["error"], direct - truth
    estimated = np.where(np.isnan(error), np.nan, 1.0)
    missed = np.maximum(draws["lower"] - truth, truth - draws["upper"]).clip(0)
    return terms | {
        "truth": terms["truth"] * estimated,
        "covered": terms["covered"] * estimated,
        "interior": np.where((truth == 0) | (truth == 1), np.nan, terms["covered"] * estimated),
        "width": draws["upper"] - draws["lower"],
        "interval_score": draws["upper"] - draws["lower"] + missed * 2 / 0.05,
        # The squared errors about the real areas, of which the truth is only an estimate.
        "real": error**2 + noise * shift * (2 * error - shift),
        "real_direct": (1 + noise) * terms["direct"],
    }


class Tally:
    """One method's sums for each cell: over all samples, and leaving out each block of them."""

    def __init__(self, figures: Floats, direct: Floats, truth: Floats, noise: Floats) -> None:
        """`figures` is (repetitions, FIGURES, cells), and `direct` (repetitions, cells)."""
        sums, counts = defaultdict(list), defaultdict(list)
        for block in blocks_of(len(figures)):
            for name, values in _terms(figures[block], direct[block], truth, noise).items():
                sums[name].append(np.nansum(values, axis=0))
                counts[name].append(np.sum(~np.isnan(values), axis=0, dtype=np.int32))
        self._sums = {name: leaving_out(np.array(rows)) for name, rows in sums.items()}
        self._counts = {name: leaving_out(np.array(rows)) for name, rows in counts.items()}
        self._truth, self._repetitions = truth, len(figures)
        with np.errstate(divide="ignore", invalid="ignore"):
            mean, count = self._means(), self._counts["error"]
            self._bias, self._rmse = mean["error"], np.sqrt(mean["squared"])
            spread = (mean["squared"] - self._bias**2).clip(0) * count / (count - 1)
            self._variance = np.where(count > 1, spread, np.nan)
            self._claimed = np.where(count > 1, mean["claimed"], np.nan)

    def _means(self) -> dict[str, Floats]:
        return {name: values / self._counts[name] for name, values in self._sums.items()}

    def by_cell(self) -> pd.DataFrame:
        with np.errstate(divide="ignore", invalid="ignore"):
            found = measures({name: values[0] for name, values in self._means().items()})
            found["variance_bias"] = self._claimed[0] / self._variance[0] - 1
        table = pd.DataFrame({"estimates": self._counts["error"][0], **found})
        return table.replace([np.inf, -np.inf], np.nan)

    def _pooled(self, cells: Bools) -> dict[str, Floats]:
        def average(values: Floats) -> Floats:
            return np.nansum(values[:, cells], axis=1) / np.sum(~np.isnan(values[:, cells]), axis=1)

        mean = {
            name: values[:, cells].sum(axis=1) / self._counts[name][:, cells].sum(axis=1)
            for name, values in self._sums.items()
        }
        variance = np.where(np.isnan(self._claimed), np.nan, self._variance)
        squared_bias = average(self._bias**2 - self._variance / self._counts["error"])
        return measures(mean) | {
            "interior_coverage": mean["interior"],
            "variance_bias": average(self._claimed) / average(variance) - 1,
            "area_bias": np.sqrt(squared_bias.clip(0)),
            "mean_relative_rmse": average(self._relative_rmse()),
            "width": mean["width"],
            "interval_score": mean["interval_score"],
            "adjusted_to_direct": np.sqrt(mean["real"] / mean["real_direct"]),
        }

    def _relative_rmse(self) -> Floats:
        return self._rmse / np.where(self._truth == 0, np.nan, np.abs(self._truth))

    def pooled(self, cells: Bools) -> dict[str, float]:
        """Each measure over some cells, and its Monte Carlo error as `NAME_mcse`."""
        count = int(self._counts["error"][0, cells].sum())
        row = {"estimates": count, "missing": 1 - count / (self._repetitions * cells.sum())}
        with np.errstate(divide="ignore", invalid="ignore"):
            for name, values in self._pooled(cells).items():
                values = np.where(np.isfinite(values), values, np.nan)
                row |= {name: float(values[0]), f"{name}_mcse": monte_carlo_error(values)}
        return row


def size_classes(cells: pd.DataFrame, scored: Bools, measure: str) -> Iterator[tuple[dict, Bools]]:
    """Up to four classes with about as many areas each. Equal areas are never parted."""
    values = cells[measure].to_numpy(float)
    areas = cells.loc[scored].drop_duplicates(["state", "area"])[measure].dropna().to_numpy()
    if not len(areas):
        return
    count = min(_SIZE_CLASSES, max(1, len(areas) // _AREAS_A_CLASS))
    rank = np.searchsorted(np.quantile(areas, np.arange(1, count) / count), values)
    for number, found in enumerate(np.unique(rank[scored]), 1):
        inside = scored & (rank == found)
        limits = {"least": values[inside].min(), "most": values[inside].max()}
        yield {"measure": measure, "size_class": number, **limits}, inside
