"""The pieces join as smoothly as promised, and no more, whatever the data and the method."""

from itertools import product

import numpy as np
import pytest

from dsplines import fit
from dsplines.spline import knots
from tests.fit.samples import (
    ADAPTIVE,
    METHODS,
    SPLINES,
    derivatives,
    in_left_triangle,
    scatter,
    with_void,
)

#: Each kind of edge in a cell: its start, its end and its normal.
EDGES = {
    "vertical": ((0, 0), (0, 1), (1, 0)),
    "horizontal": ((0, 0), (1, 0), (0, 1)),
    "rising": ((0, 0), (1, 1), (1, -1)),
    "falling": ((0, 1), (1, 0), (1, 1)),
}


def either_side(cells, edge, step=1e-10):
    """Points a hair to each side of every inner edge of a kind."""
    start, end, normal = np.array(EDGES[edge])
    corners = np.indices(cells).reshape(2, -1).T.repeat(4, axis=0)
    along = (np.arange(len(corners)) % 4 + np.random.default_rng(0).random(len(corners))) / 4
    places = corners + start + along[:, None] * (end - start)
    places = places[(places > 0).all(axis=1)]
    return [((places + sign * step * normal) / cells).T for sign in (-1, 1)]


def assert_seamless(surface, pieces=1):
    """Check the edges of a mesh in which a cell has so many pieces along a side."""
    for edge in EDGES:
        sides = either_side(np.multiply(surface.cells, pieces), edge)
        for derivative in derivatives(surface.continuity):
            before, after = (surface(*side, derivative=derivative) for side in sides)
            assert np.abs(after - before).max() < 1e-7 * np.abs(before).max(), (edge, derivative)


@pytest.mark.parametrize("averaged", [True, False])
@pytest.mark.parametrize("spline", SPLINES)
@pytest.mark.parametrize("method", METHODS)
def test_derivatives_agree_across_edges_and_block_seams(method, spline, averaged):
    options = {"method": METHODS[method], "averaged": averaged} | SPLINES[spline]
    assert_seamless(fit(scatter(600, noise=0.1), cells=(14, 11), block_cells=5, **options))


@pytest.mark.parametrize("spline", SPLINES)
@pytest.mark.parametrize("method", ["polynomial", "rbf"])
def test_derivatives_agree_where_coarser_levels_take_over(method, spline):
    points = with_void(scatter(3000, noise=0.05), 0.4)
    surface = fit(points, cells=(61, 54), block_cells=13, method=method, **SPLINES[spline])
    assert surface.report["levels"] > 2
    assert_seamless(surface)


@pytest.mark.parametrize("radius", [0, 0.4])
@pytest.mark.parametrize("method", ADAPTIVE)
def test_adaptive_derivatives_agree_across_knots_block_seams_and_levels(method, radius):
    points = with_void(scatter(6000, noise=0.05), radius)
    surface = fit(points, cells=(29, 24), block_cells=7, method=ADAPTIVE[method], continuity=2)
    assert surface.report["levels"] > 2 or not radius
    assert_seamless(surface, pieces=knots.PER_CELL)


@pytest.mark.parametrize(
    ("method", "spline"), [*product(["polynomial"], SPLINES), *product(ADAPTIVE, ["C2"])]
)
def test_derivatives_are_those_of_the_values(method, spline):
    points = with_void(scatter(3000, noise=0.01), 0.4)
    surface = fit(points, cells=(50, 40), method=ADAPTIVE.get(method, method), **SPLINES[spline])
    x, y = np.random.default_rng(1).uniform(0.01, 0.99, (2, 500))
    for i, j in derivatives(surface.continuity - 1):
        for dx, dy in (1, 0), (0, 1):
            before, after = (
                surface(x + step * dx, y + step * dy, derivative=(i, j)) for step in (-1e-7, 1e-7)
            )
            exact = surface(x, y, derivative=(i + dx, j + dy))
            assert np.abs((after - before) / 2e-7 - exact).max() < 1e-5 * np.abs(exact).max()


class Pieces:
    """A C2 surface's polynomials, found from its values alone."""

    def __init__(self, **options):
        self.surface = fit(
            scatter(3000, 0.3), cells=8, method="polynomial", continuity=2, **options
        )

    def third(self, cell, turns, place, direction):
        """A third derivative, at a place from the cell's centre, of its left triangle turned."""
        inside = np.dot((1, 1j), in_left_triangle()) * 1j**turns
        values = self.surface(*((np.add(cell, 0.5)[:, None] + [inside.real, inside.imag]) / 8))
        local = (inside - place) / direction
        powers = derivatives(6)
        basis = np.stack([local.real**i * local.imag**j for i, j in powers], axis=1)
        return np.linalg.lstsq(basis, values)[0][powers.index((3, 0))]

    def diagonal_jumps(self, cell, share):
        """Across the four half-diagonals, a share of the way from the centre to the corner."""
        jumps = []
        for turns in range(4):
            corner = (-0.5 - 0.5j) * 1j**turns
            first, second = (
                self.third(cell, side, share * corner, corner * 1j) for side in (turns, turns + 1)
            )
            jumps.append(abs(first - second))
        return max(jumps)


@pytest.mark.parametrize("supersmooth", [True, False])
def test_only_supersmooth_odd_cells_are_c3_inside(supersmooth):
    pieces = Pieces(supersmooth=supersmooth, averaged=False)
    for odd in (3, 4), (4, 3), (2, 5):
        assert max(pieces.diagonal_jumps(odd, share) for share in (0, 1)) < 1e-7
        between = max(pieces.diagonal_jumps(odd, share) for share in (0.3, 0.7))
        assert between < 1e-7 if supersmooth else between > 1e-4
    assert pieces.diagonal_jumps((4, 4), 0.5) > 1e-4


@pytest.mark.parametrize("supersmooth", [True, False])
def test_third_derivatives_do_not_jump_at_vertices(supersmooth):
    pieces = Pieces(supersmooth=supersmooth, averaged=False)

    def along_x(i, j, up):
        east = pieces.third((i, j), 0, -0.5 + 1j * up, 1)
        return abs(east - pieces.third((i - 1, j), 2, 0.5 + 1j * up, 1))

    for i, j in (3, 3), (4, 3), (4, 4), (2, 5):
        assert along_x(i, j, -0.5) < 1e-7
        assert along_x(i, j, 0.1) > 1e-4
        if (i + j) % 2 == 0:
            north = pieces.third((i, j), 1, -0.5 - 0.5j, 1j)
            assert abs(north - pieces.third((i, j - 1), 3, -0.5 + 0.5j, 1j)) < 1e-7
