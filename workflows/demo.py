"""Scatter points from a real elevation model, grid them, and compare the grid with the model.

    python workflows/demo.py [FOLDER]

The model is Matplotlib's sample of the Jacksboro fault, Tennessee. Files go to demo-output/.
"""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib import cbook

POINTS = 30_000


def dsplines(*arguments):
    """Show a command, and run it."""
    words = [str(argument) for argument in arguments]
    print(f"\n$ dsplines {shlex.join(words)}", flush=True)
    if status := subprocess.call([sys.executable, "-m", "dsplines", *words]):
        sys.exit(status)


def main():
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "demo-output")
    folder.mkdir(parents=True, exist_ok=True)
    points, grid, picture = folder / "points.csv", folder / "terrain.zarr", folder / "hillshade.png"

    model = cbook.get_sample_data("jacksboro_fault_dem.npz")
    truth = model["elevation"].astype(float)
    rows, columns = truth.shape
    west, east = sorted((float(model["xmin"]), float(model["xmax"])))
    south, north = sorted((float(model["ymin"]), float(model["ymax"])))
    longitude = west + (np.arange(columns) + 0.5) * (east - west) / columns
    latitude = north - (np.arange(rows) + 0.5) * (north - south) / rows

    chosen = np.random.default_rng(0).choice(truth.size, POINTS, replace=False)
    row, column = np.unravel_index(chosen, truth.shape)
    table = np.column_stack([longitude[column], latitude[row], truth[row, column]])
    header = "longitude,latitude,elevation"
    np.savetxt(points, table, fmt="%.7f,%.7f,%.0f", header=header, comments="")
    print(f"Wrote {POINTS:,} of the model's {truth.size:,} nodes to {points}")

    extent = ["--region", f"{west:.7f}/{east:.7f}/{south:.7f}/{north:.7f}"]
    dsplines("grid", points, *extent, "--shape", f"{rows},{columns}", "-o", grid, "--overwrite")
    dsplines("plot", grid, "-o", picture, "--overwrite")

    # The nodes that the fit was given would flatter it.
    errors = np.delete((xr.open_zarr(grid)["z"].to_numpy() - truth).ravel(), chosen)
    print(f"\nAgainst the {errors.size:,} nodes left out, over {np.ptp(truth):.0f} m of relief:")
    print(f"  RMS error {np.sqrt(np.mean(errors**2)):.1f} m")
    print(f"  median error {np.median(np.abs(errors)):.1f} m")
    print(f"The hillshade is {picture}")


if __name__ == "__main__":
    main()
