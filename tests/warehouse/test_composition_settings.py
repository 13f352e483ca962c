import pytest
from pydantic import ValidationError

from warehouse._analyses.composition import Composition

BASE = {"name": "cover", "categories": ["crop", "other"]}
AREAS = {"direct": ["a", "b"], "se": ["c", "d"]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "either `variable`"),
        ({"variable": "use", **AREAS}, "either `variable`"),
        ({"variable": "use", "categories": ["crop"]}, "at least 2"),
        ({"variable": "use", "covariates": ["x"]}, "`covariates` needs 2 columns"),
        ({"variable": "use", "psus": "q"}, "go with `direct`"),
        ({"direct": ["a", "b"]}, "exactly one of"),
        ({**AREAS, "variant": "m2"}, "needs `psus`"),
        ({**AREAS, "benchmark_totals": {"path": "t.csv", "total": "t"}}, "needs `category`"),
        ({**AREAS, "draws": 100}, "raise `draws`"),
    ],
)
def test_inconsistent_keys_are_explained(keys, message):
    with pytest.raises(ValidationError, match=message):
        Composition.model_validate(BASE | keys)


def test_the_description_states_the_settings():
    keys = {**AREAS, "covariates": ["x", "y"], "variant": "m1", "benchmark": False, "chains": 6}
    text = Composition.model_validate(BASE | keys).describe()
    for words in ("crop, other", "logit of x, y", "model M1", "6 Markov", "not benchmarked"):
        assert words in text
