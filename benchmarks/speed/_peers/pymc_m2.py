"""M2 by PyMC and nutpie, with each stick compiled before the clock starts."""

import time

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from benchmarks.speed._peers._exchange import FOLDER, answer

given = np.load(FOLDER / "inputs.npz")
adjacency, psus = given["adjacency"], given["psus"]
root = adjacency.sum(axis=1) ** -0.5
spectrum, vectors = np.linalg.eigh(root[:, None] * adjacency * root)
first, second = np.nonzero(np.triu(adjacency))
# The best of the forms tried: the first stick mixes badly if centred, and the second if not.
CENTRED = (False, True)


def stick(x: np.ndarray, z: np.ndarray, variance: np.ndarray, centred: bool) -> pm.Model:
    with pm.Model() as model:
        beta, gamma = (pm.Normal(name, 0, 10, shape=2) for name in ("beta", "gamma"))
        sd, sd_phi = (pm.HalfCauchy(name, 1) for name in ("sd", "sd_phi"))
        rho = pm.Uniform("rho", 1 / spectrum[0], 1)
        regression, start = beta[0] + beta[1] * x, np.log(z / (1 - z))
        if centred:
            logit = pm.Flat("logit", shape=len(z), initval=start)
            u = logit - regression
            form = (u**2 / root**2).sum() - 2 * rho * (u[first] * u[second]).sum()
            log_det = pt.log1p(-rho * spectrum).sum() - 2 * len(z) * pt.log(sd)
            pm.Potential("car", (log_det - form / sd**2) / 2)
        else:
            # All else starts at 0, sd at 1 and rho in the middle of its range.
            spread = np.sqrt(1 - (1 + 1 / spectrum[0]) / 2 * spectrum)
            free = pm.Normal("free", shape=len(z), initval=spread * (vectors.T @ (start / root)))
            logit = regression + sd * root * pt.dot(vectors, free / pt.sqrt(1 - rho * spectrum))
        alpha = pm.Deterministic("alpha", pm.math.invlogit(logit))
        phi = pt.exp(gamma[0] + gamma[1] * x + sd_phi * pm.Normal("free_phi", shape=len(z)))
        pm.Beta("z", alpha * phi, (1 - alpha) * phi, observed=z)
        pm.Gamma("v", psus / 2, psus * (phi + 1) / (2 * alpha * (1 - alpha)), observed=variance)
    return model


seconds, alphas = 0.0, []
for k in range(given["z"].shape[1]):
    model = stick(*(given[name][:, k] for name in ("x", "z", "variance")), CENTRED[k])
    # Chains that start far from the direct estimates stay in false modes.
    compiled = nutpie.compile_pymc_model(model, jitter_rvs={model["gamma"], model["free_phi"]})
    settings = {"chains": 4, "cores": 1, "seed": 1 + k, "progress_bar": False}
    nutpie.sample(compiled, draws=10, tune=10, **settings)
    start = time.process_time()
    trace = nutpie.sample(
        compiled, draws=int(given["draws"]), save_warmup=False, tune=1000, **settings
    )
    seconds += time.process_time() - start
    alphas.append(trace.posterior["alpha"].to_numpy())
answer("nutpie", seconds, alpha=np.stack(alphas, axis=-1))
