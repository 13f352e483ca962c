"""M1 and M2 against a PyMC fit of the same models."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import coo_array
from scipy.special import expit

from estimators.composition import CompositionModel, Sampling, direct_shares, fit_composition


def joined(first, second):
    return np.column_stack([first, (1 - first) * second, (1 - first) * (1 - second)])


@pytest.fixture(scope="module", params=["m1", "m2"])
def fitted(request, shared):
    table = pd.read_csv(shared / "reference" / "gd_input.csv", index_col="fips")
    pairs = pd.read_csv(shared / "reference" / "gd_neighbours.csv")
    ends = table.index.get_indexer(pairs["fips"]), table.index.get_indexer(pairs["neighbour"])
    shares = joined(table["z1"], table["z2"])
    direct = direct_shares(shares, np.full(shares.shape, 0.01), table["psus"], order=[0, 1, 2])
    model = CompositionModel(
        joined(expit(table["x1"]), expit(table["x2"])),
        neighbours=coo_array((np.ones(len(pairs)), ends), shape=(99, 99)),
        variant=request.param,
        sampling=Sampling(draws=2000, thin=4),
    )
    direct = replace(direct, stick_variance=table[["var_z1", "var_z2"]].to_numpy())
    return (
        request.param.upper(),
        table.index,
        fit_composition(direct, model, np.random.default_rng(1)),
    )


def test_shares_match(fitted, shared):
    variant, areas, fit = fitted
    expected = pd.read_csv(shared / "reference" / "gd_proportions.csv")
    expected = expected[expected["variant"] == variant].pivot(index="fips", columns="category")
    mean, sd = (expected.loc[areas, name].to_numpy(float) for name in ("mean", "sd"))
    assert np.abs((fit.mean - mean) / sd).max() < 0.15
    np.testing.assert_allclose(np.sqrt(fit.variance), sd, rtol=0.15)


def test_parameters_match(fitted, shared):
    variant, _, fit = fitted
    expected = pd.read_csv(shared / "reference" / "gd_parameters.csv")
    expected = expected[expected["variant"] == variant]
    assert len(expected) == sum(len(stick.parameters) for stick in fit.sticks)
    for row in expected.itertuples():
        draws = fit.sticks[row.k - 1].parameters[row.parameter]
        heavy = row.parameter == "delta" or (row.k, row.parameter) == (2, "beta[0]")
        assert draws.mean() == pytest.approx(row.mean, abs=0.15 * row.sd), row
        assert draws.std() == pytest.approx(row.sd, rel=0.3 if heavy else 0.15), row
