"""The keywords with which `fit` gives the same surface again, with nothing left to choose."""

from typing import Any

from dsplines.local.methods import describe
from dsplines.local.recipe import Recipe
from dsplines.stages.plan.design import Design
from dsplines.stages.plan.planner import Planner


def settings(input_planner: Planner, planner: Planner, design: Design) -> dict[str, Any]:
    """Describe a design, given the planners of the user's points and of the spline's."""
    mesh, recipe = design.mesh, design.recipe
    by_cell = isinstance(recipe, Recipe)
    result: dict[str, Any] = {
        "region": input_planner.region,
        "cells": (mesh.columns, mesh.rows),
        "continuity": recipe.continuity,
        "supersmooth": getattr(recipe, "supersmooth", False),
        "averaged": getattr(recipe, "averaged", True),
        "method": describe(recipe.method),
        "min_points": getattr(recipe, "min_points", None),
        "max_points": getattr(recipe, "max_points", None),
        "robust": planner.options.robust,
        "aspect": input_planner.aspect,
    }
    if not by_cell:
        result["uncertainty"] = planner.options.uncertainty
    for name in "transform", "bounds":
        if (value := getattr(input_planner.options, name)) is not None:
            result[name] = value
    if mesh.lattice is not None:
        result["anchor"] = {
            "origin": mesh.lattice[:2],
            "cell_size": mesh.lattice[2:],
            "spacing": planner.spacings,
            "weight": planner.good_weight,
        }
        if planner.options.robust:
            anchor = planner.options.anchor
            result["anchor"]["outliers"] = anchor is not None and anchor.outliers
    return result
