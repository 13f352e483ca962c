import pytest
from pydantic import ValidationError

from warehouse._analyses import settings_class

AREA_LEVEL = {"name": "t", "direct": "y", "variance": "v", "covariates": ["x"]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"covariates": [], "intercept": False}, "give `covariates`"),
        ({"covariates": ["y"]}, "both `direct` and a covariate"),
        ({"effect_by_level": True, "transform": "log"}, "goes with neither"),
        ({"effect_power": 1}, "needs `effect_scale`"),
        ({"transform_covariates": "x"}, "needs a `transform`"),
        ({"transform": "log", "transform_covariates": "z"}, "among the numeric"),
        ({"transform": "log", "nonnegative": False}, "never negative"),
        ({"cap_at_size": True, "statistic": "mean"}, "use `maximum`"),
        ({"benchmark_totals": {"path": "t.csv", "total": "t"}, "benchmark_over": "all"}, "remove"),
    ],
)
def test_keys_that_contradict_each_other_are_refused(keys, message):
    with pytest.raises(ValidationError, match=message):
        settings_class("fay_herriot")(**AREA_LEVEL | keys)


def test_a_factor_is_read_as_text_and_a_scale_as_a_number():
    settings = settings_class("fay_herriot")(**AREA_LEVEL, factors="region", effect_scale="acres")
    kinds = {column.name: column.kind for column in settings.area_columns()}
    assert kinds == {"y": "number", "v": "number", "x": "auto", "region": "text", "acres": "number"}


@pytest.mark.parametrize("model", ["fay_herriot", "spatial_fay_herriot"])
def test_the_methods_paragraph_follows_the_settings(model):
    keys = {"fit": "ml", "transform": "arcsine", "smooth_variances": True, "benchmark": False}
    default, changed = (settings_class(model)(**AREA_LEVEL | k).describe() for k in ({}, keys))
    for phrase in ("by maximum likelihood", "arcsine scale", "All sampling", "not benchmarked"):
        assert phrase in changed
        assert phrase not in default


def test_unit_level_covariates_pair_a_sample_column_with_an_area_column():
    unit_level = settings_class("unit_level")
    paired = unit_level(name="t", variable="y", covariates={"pixels": "mean_pixels"})
    assert [column.name for column in paired.sample_columns()] == ["y", "pixels"]
    assert [column.name for column in paired.area_columns()] == ["mean_pixels"]
    assert unit_level(name="t", variable="y", covariates=["x"]).covariates == {"x": "x"}
