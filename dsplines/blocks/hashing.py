"""Hashes of points, which order and sample them whatever the order of the rows."""

import numpy as np

from dsplines.compiled.policy import helper

#: The low bits of a point's hash come from its exact numbers; the rest from its site.
DETAIL_BITS = 20


@helper
def mix(value: np.uint64) -> np.uint64:
    """Scramble 64 bits, by the finaliser of SplitMix64."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@helper
def point_hash(u: float, v: float, z: float, weight: float, layer: int) -> int:
    """A hash from 0 to 2^63, for a site given in steps of the resolution that matters.

    Rounding the site makes the high bits the same when the coordinates are scaled or shifted.
    """
    # Lattices fall on round numbers, so the steps are cut elsewhere.
    across, up = np.uint64(np.int64(u + 0.37)), np.uint64(np.int64(v + 0.37))
    site = mix(
        across * np.uint64(0x9E3779B97F4A7C15) + up + (np.uint64(layer + 1) << np.uint64(46))
    )
    exact = np.float64(u + 0.71 * v).view(np.uint64) * np.uint64(3) + np.float64(z).view(np.uint64)
    detail = mix(exact + np.float64(weight).view(np.uint64) * np.uint64(5))
    high = site >> np.uint64(DETAIL_BITS + 1) << np.uint64(DETAIL_BITS)
    return np.int64(high | detail >> np.uint64(64 - DETAIL_BITS))  # type: ignore[return-value]
