"""Speed beside other gridders, on rough noisy terrain. Run nothing else meanwhile.

python workflows/benchmarks/speed.py [PART...]

The parts are gmt, million, peers, evaluation, start, corridor, network and stages; by default all.
The peers need GMT and the `benchmark` extra.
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
from common import franke, gmt_surface, rms, survey, terrain, timed
from peers import PEERS, VERDE_SITES
from scipy.interpolate import RectBivariateSpline, griddata

import dsplines

SQUARE = (0.0, 1.0, 0.0, 1.0)
IMPORTS = "import dask.array, distributed, xarray, zarr, numba"


def to_grid(points: Any, side: int, method: str) -> np.ndarray:
    """Points in memory to a grid in memory, with its rows from south to north."""
    surface = dsplines.fit(points, method=method, region=SQUARE)
    return surface.grid(shape=(side, side), region=SQUARE, registration="node").z.values[::-1]


def compare(points: Any, side: int, peers: dict[str, tuple[float, Any]], *methods: str) -> None:
    """Print the peers' times and errors, then ours, at the nodes where all have values."""
    axis = np.linspace(0, 1, side)
    unknown = np.isnan(sum(grid for _, grid in peers.values()))
    truth = np.where(unknown, np.nan, terrain(axis, axis[:, None]))
    print(f"{len(points[0]):,} points to {side} x {side}")
    for peer, (seconds, grid) in peers.items():
        print(f"  {peer:24} {seconds:7.3f} s  error {rms(grid - truth):.4f}")
    for method in methods:
        work = partial(to_grid, points, side, method)
        work()
        ours, grid = timed(work, 5)
        ratios = ", ".join(f"{peer} {seconds / ours:.2f}" for peer, (seconds, _) in peers.items())
        print(f"  {method:24} {ours:7.3f} s  error {rms(grid - truth):.4f}  as fast as: {ratios}")


def in_lakes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether places lie in one of twelve round holes, 30 to 300 spacings across."""
    centres = np.random.default_rng(4).random((12, 2))
    radii = np.geomspace(0.005, 0.05, len(centres))
    lakes = zip(centres, radii, strict=True)
    return sum(np.hypot(x - east, y - north) < radius for (east, north), radius in lakes) > 0


def time_gmt(points: Any, side: int, repeats: int) -> tuple[float, np.ndarray]:
    """The time leaves out writing GMT's input and reading its output."""
    steps = side - 1
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (np.stack(points, axis=1) * (steps, steps, 1)).tofile(folder / "points")
        seconds, _ = timed(lambda: gmt_surface(folder, steps, steps), repeats)
        return seconds, xarray.load_dataset(folder / "grid.nc").z.values


def gmt() -> None:
    """Ten million points, beside `blockmean` and `surface`. Then the same with lakes."""
    points, side = survey(10_000_000), 3073
    compare(points, side, {"GMT": time_gmt(points, side, 1)}, "polynomial", "auto")
    points = tuple(column[~in_lakes(*points[:2])] for column in points)
    seconds, grid = time_gmt(points, side, 1)
    axis = np.linspace(0, 1, side)
    on_land = np.where(in_lakes(axis, axis[:, None]), np.nan, grid)
    for name, known in ("GMT", grid), ("GMT, judged on land", on_land):
        compare(points, side, {name: (seconds, known)}, "auto")


def million() -> None:
    """A million points, beside GMT and `griddata`."""
    points, axis = survey(1_000_000), np.linspace(0, 1, 1025)
    cubic = timed(lambda: griddata(points[:2], points[2], tuple(np.meshgrid(axis, axis)), "cubic"))
    theirs = {"GMT": time_gmt(points, len(axis), 3), "SciPy cubic": cubic}
    compare(points, len(axis), theirs, "adaptive", "polynomial", "auto")


def peers() -> None:
    """A job small enough for every peer. Verde takes all of its points."""
    points, axis = survey(VERDE_SITES), np.linspace(0, 1, 101)
    nodes = np.stack(np.meshgrid(axis, axis), axis=-1)
    theirs = {}
    for name, gridder in PEERS.items():
        problem = np.stack(points[:2], axis=1), points[2], nodes.reshape(-1, 2)
        seconds, values = timed(partial(gridder, *problem))
        theirs[name] = seconds, values.reshape(nodes.shape[:2])
    compare(points, len(axis), theirs, "auto")


def evaluation() -> None:
    """Models with 1000 x 1000 polynomial pieces, beside a bicubic spline of as many."""
    knots, axis = np.linspace(0, 1, 1001), np.linspace(0, 1, 4000)
    peer = RectBivariateSpline(knots, knots, terrain(knots[:, None], knots))
    x, y = np.random.default_rng(2).random((2, 1_000_000))
    on_grid, at_points = partial(peer, axis, axis), partial(peer.ev, x, y)
    # An adaptive cell has four pieces each way, and its fit has several levels.
    for method, count, cells in ("polynomial", 3_000_000, 1000), ("adaptive", 400_000, 250):
        surface = dsplines.fit(survey(count), method=method, cells=cells, region=SQUARE)
        grid = surface.grid(shape=(len(axis),) * 2, region=SQUARE, registration="node").z
        cases = {
            "lazy grid, .values": (lambda grid=grid: grid.values, on_grid),
            "lazy grid, .compute()": (grid.compute, on_grid),
            "call on a grid": (partial(surface, axis, axis[:, None]), on_grid),
            "scattered": (partial(surface, x, y), at_points),
        }
        for name, (ours, theirs) in cases.items():
            their_seconds, values = timed(theirs, 3)
            millions = values.size / 1e6
            print(f"{method}, {name}: RectBivariateSpline {millions / their_seconds:.1f} million/s")
            for cores, scheduler in ("one core", "sync"), ("all cores", "threads"):
                with dask.config.set(scheduler=scheduler):
                    seconds, _ = timed(ours, 9)
                print(f"  {cores}: {millions / seconds:.1f}, {their_seconds / seconds:.1f} times")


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
    """The command on 1,000 points, with no kernels cached and again, over the libraries' import."""
    program = str(Path(sys.executable).with_name("dsplines"))
    job = [program, "grid", "points.csv", "--spacing", "0.01", "-o", "grid.zarr", "--overwrite"]
    x, y, z = survey(1000)
    # Exact smooth data bring the polynomial into the choice, so more is compiled.
    for name, values in ("rough ground", z), ("exact smooth data", franke(x, y)):
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(f"{folder}/points.csv", np.c_[x, y, values], delimiter=",")
            environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
            run = partial(
                subprocess.run, cwd=folder, env=environment, check=True, capture_output=True
            )
            commands = [sys.executable, "-c", IMPORTS], job, [program, "--help"]
            first, _ = timed(partial(run, job))
            rounds = [[timed(partial(run, words))[0] for words in commands] for _ in range(5)]
            imports, again, helping = np.median(rounds, axis=0)
        print(f"{name}: imports {imports:.2f} s, help {helping:.2f} s")
        for when, seconds in ("first run", first), ("again", again):
            print(f"  {when}: {seconds:.2f} s, {seconds / imports:.2f} times the imports")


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
    every = gmt, million, peers, evaluation, start, corridor, network, stages
    parts = {part.__name__: part for part in every}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
