"""A synthetic survey that can feed every model, and an evaluation of it in this process."""

import numpy as np
import pandas as pd

from tasks._evaluation.plan import Plan
from tasks._evaluation.quantities import trials_of
from tasks._evaluation.reading import read_populations, selected
from warehouse._study.study import load_study

HEAD = """
name = "synthetic"
[sample]
path = "points.csv"
weight = "weight"
psu = "segment"
stratum = "id"
[areas.counties]
path = "counties.csv"
id = "id"
state = "state"
size = "acres"
"""
USES = 'variable = "use"\ncategories = ["forest", "crop", "other"]'


def analysis(name, model, *keys):
    return "\n".join(["", "[[analysis]]", f'name = "{name}"', f'model = "{model}"', *keys, ""])


def write_study(folder, *analyses, segments=30, head=HEAD):
    """Two states of 12 counties, the last with no rows. Weights miss the acres a little."""
    rng, areas = np.random.default_rng(11), 24
    share = rng.uniform(0.2, 0.7, areas)
    counties = pd.DataFrame(
        {
            "id": [f"c{i:02}" for i in range(areas)],
            "state": np.repeat(["AA", "BB"], areas // 2),
            "acres": rng.integers(200, 400, areas) * 1000.0,
            "canopy": share + rng.normal(0, 0.03, areas),
            "pop1": rng.integers(5000, 90000, areas),
            "known": 1e6,
            "units": 2000.0,
        }
    )
    counties = counties.assign(
        pop2=counties["pop1"] * rng.uniform(1, 1.3, areas),
        canopy_acres=counties.eval("canopy*acres"),
    )
    area = np.repeat(np.arange(areas - 1), 2 * segments)
    forest = rng.random(len(area)) < share[area]
    spread = np.repeat(rng.uniform(0.5, 1.5, len(area) // 2), 2)
    x = rng.gamma(4, 1, len(area))
    points = pd.DataFrame(
        {
            "id": counties["id"].to_numpy()[area],
            "segment": np.arange(len(area)) // 2,
            "weight": counties["acres"].to_numpy()[area] / (2 * segments) * spread,
            "forest": forest.astype(int),
            "use": np.where(forest, "forest", rng.choice(["crop", "other"], len(area))),
            "x": x,
            "y": 3 * x,
            "before": (rng.random(len(area)) < 0.1).astype(int),
        }
    )
    points["after"] = np.maximum(points["before"], rng.random(len(area)) < 0.1)
    counties.to_csv(folder / "counties.csv", index=False)
    points.to_csv(folder / "points.csv", index=False)
    (folder / "study.toml").write_text(head + "".join(analyses))
    return points


def prepared(folder, **options):
    """The population, and its trials by name."""
    plan = Plan(folder / "study.toml", **options)
    study = load_study(plan.study)
    (population,) = read_populations(study, selected(study, plan)[0], plan)
    trials, skipped = trials_of(population, plan)
    assert not skipped
    return population, {trial.name: trial for trial in trials}
