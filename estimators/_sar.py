"""The algebra of the SAR area-level model, without any areas-by-areas dense matrix.

With O = (I - rho W)'(I - rho W) and R the diagonal of 1 / D (zero where unsampled), everything
follows from the sparse M = O + A R:  V^-1 = R M^-1 O,  |V| = |D| |M| / |O|,  Var(u | y) = A M^-1.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, reverse_cuthill_mckee

from estimators._arrays import Floats, Ints
from estimators._banded import Band, Factor

_COLUMNS_AT_ONCE = 128
_STARTS = 8


def narrow_order(weights: csr_array) -> Ints:
    """An order of the areas in which neighbours are close together.

    SciPy's order starts anywhere. Sweeps from the map's far ends are often a third narrower.
    """
    links = csr_array(weights + weights.T)
    orders = [reverse_cuthill_mckee(links, symmetric_mode=True).astype(int)]
    part = connected_components(links)[1]
    largest = part == np.bincount(part).argmax()
    rest = orders[0][~largest[orders[0]]]
    for start in np.flatnonzero(largest)[:: largest.sum() // _STARTS + 1]:
        for _ in range(2):
            sweep = breadth_first_order(links, start, return_predecessors=False)
            orders.append(np.r_[sweep[::-1], rest])
            start = sweep[-1]
    one, other = links.nonzero()
    places = np.argsort(orders, axis=1)
    return orders[np.abs(places[:, one] - places[:, other]).max(axis=1, initial=0).argmin()]


class SarSystem:
    """A map, covariates and sampling precisions, all in a `narrow_order`."""

    def __init__(self, weights: csr_array, basis: Floats, precision: Floats) -> None:
        self.weights = weights
        self.basis = basis
        self.precision = precision
        self.identity = eye_array(len(precision), format="csr")
        self.linear = csr_array(weights + weights.T)
        self.quadratic = csr_array(weights.T @ weights)
        self.band = Band(csr_array(self.identity + self.linear + self.quadratic))
        self._entries = [self.band.entries(m) for m in (self.identity, self.linear, self.quadratic)]
        self._log_determinants: dict[float, float] = {}

    def factor(self, effect: float, rho: float) -> Factor:
        """Of M, or of O when `effect` is zero."""
        one, linear, quadratic = self._entries
        return self.band.factor(one - rho * linear + rho**2 * quadratic, effect * self.precision)

    def prior_log_determinant(self, rho: float) -> float:
        if rho not in self._log_determinants:
            self._log_determinants[rho] = self.factor(0, rho).log_determinant
        return self._log_determinants[rho]

    def prior_times(self, rho: float, columns: Floats) -> Floats:
        return columns - rho * (self.linear @ columns) + rho**2 * (self.quadratic @ columns)

    def unit_columns(self) -> Iterator[tuple[Ints, Floats]]:
        size = len(self.precision)
        for start in range(0, size, _COLUMNS_AT_ONCE):
            areas = np.arange(start, min(start + _COLUMNS_AT_ONCE, size))
            # Solutions decay with distance. Not quite zero keeps them from slow subnormal numbers.
            columns = np.full((size, len(areas)), 1e-100)
            columns[areas, areas - start] = 1
            yield areas, columns


@dataclass(frozen=True)
class SecondOrder:
    """What the analytic MSE needs. Axes of length 2 are A, then rho."""

    inverse_diagonal: Floats
    """(areas,) of M^-1."""
    information: Floats
    """(2, 2) restricted."""
    ml_score_bias: Floats
    """(2,) the expected score of the unrestricted likelihood."""
    curvature: Floats
    """(areas, 2, 2) 2 g3 - g4 is the sum of these times the parameters' covariance."""
    gradient: Floats
    """(areas, 2) of g1."""


