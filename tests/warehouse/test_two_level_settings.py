import pytest
from pydantic import ValidationError

from warehouse._analyses.two_level import TwoLevelSettings

KEYS = {
    "name": "corn",
    "model": "two_level",
    "direct": "direct",
    "variance": "variance",
    "covariates": ["fsa", "cdl"],
    "effect_scale": "fsa",
}


def test_each_column_is_asked_for_once_and_the_scale_is_a_number():
    columns = TwoLevelSettings(**KEYS).area_columns()
    assert sorted(column.name for column in columns) == ["cdl", "direct", "fsa", "variance"]
    assert [(c.kind, c.minimum) for c in columns if c.name == "fsa"] == [("number", 0)]


def test_the_description_follows_the_settings():
    default = TwoLevelSettings(**KEYS).describe()
    assert "not benchmarked" in default and "log-normal, on" not in default
    changed = TwoLevelSettings(**KEYS, fit="ml", minor_structure="lognormal", mse="bootstrap")
    for words in ("too short", "at most 150,000, they are log-normal", "200 bootstrap"):
        assert words in changed.describe() and words not in default


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"covariates": [], "intercept": False}, "give `covariates`"),
        ({"effect_scale": "direct"}, "is `direct`"),
        ({"effect_scale": None, "alpha": 2}, "need `effect_scale`"),
        ({"factors": "fsa"}, "and a factor"),
        ({"minor_alpha": 2, "statistic": "mean"}, "major and minor"),
        ({"unlogged": "cdl"}, "log-normal model"),
        ({"structure": "lognormal", "zero_variances": "exact"}, "neither"),
        ({"benchmark_totals": {"path": "a.csv", "total": "t"}}, "benchmark = true"),
    ],
)
def test_contradictions_are_refused(change, message):
    with pytest.raises(ValidationError, match=message):
        TwoLevelSettings(**KEYS | change)
