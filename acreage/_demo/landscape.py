"""A synthetic population of land segments in real counties, and a sample from it."""

import numpy as np
import pandas as pd
import shapely
from scipy.special import expit, softmax

from warehouse._ids import area_key
from warehouse._reading.shapes import us_counties, us_county_shapes

STATES = ("IA", "NE", "SD", "WY")
USES = ("cropland", "pasture", "forest", "urban", "other")
_SEED = 2012
_SEGMENTS = 900  # in each county's population
_POINTS = 3  # in each segment
_ACRES_IN_A_SQUARE_DEGREE = 3.055e6  # at the equator


def synthetic_tables() -> dict[str, pd.DataFrame]:
    """The demo's files by name. The same on every call."""
    rng = np.random.default_rng(_SEED)
    counties = _counties()
    points = _population(counties, rng)
    amounts = _amounts(points, counties)
    counties = _with_covariates(counties, amounts, rng)
    sample = _sample(points, counties, rng)
    sums = ["acres", "reported_corn", "satellite_corn"]
    districts = counties.groupby(["district", "state"], as_index=False)[sums].sum()
    return {
        "counties.csv": counties.drop(columns=["x", "y"]).round(4),
        "districts.csv": districts.round(),
        "points.csv": sample,
        "truth.csv": _truth(amounts, counties),
    }


def _counties() -> pd.DataFrame:
    counties = us_counties()
    counties = counties[counties["state"].isin(STATES)].sort_values("fips", ignore_index=True)
    keys = [area_key(fips) for fips in counties["fips"]]
    found = us_county_shapes(keys)
    shapes = [found[key] for key in keys]
    counties["x"], counties["y"] = shapely.get_coordinates(shapely.centroid(shapes)).T
    square_degrees = shapely.area(shapes) * np.cos(np.radians(counties["y"]))
    counties["acres"] = (square_degrees * _ACRES_IN_A_SQUARE_DEGREE).round(-2)

    def third(values: pd.Series) -> pd.Series:
        return (values.rank(method="first") - 1) * 3 // len(values)

    column = counties.groupby("state")["x"].transform(third)
    row = counties.groupby(["state", column])["y"].transform(third)
    counties["district"] = counties["state"] + "-" + (3 * row + column + 1).astype(int).astype(str)
    return counties


def _smooth_field(counties: pd.DataFrame, count: int, rng: np.random.Generator) -> np.ndarray:
    """(counties, count) standard normal values that are alike within about a degree."""
    place = counties[["x", "y"]].to_numpy()
    kernel = np.exp(-((place[:, None] - place) ** 2).sum(axis=2))
    return kernel @ rng.normal(size=(len(place), count)) / np.sqrt((kernel**2).sum(1))[:, None]


def _population(counties: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Every point of every segment. Cropland gives way to pasture towards the west."""
    east = (counties["x"].to_numpy() + 99) / 5
    level = np.column_stack([0.7 + 0.9 * east, 0.4 - 0.5 * east, *np.full((3, len(east)), -1.0)])
    level += 0.5 * _smooth_field(counties, len(USES), rng) + rng.normal(0, 0.2, level.shape)
    level[:, USES.index("urban")] += rng.normal(-0.8, 0.6, len(east))
    county = np.repeat(np.arange(len(counties)), _SEGMENTS)
    # Points of one segment share its tendencies, so the sample is clustered.
    chance = softmax(level[county] + rng.normal(0, 1.0, (len(county), len(USES))), axis=1)
    segment = np.repeat(np.arange(len(county)), _POINTS)
    county = county[segment]
    use = (rng.random((len(segment), 1)) > chance.cumsum(axis=1)[segment, :-1]).sum(axis=1)
    is_urban, is_crop = use == USES.index("urban"), use == USES.index("cropland")
    newly_built = expit(rng.normal(-1.2, 0.4, len(counties)))[county]
    corn = is_crop & (rng.random(len(use)) < expit(rng.normal(0, 0.3, len(counties)))[county])
    return pd.DataFrame(
        {
            "county": county,
            "segment": segment,
            "use": pd.Categorical.from_codes(use, USES),
            "forest": use == USES.index("forest"),
            "pasture": use == USES.index("pasture"),
            "urban_before": is_urban & (rng.random(len(use)) > newly_built),
            "urban_after": is_urban,
            "corn": corn,
            "corn_pixel": rng.random(len(use)) < np.where(corn, 0.85, 0.05),
        }
    )


def _amounts(points: pd.DataFrame, counties: pd.DataFrame) -> pd.DataFrame:
    """Each county's true acres of every use and indicator."""
    marks = pd.get_dummies(points["use"]).assign(**points.select_dtypes(bool))
    return marks.groupby(points["county"]).mean().mul(counties["acres"], axis=0)


def _with_covariates(
    counties: pd.DataFrame, amounts: pd.DataFrame, rng: np.random.Generator
) -> pd.DataFrame:
    """What other sources would say: the truth, with errors that are alike among neighbours."""

    def misread(acres: pd.Series, spread: float) -> pd.Series:
        error = 0.8 * _smooth_field(counties, 1, rng)[:, 0] + 0.6 * rng.normal(size=len(acres))
        return (acres * np.exp(spread * error)).round()

    satellite = {f"satellite_{name}": misread(amounts[name], 0.18) for name in (*USES, "corn")}
    before = misread(2 * amounts["urban_before"], 0.3)
    return counties.assign(
        **satellite,
        reported_corn=misread(0.9 * amounts["corn"], 0.12),
        corn_pixel_acres=amounts["corn_pixel"].round(),
        mapped_share=0.8,
        people_before=before,
        people_after=before + misread(amounts["urban_after"] - amounts["urban_before"], 0.4),
    )


def _sample(points: pd.DataFrame, counties: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """A simple random sample of segments in each county."""
    taken = (counties["acres"] / 15_000).clip(12, 80).astype(int).to_numpy()
    chosen = [c * _SEGMENTS + rng.choice(_SEGMENTS, n, replace=False) for c, n in enumerate(taken)]
    rows = points[points["segment"].isin(np.concatenate(chosen))].reset_index(drop=True)
    county = rows.pop("county").to_numpy()
    sample = counties.loc[county, ["state", "district", "fips"]].reset_index(drop=True)
    sample["weight"] = (counties["acres"].to_numpy() / (taken * _POINTS))[county].round(3)
    return sample.join(rows.astype(dict.fromkeys(rows.select_dtypes(bool), int)))


def _truth(amounts: pd.DataFrame, counties: pd.DataFrame) -> pd.DataFrame:
    amounts = amounts.set_axis(counties["fips"])
    shares = amounts.div(counties["acres"].to_numpy(), axis=0)
    districts = amounts.groupby(counties["district"].to_numpy()).sum()
    by_use = {use: shares[use] for use in USES}
    truths = {
        "cover": by_use,
        "forest": {"": amounts["forest"]},
        "forest_spatial": {"": amounts["forest"]},
        "urban": {"": amounts["urban_after"] - amounts["urban_before"]},
        "corn": {"": districts["corn"]},
        "corn_share": {"": shares["corn"]},
        "cover_multinomial": by_use,
        "cover_direct": by_use,
        "corn_regression": {"": amounts["corn"]},
        "pasture_blend": {"": amounts["pasture"]},
    }
    return pd.concat(
        pd.DataFrame({"analysis": name, "area": v.index, "category": category, "truth": v.array})
        for name, categories in truths.items()
        for category, v in categories.items()
    )
