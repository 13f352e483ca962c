from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators.calibration import Margin, rake
from estimators.design import stratified_design, taylor_variance
from estimators.errors import EstimationError
from estimators.farm_survey import d1, d2, modified, quotient, regression

AREAS, STRATA = 4, 3


class Farms:
    """A synthetic population in size strata, whose areas have slopes of their own."""

    def __init__(self, seed, farms=1800):
        self.rng = rng = np.random.default_rng(seed)
        self.x = np.sort(rng.gamma(4, 10, farms))
        self.stratum = np.arange(farms) * STRATA // farms
        self.area = rng.integers(AREAS, size=farms)
        self.y = self.x * (1 + self.area / 5) * rng.gamma(16, 1 / 16, farms)
        self.cells = pd.crosstab(self.stratum, self.area).to_numpy(float)
        self.totals = np.column_stack([np.bincount(self.area, self.x), self.cells.sum(axis=0)])

    def draw(self, counts=(60, 90, 150)):
        size = len(self.x) // STRATA
        picks = [h * size + self.rng.choice(size, n, replace=False) for h, n in enumerate(counts)]
        rows = np.concatenate(picks)
        weight = size / np.repeat(counts, counts)
        return rows, stratified_design(weight, self.stratum[rows], None, np.full(len(rows), size))

    def estimators(self, rows, design, **keys):
        area, y, x = self.area[rows], self.y[rows], self.x[rows]
        given = (design, area, y, np.column_stack([x, np.ones(len(x))]), self.totals)
        return {
            "d1": lambda: d1(design, area, AREAS, y),
            "d2": lambda: d2(design, area, y, self.cells),
            "regression": lambda: regression(*given, **keys),
            "modified": lambda: modified(*given),
            "regional": lambda: modified(*given, group=np.array([0, 0, 0, 1]), **keys),
            "quotient": lambda: quotient(design, area, y, x, self.totals[:, 0], **keys),
        }


@pytest.mark.parametrize("name", ["d1", "d2", "regression", "modified", "quotient"])
def test_estimates_and_variances_are_nearly_unbiased_in_repeated_samples(name):
    farms = Farms(1)
    draws = [farms.estimators(*farms.draw())[name]() for _ in range(250)]
    truth = np.bincount(farms.area, farms.y)
    estimates = np.array([draw.estimate for draw in draws])
    assert np.abs((estimates.mean(axis=0) - truth) / estimates.std(axis=0)).max() < 0.2
    claimed = np.mean([draw.variance for draw in draws], axis=0)
    assert np.mean(claimed / estimates.var(axis=0)) == pytest.approx(1, abs=0.12)
    whole = np.mean([draw.total_variance for draw in draws]) / estimates.sum(axis=1).var()
    assert whole == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("controlled", [False, True])
@pytest.mark.parametrize("name", ["d1", "regression", "modified", "regional", "quotient"])
def test_variances_equal_those_of_numerical_derivatives(name, controlled):
    farms = Farms(2)
    rows, design = farms.draw((10, 12, 14))
    if controlled:
        design = rake(design, [Margin(np.arange(36) % 2, np.array([800.0, 1000.0]))])

    def estimate(shift):
        moved = replace(design, weight=design.weight + shift)
        return farms.estimators(rows, moved)[name]().estimate

    result = farms.estimators(rows, design, leverage=False)[name]()
    influence = np.array([(estimate(step) - result.estimate) / 1e-4 for step in 1e-4 * np.eye(36)])
    expected = taylor_variance(design, np.column_stack([influence, influence.sum(axis=1)]))
    np.testing.assert_allclose([*result.variance, result.total_variance], expected, rtol=1e-4)


@pytest.mark.parametrize("name", ["regression", "quotient"])
def test_with_leverage_the_influence_of_a_row_is_that_of_deleting_it(name):
    farms = Farms(2)
    rows, design = farms.draw((20, 20, 20))

    def fit(weight):
        return farms.estimators(rows, replace(design, weight=weight))[name]()

    result = fit(design.weight)
    deleted = np.array([fit(design.weight * kept).estimate for kept in 1 - np.eye(60)])
    influence = (result.estimate - deleted) / design.weight[:, None]
    np.testing.assert_allclose(result.variance, taylor_variance(design, influence), rtol=1e-8)


