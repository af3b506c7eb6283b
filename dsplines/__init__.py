"""Seamless C1 and C2 spline surfaces from any number of scattered points."""

from dsplines.errors import InputError
from dsplines.version import __version__

__all__ = ["InputError", "__version__"]
