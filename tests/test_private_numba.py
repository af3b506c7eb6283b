"""Numba's private interfaces are used in one folder, and plain Numba can stand in for most."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dsplines import InputError, fit
from dsplines.compiled.shortcuts import NAMES, shortcut
from tests.fit.samples import lattice, scatter
from tests.test_layers import imports

CHECKOUT = Path(__file__).parents[1]
PLAIN_FIT = """
from dsplines import fit
from dsplines.compiled.shortcuts import NAMES, shortcut
from tests.fit.samples import lattice, scatter

assert not any(map(shortcut, NAMES))
print(fit(scatter(300, 0.02))(*lattice(20)).tolist())
"""
#: Each shortcut loses something that it needs. Numba has it back before it compiles.
MISSING_INTERFACES = """
import json, numba, numpy, pytest
from numba.core import caching, codegen, dispatcher, event, registry

with pytest.MonkeyPatch.context() as patch:
    import dsplines.compiled.lanes
    patch.delattr(codegen.CPUCodeLibrary, "_optimize_final_module")
    patch.delattr(dispatcher.Dispatcher, "stats")
    patch.delattr(event, "Listener")
    patch.delattr(caching.IndexDataCacheFile, "flush")
    from dsplines.compiled.shortcuts import NAMES, shortcut
    from dsplines.spline.segments import NO_SEGMENTS, crosses
    in_use = [name for name in NAMES if shortcut(name)]
print(json.dumps([in_use, numba.njit(lambda lines: crosses(lines, 0., 0., 1., 1.))(NO_SEGMENTS)]))
"""


def printed(script, left_out=""):
    command, settings = [sys.executable, "-c", script], {"DSPLINES_PLAIN_NUMBA": left_out}
    result = subprocess.run(
        command,
        capture_output=True,
        text=True,
        cwd=CHECKOUT,
        env=os.environ | settings,
        timeout=900,
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_only_one_folder_reaches_into_numba():
    for file, part, name in imports():
        if part != "compiled" and name[0] in ("numba", "llvmlite"):
            assert name == ["numba"], file
            text = (CHECKOUT / "dsplines" / file).read_text(encoding="utf-8")
            assert not re.search(r"numba\.core|\.compile = ", text), file


def test_every_use_but_lanes_can_be_left_out():
    users = {file.stem for file, _, name in imports() if name[:2] == ["numba", "core"]}
    assert users == {"lanes", *NAMES}
    assert not [
        (file, name)
        for file, _, name in imports()
        if name[:2] == ["dsplines", "compiled"] and name[2] in NAMES
    ]


def test_the_installed_numba_has_every_interface(monkeypatch):
    monkeypatch.delenv("DSPLINES_PLAIN_NUMBA", raising=False)
    assert all(map(shortcut, NAMES))


def test_the_variable_names_what_is_left_out(monkeypatch):
    monkeypatch.setenv("DSPLINES_PLAIN_NUMBA", "helpers,ahead")
    assert [name for name in NAMES if not shortcut(name)] == ["helpers", "ahead"]
    monkeypatch.setenv("DSPLINES_PLAIN_NUMBA", "yes")
    with pytest.raises(InputError, match="must be all, or some of helpers"):
        shortcut("helpers")


def test_plain_numba_takes_over_where_an_interface_is_missing():
    assert printed(MISSING_INTERFACES) == [[], False]


def test_plain_numba_gives_the_same_values():
    expected = fit(scatter(300, 0.02))(*lattice(20))
    np.testing.assert_array_equal(printed(PLAIN_FIT, "all"), expected)
