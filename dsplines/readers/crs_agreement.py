"""Settles the one coordinate reference system of a set of inputs.

A CRS travels as text, which pickles small and needs pyproj only where there is one.
"""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

from dsplines.core.crs import (
    LONGITUDE_LATITUDE,
    crs_name,
    parse_crs,
    same_crs,
    transformer,
)
from dsplines.core.heights import crs_reference
from dsplines.errors import InputError
from dsplines.options.read_options import ReadOptions

if TYPE_CHECKING:
    from pyproj import CRS

_NAMES_A_FILE = re.compile(
    r"""(grids|init|file|model)\s*=\s*\S*[/\\]|PARAMETERFILE\s*[\[(][^\])]*[/\\]"""
    r"""|PROJ4_GRIDS"\s*,\s*"[^"]*[/\\]|["']value["']\s*:\s*["'][^"']*[/\\]""",
    re.IGNORECASE,
)


class Agreement:
    """Settles the one CRS of a set of inputs, which are added one by one."""

    def __init__(self, options: ReadOptions) -> None:
        self._given = None if options.crs is None else parse_crs(options.crs, "crs").srs
        self._target = None if options.to_crs is None else parse_crs(options.to_crs, "to_crs").srs
        #: The first input in each CRS; the key None stands for no CRS.
        self._seen: dict[str | None, str] = {}
        self._overruled: dict[str, str] = {}

    def of(self, stated: str | None, geographic: bool) -> str | None:
        """Return the CRS that an input is taken to be in."""
        # An input that states only where its points lie leaves their heights to crs=.
        adds_heights = crs_reference(self._given).metres and not crs_reference(stated).metres
        if stated and self._given and adds_heights and same_crs(stated, self._given):
            return self._given
        return stated or self._given or (LONGITUDE_LATITUDE if geographic else None)

    def reason(self, stated: str | None, geographic: bool) -> str:
        """Say which CRS an input is taken to be in, and why."""
        if (crs := self.of(stated, geographic)) is None:
            return "There is no CRS: the input states none, and crs= is not given."
        why = "as crs= says" if self._given else "x and y are longitude and latitude"
        return f"The input is in {crs_name(crs)}: {'as it states' if stated else why}."

    def add(self, where: str, stated: str | None, geographic: bool) -> tuple[str, str] | None:
        """Note an input's CRS, and return the reprojection that it needs, if any.

        `geographic` says that its columns are named as longitude and latitude.
        """
        if stated and self._given and not same_crs(stated, self._given):
            self._overruled.setdefault(stated, where)
        crs = self.of(stated, geographic)
        if geographic and not stated and crs and not parse_crs(crs).is_geographic:
            raise InputError(
                f"{where} has longitude and latitude columns, but crs is {crs_name(crs)}, which is "
                "not in degrees. To project the points, give it as to_crs=; if they "
                "are projected already, rename the columns."
            )
        self._seen.setdefault(crs, where)
        if self._target is None:
            return None
        if crs is None:
            raise InputError(
                f"{where} states no CRS, so it cannot be reprojected. Say which it is in with crs=."
            )
        if same_crs(crs, self._target):
            return None
        transformer(crs, self._target)
        return crs, self._target

    def settle(self) -> tuple[CRS | None, list[str]]:
        """Return the CRS of the points as they are delivered, and any warnings."""
        warnings = [
            f"{where} states its own CRS, {crs_name(crs)}, which is used in place of crs=. "
            "To reproject, use to_crs=."
            for crs, where in self._overruled.items()
        ]
        known = {crs: where for crs, where in self._seen.items() if crs is not None}
        if not known:
            return None, warnings
        first, *others = known
        for other in others:
            both = ", but ".join(f"{known[crs]} is in {crs_name(crs)}" for crs in (first, other))
            if self._target is None and not same_crs(first, other):
                raise InputError(f"{both}. Reproject them to one CRS with to_crs=.")
        if None in self._seen:
            warnings.append(
                f"{self._seen[None]} states no CRS, and is taken to be in {crs_name(first)} like "
                f"{known[first]}. If it is not, give crs= and to_crs=."
            )
        # Any of them serves for x and y, so take the likeliest to be true of the heights too.
        best = min(known, key=lambda crs: crs_reference(crs).rank)
        return parse_crs(self._target or best), warnings


def stated_crs(text: Any) -> str:
    """Parse the CRS that a file states. PROJ would open any file or URL that it named."""
    if _NAMES_A_FILE.search(str(text)):
        raise InputError("its CRS names another file, which is never opened")
    return str(parse_crs(text, "CRS").srs)
