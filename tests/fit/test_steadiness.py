"""The default fit neither runs away from its data, nor jumps when they barely change."""

import numpy as np
import pytest

from dsplines import Adaptive, fit

pytestmark = pytest.mark.filterwarnings("ignore::dsplines.DataWarning")


def wandering(random, count):
    paths = random.integers(1, 5)
    headings = random.normal(0, 0.04, (paths, count // paths)).cumsum(axis=1)
    headings[:, count // paths // 3 :] += 1
    steps = np.exp(1j * (headings + random.uniform(0, 7, (paths, 1)))) * paths / count
    return (steps.cumsum(axis=1) + random.random((paths, 1)) * 0.5j).ravel()


def ruled(random, count):
    lines = int(random.choice([4, 7, count**0.5]))
    across, along = np.meshgrid(np.linspace(0, 1, lines), np.linspace(0, 1, count // lines))
    return (across + 1j * along).ravel() * np.exp(1j * random.choice([0, random.random()]))


def clumped(random, count):
    centres = random.random((int(random.choice([3, 8, count])), 2)) @ [1, 1j]
    return random.choice(centres, count) + random.normal(0, 0.025, (count, 2)) @ [1, 1j]


GROUND = [
    lambda place: np.sin(17 * place.real) * np.sin(11 * place.imag),
    lambda place: (place.real > 0.002) * 1.0,
    lambda place: np.tanh(40 * place.imag),
    lambda place: 1 / (1 + abs(50 * place) ** 2) + np.cos(20 * place.real) / 10,
]


def survey(seed):
    random = np.random.default_rng(seed)
    sites = (wandering, ruled, clumped)[seed % 3](random, int(random.choice([70, 300, 1200])))
    z = GROUND[seed // 3 % 4]((sites - random.choice(sites)) * np.exp(1j * random.uniform(0, 7)))
    z += random.normal(0, random.choice([0, 0.003, 0.05]), len(z))
    return sites.real, sites.imag, z.round(random.choice([1, 15]))


@pytest.mark.parametrize(
    ("seed", "method"),
    [
        *((seed, "auto") for seed in range(24)),
        *((seed, "adaptive") for seed in range(24, 30)),
        *((seed, Adaptive(quick=True)) for seed in range(30, 42)),
    ],
    ids=str,
)
def test_it_stays_near_the_data_and_barely_moves_when_they_barely_do(seed, method):
    x, y, z = survey(seed)
    nudge = np.random.default_rng(seed).normal(0, 1e-6 * np.ptp(z), len(z))
    first, second = (
        fit((x, y, values), method=method).grid(shape=(80, 80), registration="node").z.values
        for values in (z, z + nudge)
    )
    assert z.min() - np.ptp(z) / 2 <= first.min() <= first.max() <= z.max() + np.ptp(z) / 2
    assert abs(first - second).max() <= np.ptp(z) / 100


@pytest.mark.parametrize("seed", range(12))
def test_a_map_passes_through_a_few_exact_points(seed):
    x, y = np.random.default_rng(seed).uniform(0, 10, (2, 6 + seed))
    z = np.sin(x / 2) * np.cos(y / 3)
    assert abs(fit((x, y, z))(x, y) - z).max() < np.ptp(z) / 10


@pytest.mark.parametrize("degrees", [0, 35])
def test_reading_lines_more_closely_does_no_harm(degrees):
    turn = np.exp(1j * np.radians(degrees))

    def anomaly(place):
        sources = (500 + 700j, 300, 90), (1300 + 500j, 400, -120), (900 + 1400j, 350, 150)
        return sum(
            size / (1 + abs((place - at) / depth) ** 2) ** 1.5 for at, depth, size in sources
        )

    def error(step):
        sites = np.add.outer(np.arange(0, 2001, 200), 1j * np.arange(0, 2001, step)).ravel()
        z = anomaly(sites) + np.random.default_rng(step).normal(0, 0.1, len(sites))
        surface = fit(((sites * turn).real, (sites * turn).imag, z))
        places = np.random.default_rng(0).uniform(200, 1800, (3000, 2)) @ [1, 1j]
        return np.std(surface((places * turn).real, (places * turn).imag) - anomaly(places))

    assert error(8) < 1.25 * error(50)
