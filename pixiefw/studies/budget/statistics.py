"""Errors and tests for estimates that rest on a few repeats and a few sets of rings."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pixiefw.core.base.arrays import Floats

CHANCE = 0.01
"""A coherent part counts if noise would mimic it less often than this."""
_ONE_SIGMA, _TWO_SIGMA = special.ndtr([1, 2])


@dataclass(frozen=True)
class Parts:
    """What a term leaves in the whole mission, split into the fixed and the random."""

    coherent: Floats
    coherent_error: Floats
    """Where no coherent part is found, the size of one that could have been missed."""
    random: Floats
    random_error: Floats
    behaviour: str


def behaviour(coherent_power: float, random_power: float) -> str:
    """Name the part that holds 99% of the power."""
    if random_power <= 0.01 * coherent_power:
        return "coherent"
    return "both" if coherent_power > 0.01 * random_power else "integrates down"


def exceeds(
    power: float, freedom: float, noise: float, noise_freedom: float, chance: float = CHANCE
) -> bool:
    """Return whether one mean square is above another, by the F test."""
    return bool(power > noise * special.fdtri(freedom, noise_freedom, 1 - chance))


def widened(error: Floats, freedom: float) -> Floats:
    """Return the error of which two span the 95% interval, given one that was itself measured."""
    return np.asarray(error * special.stdtrit(freedom, _TWO_SIGMA) / 2)


def variance_reach(freedom: Floats | float) -> Floats:
    """Return the upper end of the 68% interval of a variance, over its measured value."""
    return np.asarray(freedom / special.chdtri(freedom, _ONE_SIGMA))


def jackknife(without_each: Floats) -> Floats:
    """Return the error of an estimate from its values with each set left out in turn."""
    count = len(without_each)
    return widened(without_each.std(axis=0) * np.sqrt(count - 1), count - 1)


def independent_columns(draws: Floats) -> float:
    """Return how many independent numbers a row of these zero-mean draws is worth, at least."""
    gram = draws.T @ draws if len(draws) > draws.shape[1] else draws @ draws.T
    return float(np.trace(gram) ** 2 / np.sum(gram**2)) if gram.any() else 1.0


def hypot_error(values: Floats, errors: Floats) -> Floats:
    """Return the error of a quadrature sum over the first axis."""
    total = np.linalg.norm(values, axis=0)
    share = np.divide(values, total, out=np.ones_like(values), where=total > 0)
    return np.asarray(np.linalg.norm(share * errors, axis=0))
