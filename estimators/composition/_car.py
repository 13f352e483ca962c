"""The structure of a proper CAR effect, and its determinant for every rho."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.special import expit, log_expit

from estimators._arrays import Floats
from estimators.errors import EstimationError

_GRID = 1024
_DENSE_UP_TO = 500
_FACTORISATIONS = 41


@dataclass(frozen=True)
class Car:
    """The precision D - rho C, and the values that rho can take."""

    adjacency: csr_array
    degree: Floats
    rho: Floats
    rho_weight: Floats
    """log prior + log det(D - rho C) / 2, up to a constant."""

    def times(self, scale: Floats) -> "Car":
        """The structure of the effect times an (areas,) scale."""
        shrink = diags_array(1 / scale)
        adjacency = csr_array(shrink @ self.adjacency @ shrink)
        return replace(self, adjacency=adjacency, degree=self.degree / scale**2)


def symmetric_weights(neighbours: Any, areas: int) -> csr_array:
    """C: the weights made symmetric and scaled to a mean of 1, with nothing on the diagonal."""
    if neighbours is None:
        return csr_array((areas, areas))
    given = csr_array(neighbours, dtype=float)
    if given.shape != (areas, areas) or not np.all(np.isfinite(given.data) & (given.data >= 0)):
        raise EstimationError(f"`neighbours` must be {areas} by {areas}, with no negative weight.")
    both = csr_array(given + given.T)
    both = csr_array(both - diags_array(both.diagonal()))
    both.eliminate_zeros()
    return both / both.data.mean() if both.nnz else both


def car(adjacency: csr_array, positive: bool = False) -> Car:
    """An island has degree 1, and so an independent effect.

    Rho is uniform on its whole range or, given `positive`, Beta(1, 0.2) between 0 and 0.9991.
    """
    degree = adjacency.sum(axis=1)
    degree = np.where(degree > 0, degree, 1.0)
    if not adjacency.nnz:
        return Car(adjacency, degree, np.zeros(1), np.zeros(1))
    root = diags_array(degree**-0.5)
    scaled = csr_array(root @ adjacency @ root)
    # Rho's place in its range is on a grid of logits, which is dense near 1, where much changes.
    logits = np.linspace(-7.0, 7.0, _GRID) if positive else np.linspace(-9.0, 11.0, _GRID)
    if len(degree) <= _DENSE_UP_TO:
        spectrum = np.linalg.eigvalsh(scaled.toarray())
        rho = _rho(0.0 if positive else 1 / spectrum[0], logits)
        log_det = np.log1p(-np.outer(rho, spectrum)).sum(axis=1)
    else:
        rho, log_det = _sparse_log_det(scaled, logits, positive)
    prior = log_expit(logits) + (0.2 if positive else 1.0) * log_expit(-logits)
    return Car(adjacency, degree, rho, log_det / 2 + prior)


def _rho(least: float, logits: Floats) -> Floats:
    return least + (1 - least) * expit(logits)


def _sparse_log_det(scaled: csr_array, logits: Floats, positive: bool) -> tuple[Floats, Floats]:
    """A spline through a few sparse factorisations, where eigenvalues would take cubic time."""
    from scipy.interpolate import make_interp_spline
    from scipy.sparse.linalg import eigsh, splu

    count, least = scaled.shape[0], 0.0
    if not positive:
        start = np.cos(np.arange(count) ** 2.0)
        least = 1 / eigsh(scaled, 1, sigma=-1.001, v0=start, tol=1e-8)[0][0]
    nodes = np.linspace(logits[0], logits[-1], _FACTORISATIONS)
    values = []
    for rho in _rho(least, nodes):
        factors = splu(
            (eye_array(count) - rho * scaled).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        values.append(np.log(factors.U.diagonal()).sum())
    return _rho(least, logits), make_interp_spline(nodes, values, k=7)(logits)