def test_estimates_follow_the_papers_formulas():
    farms = Farms(3)
    rows, design = farms.draw()
    ours = {name: call() for name, call in farms.estimators(rows, design).items()}
    w, x, y, area = design.weight, farms.x[rows], farms.y[rows], farms.area[rows]
    pooled = np.polyfit(x, y, 1, w=np.sqrt(w))
    for d, (total, count) in enumerate(farms.totals):
        own = area == d
        direct, shortfall = w[own] @ y[own], [total - w[own] @ x[own], count - w[own].sum()]
        slopes = np.polyfit(x[own], y[own], 1, w=np.sqrt(w[own]))
        assert ours["regression"].estimate[d] == pytest.approx(direct + slopes @ shortfall)
        assert ours["modified"].estimate[d] == pytest.approx(direct + pooled @ shortfall)
        assert ours["quotient"].estimate[d] == pytest.approx(total * direct / (w[own] @ x[own]))
    cells = pd.Series(y).groupby([design.stratum, area])
    mean, spread, n = (getattr(cells, f)().unstack().to_numpy() for f in ("mean", "var", "size"))
    size, n_h = farms.cells, n.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(ours["d2"].estimate, (size * mean).sum(axis=0))
    np.testing.assert_allclose(ours["d2"].variance, (size * (size - n) * spread / n).sum(axis=0))
    printed = d2(design, area, y, size, "printed").variance
    np.testing.assert_allclose(printed, (size * (600 - n_h) / n_h * spread).sum(axis=0))


@given(st.integers(0, 10_000), st.sampled_from([1e-6, 1.0, 1e9]), st.integers(2, 12))
def test_a_multiple_of_the_auxiliary_variable_is_estimated_exactly(seed, unit, count):
    farms = Farms(seed, 300)
    farms.x, farms.y = farms.x * unit, 3 * farms.x
    truth = 3 * farms.totals[:, 0]
    farms.totals[:, 0] *= unit
    estimators = farms.estimators(*farms.draw((count,) * 3))
    for name in ("regression", "modified", "regional", "quotient"):
        np.testing.assert_allclose(estimators[name]().estimate, truth, rtol=1e-8)


def test_thin_areas_take_pooled_slopes():
    farms = Farms(4)
    rows, design = farms.draw()
    farms.area[rows[farms.area[rows] == 3][2:]] = 2
    farms.x[farms.area == 1] = 0.0
    estimators = farms.estimators(rows, design)
    own, pooled = estimators["regression"](), estimators["modified"]()
    assert own.borrowed.tolist() == [False, True, False, True]
    assert estimators["quotient"]().borrowed.tolist() == [False, True, False, True]
    np.testing.assert_allclose(own.estimate[[1, 3]], pooled.estimate[[1, 3]])
    np.testing.assert_allclose(own.variance[[1, 3]], pooled.variance[[1, 3]])


def test_d2_collapses_empty_cells_with_their_stratum_or_area():
    design = stratified_design(np.full(6, 5), [0, 0, 0, 0, 1, 1], None, [20] * 4 + [10] * 2)
    area, y = np.array([0, 0, 1, 1, 0, 0]), np.array([1.0, 3, 5, 7, 20, 40])
    result = d2(design, area, y, np.array([[10.0, 10], [7, 3], [0, 2]]))
    assert result.estimate.tolist() == pytest.approx([10 * 2 + 7 * 30, 10 * 6 + 3 * 30 + 2 * 6])
    assert result.borrowed.tolist() == [False, True]
    assert result.variance[1] > 3**2 * 200 / 2


def test_d2_refuses_what_it_cannot_count():
    area, y = np.zeros(3, int), np.ones(3)
    with pytest.raises(EstimationError, match="one row for each PSU"):
        d2(stratified_design(y, psu=[0, 0, 1]), area, y, np.array([[9.0]]))
    with pytest.raises(EstimationError, match="more sample rows"):
        d2(stratified_design(y, stratum_size=[9] * 3), area, y, np.array([[2.0]]))
