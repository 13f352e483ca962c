"""The structure of a proper CAR effect, and its determinant for every rho."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.special import expit, log_expit

from estimators._arrays import Floats
from estimators.errors import EstimationError

_GRID = np.linspace(-9.0, 11.0, 1024)
"""Rho's values, as logits of its place in its range. Dense near 1, where much changes."""
_DENSE_UP_TO = 500
_FACTORISATIONS = 41


@dataclass(frozen=True)
class Car:
    """The precision D - rho C, with rho uniform on its range."""

    adjacency: csr_array
    degree: Floats
    rho: Floats
    rho_weight: Floats
    """log prior + log det(D - rho C) / 2, up to a constant."""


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


def car(adjacency: csr_array, negative: bool = True) -> Car:
    """An island has degree 1, and so an independent effect. Without `negative`, rho exceeds 0."""
    degree = adjacency.sum(axis=1)
    degree = np.where(degree > 0, degree, 1.0)
    if not adjacency.nnz:
        return Car(adjacency, degree, np.zeros(1), np.zeros(1))
    root = diags_array(degree**-0.5)
    scaled = csr_array(root @ adjacency @ root)
    if len(degree) <= _DENSE_UP_TO:
        spectrum = np.linalg.eigvalsh(scaled.toarray())
        rho = _rho(1 / spectrum[0] if negative else 0.0, _GRID)
        log_det = np.log1p(-np.outer(rho, spectrum)).sum(axis=1)
    else:
        rho, log_det = _sparse_log_det(scaled, negative)
    return Car(adjacency, degree, rho, log_det / 2 + log_expit(_GRID) + log_expit(-_GRID))


def _rho(least: float, logits: Floats) -> Floats:
    return least + (1 - least) * expit(logits)


def _sparse_log_det(scaled: csr_array, negative: bool) -> tuple[Floats, Floats]:
    """A spline through a few sparse factorisations, where eigenvalues would take cubic time."""
    from scipy.interpolate import make_interp_spline
    from scipy.sparse.linalg import eigsh, splu

    count, least = scaled.shape[0], 0.0
    if negative:
        start = np.cos(np.arange(count) ** 2.0)
        least = 1 / eigsh(scaled, 1, sigma=-1.001, v0=start, tol=1e-8)[0][0]
    nodes = np.linspace(_GRID[0], _GRID[-1], _FACTORISATIONS)
    values = []
    for rho in _rho(least, nodes):
        factors = splu(
            (eye_array(count) - rho * scaled).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        values.append(np.log(factors.U.diagonal()).sum())
    return _rho(least, _GRID), make_interp_spline(nodes, values, k=7)(_GRID)