class SarRegression:
    """The generalised least squares fit of one vector of direct estimates, at given A and rho."""

    def __init__(self, system: SarSystem, direct: Floats, effect: float, rho: float) -> None:
        self.system, self.effect, self.rho = system, effect, rho
        self.factor = system.factor(effect, rho)
        columns = np.column_stack([system.basis, direct])
        left = self.factor.solve(system.prior_times(rho, columns))
        products = (columns.T * system.precision) @ left
        self.gram = (products[:-1, :-1] + products[:-1, :-1].T) / 2
        self.coefficients = np.linalg.solve(self.gram, products[:-1, -1])
        self._left_of_basis = left[:, :-1]
        self.unexplained = left[:, -1] - self._left_of_basis @ self.coefficients
        """The direct estimate less its prediction."""
        residual = direct - system.basis @ self.coefficients
        self._squares = float((system.precision * residual) @ self.unexplained)
        self.estimate = direct - self.unexplained

    def deviance(self, restricted: bool) -> float:
        """Minus twice the log-likelihood, without the terms that depend on D alone."""
        value = self.factor.log_determinant - self.system.prior_log_determinant(self.rho)
        value += np.linalg.slogdet(self.gram)[1] if restricted else 0
        return float(value + self._squares)

    @cached_property
    def coefficient_error(self) -> Floats:
        """(areas, rank) L, where g2 is the diagonal of L L'."""
        return self._left_of_basis @ np.linalg.cholesky(np.linalg.inv(self.gram))

    @property
    def g2(self) -> Floats:
        return (self.coefficient_error**2).sum(axis=1)

    def inverse_diagonal(self) -> Floats:
        parts = [
            self.factor.solve_many(units)[areas, areas - areas[0]]
            for areas, units in self.system.unit_columns()
        ]
        return np.concatenate(parts)

    def second_order(self) -> SecondOrder:
        """Singh, Shukla and Kundu's terms, from a few columns of M^-1 and O^-1 at a time."""
        system, effect = self.system, self.effect
        size, precision = len(system.precision), system.precision
        prior = system.factor(0, self.rho)
        slope = csr_array(2 * self.rho * system.quadratic - system.linear)  # dO / d rho
        diagonal, gradient = np.empty(size), np.empty((size, 2))
        curvature, traces = np.empty((size, 2, 2)), np.zeros(3)
        for areas, units in system.unit_columns():
            own = areas, areas - areas[0]
            z = self.factor.solve_many(units)
            weighted = precision[:, None] * z
            twice = self.factor.solve_many(weighted)
            turned = slope @ z
            spread = prior.solve_many(turned)
            explained = spread - self.factor.solve_many(turned)
            lagged = system.weights @ z
            z_weighted, z_turned = _dots(z, weighted), _dots(z, turned)
            diagonal[areas] = z[own]
            gradient[areas, 0] = z[own] - effect * z_weighted
            gradient[areas, 1] = -effect * z_turned
            curvature[areas, 0, 0] = 2 * (twice[own] - effect * _dots(weighted, twice))
            curvature[areas, 0, 1] = z_turned / 2 - 2 * effect * _dots(turned, twice)
            curvature[areas, 1, 1] = effect * (
                2 * _dots(turned, explained) - _dots(turned, spread) + _dots(lagged, lagged)
            )
            across = effect * _dots(explained, slope @ prior.solve_many(units))
            traces += np.array([z_weighted, -explained[own], across]) @ precision[areas]
        curvature[:, 1, 0] = curvature[:, 0, 1]

        # The restricted likelihood's projection takes a term of low rank from V^-1.
        taken = precision[:, None] * self.coefficient_error
        by_effect = prior.solve(taken)
        moved = np.array([by_effect, -effect * prior.solve(slope @ by_effect)])
        whitened = np.array(
            [precision[:, None] * self.factor.solve(system.prior_times(self.rho, m)) for m in moved]
        )
        inner = taken.T @ moved
        information = traces[[[0, 1], [1, 2]],] - 2 * np.einsum("jia,kia->jk", moved, whitened)
        information += np.einsum("jab,kba->jk", inner, inner)
        score_bias = -np.einsum("jaa->j", inner) / 2
        return SecondOrder(diagonal, information / 2, score_bias, curvature, gradient)


def _dots(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->j", first, second)
