"""What each use of Numba's private interfaces saves, in a first fit and in a warm one.

    python workflows/benchmarks/compiling.py [METHOD]

Each row is a new process with an empty cache, and with some of the modules in
dsplines/compiled/shortcuts.py left out. The ratios are to the first row, which has them all.
The last row repeats it, and so shows the noise.
CPU time includes the process that compiles ahead, and suffers less from a busy machine.
"""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import survey

import dsplines

LEFT_OUT = "", "helpers", "ahead", "all", ""
FIRST_POINTS, WARM_POINTS, WARM_REPEATS = 5_000, 50_000, 3


def clocks() -> np.ndarray:
    """Wall time, and the CPU time of this process and its finished children."""
    return np.array([time.perf_counter(), sum(os.times()[:4])])


def measure(method: str) -> list[float]:
    """Both clocks' seconds for a first fit and grid, then for the quickest of some warm ones."""

    fit = dsplines.fit  # Its imports are not to be timed.

    def seconds(count: int) -> np.ndarray:
        points = survey(count)
        start = clocks()
        fit(points, method=method).grid(shape=(200, 200)).compute()
        return clocks() - start

    first = seconds(FIRST_POINTS)
    return [*first, *np.min([seconds(WARM_POINTS) for _ in range(WARM_REPEATS)], axis=0)]


def in_new_process(method: str, left_out: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"NUMBA_CACHE_DIR": cache, "DSPLINES_PLAIN_NUMBA": left_out}
        output = subprocess.check_output([sys.executable, __file__, method, "once"], env=settings)
    return np.array(json.loads(output))


def main(method: str = "adaptive") -> None:
    print("| Left out | First, wall | First, CPU | Warm, wall | Warm, CPU |\n|---|---|---|---|---|")
    # Otherwise the first row alone would pay for Python's bytecode.
    compileall.compile_dir(Path(dsplines.__file__).parent, quiet=1)
    rows = []
    for left_out in LEFT_OUT:
        rows.append(in_new_process(method, left_out))
        cells = (
            f"{own:.2f} s ({own / usual:.2f})" for own, usual in zip(rows[-1], rows[0], strict=True)
        )
        print(f"| {left_out or 'nothing'} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    if sys.argv[2:] == ["once"]:
        print(json.dumps(measure(sys.argv[1])))
    else:
        main(*sys.argv[1:])
