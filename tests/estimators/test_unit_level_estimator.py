import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from estimators.errors import EstimationError
from estimators.unit_level import unit_level


@pytest.mark.parametrize("crop", ["CornHec", "SoyBeansHec"])
def test_iowa_parameters_and_effects_match_the_reference(shared, crop):
    segments = pd.read_csv(shared / "reference/cornsoybean.csv")
    counties = pd.read_csv(shared / "reference/cornsoybean_counties.csv")
    expected = pd.read_csv(shared / "reference/cornsoybean_bhf_expected.csv")
    tight = json.loads((shared / "reference/cornsoybean_bhf_fit.json").read_text())[crop]["tight"]
    x = np.c_[np.ones(37), segments[["CornPix", "SoyBeansPix"]]]
    means = np.c_[np.ones(12), counties.filter(like="Mean")]
    size = counties["PopnSegments"]
    fit = unit_level(segments[crop], x, segments["County"] - 1, means, population_size=size)
    assert_allclose(fit.coefficients, tight["beta"], rtol=1e-9)
    assert_allclose([fit.effect_variance, fit.error_variance], [tight["refvar"], tight["errorvar"]])
    assert_allclose(fit.estimate, expected[f"eblup_{crop}"], rtol=1e-6)
    assert_allclose(fit.effects, expected[f"u_{crop}"], rtol=1e-6)


def test_the_mse_is_nearly_unbiased_in_finite_populations():
    rng = np.random.default_rng(0)
    counts = np.repeat([0, 1, 4, 8, 10], 6)
    x = np.stack([np.ones((30, 10)), rng.normal(size=(30, 10))], axis=2)
    taken = np.arange(10) < counts[:, None]
    claimed, actual, totals = np.zeros(30), np.zeros(30), np.zeros(2)
    for _ in range(500):
        y = x @ [1e6, 2] + rng.normal(size=(30, 1)) + rng.normal(0, 1.5, (30, 10))
        arrays = y[taken], x[taken], np.nonzero(taken)[0], x.mean(axis=1)
        fit = unit_level(*arrays, population_size=np.full(30, 10))
        error = fit.estimate - y.mean(axis=1)
        claimed, actual = claimed + fit.mse, actual + error**2
        totals += fit.total_mse(np.ones(30)), error.sum() ** 2
    assert_allclose(claimed.reshape(5, 6).sum(1), actual.reshape(5, 6).sum(1), rtol=0.08, atol=1e-9)
    assert totals[0] == pytest.approx(totals[1], rel=0.15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"area": [0, 0, 1, 1, 2, 3]}, "position 5"),
        ({"area": [0] * 6}, "needs 2 sampled areas"),
        ({"values": [1, 1, 2, 2, 5, 5]}, "does not vary within areas"),
        ({"values": [3] * 6}, "fit the sample exactly"),
        ({"population_size": [1, 5, 5]}, "at least the sample's"),
        ({"population_means": np.ones((3, 2))}, "a column for each"),
        ({"method": "adjusted"}, "needs 4 sampled areas"),
    ],
)
def test_samples_that_cannot_be_fitted_are_refused(change, message):
    arrays = {"values": [1, 2, 4, 3, 8, 6], "covariates": np.ones(6), "area": [0, 0, 1, 1, 2, 2]}
    with pytest.raises(EstimationError, match=message):
        unit_level(**arrays | {"population_means": np.ones(3)} | change)
