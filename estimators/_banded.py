"""Cholesky factors of sparse matrices whose entries lie near the diagonal, as a map's do."""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_triangular
from scipy.sparse import csr_array, tril

from estimators._arrays import Floats, Ints

_BLOCK = 24


class Band:
    """The storage that a set of symmetric matrices with one pattern share."""

    def __init__(self, pattern: csr_array) -> None:
        lower = tril(pattern, format="coo")
        self.size = pattern.shape[0]
        self.width = int((lower.row - lower.col).max(initial=0)) + 1
        self.first_column: Ints = np.arange(self.size)
        np.minimum.at(self.first_column, lower.row, lower.col)
        self._rows, self._columns = lower.row, lower.col

    def entries(self, matrix: csr_array) -> Floats:
        """A matrix's values at the pattern's lower entries. They combine linearly."""
        return np.asarray(matrix[self._rows, self._columns], dtype=float)

    def factor(self, entries: Floats, diagonal: Floats | float = 0.0) -> "Factor":
        stored = np.zeros((self.width, self.size), order="F")
        stored[self._rows - self._columns, self._columns] = entries
        stored[0] += diagonal
        lower = cholesky_banded(stored, overwrite_ab=True, lower=True, check_finite=False)
        return Factor(lower, self.first_column)


class Factor:
    """L with L L' equal to the matrix."""

    def __init__(self, lower: Floats, first_column: Ints) -> None:
        self._lower = lower
        self._first_column = first_column
        self.log_determinant = 2 * float(np.log(lower[0]).sum())

    def solve(self, right: Floats) -> Floats:
        """For a few columns."""
        return cho_solve_banded((self._lower, True), right, check_finite=False)

    @cached_property
    def _panels(self) -> list[tuple[slice, slice, Floats]]:
        """Rows, the columns that reach them, and [-B^-1 A, B^-1] for those rows [A, B] of L."""
        width, size = self._lower.shape
        panels = []
        for start in range(0, size, _BLOCK):
            stop = min(start + _BLOCK, size)
            first = int(self._first_column[start:stop].min())
            columns = np.arange(first, stop)
            offset = np.arange(start, stop)[:, None] - columns
            stored = (offset >= 0) & (offset < width)
            rows = np.where(stored, self._lower[offset.clip(0, width - 1), columns], 0)
            left = np.hstack([-rows[:, : start - first], np.eye(stop - start)])
            panel = solve_triangular(rows[:, start - first :], left, lower=True, check_finite=False)
            panels.append((slice(start, stop), slice(first, stop), panel))
        return panels

    def solve_many(self, right: Floats) -> Floats:
        """For many columns: by matrix products, where LAPACK would take them one at a time."""
        result = np.array(right, order="C")
        for rows, reach, panel in self._panels:
            result[rows] = panel @ result[reach]
        for rows, reach, panel in reversed(self._panels):
            update = panel.T @ result[rows]
            result[rows] = 0
            result[reach] += update
        return result
