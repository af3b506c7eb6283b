"""What a store remembers of its input files, so that an update need not read them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsplines.core.types import Integers
from dsplines.readers import Entry
from dsplines.stages.prepare.survey import Tally

Manifest = dict[str, dict[str, Any]]


def manifest_of(
    entries: Sequence[Entry], files: Sequence[int | None], tallies: Sequence[Tally]
) -> Manifest:
    """Describe files by their paths, given each surveyed piece's file and tally."""
    own: list[list[Tally]] = [[] for _ in entries]
    for file, tally in zip(files, tallies, strict=True):
        own[file or 0].append(tally)
    manifest = {}
    for entry, parts in zip(entries, own, strict=True):
        extremes = np.array([rows for part in parts for rows in part.extremes])
        dropped: Counter[str] = Counter()
        layers: Counter[int] = Counter()
        for part in parts:
            dropped.update(part.dropped)
            layers.update(dict(part.layers))
        merged = (
            [np.c_[extremes[..., 0].min(0), extremes[..., 1].max(0)].tolist()]
            if len(extremes)
            else []
        )
        tally = Tally(merged, dict(dropped), sorted(layers.items()))
        manifest[str(entry.location)] = {"bytes": entry.size, "stamp": entry.stamp, "tally": tally}
    return manifest


def tally_of(record: Mapping[str, Any], numbers: Integers | None = None) -> Tally:
    """Return a file's tally, with its layers renumbered if need be."""
    tally = Tally(*record["tally"])
    if numbers is None:
        return tally
    return tally._replace(layers=[(int(numbers[layer]), count) for layer, count in tally.layers])


@dataclass(frozen=True)
class Difference:
    """Today's files against those of a manifest."""

    kept: list[Entry]
    #: New or changed, or such that a change would not show.
    fresh: list[Entry]
    #: The paths whose earlier points no longer count.
    outdated: list[str]

    @classmethod
    def of(cls, entries: Sequence[Entry], manifest: Manifest) -> Difference:
        """Compare sizes and change stamps."""
        kept: list[Entry] = []
        fresh: list[Entry] = []
        for entry in entries:
            record = manifest.get(str(entry.location), {})
            same = entry.stamp and (record.get("bytes"), record.get("stamp")) == (
                entry.size,
                entry.stamp,
            )
            (kept if same else fresh).append(entry)
        return cls(kept, fresh, sorted(manifest.keys() - {str(entry.location) for entry in kept}))
