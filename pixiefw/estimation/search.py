"""Nonlinear least squares along a narrow, curved valley."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import approx_fprime, least_squares

from pixiefw.core.base.arrays import Floats

_LEAPS, _LAST_EVALUATIONS = 20, 20
_SETTLED = 0.01
"""A step that would change χ² by less than this ends the search."""


def minimum(
    residual: Callable[[Floats], Floats], start: Floats, low: Floats, high: Floats, scale: Floats
) -> Floats:
    """Return the point between `low` and `high` at which the squared residual is least.

    Two greybodies can trade their parameters along a valley a million times longer than it is
    wide. A search that must lower χ² at every step needs hundreds of steps there. Whole
    Gauss–Newton steps leave the valley and come back further along, so they are taken first.
    None is longer than `scale`.
    """
    point, best, least = start, start, np.inf
    for _ in range(_LEAPS):
        here = residual(point)
        if here @ here < least:
            best, least = point, float(here @ here)
        slopes = np.reshape(approx_fprime(point, residual, 1e-6 * scale), (here.size, -1)) * scale
        # The extra rows hold still a parameter on which the data say nothing.
        design = np.vstack([slopes, np.eye(point.size)])
        step = np.linalg.lstsq(design, np.r_[-here, 0 * point], rcond=None)[0]
        if np.sum((design @ step) ** 2) < _SETTLED and best is point:
            return point
        point = np.clip(point + scale * step / max(1, abs(step).max()), low, high)
    options = {"x_scale": scale, "diff_step": 1e-6, "ftol": 1e-5, "max_nfev": _LAST_EVALUATIONS}
    return np.asarray(least_squares(residual, best, bounds=(low, high), **options).x)
