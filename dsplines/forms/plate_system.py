"""The thin-plate equations (K + diag(slack)) a + P b = z, P'a = 0, and two ways to solve them.

A site's slack is lambda over its weight. Everything is in the user's units and goes through the
kernel that evaluates the spline, so a residual found here is the one that the user will see.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree

from dsplines.core.types import Floats
from dsplines.forms.preconditioner import ROUNDING, Preconditioner
from dsplines.forms.translates import sum_translates, tabulate

_PAIRS_IN_A_TASK = 30_000_000
_ROWS_AT_ONCE = 256

#: Like `map`: applies a task to ranges of rows, perhaps in parallel.
MapRows = Callable[[Callable[[slice], Floats], list[slice]], Iterable[Floats]]


def _product_rows(sites: Floats, coefficients: Floats, rows: slice) -> Floats:
    return sum_translates(sites[rows, 0], sites[rows, 1], sites, coefficients).T


class PlateSystem:
    """The equations at sites of shape (n, 2). Values and coefficients have shape (n, columns)."""

    def __init__(self, sites: Floats, map_rows: MapRows = map) -> None:
        self.sites, self._map_rows = sites, map_rows
        self._origin = sites.mean(axis=0)
        #: An orthonormal basis of the linear functions at the sites.
        self.planes, self._triangle = np.linalg.qr(
            np.column_stack([sites - self._origin, np.ones(len(sites))])
        )

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        return Preconditioner(self.sites, self.planes)

    @cached_property
    def gaps(self) -> Floats:
        """Each site's distance to the nearest other one."""
        return np.asarray(KDTree(self.sites).query(self.sites, 2)[0][:, 1])

    @cached_property
    def _guard(self) -> Floats:
        """Slack that keeps the equations definite where rounding cannot tell sites apart.

        It is not part of the problem: `remainder` shows any harm that it does.
        """
        size = 4 * np.median(np.hypot(*(self.sites - np.median(self.sites, axis=0)).T))
        return np.where(self.gaps**2 < ROUNDING * size**2, ROUNDING * size**2, 0.0)

    def product(self, coefficients: Floats) -> Floats:
        """Return K times the coefficients, without forming K."""
        count = len(self.sites)
        step = _PAIRS_IN_A_TASK // count
        parts = [slice(start, start + step) for start in range(0, count, step)]
        task = partial(_product_rows, self.sites, coefficients)
        if len(parts) == 1:
            return task(parts[0])
        return np.concatenate(list(self._map_rows(task, parts)))

    def without_plane(self, values: Floats) -> Floats:
        """Subtract the least-squares plane; equally, project onto the null space of P'."""
        return np.asarray(values - self.planes @ (self.planes.T @ values))

    def plane(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Return the coefficients of x, y and 1 in the least-squares plane."""
        roots = 1.0 if weights is None else np.sqrt(weights)[:, None]
        in_basis = np.linalg.lstsq(self.planes * roots, values * roots)[0]
        terms: Floats = np.linalg.solve(self._triangle, in_basis)
        terms[2] -= self._origin @ terms[:2]
        return terms

    def remainder(self, values: Floats, slack: Floats, coefficients: Floats) -> Floats:
        """Return what the translates leave of the values. For a solution, it is a plane."""
        return values - self.product(coefficients) - slack[:, None] * coefficients

    def solve_directly(self, values: Floats, slack: Floats) -> Floats:
        """Return the coefficients a, by a symmetric factorisation in place."""
        count, (x, y) = len(self.sites), self.sites.T
        matrix = np.zeros((count + 3, count + 3), order="F")
        for start in range(0, count, _ROWS_AT_ONCE):
            centres = self.sites[start : start + _ROWS_AT_ONCE]
            matrix[:count, start : start + len(centres)] = tabulate(x, y, centres).T
        size = np.ptp(self.sites, axis=0).max() ** 2
        matrix[range(count), range(count)] = slack + self._guard
        matrix[:count, count:] = self.planes * (size + slack.min())
        right = np.pad(self.without_plane(values), [(0, 3), (0, 0)])
        work = int(lapack.dsysv_lwork(count + 3)[0])
        return np.array(lapack.dsysv(matrix, right, lwork=work, overwrite_a=True)[2][:count])

    def solve_iteratively(
        self, values: Floats, slack: Floats, allowed: Floats, max_iterations: int
    ) -> tuple[Floats, int]:
        """Return the coefficients a, and the number of conjugate-gradient iterations.

        It aims at residuals below `allowed`, one bound a column. The caller checks the result.
        """
        slack = slack + self._guard
        inverse = self._preconditioner.inverse(slack)
        coefficients, direction = np.zeros_like(values), np.zeros_like(values)
        residual = self.without_plane(values)
        previous = np.ones(values.shape[1])
        for iteration in range(max_iterations):
            active = np.abs(residual).max(axis=0) > allowed
            if not active.any():
                return coefficients, iteration
            guess = inverse(residual[:, active])
            energy = (guess * residual[:, active]).sum(axis=0)
            search = guess + energy / previous[active] * direction[:, active]
            search = self.without_plane(search)
            image = self.without_plane(self.product(search) + slack[:, None] * search)
            step = energy / (search * image).sum(axis=0)
            coefficients[:, active] += step * search
            residual[:, active] -= step * image
            direction[:, active], previous[active] = search, energy
        return coefficients, max_iterations
