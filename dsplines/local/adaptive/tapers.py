"""Gradual switches. With a sudden one, a tiny change in the data could move the map."""

from dsplines.compiled.policy import helper


@helper
def ramp(value: float, ends: tuple[float, float]) -> float:
    """Rise smoothly from 0 to 1 as a value goes from the first end to the second."""
    rise = min(max((value - ends[0]) / (ends[1] - ends[0]), 0.0), 1.0)
    return rise * rise * (3 - 2 * rise)
