from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from estimators.multinomial import multinomial
from tasks._in_memory import run_in_memory
from warehouse._analyses.multinomial import Multinomial
from warehouse._stage import AREA_COLUMNS
from warehouse._state_data import Sample, StateData

NAMES = ["crop", "forest", "other"]
KEYS = {"name": "cover", "variable": "use", "categories": NAMES, "covariates": NAMES}


def state(name, areas, sampled, points=20):
    rng = np.random.default_rng(areas)
    shares = rng.dirichlet([6, 3, 2], areas)
    counts = rng.multinomial(points, shares[:sampled])
    area = np.repeat(np.arange(sampled), points)
    use = pd.Categorical.from_codes(np.repeat(np.tile([0, 1, 2], sampled), counts.ravel()), NAMES)
    sample = Sample(
        area, np.full(len(area), 50.0), np.arange(len(area)), area, pd.DataFrame({"use": use})
    )
    table = pd.DataFrame(shares, [f"{name}{i}" for i in range(areas)], NAMES)
    return StateData(name, table, np.full(areas, 50.0 * points), sample), counts


def test_with_rows_as_trials_it_is_the_estimator_on_the_counts():
    data, counts = state("A", 15, 15)
    settings = Multinomial(**KEYS, trials="rows", reference="forest", benchmark=False)
    stage = run_in_memory(settings, [data])["A"]
    fit = multinomial(counts, data.areas, reference=1)
    assert list(stage.areas) == [*AREA_COLUMNS, "acres"]
    assert stage.areas["estimate"].to_numpy() == pytest.approx(fit.shares.ravel())
    assert stage.areas["se"].to_numpy() == pytest.approx(np.sqrt(fit.mse).ravel())
    found = {p.category: p.estimate for p in stage.parameters if p.parameter == "area_variance"}
    assert found == pytest.approx(dict(zip(["crop", "other"], fit.effect_variance, strict=True)))


def test_copies_of_a_point_in_its_psu_add_no_trials():
    data, _ = state("A", 15, 15)
    sample, rows = data.sample, np.repeat(np.arange(300), 3)
    copies = Sample(
        sample.area[rows], sample.weight[rows] / 3, rows, sample.area[rows],
        sample.values.iloc[rows].reset_index(drop=True),
    )  # fmt: skip
    once, thrice = (
        run_in_memory(Multinomial(**KEYS), [replace(data, sample=s)])["A"].areas
        for s in (sample, copies)
    )
    assert thrice["se"].to_numpy() == pytest.approx(once["se"].to_numpy(), rel=0.03)


def test_shares_are_raked_and_small_or_empty_states_borrow():
    (large, counts), (small, _), (empty, _) = state("A", 15, 14), state("B", 3, 3), state("C", 2, 0)
    stages = run_in_memory(Multinomial(**KEYS), [large, small, empty])
    shares = stages["A"].areas["estimate"].to_numpy().reshape(-1, 3)
    assert shares[:14].mean(axis=0) == pytest.approx(counts.sum(axis=0) / counts.sum())
    assert [stage.areas["method"].unique().tolist() for stage in stages.values()] == [
        ["multinomial", "multinomial, synthetic"],
        ["multinomial, pooled over states"],
        ["multinomial, pooled over states, synthetic"],
    ]
    for rows in (stage.areas for stage in stages.values()):
        assert rows.groupby("area")["estimate"].sum().to_numpy() == pytest.approx(1)
        assert ((rows["lower"] < rows["estimate"]) & (rows["estimate"] < rows["upper"])).all()
    synthetic = stages["C"].areas["estimate"].to_numpy()
    assert synthetic == pytest.approx(empty.areas.to_numpy().ravel(), abs=0.08)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"covariates": ["crop"]}, "needs 3 columns"),
        ({"reference": "water"}, "not in `categories`"),
    ],
)
def test_keys_that_disagree_are_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        Multinomial(**KEYS | keys)


def test_published_shares_serve_in_place_of_the_sample():
    data, counts = state("A", 15, 14)
    shares = np.vstack([counts / 20, np.full(3, np.nan)])
    columns = {f"p{k}": shares[:, k] for k in range(3)} | {"n": np.append(np.full(14, 20.0), 0)}
    columns |= {f"v{k}": shares[:, k] * (1 - shares[:, k]) / 19 for k in range(3)}
    keys = {"variable": None, "direct": ["p0", "p1", "p2"], "variance": ["v0", "v1", "v2"]}
    table = replace(data, areas=data.areas.assign(**columns), sample=None)
    given = run_in_memory(Multinomial(**KEYS | keys, n="n", trials="rows"), [table])["A"]
    sampled = run_in_memory(Multinomial(**KEYS, trials="rows"), [data])["A"]
    assert given.areas["estimate"].to_numpy() == pytest.approx(sampled.areas["estimate"].to_numpy())
