"""Seamless C1 and C2 spline surfaces from any number of scattered points.

The names in `__all__` are the public interface. Every module in the package is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dsplines import accessor
from dsplines.errors import InputError
from dsplines.version import __version__

if TYPE_CHECKING:
    from dsplines.fitting import fit
    from dsplines.forms import RationalSpline, TensorSpline, ThinPlateSpline, thin_plate
    from dsplines.local.methods import RBF, Hybrid, Polynomial
    from dsplines.opening import open
    from dsplines.surface import Surface
    from dsplines.validation import cross_validate

__all__ = [
    "RBF",
    "Hybrid",
    "InputError",
    "Polynomial",
    "RationalSpline",
    "Surface",
    "TensorSpline",
    "ThinPlateSpline",
    "__version__",
    "cross_validate",
    "fit",
    "open",
    "thin_plate",
]

# Modules are imported on first use, so that the command line starts quickly.
_MODULES = {
    "fit": "fitting",
    "open": "opening",
    "Surface": "surface",
    "cross_validate": "validation",
    **dict.fromkeys(("Polynomial", "Hybrid", "RBF"), "local.methods"),
    **dict.fromkeys(("RationalSpline", "TensorSpline", "ThinPlateSpline", "thin_plate"), "forms"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module 'dsplines' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"dsplines.{_MODULES[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)


accessor.register()
