import tomllib

import pytest
from jsonschema import Draft202012Validator

from warehouse._keys import settings_key
from warehouse._problems import InputError
from warehouse._study.study import load_study, study_schema


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "covariates",
            "covariats",
            "key `covariats` in analysis 'forest'. Did you mean 'covariates'",
        ),
        ("psu =", "pus =", "unknown key `sample.pus`. Did you mean 'psu'"),
        ("label =", 'join = [{ path = "a", id = "b", summ = 1 }]\nlabel =', "Did you mean 'sum'"),
        ('"fay_herriot"', '"fay-heriot"', "unknown model 'fay-heriot'. Did you mean 'fay_herriot'"),
        ('id = "id"', "", "the key `areas.counties.id` is missing"),
        ('weight = "weight"', "", "give `weight`"),
        ("covariates", 'fit = "bayes"\ncovariates', "`fit` in analysis 'forest': input should be"),
        ("covariates", 'areas = "county"\ncovariates', "Did you mean 'counties'"),
        ("covariates", 'direct = "y"\ncovariates', "give either `direct`"),
        ("[[analysis]]", "[analysis]", "double brackets"),
        ("[areas.counties]", "[areas]", "Head the table [areas.NAME]"),
        ('"small"', "small", "not valid TOML"),
        ('"points.csv"', '"{data}/points.csv"', "pass --data DIR"),
        ("[sample]", "[release]\ncaution_cv = 16.5\n[sample]", "`release.caution_cv`"),
    ],
)
def test_a_mistake_is_explained(survey, old, new, message):
    survey.edit_study(old, new)
    with pytest.raises(InputError) as error:
        load_study(survey.study)
    assert message in str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_study_saved_on_windows_is_the_same_study(survey, encoding):
    expected = load_study(survey.study)
    survey.study.write_bytes(survey.study.read_text().replace("\n", "\r\n").encode(encoding))
    assert load_study(survey.study) == expected


def test_paths_follow_the_study_or_the_data_folder_and_do_not_enter_keys(survey, tmp_path):
    before = load_study(survey.study)
    survey.edit_study('"points.csv"', "'{data}\\raw\\points.csv'")
    study = load_study(survey.study, data=tmp_path)
    assert study.sample.path == tmp_path / "raw" / "points.csv"
    assert study.areas["counties"].path == survey.folder / "counties.csv"
    assert settings_key(study) == settings_key(before)


def test_the_schema_accepts_the_examples_and_refuses_a_misspelt_key(survey, request):
    validator = Draft202012Validator(study_schema())
    root = request.config.rootpath
    for path in [survey.study, root / "acreage/_demo/study.toml", *root.glob("examples/*.toml")]:
        validator.validate(tomllib.loads(path.read_text()))
    assert not validator.is_valid(tomllib.loads(survey.study.read_text().replace("cova", "kova")))
