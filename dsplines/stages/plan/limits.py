"""Refuses a fit that is too large, before it starts."""

import tempfile
from collections import Counter
from typing import Any

from dsplines.errors import InputError
from dsplines.options.fit_options import FitOptions
from dsplines.storage.location import Location

#: The driver lists the blocks.
MOST_BLOCKS = 20_000_000
#: Two looks at one disk differ by less than this. The value is arbitrary.
_SAME_DISK_BYTES = 1 << 26


def check_size(
    options: FitOptions,
    estimate: dict[str, Any],
    in_memory: bool,
    store: Location | None,
    scratch: Location | None,
    in_use: Location | None,
) -> None:
    """Compare an estimate with the limits and the free disk, and name the setting to change."""
    columns, rows = estimate["cells"]
    if options.cells:
        remedy = f"Lower cells={options.cells}."
    elif options.cell_size:
        remedy = f"Raise cell_size={options.cell_size[0]:g}, which is in the units of x and y."
    else:
        remedy = "Set a larger cell_size= or a smaller region=."
    if estimate["blocks"] > MOST_BLOCKS or columns * rows > 2**62 / estimate["layers"]:
        raise InputError(
            f"{columns:,} x {rows:,} cells would take {estimate['blocks']:,} blocks, and the limit "
            f"is {MOST_BLOCKS:,}. {remedy}{' Or raise block_cells.' * bool(options.block_cells)}"
        )
    # A run that is being resumed has written much of this already.
    if in_memory or (in_use and any(name.startswith("shuffle") for name in in_use.names())):
        return
    scratch = scratch or Location(tempfile.gettempdir())
    needs = (scratch, estimate["scratch_bytes"]), (store or scratch, estimate["model_bytes"])
    by_disk: Counter[int] = Counter()
    for place, size in needs:
        # Folders on one disk show about the same free space.
        if (free := place.free_bytes()) is not None:
            by_disk[free // _SAME_DISK_BYTES] += size
            if by_disk[free // _SAME_DISK_BYTES] > free:
                raise InputError(
                    f"A fit of {estimate['points']:,} points on {columns:,} x {rows:,} cells needs "
                    f"{estimate['model_bytes'] / 1e9:,.2f} GB for the model and "
                    f"{estimate['scratch_bytes'] / 1e9:,.2f} GB of scratch space, and the disk of "
                    f"{place} has {free / 1e9:,.2f} GB free. {remedy} Or move the work, with "
                    "store= and scratch=."
                )
