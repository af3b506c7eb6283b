"""Points, true surfaces and measures that the tests of the fit share."""

from itertools import product

import numpy as np

from dsplines import RBF, Adaptive, Hybrid, Polynomial

UNIT = (0.0, 1.0, 0.0, 1.0)
SPLINES = {
    "C1": {"continuity": 1},
    "C2": {"continuity": 2},
    "supersmooth": {"continuity": 2, "supersmooth": True},
}
METHODS = {
    "polynomial": Polynomial(),
    "hybrid": Hybrid(),
    "rbf": RBF(),
    "rbf-smoothing": RBF(smoothing=0.01),
    "rbf-least-squares": RBF(interpolate=False),
}
#: The default method. It has one spline, and takes none of the other methods' options for cells.
ADAPTIVE = {"adaptive": Adaptive(), "quick": Adaptive(quick=True)}
ALL_METHODS = METHODS | ADAPTIVE
#: Each method's name, with that of each spline that it makes.
METHODS_AND_SPLINES = [*product(METHODS, SPLINES), *product(ADAPTIVE, ["C2"])]


def franke(x, y):
    x, y = 9 * x, 9 * y
    return (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def measured(x, y, noise=0.0, truth=franke):
    """Return (x, y, z), with normal noise of a standard deviation."""
    return x, y, truth(x, y) + noise * np.random.default_rng(99).standard_normal(len(x))


def scatter(count, noise=0.0, truth=franke, seed=0):
    """Random points whose box is the unit square."""
    x, y = np.random.default_rng(seed).random((2, count))
    x[:2] = y[:2] = 0, 1
    return measured(x, y, noise, truth)


def lattice(side, low=0.0, high=1.0):
    axis = np.linspace(low, high, side)
    return tuple(part.ravel() for part in np.meshgrid(axis, axis))


def tracks(count, length):
    """Parallel lines along x, from edge to edge of the unit square."""
    x, y = np.meshgrid(np.linspace(0, 1, length), np.linspace(0, 1, count))
    return x.ravel(), y.ravel()


def take(points, chosen):
    return tuple(column[chosen] for column in points)


def shuffled(points):
    return take(points, np.random.default_rng(5).permutation(len(points[0])))


def joined(*sets):
    return tuple(map(np.concatenate, zip(*sets, strict=True)))


def with_void(points, radius=0.3):
    return take(points, np.hypot(points[0] - 0.55, points[1] - 0.45) > radius)


#: Where surfaces are compared: the whole unit square, with its edges.
PROBES = lattice(68)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def error(surface, truth=franke, at=PROBES):
    return rms(surface(*at) - truth(*at))


def gap(surface, other, at=PROBES):
    """The greatest difference; NaN, which fails every bound, if either surface has one."""
    return np.abs(surface(*at) - other(*at)).max()


def monomials(degree, x, y):
    return np.stack([x ** (n - j) * y**j for n in range(degree + 1) for j in range(n + 1)], -1)


def random_polynomial(degree, seed=0):
    """A function of (x, y, derivative) with every term of a degree, of about unit size."""
    series = np.polynomial.polynomial
    terms = np.random.default_rng(seed).uniform(-1, 1, (degree + 1, degree + 1))
    terms[np.add.outer(range(degree + 1), range(degree + 1)) > degree] = 0

    def polynomial(x, y, derivative=(0, 0)):
        along_x, along_y = derivative
        derived = series.polyder(series.polyder(terms, along_x, axis=0), along_y, axis=1)
        return series.polyval2d(x - 0.5, y - 0.5, derived)

    return polynomial


def derivatives(order):
    """All the derivatives up to an order."""
    return [(n - j, j) for n in range(order + 1) for j in range(n + 1)]


def in_left_triangle(count=200):
    """Places inside a cell's left triangle, in cells from its centre."""
    depth, along = np.random.default_rng(3).uniform((0, -1), (1, 1), (count, 2)).T
    return -np.sqrt(depth) / 2, np.sqrt(depth) * along / 2
