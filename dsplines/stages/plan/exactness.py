"""Whether the values are those of a smooth formula, with no noise and no roughness."""

from typing import NamedTuple

import numpy as np

from dsplines.stages.plan.holdout import Trials
from dsplines.stages.prepare.sample import Sample, site_starts

#: Values this close to a plane, as a share of their range, differ from it by rounding.
_PLANE = 1e-5
#: A point is predicted from so many neighbours. The ridge serves those that lie on a line.
_NEIGHBOURS, _RIDGE = 30, 1e-12
#: On noise a quartic predicts worse than a quadratic, and on rough ground little better. On a
#: smooth formula it has under this share of the error, or else both are tiny, for the spread.
_QUARTIC_SHARE, _TINY = 0.3, 3e-5


def lies_on_a_plane(sample: Sample) -> bool:
    """Whether a sample that is all of the input has the values of a sloping plane."""
    points = sample.points
    if sample.share < 1 or points.layer is not None or len(site_starts(sample.hashes)) < 4:
        return False
    table = np.stack([points.x, points.y, points.z], axis=1)
    if not (ranges := np.ptp(table, axis=0)).all():
        return False
    table = (table - table.mean(axis=0)) / ranges
    _, misfit, rank, _ = np.linalg.lstsq(table[:, :2], table[:, 2], rcond=1e-3)
    return bool(rank == 2 and misfit[0] < points.rows * _PLANE**2)


class Texture(NamedTuple):
    """How well local polynomials predict the points that were left out of some windows."""

    is_exact: bool
    #: A quadratic's root mean square error over a quartic's. Noise makes it less than 1.
    detail: float
    #: The better one's mean error, over the values' spread.
    error: float


def judge_texture(trials: Trials) -> Texture:
    """Predict single points from their neighbours."""
    from scipy.spatial import KDTree

    points, probes = trials.training, trials.probes
    probes = probes.subset(~trials.in_patch) if not trials.in_patch.all() else probes
    assert points.layer is not None and probes.layer is not None
    # The windows are set so far apart that no point has a neighbour in another.
    apart = 4 * (trials.sides[0] * trials.x_scale + trials.sides[1])
    known = np.c_[points.x * trials.x_scale, points.y, points.layer * apart]
    asked = np.c_[probes.x * trials.x_scale, probes.y, probes.layer * apart]
    count = min(_NEIGHBOURS, np.bincount(points.layer).min())
    distances, near = KDTree(known, balanced_tree=False, compact_nodes=False).query(asked, count)
    x, y, _ = ((known[near] - asked[:, None]) / (distances[:, -1:, None] + 1e-300)).T
    terms = [np.ones_like(x)]
    for degree in range(1, 5):
        terms += [*(term * x for term in terms[-degree:]), terms[-1] * y]
    table = np.ascontiguousarray(np.transpose(terms, (2, 0, 1)))
    level = points.z[near[:, 0]]
    normal = table @ table.swapaxes(1, 2) + _RIDGE * np.eye(len(terms))
    right = table @ (points.z[near] - level[:, None])[..., None]
    errors = np.abs(
        [
            np.linalg.solve(normal[:, :size, :size], right[:, :size])[:, 0, 0] + level - probes.z
            for size in (6, 15)
        ]
    )
    quadratic, quartic = np.sqrt(np.mean(errors**2, axis=1))
    # With too few neighbours, either may win by chance. Level ground says nothing of the rest.
    share = _QUARTIC_SHARE if count == _NEIGHBOURS else 0
    is_exact = quartic < share * quadratic + _TINY and points.z.std() > 10 * _TINY
    return Texture(
        bool(is_exact),
        float((quadratic + _TINY) / (quartic + _TINY)),
        float(errors.mean(axis=1).min()),
    )
