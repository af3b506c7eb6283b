"""The options that decide a fit, checked before any work."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from dsplines.core import checks
from dsplines.errors import InputError
from dsplines.local.methods import Adaptive, Method, Polynomial, method_from
from dsplines.local.recipe import piece_degree
from dsplines.wrappers.bounds import checked_bounds
from dsplines.wrappers.transforms import checked_transform

#: Beyond this many cells along a side, float64 cannot place a point within a cell exactly enough.
MOST_CELLS = 1 << 27
#: An RBF or hybrid fit costs the cube of its points.
MOST_KNOTS = 1000
_MOST_MIN_POINTS = 10_000
_LARGEST_BLOCK = 1 << 12


@dataclass(frozen=True)
class Anchor:
    """What a fit would take from its points, fixed so that further points do not move it.

    Each is found from the points if it is None.
    """

    origin: tuple[float, float] = (0.0, 0.0)
    cell_size: tuple[float, float] | None = None
    #: The typical distance between sites, along x and along y.
    spacing: tuple[float, float] | None = None
    #: The weight of a good point.
    weight: float | None = None
    #: Whether the cells in which outliers are sought are fixed too.
    outliers: bool = True

    @classmethod
    def read(cls, value: Any) -> "Anchor | None":
        """Check the option `anchor`."""
        if isinstance(value, Anchor):
            return value
        if not isinstance(value, Mapping):
            return cls() if checks.flag("anchor, unless a dict,", value) else None
        checks.keywords(value, [field.name for field in fields(cls)])
        checked: dict[str, Any] = {}
        for name, item in value.items():
            check = checks.finite if name == "origin" else checks.number
            if name == "weight":
                checked[name] = check(name, item)
            elif name == "outliers":
                checked[name] = checks.flag(name, item)
            else:
                checked[name] = tuple(check(name, part) for part in checks.pair(name, item))
        return cls(**checked)


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The keywords of `fit` that shape the spline; see there."""

    region: Any = None
    cells: Any = None
    cell_size: Any = None
    continuity: int = 1
    supersmooth: bool = False
    averaged: bool = True
    #: Checking turns it into a method object, or None for "auto".
    method: Any = "auto"
    min_points: int | None = None
    max_points: int | None = None
    robust: bool = False
    aspect: Any = None
    resolution: float | None = None
    block_cells: int | None = None
    uncertainty: bool = False
    anchor: Any = None
    transform: Any = None
    bounds: Any = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "continuity": checks.whole("continuity", self.continuity, 1, 2),
            "method": None if self.method is None else method_from(self.method),
        }
        for name in "supersmooth", "averaged", "robust", "uncertainty":
            checked[name] = checks.flag(name, getattr(self, name))
        for name, most in ("min_points", _MOST_MIN_POINTS), ("max_points", math.inf):
            if (value := getattr(self, name)) is not None:
                checked[name] = checks.whole(name, value, 1, most)
        if self.block_cells is not None:
            checked["block_cells"] = checks.whole(
                "block_cells", self.block_cells, 1, _LARGEST_BLOCK
            )
        if self.region is not None:
            checked["region"] = checks.region("region", self.region)
        if self.cells is not None:
            counts = checks.pair("cells", self.cells)
            checked["cells"] = tuple(
                checks.whole("cells", count, 1, MOST_CELLS) for count in counts
            )
        if self.cell_size is not None:
            sizes = checks.pair("cell_size", self.cell_size)
            checked["cell_size"] = tuple(checks.number("cell_size", size) for size in sizes)
        if self.transform is not None:
            checked["transform"] = checked_transform(self.transform)
        if self.bounds is not None:
            checked["bounds"] = checked_bounds(self.bounds)
        if self.anchor is not None:
            checked["anchor"] = Anchor.read(self.anchor)
        if self.resolution is not None:
            checked["resolution"] = checks.number("resolution", self.resolution)
        if self.aspect is not None and self.aspect != "auto":
            checked["aspect"] = checks.number('aspect, unless "auto",', self.aspect)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._refuse_contradictions(self.method)

    @property
    def piece_degree(self) -> int:
        """The highest degree that the spline reproduces."""
        return piece_degree(self.continuity, self.supersmooth)

    @property
    def cell_options(self) -> list[str]:
        """The options given that only the polynomial, hybrid and RBF methods have."""
        given = {
            "min_points": self.min_points,
            "max_points": self.max_points,
            "supersmooth": self.supersmooth,
            "averaged": not self.averaged,
        }
        return [name for name, value in given.items() if value]

    def _refuse_contradictions(self, method: Method | None) -> None:
        if self.uncertainty and not isinstance(method, Adaptive | None):
            raise InputError(
                "Only the adaptive method gives an uncertainty. Set method='adaptive', or leave "
                "method= out."
            )
        if (self.uncertainty or isinstance(method, Adaptive)) and self.cell_options:
            raise InputError(
                f"The adaptive method, which alone gives an uncertainty, has no "
                f"{self.cell_options[0]}=. Leave that out, or choose another method."
            )
        if self.cells is not None and self.cell_size is not None:
            raise InputError("cells and cell_size both set the mesh. Give only one of them.")
        if self.supersmooth and self.continuity == 1:
            raise InputError(
                "supersmooth applies to C2 splines only. Add continuity=2, or leave it out."
            )
        if isinstance(method, Polynomial):
            if (degree := method.degree or 0) > self.piece_degree:
                raise InputError(
                    f"This spline holds polynomials up to degree {self.piece_degree}, not "
                    f"degree={degree}. Lower the degree, or set continuity=2"
                    f"{' and supersmooth=True' if degree == 6 else ''}."
                )
        elif (self.max_points or self.min_points or 0) > MOST_KNOTS:
            raise InputError(
                f"{'max_points' if self.max_points else 'min_points'} is over {MOST_KNOTS}, the "
                "limit for RBF and hybrid fits, whose cost grows as its cube. Lower it, or use "
                'method="polynomial".'
            )
