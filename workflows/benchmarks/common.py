"""What the benchmarks share: test surfaces, the peer GMT, and a clock."""

import subprocess
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

#: The noise on the terrain, whose heights have a standard deviation of 100.
NOISE = 0.3
_SIDE = 1024


@cache
def _relief() -> np.ndarray:
    """Spline coefficients of a fractal landscape, with a Hurst exponent of 0.8."""
    random = np.random.default_rng(0)
    frequency = np.hypot(*np.meshgrid(np.fft.rfftfreq(_SIDE), np.fft.fftfreq(_SIDE)))
    phases = np.exp(2j * np.pi * random.random(frequency.shape))
    heights = np.fft.irfft2(phases * np.maximum(frequency, 2 / _SIDE) ** -1.8)
    return ndimage.spline_filter(100 * heights / heights.std(), mode="grid-wrap")


def terrain(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Rough terrain on the unit square, with detail down to a thousandth of its side."""
    where = np.array(np.broadcast_arrays(y * _SIDE, x * _SIDE))
    return ndimage.map_coordinates(_relief(), where, mode="grid-wrap", prefilter=False)


def survey(count: int, seed: int = 1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Noisy heights of the terrain at random points."""
    random = np.random.default_rng(seed)
    x, y = random.random((2, count))
    return x, y, terrain(x, y) + random.normal(0, NOISE, count)


def franke(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Franke's test function, on the unit square."""
    u, v = 9 * x, 9 * y
    return (
        0.75 * np.exp(-((u - 2) ** 2 + (v - 2) ** 2) / 4)
        + 0.75 * np.exp(-((u + 1) ** 2) / 49 - (v + 1) / 10)
        + 0.5 * np.exp(-((u - 7) ** 2 + (v - 3) ** 2) / 4)
        - 0.2 * np.exp(-((u - 4) ** 2) - (v - 7) ** 2)
    )


def rms(errors: np.ndarray) -> float:
    """The root mean square of the errors that are known."""
    return float(np.sqrt(np.nanmean(np.square(errors))))


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds of some runs, and the last result."""
    seconds = []
    for _ in range(repeats):
        result = None
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def gmt_surface(folder: Path, columns: int, rows: int) -> None:
    """Grid the binary points in `folder`/points, given in grid steps, into `folder`/grid.nc."""
    grid = f"-R0/{columns}/0/{rows} -I1"
    subprocess.run(
        f"gmt blockmean points {grid} -bi3d -bo3d | gmt surface {grid} -bi3d -T0.25 -Ggrid.nc",
        shell=True,
        cwd=folder,
        check=True,
        stderr=subprocess.DEVNULL,
    )
