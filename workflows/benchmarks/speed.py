"""Speed beside GMT and SciPy, on rough noisy terrain. Run nothing else meanwhile.

python workflows/benchmarks/speed.py [PART...]

The parts are gmt, griddata, evaluation, corridor, network, start and stages; by default all.
"""

import itertools
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray
from common import gmt_surface, rms, survey, terrain, timed
from scipy.interpolate import RectBivariateSpline, griddata

import dsplines

SQUARE = (0.0, 1.0, 0.0, 1.0)


def to_grid(points: Any, side: int, method: str) -> np.ndarray:
    """Points in memory to a grid in memory, with its rows from south to north."""
    surface = dsplines.fit(points, method=method, region=SQUARE)
    return surface.grid(shape=(side, side), region=SQUARE, registration="node").z.values[::-1]


def compare(points: Any, side: int, peer: str, seconds: float, theirs: np.ndarray) -> None:
    """Print the peer's time and error, then ours, at the nodes where the peer has values."""
    axis = np.linspace(0, 1, side)
    truth = np.where(np.isnan(theirs), np.nan, terrain(axis, axis[:, None]))
    print(f"{len(points[0]):,} points to {side} x {side}")
    print(f"  {peer:24} {seconds:7.3f} s  error {rms(theirs - truth):.4f}")
    for method in "polynomial", "auto":
        to_grid(survey(2000), side, method)
        ours, grid = timed(lambda method=method: to_grid(points, side, method), 5)
        error = rms(grid - truth)
        print(f"  {method:24} {ours:7.3f} s  error {error:.4f}  {seconds / ours:.1f} times")


def against_gmt() -> None:
    """Ten million points. GMT's time leaves out writing its input and reading its output."""
    points, steps = survey(10_000_000), 3072
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (np.stack(points, axis=1) * (steps, steps, 1)).tofile(folder / "points")
        seconds, _ = timed(lambda: gmt_surface(folder, steps, steps))
        theirs = xarray.load_dataset(folder / "grid.nc").z.values
    compare(points, steps + 1, "GMT blockmean + surface", seconds, theirs)


def against_griddata() -> None:
    """A million points."""
    points, axis = survey(1_000_000), np.linspace(0, 1, 1025)
    nodes = tuple(np.meshgrid(axis, axis))
    seconds, theirs = timed(lambda: griddata(points[:2], points[2], nodes, "cubic"))
    compare(points, len(axis), "SciPy cubic griddata", seconds, theirs)


def evaluation() -> None:
    """A C1 model of 1000 x 1000 cells beside a bicubic spline of as many."""
    surface = dsplines.fit(survey(3_000_000), method="polynomial", cells=1000, region=SQUARE)
    knots = np.linspace(0, 1, 1001)
    peer = RectBivariateSpline(knots, knots, terrain(knots[:, None], knots))
    axis, (x, y) = np.linspace(0, 1, 4000), np.random.default_rng(2).random((2, 1_000_000))
    grid = surface.grid(shape=(len(axis),) * 2, region=SQUARE, registration="node").z
    cases = {
        "lazy grid": (len(axis) ** 2, lambda: grid.values, lambda: peer(axis, axis)),
        "call on a grid": (
            len(axis) ** 2,
            lambda: surface(axis, axis[:, None]),
            lambda: peer(axis, axis),
        ),
        "scattered": (len(x), lambda: surface(x, y), lambda: peer.ev(x, y)),
    }
    for name, (count, ours, theirs) in cases.items():
        their_seconds, _ = timed(theirs, 3)
        print(f"{name}: RectBivariateSpline {count / their_seconds / 1e6:.2f} million a second")
        for cores, scheduler in ("one core", "sync"), ("all cores", "threads"):
            with dask.config.set(scheduler=scheduler):
                seconds, _ = timed(ours, 7)
            rate = count / seconds / 1e6
            print(f"  {cores}: {rate:.1f} million, {their_seconds / seconds:.1f} times")


def corridor() -> None:
    """A diagonal corridor that fills 1% of its box, over the same points in a square."""

    def cost(points: Any, method: str) -> np.ndarray:
        seconds, surface = timed(lambda: dsplines.fit(points, method=method), 3)
        with tempfile.TemporaryDirectory() as folder:
            surface.save(f"{folder}/model")
            return np.array([seconds, sum(file.stat().st_size for file in Path(folder).rglob("*"))])

    for count, method in itertools.product((100_000, 1_000_000), ("polynomial", "auto")):
        along, across, z = square = survey(count)
        x, y = 10 * along + 0.05 * (across - 0.5), 10 * along - 0.05 * (across - 0.5)
        z = terrain(x, y) + z - terrain(along, across)
        seconds, size = cost((x, y, z), method) / cost(square, method)
        print(f"{count:,} points, {method}: {seconds:.1f} times the time, {size:.1f} the storage")


def network() -> None:
    """1,000 times at 200 stations, with a tenth of the readings missing, to maps of 100 x 100."""
    random = np.random.default_rng(3)
    (x, y), drift = random.random((2, 200)), np.linspace(0, 1, 1000)[:, None]
    values = np.where(random.random((1000, 200)) < 0.1, np.nan, terrain(x / 4 + drift, y / 4))
    stations = {"x": ("station", x), "y": ("station", y)}
    readings = xarray.Dataset({"z": (("time", "station"), values)}, stations)
    for method in "polynomial", "auto":
        fit = partial(dsplines.fit, readings, method=method)
        seconds, _ = timed(lambda fit=fit: fit().grid(shape=(100, 100)).compute(), 3)
        print(f"{method}: {seconds:.1f} s")


def start() -> None:
    """The command's start: help, the first run with no kernels cached, and a later one."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/points.csv", np.stack(survey(1000), axis=1), delimiter=",")
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
        job = ["grid", "points.csv", "--spacing", "0.01", "-o", "grid.zarr", "--overwrite"]
        for name, words, repeats in (
            ("help", ["--help"], 5),
            ("first run", job, 1),
            ("later", job, 5),
        ):
            command = [str(Path(sys.executable).with_name("dsplines")), *words]
            seconds, _ = timed(
                lambda command=command: subprocess.run(
                    command, cwd=folder, env=environment, check=True, capture_output=True
                ),
                repeats,
            )
            print(f"{name}: {seconds:.2f} s")


def stages() -> None:
    """The time in each stage, beside the machine's memory bandwidth and arithmetic peak."""
    source, target, matrix = np.ones(50_000_000), np.ones(50_000_000), np.ones((3000, 3000))
    copy, product = (
        timed(lambda: np.copyto(target, source), 5)[0],
        timed(lambda: matrix @ matrix, 5)[0],
    )
    print(f"copy on one core: {2 * source.nbytes / copy / 1e9:.1f} GB/s read and written")
    print(f"matrix product on all cores: {2 * len(matrix) ** 3 / product / 1e9:.0f} GFLOP/s")
    points = survey(10_000_000)
    for method in "polynomial", "auto":
        _, surface = timed(
            lambda method=method: dsplines.fit(points, method=method, region=SQUARE), 2
        )
        grid = surface.grid(shape=(3073, 3073), region=SQUARE, registration="node").z
        timings = surface.report["timings"] | {"grid": timed(grid.compute, 3)[0]}
        print(surface.report["settings"])
        print("  " + ", ".join(f"{stage} {seconds:.3f} s" for stage, seconds in timings.items()))


if __name__ == "__main__":
    parts = {"gmt": against_gmt, "griddata": against_griddata}
    parts |= {part.__name__: part for part in (evaluation, corridor, network, start, stages)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
