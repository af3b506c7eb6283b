"""Finds whether a whole survey varies far more slowly along one direction.

Patches stretch by up to six for themselves. River sections, and axes in unlike units, need far
more. Both show in the sites: as parallel lines, or as a very long and thin box. The likelihood
then decides.
"""

import math
from functools import cache

import numpy as np

from dsplines.core.types import Floats
from dsplines.local.survey_kriging import GROUP_SITES, regress, whiten

#: Lines are parallel if the doubled directions to near neighbours agree this well, from 0 to 1.
_PARALLEL = 0.7
#: A box this many times longer than wide may be in unlike units.
_THIN = 20.0
#: The stretch that patches manage alone, and the factor between those that are tried.
_LOCAL, _STEP = 4.0, 4.0
#: A stretch must raise the log-likelihood by this much for each site, and by this much in all.
_GAIN_A_SITE, _LEAST_GAIN = 0.1, 8.0
#: The places at which the directions to neighbours are taken.
_PLACES = 500


def _suspects(places: Floats) -> list[tuple[float, float]]:
    """Directions along which the survey may vary slowly, each with a first stretch to try."""
    from scipy.spatial import KDTree

    suspects = []
    variances, axes = np.linalg.eigh(np.cov(places.T))
    spans = np.ptp(places, axis=0)
    if spans.max() > _THIN * spans.min():
        suspects.append((math.pi / 2 * int(spans.argmax()), spans.max() / spans.min()))
    elif variances[1] > _THIN**2 * variances[0] > 1e-12 * variances[1]:
        suspects.append(
            (math.atan2(axes[1, 1], axes[0, 1]), math.sqrt(variances[1] / variances[0]))
        )
    asked = places[:_PLACES]
    tree = KDTree(places, leafsize=32, balanced_tree=False, compact_nodes=False)
    offsets = (places[tree.query(asked, 5)[1][:, 1:]] - asked[:, None]) @ np.array([1, 1j])
    mean = np.mean(np.exp(2j * np.angle(offsets[offsets != 0]))) if offsets.any() else 0
    if abs(mean) > _PARALLEL:
        suspects.append((float(np.angle(mean)) / 2 + math.pi / 2, _LOCAL * _STEP))
    return suspects


def find_stretch(places: Floats, values: Floats, noise: Floats) -> tuple[float, float]:
    """Return the stretch and its direction in degrees; (1, 0) if the patches can do without.

    The sites come in random order, and `places` are in like units as far as is known.
    """
    if len(places) < 20 or not np.ptp(values) or not np.ptp(places, axis=0).all():
        return 1.0, 0.0
    some = slice(GROUP_SITES)

    @cache
    def score(angle: float, stretch: float) -> float:
        cosine, sine = math.cos(angle), math.sin(angle)
        mapped = (places[some] - places[0]) @ np.array(
            [[cosine / stretch, -sine], [sine / stretch, cosine]]
        )
        return regress(whiten(mapped, values[some], np.empty((len(mapped), 0)), noise[some]))[0]

    best = 1.0, 0.0
    to_beat = -math.inf
    for angle, stretch in _suspects(places):
        rival = max(score(angle, _LOCAL), score(0.0, 1.0))
        if score(angle, stretch) < rival and stretch == _LOCAL * _STEP:
            # A channel need not cross its sections squarely.
            angles = angle + np.radians([-45, -30, -15, 15, 30, 45])
            angle = max(angles.tolist(), key=lambda each: score(each, stretch))
            if score(angle, stretch) < max(rival, score(angle, _LOCAL)):
                continue
        for _ in range(12):
            before = angle, stretch
            stretch = max(
                (stretch, stretch * _STEP, max(stretch / _STEP, 1)),
                key=lambda each: score(angle, each),
            )
            # Another angle must gain more than chance does, so that an exact one is kept.
            turned = max(
                (angle + turn / stretch for turn in (-2, -0.5, 0.5, 2)),
                key=lambda each: score(each, stretch),
            )
            angle = turned if score(turned, stretch) > score(angle, stretch) + 2 else angle
            if (angle, stretch) == before:
                break
        rival = max(rival, score(angle, _LOCAL))
        gain = max(_GAIN_A_SITE * len(values[some]), _LEAST_GAIN)
        if stretch > _LOCAL and score(angle, stretch) > max(rival + gain, to_beat):
            best = float(f"{stretch:.3g}"), round(math.degrees(angle) % 180, 9) % 180
            to_beat = score(angle, stretch)
    return best
