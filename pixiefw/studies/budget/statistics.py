"""Errors and tests for estimates that rest on a few repeats and a few sets of rings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pixiefw.core.base.arrays import Floats

CHANCE = 0.01
"""A coherent part counts if noise would mimic it less often than this."""
_SURE = special.ndtr(2)


@dataclass(frozen=True, eq=False)
class Parts:
    """What a line leaves in the whole mission, split into the coherent and the random."""

    coherent: Floats
    coherent_error: Floats
    coherent_noise: Floats
    """The part of that error which more repeats would lower."""
    variance: Floats
    """Of the random part. For B modes it is a power, as the coherent part is."""
    variance_error: Floats
    found: bool
    """True if the coherent part, taken as a whole, stands out from the noise."""
    behaviour: str
    per_run: bool = False
    """True if the random part is shared by the scans of a run, so that only repeats measure it."""

    def doubting(self, others: Sequence["Parts"]) -> "Parts":
        """Return parts whose coherent error is at least the way to 0 or to the nearest other."""
        ways = [abs(self.coherent), *(abs(self.coherent - other.coherent) for other in others)]
        return replace(self, coherent_error=np.maximum(self.coherent_error, np.min(ways, axis=0)))


class Scatter(NamedTuple):
    """A measured variance, and its degrees of freedom."""

    variance: Floats
    freedom: Floats | float

    @property
    def error(self) -> Floats:
        """What the variance gains when its root grows by one error."""
        return np.asarray(self.variance * (variance_reach(self.freedom) - 1))


class Reshaping(NamedTuple):
    """How a line changes the detector noise itself, in shares of that noise's variance.

    A difference d of two runs adds var(d) + 2 cov(n, d) to the variance of the noise n.
    """

    own: Floats
    """var(d)."""
    cross: Floats
    """2 cov(n, d)."""
    cross_error: Floats
    sum_error: Floats


def added_variance(
    measured: Scatter, noise: Floats, reshaping: Reshaping | None
) -> tuple[Floats, Floats]:
    """Return the variance that a line adds, and its error, given that of the runs' difference.

    A correction that turns the phase trades some noise for other noise of the same size. The
    difference is then large and the cross term cancels it, so both are taken from the same many
    draws, unless `measured` clearly differs. Otherwise the draws give only the cross term, since
    they include the Galactic plane, where the difference can be far noisier.
    """
    if reshaping is None:
        return measured.variance, measured.error
    own, cross, cross_error, sum_error = (noise * share for share in reshaping)
    least, most = (
        own * special.chdtri(measured.freedom, chance) / measured.freedom
        for chance in (1 - CHANCE, CHANCE)
    )
    traded = (abs(cross) > own / 4) & (least <= measured.variance) & (measured.variance <= most)
    variance = np.where(traded, own, measured.variance) + cross
    return variance, np.where(traded, sum_error, np.hypot(cross_error, measured.error))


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


def widened(error: Floats, freedom: Floats | float) -> Floats:
    """Return the error of which two span the 95% interval, given one that was itself measured."""
    return np.asarray(error * special.stdtrit(freedom, _SURE) / 2)


def variance_reach(freedom: Floats | float) -> Floats:
    """Return (1 + e)², where four times the error e of a measured rms of 1 spans its 95% range."""
    most, least = (np.sqrt(freedom / special.chdtri(freedom, p)) for p in (_SURE, 1 - _SURE))
    return np.asarray((1 + (most - least) / 4) ** 2)


def with_sampling(noise: Floats, without_each: Floats, unseen: float, order: int = 1) -> Floats:
    """Return the error of an estimate, given that of its noise and its values without each set.

    The jackknife over the sets of rings holds the noise's variance too: once for a mean, and twice
    for a power, whose `order` is 2. The rest comes of leaving out the share `unseen` of the rings.
    """
    count = len(without_each)
    beyond = np.maximum((count - 1) * without_each.var(axis=0) - order * noise**2, 0)
    return np.asarray(np.hypot(noise, widened(np.sqrt(unseen * beyond), count - 1)))


def independent_columns(draws: Floats) -> float:
    """Return how many independent numbers a row of these zero-mean draws is worth, at least."""
    gram = draws.T @ draws if len(draws) > draws.shape[1] else draws @ draws.T
    return float(np.trace(gram) ** 2 / np.sum(gram**2)) if gram.any() else 1.0
