"""Cut and fill between two surveys, computed with xarray on lazy grids.

    python workflows/analysis.py before.model.zarr after.model.zarr --spacing 1 -o change.zarr

The models come from `dsplines fit`, in one projected CRS. Grids are evaluated chunk by chunk as
the sums need them, so they may be far larger than memory.
"""

import argparse
import sys

import xarray as xr

import dsplines


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("before")
    parser.add_argument("after")
    parser.add_argument("--spacing", type=float, required=True)
    parser.add_argument("--max-distance", type=float, help="ignore nodes this far from any point")
    parser.add_argument("-o", "--output", help="a new Zarr store for the map of change")
    arguments = parser.parse_args()

    first, second = dsplines.open(arguments.before), dsplines.open(arguments.after)
    if first.crs != second.crs or (first.crs is not None and first.crs.is_geographic):
        raise dsplines.InputError("Volumes need one projected CRS: fit both with --to-crs.")
    before = first.grid(spacing=arguments.spacing, max_distance=arguments.max_distance)
    after = second.grid(like=before, max_distance=arguments.max_distance)

    change = (after["z"] - before["z"]).rename("change")
    pixel_area = arguments.spacing**2
    totals = xr.Dataset(
        {
            "area": change.count() * pixel_area,
            "fill": change.clip(min=0).sum() * pixel_area,
            "cut": abs(change.clip(max=0).sum()) * pixel_area,
        }
    ).compute()  # One pass serves all three.
    for name, total in totals.items():
        print(f"{name}: {float(total):.6g}")
    if arguments.output:
        change.to_zarr(arguments.output, mode="w-", zarr_format=2)


if __name__ == "__main__":
    try:
        main()
    except (dsplines.InputError, FileExistsError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
