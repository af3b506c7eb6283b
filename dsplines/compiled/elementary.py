"""A smooth step, and the logarithm and exponential in lanes, which LLVM would take one by one."""

import math

from dsplines.compiled.lanes import Lanes, exponent, floor, maximum, power_of_two
from dsplines.compiled.policy import helper

_LOG_TWO = math.log(2.0)
_ROOT_TWO = math.sqrt(2.0)


@helper
def ramp(value: float, ends: tuple[float, float]) -> float:
    """Rise smoothly from 0 to 1 as a value goes from the first end to the second.

    With a sudden switch, a tiny change in the data could move the map.
    """
    rise = min(max((value - ends[0]) / (ends[1] - ends[0]), 0.0), 1.0)
    return rise * rise * (3 - 2 * rise)


@helper
def logarithm(value: Lanes) -> Lanes:
    """The natural logarithm, to rounding. It is finite at zero, so that t log t is 0 there."""
    value = maximum(value, 1e-300)
    power = exponent(value * _ROOT_TWO)
    mantissa = value * power_of_two(0.0 - power)
    # log m = 2 atanh s, and |s| < 0.172 for m within a factor of root two of 1.
    s = (mantissa - 1.0) / (mantissa + 1.0)
    s2 = s * s
    s4 = s2 * s2
    even = 2.0 + s4 * (2 / 5 + s4 * (2 / 9 + s4 * (2 / 13 + s4 * (2 / 17))))
    odd = 2 / 3 + s4 * (2 / 7 + s4 * (2 / 11 + s4 * (2 / 15 + s4 * (2 / 19))))
    return power * _LOG_TWO + s * (even + s2 * odd)


@helper
def exponential(value: Lanes) -> Lanes:
    """The exponential of values below 700, to a few roundings of the argument."""
    value = maximum(value, -700.0)
    power = floor(value * (1 / _LOG_TWO) + 0.5)
    rest = value - power * _LOG_TWO
    series = rest * (1 / 13) + 1.0
    for order in range(12, 0, -1):
        series = series * (rest * (1 / order)) + 1.0
    return series * power_of_two(power)
