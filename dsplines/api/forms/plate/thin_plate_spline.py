"""Thin-plate splines: sums of translates of one function, plus a polynomial."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from dsplines.api.forms import arguments
from dsplines.api.forms.base import Form
from dsplines.api.forms.plate.translates import ALONG_X, ALONG_Y, PLAIN, sum_translates, tabulate
from dsplines.core.types import Derivative, Floats
from dsplines.errors import InputError
from dsplines.evaluate.view import SplineParts, View
from dsplines.grids.variables import QUANTITIES
from dsplines.options.grid_options import GridOptions
from dsplines.spline.distance import arc_degrees, on_globe

_MOST_MATRIX_ENTRIES = 500_000_000
_ENTRIES_IN_A_CHUNK = 4_000_000
_PAIRS_IN_A_CHUNK = 300_000_000


class _Kind(NamedTuple):
    function: int
    #: How many of x, y and 1 follow the translates, counted from the end.
    trailing: int


_KINDS = {
    "tp": _Kind(PLAIN, 0),
    "tp00": _Kind(PLAIN, 3),
    "tp10": _Kind(ALONG_X, 1),
    "tp01": _Kind(ALONG_Y, 1),
}


def _trailing_terms(x: Floats, y: Floats, kind: str) -> Floats:
    return np.array([x, y, np.ones_like(x)])[3 - _KINDS[kind].trailing :]


@dataclass(frozen=True)
class _Translates:
    """The `Evaluator` of a thin-plate spline. Coefficients have shape (terms, layers)."""

    centres: Floats
    coefficients: Floats
    kind: str
    #: Whether x and y are longitude and latitude. It matters to distances only.
    geographic: bool = False

    def partial(self, derivative: Derivative) -> _Translates:
        if derivative == (0, 0):
            return self
        axis, count = derivative.index(1), len(self.centres)
        slope = self.coefficients[count + axis] if self.kind == "tp00" else 0 * self.coefficients[0]
        coefficients = np.vstack([self.coefficients[:count], slope])
        return _Translates(self.centres, coefficients, ("tp10", "tp01")[axis])

    def at_points(self, x: Floats, y: Floats, derivative: Derivative, layers: range) -> Floats:
        chosen = replace(self, coefficients=self.coefficients[:, layers]).partial(derivative)
        translates, trailing = np.split(chosen.coefficients, [len(self.centres)])
        sums = sum_translates(x, y, self.centres, translates, _KINDS[chosen.kind].function)
        with np.errstate(invalid="ignore"):
            values = sums + trailing.T @ _trailing_terms(x, y, chosen.kind)
        values[:, ~(np.isfinite(x) & np.isfinite(y))] = np.nan
        return values

    def on_grid(self, x: Floats, y: Floats, derivative: Derivative, layers: range) -> Floats:
        values = self.at_points(np.tile(x, len(y)), np.repeat(y, len(x)), derivative, layers)
        return values.reshape(len(layers), len(y), len(x))

    def distance(self, x: Floats, y: Floats, layers: range) -> Floats:
        nodes = np.stack(np.meshgrid(x, y), axis=-1)
        if self.geographic:
            chords = KDTree(on_globe(self.centres)).query(on_globe(nodes))[0]
            nearest = arc_degrees(chords)
        else:
            nearest = KDTree(self.centres).query(nodes)[0]
        return np.tile(nearest, (len(layers), 1, 1))


def _collocation_block(sites: Floats, centres: Floats, kind: str) -> Floats:
    x, y = sites[:, 0], sites[:, 1]
    return np.vstack(
        [tabulate(x, y, centres, _KINDS[kind].function), _trailing_terms(x, y, kind)]
    ).T


def _checked_centres(centres: ArrayLike, kind: str) -> Floats:
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InputError(f"kind must be one of {', '.join(_KINDS)}, not {kind!r}.")
    points = arguments.plane_points(centres, "centres")
    if len(points) == 0:
        raise InputError("A thin-plate spline needs at least one centre.")
    return points


class ThinPlateSpline(Form):
    """The function sum_j a_j psi(x - c_j) + polynomial, defined on the whole plane.

    `thin_plate` fits one. With `t = |x - c|^2`, and psi = 0 at t = 0:

    ====  =======================  ==============
    kind  psi                      trailing terms
    ====  =======================  ==============
    tp    t log t                  none
    tp00  t log t                  x, y, 1
    tp10  2 (x - c_x) (log t + 1)  1
    tp01  2 (y - c_y) (log t + 1)  1
    ====  =======================  ==============

    Parameters
    ----------
    centres
        Shape (n, 2).
    coefficients
        A row for each centre, then one for each trailing term. Further axes make vector values.
    kind
        A row of the table.
    interval
        ((west, east), (south, north)); by default the centres' bounding box.
    crs
        The coordinate reference system that grids carry.

    Examples
    --------
    >>> spline = ThinPlateSpline([(0, 0), (1, 1)], [1, 0, 0, 0, 5])
    >>> float(spline(2, 0).round(4))  # 4 log 4 + 5
    10.5452
    >>> (2 * spline).differentiate((1, 0)).kind
    'tp10'
    """

    stored_kind = "thin_plate"

    def __init__(
        self,
        centres: ArrayLike,
        coefficients: ArrayLike,
        kind: str = "tp00",
        *,
        interval: ArrayLike | None = None,
        crs: Any = None,
    ) -> None:
        points = _checked_centres(centres, kind)
        numbers = arguments.finite(coefficients, "coefficients")
        terms = len(points) + _KINDS[kind].trailing
        if numbers.shape[:1] != (terms,) or numbers.size == 0:
            raise InputError(
                f"coefficients must have {terms} rows for kind {kind!r}, one for each of the "
                f"{len(points)} centres and {_KINDS[kind].trailing} trailing terms, but their "
                f"shape is {numbers.shape}."
            )
        if interval is None:
            interval = np.column_stack([points.min(axis=0), points.max(axis=0)])
            # Centres in a row or a column still need an area to grid and to plot.
            interval[interval[:, 0] == interval[:, 1]] += (np.ptp(interval, axis=1).max() or 1) * (
                np.array([-0.5, 0.5])
            )
        super().__init__(arguments.interval_of(interval, 2), numbers.shape[1:], crs)
        self._translates = _Translates(points, numbers.reshape(terms, -1), kind)
        self._highest_derivative = int(_KINDS[kind].function == PLAIN)
        #: How `thin_plate` made the spline: p, lambda, sites, repeats, solver, iterations and
        #: residual. It is empty for a spline that was not fitted.
        self.report: dict[str, Any] = {}

    @property
    def _evaluator(self) -> _Translates:
        return replace(self._translates, geographic=bool(self.crs and self.crs.is_geographic))

    @property
    def centres(self) -> Floats:
        """The centres, of shape (n, 2)."""
        return arguments.frozen(self._translates.centres)

    @property
    def coefficients(self) -> Floats:
        """The coefficients, of shape `(terms, *value_shape)`; the trailing terms come last."""
        return arguments.frozen(self._translates.coefficients.reshape(-1, *self.value_shape))

    @property
    def kind(self) -> str:
        """One of "tp", "tp00", "tp10" and "tp01"."""
        return self._translates.kind

    def differentiate(self, derivative: Derivative) -> Self:
        """Return a first partial, (1, 0) or (0, 1), as a spline of kind "tp10" or "tp01".

        Parameters
        ----------
        derivative
            The orders along x and y. Second derivatives are infinite at the centres.

        Examples
        --------
        >>> plane = ThinPlateSpline([(0, 0)], [0, 2, 3, 0])  # 2 x + 3 y
        >>> float(plane.differentiate((0, 1))(1, 1))
        3.0
        """
        partial = self._translates.partial(self._checked_derivative(derivative))
        coefficients = partial.coefficients.reshape(-1, *self.value_shape)
        return self._hand_down(type(self)(self.centres, coefficients, partial.kind))

    @staticmethod
    def collocation(
        centres: ArrayLike,
        sites: ArrayLike,
        kind: str = "tp00",
        *,
        transpose: bool = False,
        lazy: bool = False,
    ) -> Any:
        """Return the matrix with a row for each site and a column for each term.

        Times a spline's coefficients, it gives the values at the sites.

        Parameters
        ----------
        centres, sites
            Shapes (n, 2) and (m, 2). The sites may be a Dask array, which makes the result lazy.
        transpose
            Give a row for each term.
        lazy
            Give a Dask array, in chunks of sites. A NumPy result may have up to 5e8 entries.

        Examples
        --------
        >>> ThinPlateSpline.collocation([(0, 0)], [(0, 1), (2, 0)]).round(3)
        array([[0.   , 0.   , 1.   , 1.   ],
               [5.545, 2.   , 0.   , 1.   ]])
        """
        points = _checked_centres(centres, kind)
        terms = len(points) + _KINDS[kind].trailing
        if lazy or (hasattr(sites, "__dask_graph__") and sites.__dask_graph__() is not None):
            matrix = _lazy_collocation(points, sites, kind, terms)
        else:
            places = arguments.plane_points(sites, "sites")
            if len(places) * terms > _MOST_MATRIX_ENTRIES:
                raise InputError(
                    f"A collocation matrix of {len(places):,} x {terms:,} would take "
                    f"{len(places) * terms * 8e-9:,.0f} GB. Pass lazy=True for a Dask array."
                )
            matrix = _collocation_block(places, points, kind)
        return matrix.T if transpose else matrix

    def _terms(self) -> Floats:
        return self.coefficients

    def _with_terms(self, terms: Floats) -> Self:
        return type(self)(self.centres, terms, self.kind)

    def _with_one(self) -> tuple[Self, Floats]:
        spline = self
        if self.kind == "tp":
            plane = np.zeros((3, *self.value_shape))
            spline = type(self)(self.centres, np.concatenate([self.coefficients, plane]), "tp00")
        return spline, np.append(np.zeros(len(spline.coefficients) - 1), 1.0)

    def _stored(self) -> tuple[dict[str, Floats], dict[str, Any]]:
        arrays = {"centres": self.centres, "coefficients": self.coefficients}
        return arrays, {"kind": self.kind, "report": self.report}

    @classmethod
    def _from_stored(cls, read: Callable[[str], Floats], attributes: dict[str, Any]) -> Self:
        spline = cls(read("centres"), read("coefficients"), attributes["kind"])
        spline.report = attributes["report"]
        return spline

    @property
    def _parts(self) -> SplineParts:
        rows = {"kind": self.kind, "centres": f"{len(self.centres):,}"}
        if self.report:
            rows["fit"] = "p = {p:.6g}, {solver}, residual {residual:.1e}".format(**self.report)
        return SplineParts(
            self._evaluator,
            self._layers,
            highest_derivative=self._highest_derivative,
            layers_last=True,
            summary=rows,
            provenance={"form": self.stored_kind, "kind": self.kind, **self.report},
        )

    def _derivative_refusal(self, derivative: Derivative) -> str:
        allowed = "first derivatives only" if self._highest_derivative else "no derivatives"
        return (
            f"A thin-plate spline of kind {self.kind!r} has {allowed}: derivative={derivative} "
            f"is infinite at the centres. For second derivatives, use dsplines.fit with "
            f"continuity=2."
        )

    def _view(self, options: GridOptions, storage_options: dict[str, Any] | None = None) -> View:
        for name in set(options.variables or ()) & set(QUANTITIES):
            self._checked_derivative((QUANTITIES[name].order, 0))
        if options.chunks is not None:
            return super()._view(options, storage_options)
        # Every node costs a pass over the centres, so the usual chunks would idle threads.
        side = math.isqrt(_PAIRS_IN_A_CHUNK // len(self.centres))
        options = replace(options, chunks=min(max(side // 64 * 64, 128), 1024))
        evaluator, plan = super()._view(options, storage_options)
        # The plan's options say what the user asked for, and writers warn about those.
        return View(evaluator, replace(plan, options=replace(plan.options, chunks=None)))


def _lazy_collocation(centres: Floats, sites: Any, kind: str, terms: int) -> Any:
    import dask.array

    places = getattr(sites, "data", sites) if hasattr(sites, "dims") else sites
    if not isinstance(places, dask.array.Array):
        places = dask.array.from_array(arguments.plane_points(sites, "sites"))
    if places.shape[1:] != (2,):
        raise InputError(f"sites must have shape (n, 2), not {places.shape}.")
    rows = {} if np.isnan(places.shape[0]) else {0: max(1, _ENTRIES_IN_A_CHUNK // terms)}
    places = places.rechunk(rows | {1: 2})
    return places.map_blocks(
        _collocation_block,
        dask.array.from_array(centres, chunks=-1),
        kind,
        chunks=(places.chunks[0], (terms,)),
        meta=np.empty((0, 0)),
    )
