"""Thin-plate splines: sums of translates of one function, plus a polynomial."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from dsplines.api.forms.base import Form
from dsplines.core.types import Derivative, Floats
from dsplines.errors import InputError
from dsplines.evaluate.view import SplineParts, View
from dsplines.forms import arguments, plate_fit
from dsplines.forms.plate_fit import PlateData
from dsplines.forms.plate_system import PlateSystem
from dsplines.forms.translates import (
    KINDS,
    PLAIN,
    Translates,
    collocation_block,
)
from dsplines.grids.variables import QUANTITIES
from dsplines.options.grid_options import GridOptions
from dsplines.runtime.runner import Runner

_MOST_MATRIX_ENTRIES = 500_000_000
_ENTRIES_IN_A_CHUNK = 4_000_000
_PAIRS_IN_A_CHUNK = 300_000_000
MOST_SITES = 100_000
MOST_DIRECT_SITES = 10_000
# The iteration is the faster from about here.
_DIRECT_BY_DEFAULT = 3_000


def _checked_centres(centres: ArrayLike, kind: str) -> Floats:
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}.")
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
        terms = len(points) + KINDS[kind].trailing
        if numbers.shape[:1] != (terms,) or numbers.size == 0:
            raise InputError(
                f"coefficients must have {terms} rows for kind {kind!r}, one for each of the "
                f"{len(points)} centres and {KINDS[kind].trailing} trailing terms, but their "
                f"shape is {numbers.shape}."
            )
        if interval is None:
            interval = np.column_stack([points.min(axis=0), points.max(axis=0)])
            # Centres in a row or a column still need an area to grid and to plot.
            half = (np.ptp(interval, axis=1).max() or 1) / 2
            interval[interval[:, 0] == interval[:, 1]] += (-half, half)
        super().__init__(arguments.interval_of(interval, 2), numbers.shape[1:], crs)
        self._translates = Translates(points, numbers.reshape(terms, -1), kind)
        self._highest_derivative = int(KINDS[kind].function == PLAIN)
        #: How `thin_plate` made the spline: p, lambda, sites, repeats, solver, iterations and
        #: residual. It is empty for a spline that was not fitted.
        self.report: dict[str, Any] = {}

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
        terms = len(points) + KINDS[kind].trailing
        if lazy or (hasattr(sites, "__dask_graph__") and sites.__dask_graph__() is not None):
            matrix = _lazy_collocation(points, sites, kind, terms)
        else:
            places = arguments.plane_points(sites, "sites")
            if len(places) * terms > _MOST_MATRIX_ENTRIES:
                raise InputError(
                    f"A collocation matrix of {len(places):,} x {terms:,} would take "
                    f"{len(places) * terms * 8e-9:,.0f} GB. Pass lazy=True for a Dask array."
                )
            matrix = collocation_block(places, points, kind)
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
            replace(self._translates, geographic=bool(self.crs and self.crs.is_geographic)),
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
        collocation_block,
        dask.array.from_array(centres, chunks=-1),
        kind,
        chunks=(places.chunks[0], (terms,)),
        meta=np.empty((0, 0)),
    )


def thin_plate(
    sites: ArrayLike,
    values: ArrayLike,
    p: float | Literal["gcv"] | None = None,
    *,
    weights: ArrayLike | None = None,
    solver: Literal["auto", "direct", "iterative"] = "auto",
    tolerance: float = 1e-7,
    max_iterations: int = 200,
    crs: Any = None,
) -> ThinPlateSpline:
    """Fit the spline that minimises p (squared error) + (1 - p) (bending energy) / (16 pi).

    It solves (K + lambda / W) a + P b = z and P' a = 0, where K holds the kernels at the sites,
    P = [x y 1], W holds the weights, and lambda = (1 - p) / p. The default lambda is
    trace(Q' K Q) / (n - 3), for an orthonormal basis Q of the null space of P'. Above 3,000 sites
    the "gcv" score is estimated, at the cost of about ten fits.

    Parameters
    ----------
    sites
        Shape (n, 2), a row (x, y) for each; from 3 to 100,000, not all on one line. A repeated
        site becomes one centre.
    values
        Shape (n,), or (n, ...) for vector values.
    p
        1 interpolates, and 0 gives the least-squares plane. (1 - p) / p has units of length
        squared. The default smooths by an amount that depends on the sites alone; "gcv" chooses
        from the values, by generalised cross-validation.
    weights
        Shape (n,), positive. They multiply the squared errors.
    solver
        "direct" factorises an n x n matrix, for up to 10,000 sites. "iterative" never forms it.
    tolerance
        The largest residual allowed in the equations, as a share of the range of the values.
    max_iterations
        The iterative solver raises `InputError` if it has not met the tolerance by then.
    crs
        The coordinate reference system that grids carry. It does not change the fit.

    Returns
    -------
    ThinPlateSpline
        Of kind "tp00". Its `report` has `p`, `lambda`, `sites`, `repeats` (rows merged), `solver`,
        `iterations` and `residual`. Above the tolerance the direct solver warns, and from 1e-3 it
        raises.

    Examples
    --------
    >>> spline = thin_plate([(0, 0), (1, 0), (0, 1), (1, 1)], [0, 0, 0, 1])
    >>> spline([0, 1, 0, 1], [0, 0, 1, 1]).round(3)
    array([-0.125,  0.125,  0.125,  0.875])
    >>> round(spline.report["p"], 4)
    0.4191
    """
    _check_options(solver, tolerance, max_iterations)
    by_gcv = isinstance(p, str) and p == "gcv"
    penalty = None if p is None or by_gcv else arguments.penalty_of(p, ', or "gcv"')
    given, value_shape = _checked_data(sites, values, weights)
    crs = arguments.reference_system(crs)
    data, scatter = plate_fit.merge_repeats(given, interpolating=penalty == 0)
    count = len(data.sites)
    if solver == "direct" and count > MOST_DIRECT_SITES:
        raise InputError(
            f'solver="direct" takes up to {MOST_DIRECT_SITES:,} sites, not {count:,}. '
            f'Use solver="iterative".'
        )
    if solver == "auto":
        solver = "direct" if count <= _DIRECT_BY_DEFAULT else "iterative"

    system = PlateSystem(data.sites, _map_rows)
    repeats = len(given.sites) - count
    if penalty is None and count == 3:
        penalty = math.inf
    elif by_gcv:
        penalty = plate_fit.cross_validated_penalty(system, data, repeats, scatter)
    elif penalty is None:
        penalty = plate_fit.default_penalty(PlateSystem(given.sites, _map_rows), given.weights)
    assert penalty is not None

    coefficients, iterations, residual = plate_fit.solve(
        system, data, penalty, solver, tolerance, int(max_iterations)
    )
    spline = ThinPlateSpline(data.sites, coefficients.reshape(-1, *value_shape), crs=crs)
    spline.report = {
        "p": 1 / (1 + penalty) if p is None or by_gcv else float(p),
        "lambda": penalty if penalty < math.inf else None,
        "sites": count,
        "repeats": repeats,
        "solver": solver,
        "iterations": iterations,
        "residual": residual,
    }
    return spline


def _map_rows(task: Callable[[slice], Floats], parts: list[slice]) -> list[Floats]:
    return Runner().map("thin-plate product", task, parts)


def _check_options(solver: str, tolerance: float, max_iterations: int) -> None:
    if solver not in ("auto", "direct", "iterative"):
        raise InputError(f'solver must be "auto", "direct" or "iterative", not {solver!r}.')
    if np.ndim(tolerance) or not 0 < arguments.finite(tolerance, "tolerance") < 1:
        raise InputError(f"tolerance must lie between 0 and 1, not {tolerance!r}.")
    if not isinstance(max_iterations, int | np.integer) or max_iterations < 1:
        raise InputError(f"max_iterations must be a positive integer, not {max_iterations!r}.")


def _checked_data(sites: Any, values: Any, weights: Any) -> tuple[PlateData, tuple[int, ...]]:
    # Before any conversion, which would load a lazy array.
    rows = len(sites) if isinstance(sites, list | tuple) else (*np.shape(sites), 0)[0]
    if rows > MOST_SITES:
        raise InputError(
            f"thin_plate takes up to {MOST_SITES:,} sites, not {rows:,}, because its cost "
            f"grows as their square. For any number, use "
            f'dsplines.fit((x, y, z), method=dsplines.RBF(kernel="tps")).'
        )
    points, numbers = arguments.plane_points(sites, "sites"), arguments.finite(values, "values")
    count = len(points)
    if count < 3:
        raise InputError(f"A thin-plate spline needs at least 3 sites, not {count}.")
    if numbers.shape[:1] != (count,) or numbers.size == 0:
        raise InputError(
            f"values must have shape ({count},) or ({count}, ...), a row for each site, "
            f"not {numbers.shape}."
        )
    length, width = np.linalg.svd(points - points.mean(axis=0), compute_uv=False) / count**0.5
    if width <= max(1e-10 * length, 16 * np.spacing(np.abs(points).max())):
        raise InputError(
            "The sites are collinear (all on one line), so they do not determine a surface. "
            "Add a site off the line, or fit a curve with TensorSpline.smooth."
        )
    data = PlateData(points, numbers.reshape(count, -1), arguments.positive_weights(weights, count))
    return data, numbers.shape[1:]
