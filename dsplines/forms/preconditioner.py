"""Approximate inverses of thin-plate systems, chiefly from approximate cardinal functions.

The sites are ordered from coarse to fine. Each gets the spline that is 1 there and 0 at its
nearest coarser sites. Were all coarser sites used, these splines would be orthogonal in
bending energy, and would give the exact inverse; the far ones matter little. This is the idea
of Faul, Goodsell and Powell's Krylov method, with the sites in farthest-first order.

Under heavy smoothing the far sites do matter, but fine detail does not. Then the translates at
the coarse sites alone stand in for K (Nystrom's approximation).
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.special import xlogy

from dsplines.compiled.policy import kernel
from dsplines.core.types import Floats, Integers
from dsplines.forms.translates import tabulate

#: A bound on the rounding error in the entries of K, for sites that span a unit length.
ROUNDING = 1e-14
_NEIGHBOURS = 40
# These first sites are solved together, exactly.
_COARSE = 128
_ANCHORS = 3
# Nystrom's approximation takes this many sites.
_LANDMARKS = 512
# What it leaves out, relative to the slack, where the two inverses need as many iterations.
_MOST_NEGLECTED = 2.0
_SYSTEMS_AT_ONCE = 256


@kernel
def _farthest_first(x: Floats, y: Floats, order: Integers, gaps: Floats) -> None:
    """Permute all but the anchors, so that each site is the farthest from those before it."""
    for done in range(len(x) - 1):
        here_x, here_y = x[done], y[done]
        following = best = done + 1
        widest = -1.0
        for other in range(following, len(x)):
            gap = min(gaps[other], (x[other] - here_x) ** 2 + (y[other] - here_y) ** 2)
            gaps[other] = gap
            if gap > widest:
                widest, best = gap, other
        if following >= _ANCHORS:
            x[following], x[best] = x[best], x[following]
            y[following], y[best] = y[best], y[following]
            gaps[following], gaps[best] = gaps[best], gaps[following]
            order[following], order[best] = order[best], order[following]


def _coarse_to_fine(sites: Floats) -> Integers:
    """Order the sites, starting with three anchors that span a wide triangle."""
    first = np.hypot(*(sites - sites.mean(axis=0)).T).argmax()
    dx, dy = (sites - sites[first]).T
    second = np.hypot(dx, dy).argmax()
    anchors = [first, second, np.abs(dx * dy[second] - dy * dx[second]).argmax()]
    order = np.concatenate([anchors, np.delete(np.arange(len(sites)), anchors)])
    _farthest_first(sites[order, 0], sites[order, 1], order, np.full(len(sites), np.inf))
    return order


def _local_sets(sites: Floats) -> Integers:
    """For each site past the coarse ones: itself, its nearest predecessors, and the anchors.

    The anchors keep the local problem solvable where the neighbours lie along one track.
    """
    sets = np.empty((len(sites), 1 + _NEIGHBOURS + _ANCHORS), np.int64)
    sets[:, 0] = np.arange(len(sites))
    sets[:, -_ANCHORS:] = np.arange(_ANCHORS)
    start = _COARSE
    while start < len(sites):
        stop = min(start + start // 2, len(sites))
        tree = KDTree(sites[_ANCHORS:stop])
        waiting, asked = np.arange(start, stop), 2 * _NEIGHBOURS
        while len(waiting):
            found = tree.query(sites[waiting], min(asked, tree.n))[1] + _ANCHORS
            earlier = found < waiting[:, None]
            enough = earlier.sum(axis=1) >= _NEIGHBOURS
            chosen = earlier & (earlier.cumsum(axis=1) <= _NEIGHBOURS) & enough[:, None]
            sets[waiting[enough], 1:-_ANCHORS] = found[chosen].reshape(-1, _NEIGHBOURS)
            waiting, asked = waiting[~enough], 2 * asked
        start = stop
    return sets[_COARSE:]


class Preconditioner:
    """Makes approximate inverses of K + diag(slack) on the null space of P'.

    `planes` is a well-scaled basis of the linear functions at the sites, of shape (n, 3).
    Inside, the sites are scaled to a unit length, and the slack with them.
    """

    def __init__(self, sites: Floats, planes: Floats) -> None:
        self._size = float(np.ptp(sites, axis=0).max())
        self._sites = (sites - sites.mean(axis=0)) / self._size
        self._planes = planes / np.abs(planes).max()
        self._order = _coarse_to_fine(self._sites)

    def inverse(self, slack: Floats) -> Callable[[Floats], Floats]:
        """Return a function that applies an approximate inverse to columns."""
        slack = slack / self._size**2
        distances, nearest = KDTree(self._sites[self._order[:_LANDMARKS]]).query(self._sites)
        if slack.all() and np.bincount(nearest, distances**2 / slack).max() < _MOST_NEGLECTED:
            return self._low_rank_inverse(slack)
        factor = self._cardinal_factor(slack)
        return lambda columns: factor.T @ (factor @ columns) / self._size**2

    @cached_property
    def _sets(self) -> Integers:
        return self._order[_local_sets(self._sites[self._order])]

    def _systems(self, sets: Integers, slack: Floats) -> Floats:
        """Return the thin-plate matrix of each set of sites, in scaled coordinates."""
        count = sets.shape[1]
        x, y = self._sites[sets, 0], self._sites[sets, 1]
        t = (x[:, :, None] - x[:, None]) ** 2 + (y[:, :, None] - y[:, None]) ** 2
        systems = np.zeros((len(sets), count + 3, count + 3))
        systems[:, :count, :count] = xlogy(t, t)
        # Sites too close for rounding to tell apart must not make a system indefinite.
        systems[:, range(count), range(count)] = slack[sets] + ROUNDING
        systems[:, :count, count:] = self._planes[sets]
        systems[:, count:, :count] = self._planes[sets].swapaxes(1, 2)
        return systems

    def _orthonormal_splines(self, chosen: Integers, slack: Floats) -> Floats:
        """Return rows of coefficients at the chosen sites that are orthonormal in energy."""
        free = np.linalg.qr(self._planes[chosen], mode="complete")[0][:, 3:]
        energy = free.T @ self._systems(chosen[None], slack)[0, :-3, :-3] @ free
        levels, modes = np.linalg.eigh(energy)
        return np.asarray(free @ modes / np.sqrt(np.maximum(levels, 1e-15 * levels[-1]))).T

    def _low_rank_inverse(self, slack: Floats) -> Callable[[Floats], Floats]:
        """Invert C'C + diag(slack), where C'C is about K, by Woodbury's identity."""
        landmarks, scales = self._order[:_LANDMARKS], slack[:, None] ** -0.5
        splines = self._orthonormal_splines(landmarks, np.zeros_like(slack))
        modes = splines @ tabulate(self._sites[:, 0], self._sites[:, 1], self._sites[landmarks])
        modes *= scales.T
        planes = np.linalg.qr(self._planes * scales)[0]
        modes -= modes @ planes @ planes.T
        inner = cho_factor(np.eye(len(modes)) + modes @ modes.T)

        def apply(columns: Floats) -> Floats:
            scaled = columns * scales
            scaled -= planes @ (planes.T @ scaled)
            scaled -= modes.T @ cho_solve(inner, modes @ scaled)
            return scaled * scales / self._size**2

        return apply

    def _cardinal_factor(self, slack: Floats) -> csr_array:
        """Return F, of shape (n - 3, n), for which F'F is the approximate inverse."""
        count, width = self._sets.shape
        rows = np.empty((count, width))
        unit = np.eye(width + 3, 1)
        for start in range(0, count, _SYSTEMS_AT_ONCE):
            part = slice(start, start + _SYSTEMS_AT_ONCE)
            cardinal = np.linalg.solve(self._systems(self._sets[part], slack), unit)[:, :width, 0]
            # A cardinal function's energy is its own first coefficient.
            rows[part] = cardinal / np.sqrt(np.abs(cardinal[:, :1]))

        coarse = self._order[:_COARSE]
        size = len(coarse)
        entries = np.concatenate([self._orthonormal_splines(coarse, slack).ravel(), rows.ravel()])
        columns = np.concatenate([np.tile(coarse, size - 3), self._sets.ravel()])
        starts = np.cumsum(np.repeat([0, size, width], [1, size - 3, count]))
        return csr_array((entries, columns, starts), shape=(len(slack) - 3, len(slack)))
