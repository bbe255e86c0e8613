"""Finding detection thresholds from runs at a few strengths.

A rung is a factor on the effect's strength. Its reach in a test is the excess χ² that it
causes over the one that five sigmas need, so the threshold is where the reach is 1.
"""

from collections.abc import Mapping

import numpy as np

_NEAR, _NEAR_IF_LINEAR = 5.0, 1e4
"""A threshold is scaled down from a rung that reaches at most this far, if one can be found."""
_AIM = 2.5
_FAINT = 0.3
"""A lower reach can be noise."""


def threshold(reach: Mapping[float, float]) -> float:
    """Return the factor at which a test sees the effect; NaN if the highest rung does not."""
    factors = sorted(reach)
    first = max((i + 1 for i, factor in enumerate(factors) if not reach[factor] >= 1), default=0)
    if first == len(factors):
        return np.nan
    seen, below = factors[first], factors[first - 1] if first else 0.0
    if below and reach[below] > _FAINT:
        power = _slope(reach, below, seen)
    else:
        # χ² grows as the square of a linear effect. Slower growth is a test that saturates.
        power = max([2.0, *(_slope(reach, seen, high) for high in factors[first + 1 :][:1])])
    return float(max(seen * reach[seen] ** (-1 / power), below))


def next_rung(reach: Mapping[float, float]) -> float | None:
    """Return a factor that would pin the threshold down better, or None if none is needed."""
    if np.isnan(guess := threshold(reach)):
        return None
    seen = min(factor for factor in reach if factor >= guess and reach[factor] >= 1)
    below = max((factor for factor in reach if factor < seen), default=0.0)
    above = min((factor for factor in reach if factor > seen), default=None)
    linear = above is not None and abs(_slope(reach, seen, above) - 2) < 0.1
    if reach[seen] <= (_NEAR_IF_LINEAR if linear else _NEAR) or seen < 1.3 * below:
        return None
    aim = seen * (guess / seen) ** (1 - np.log(_AIM) / np.log(reach[seen]))
    return float(np.sqrt(seen * below) if guess <= below else aim)


def _slope(reach: Mapping[float, float], low: float, high: float) -> float:
    return float(np.log(reach[high] / reach[low]) / np.log(high / low))
