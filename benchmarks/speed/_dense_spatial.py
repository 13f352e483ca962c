"""The baseline of the spatial benchmark: the textbook formulas, on dense matrices."""

import numpy as np

from estimators._arrays import Floats

_TOLERANCE = 1e-6
_MOST_STEPS = 100


def dense_spatial(direct: Floats, variance: Floats, x: Floats, w: Floats) -> dict[str, Floats]:
    """REML by Fisher scoring, and the MSE g1 + g2 + 2 g3 - g4 of Singh, Shukla and Kundu."""
    identity, square = np.eye(len(direct)), w.T @ w
    effect, rho = float(np.median(variance)), 0.5
    for _ in range(_MOST_STEPS):
        c = np.linalg.inv(identity - rho * (w + w.T) + rho**2 * square)
        c_slope = c @ (2 * rho * square - w - w.T)
        c_by_rho = -c_slope @ c
        slopes = (c, effect * c_by_rho)
        v_inverse = np.linalg.inv(effect * c + np.diag(variance))
        weighted = v_inverse @ x
        beta_covariance = np.linalg.inv(x.T @ weighted)
        p = v_inverse - weighted @ beta_covariance @ weighted.T
        left = p @ direct
        products = [p @ slope for slope in slopes]
        score = [(left @ s @ left - np.trace(q)) / 2 for s, q in zip(slopes, products, strict=True)]
        covariance = np.linalg.inv([[np.sum(a * b.T) / 2 for a in products] for b in products])
        step = covariance @ score
        if np.max(np.abs(step / [effect, rho])) < _TOLERANCE:
            break
        effect, rho = effect + step[0], rho + step[1]
    else:
        raise RuntimeError("The dense fit did not converge.")

    # G V^-1 = I - D V^-1, so each term needs only the rows of D V^-1.
    rest = variance[:, None] * v_inverse
    g1 = variance * (1 - np.diag(rest))
    g2 = np.sum((rest @ x @ beta_covariance) * (rest @ x), axis=1)
    moved = [rest @ slope for slope in slopes]
    whitened = [m @ v_inverse for m in moved]
    g3 = sum(
        covariance[j, k] * np.sum(whitened[j] * moved[k], axis=1) for j in (0, 1) for k in (0, 1)
    )
    curvature = -2 * effect * (c_slope @ c_by_rho + c @ square @ c)
    second = 2 * covariance[0, 1] * c_by_rho + covariance[1, 1] * curvature
    g4 = np.sum((rest @ second) * rest, axis=1) / 2
    return {"estimate": direct - variance * left, "mse": g1 + g2 + 2 * g3 - g4}
