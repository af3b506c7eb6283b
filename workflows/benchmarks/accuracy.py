"""Error against time on Franke's function, for each method beside SciPy's.

python workflows/benchmarks/accuracy.py [PICTURE]

Each time is from random points to a grid of 300 x 300 nodes. The grid leaves a margin of 0.01,
outside which the peers would have to extrapolate.
"""

import sys
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from common import franke, rms, timed
from scipy.interpolate import RBFInterpolator, griddata

import dsplines

COUNTS = 10_000, 100_000, 1_000_000
AXIS = np.linspace(0.01, 0.99, 300)
NODES = np.stack(np.meshgrid(AXIS, AXIS), axis=-1)
SPLINES = {
    "C1": ({}, "-"),
    "C2": ({"continuity": 2}, "--"),
    "supersmooth C2": ({"continuity": 2, "supersmooth": True}, ":"),
}


def by_dsplines(options: dict, sites: np.ndarray, values: np.ndarray) -> np.ndarray:
    return dsplines.fit((*sites.T, values), **options)(AXIS, AXIS[:, None])


def by_griddata(sites: np.ndarray, values: np.ndarray) -> np.ndarray:
    return griddata(sites, values, NODES, "cubic")


def by_thin_plates(sites: np.ndarray, values: np.ndarray) -> np.ndarray:
    flat = RBFInterpolator(sites, values, neighbors=50)(NODES.reshape(-1, 2))
    return flat.reshape(NODES.shape[:2])


def main(picture: str = "docs/images/accuracy.png") -> None:
    lines = {
        "SciPy cubic griddata": (by_griddata, "k-s"),
        "SciPy RBFInterpolator, 50 neighbours": (by_thin_plates, "k-^"),
    }
    for colour, method in enumerate(("polynomial", "hybrid", "rbf", "auto")):
        for spline, (options, dashes) in SPLINES.items():
            gridder = partial(by_dsplines, options | {"method": method})
            lines[f"{method}, {spline}"] = gridder, f"C{colour}{dashes}o"
    figure, axes = plt.subplots(figsize=(9, 5), layout="constrained")
    truth = franke(AXIS, AXIS[:, None])
    for name, (gridder, style) in lines.items():
        results = []
        for count in 500, *COUNTS:  # The first run compiles.
            sites = np.random.default_rng(0).random((count, 2))
            seconds, grid = timed(partial(gridder, sites, franke(*sites.T)))
            results.append((seconds, rms(grid - truth)))
        print(f"{name:38}", *(f"{spent:6.2f} s {error:.1e}  " for spent, error in results[1:]))
        axes.loglog(*np.transpose(results[1:]), style, label=name, markersize=4)
    axes.set(xlabel="seconds", ylabel="RMS error", title="10,000, 100,000 and 1,000,000 points")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
