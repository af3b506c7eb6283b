"""An option is declared once, and its keyword, flag, job key and stored setting agree."""

import inspect
from dataclasses import dataclass, fields

import numpy as np
import pytest

import dsplines
from dsplines.options.declaration import SWITCH, option
from dsplines.options.fit_options import FitOptions
from dsplines.options.grid_options import GridOptions


@pytest.mark.parametrize(
    ("options", "function"), [(FitOptions, dsplines.fit), (GridOptions, dsplines.Surface.grid)]
)
def test_signatures_have_the_declared_options_and_defaults(options, function):
    parameters = inspect.signature(function).parameters
    declared = options(**{field.name: parameters[field.name].default for field in fields(options)})
    assert declared == options()


@pytest.mark.parametrize(
    ("options", "name", "text", "value"),
    [
        (FitOptions, "region", "0,1,0,2", (0, 1, 0, 2)),
        (FitOptions, "region", "0/1/0/2", (0, 1, 0, 2)),
        (FitOptions, "cells", "20x30", (20, 30)),
        (FitOptions, "continuity", "2", 2),
        (FitOptions, "bounds", "rain=0/", {"rain": (0, None)}),
        (FitOptions, "transform", "rain=sqrt", {"rain": "sqrt"}),
        (FitOptions, "anchor", '{"origin": [1, 2]}', {"origin": (1, 2)}),
        (GridOptions, "shape", "200,100", (200, 100)),
        (GridOptions, "chunks", "64", 64),
    ],
)
def test_a_keyword_takes_what_its_flag_does(options, name, text, value):
    assert options(**{name: text}) == options(**{name: value})


def test_one_declaration_gives_the_check_the_flag_and_the_stored_setting():
    @dataclass(frozen=True, kw_only=True)
    class More(FitOptions):
        keep_all: bool = option(SWITCH, "Keep it all.", False)

    assert More.settings()[-1].flag == "--keep-all"
    assert More(keep_all=np.True_).stored["keep_all"] is True
    assert "keep_all" not in More().stored
    with pytest.raises(dsplines.InputError, match="keep_all must be True or False"):
        More(keep_all="yes")
