from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators.errors import EstimationError
from estimators.pivotal import inclusion_probabilities, pivotal_sample


def test_large_units_become_certain_one_after_another():
    # 100 is certain at once; 10 only when the other two draws are shared out again.
    probability = inclusion_probabilities([100, 10, 1, 1, 2, 0], 3)
    assert probability == pytest.approx([1, 1, 0.25, 0.25, 0.5, 0])


def test_counts_go_with_the_sorted_stratum_ids():
    probability = inclusion_probabilities([1, 1, 3, 1, 2], [2, 1], ["b", "a", "b", "a", "a"])
    assert probability == pytest.approx([0.25, 0.5, 0.75, 0.5, 1])


@pytest.mark.parametrize("shuffle", [True, False])
def test_each_unit_is_drawn_with_its_probability(shuffle):
    stratum = [0, 1, 0, 0, 1, 0, 1, 0, 2, 2]
    probability = np.array([0.05, 0.3, 0.9, 0.45, 1, 0.6, 0.7, 0, 0.8, 0.5])
    rng, draws = np.random.default_rng(1), 6000
    drawn = np.array(
        [pivotal_sample(probability, rng, stratum, shuffle=shuffle) for _ in range(draws)]
    )
    error = np.sqrt(probability * (1 - probability) / draws)
    assert np.all(np.abs(drawn.mean(axis=0) - probability) <= 3.5 * error)
    assert set(drawn[:, 8:].sum(axis=1)) == {1, 2}


def test_the_ordered_design_is_the_one_worked_by_hand():
    # 0.2 and 0.6 merge into 0.8, which meets 0.7; the loser's 0.5 then meets 0.5.
    rng, draws = np.random.default_rng(2), 6000
    seen = Counter(
        tuple(np.flatnonzero(pivotal_sample([0.2, 0.6, 0.7, 0.5], rng, shuffle=False)))
        for _ in range(draws)
    )
    expected = {(0, 2): 0.125, (1, 2): 0.375, (0, 3): 0.075, (1, 3): 0.225, (2, 3): 0.2}
    assert {pair: n / draws for pair, n in seen.items()} == pytest.approx(expected, abs=0.02)


@given(
    st.lists(st.tuples(st.floats(1e-6, 1e9), st.integers(0, 3)), min_size=1, max_size=60),
    st.floats(0, 1),
    st.booleans(),
)
def test_every_stratum_gets_exactly_its_count(units, fraction, shuffle):
    size, ids = map(np.array, zip(*units, strict=True))
    stratum = np.unique(ids, return_inverse=True)[1]
    count = np.round(fraction * np.bincount(stratum))
    probability = inclusion_probabilities(size, count, ids)
    drawn = pivotal_sample(probability, np.random.default_rng(3), ids, shuffle=shuffle)
    assert np.bincount(stratum, probability) == pytest.approx(count)
    assert np.array_equal(np.bincount(stratum, drawn), count)


def test_impossible_designs_are_refused():
    with pytest.raises(EstimationError, match="units of positive size"):
        inclusion_probabilities([1, 0, 2], 3)
    with pytest.raises(EstimationError, match="between 0 and 1"):
        pivotal_sample([0.5, np.nan], np.random.default_rng(0))
