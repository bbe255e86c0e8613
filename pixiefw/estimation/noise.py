"""The noise of each region: that which the cube states, and that which grows with brightness."""

from dataclasses import dataclass

import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.estimation.linear import whitening


@dataclass(frozen=True, eq=False)
class Noise:
    """The covariance of region r is (`white` + `waves`ᵀ diag(`excess`_r) `waves`) / `time_s`_r."""

    time_s: Floats
    white: Floats
    """(channel, channel) covariance of one second, which all regions have."""
    waves: Floats
    """(sample, channel) the spectrum that each sample of the interferogram makes."""
    excess: Floats
    """(region, sample) further variance of the samples in one second."""

    @classmethod
    def uniform(cls, time_s: Floats, white: Floats) -> "Noise":
        """Return noise that depends only on a region's time."""
        return cls(time_s, white, np.zeros((0, len(white))), np.zeros((time_s.size, 0)))

    def covariance(self, shares: Floats) -> Floats:
        """Return the (channel, channel) covariance of a weighted sum of the regions."""
        per_s = shares**2 / self.time_s
        return np.asarray(per_s.sum() * self.white + self._of_samples(per_s @ self.excess))

    def variance(self, weights: Floats) -> Floats:
        """Return the (region, row) variances of sums with (row, channel) weights."""
        white = np.sum(weights @ self.white * weights, axis=1)
        per_second = white + self.excess @ (self.waves @ weights.T) ** 2
        return np.asarray(per_second / self.time_s[:, None])

    def whitening(self, shares: Floats, ridge: float) -> Floats:
        """Return the whitening matrix of `covariance`. The ridge is a share of the white noise."""
        per_s = np.sum(shares**2 / self.time_s)
        return np.asarray(self._whitening(self.covariance(shares) / per_s, ridge) / np.sqrt(per_s))

    def separated(self, ridge: float) -> tuple[Floats, Floats]:
        """Return a time for each region and one whitening matrix, which give at most unit noise.

        Principal components need noise that is a factor by region times one covariance, and this
        is a bound of that form. What fills a region's whole interferogram shortens its time. The
        peak in the white-light fringe is shared between the two factors. Put in the covariance
        alone, it would hide what the faint regions show of smooth spectra. Put in the times alone,
        it would hide what the bright ones show of all others. The geometric mean of the typical
        and the highest peak makes the two losses equal.
        """
        if not self.excess.size:
            return self.time_s, self._whitening(self.white, ridge)
        white = np.min(np.diag(self.white) / np.sum(self.waves**2, axis=0))
        floor = np.median(self.excess, axis=1)
        # The fringes of a line reach twice their median power, and are part of the floor.
        above = (self.excess - 2 * floor[:, None]).clip(0)
        level, peak = 1 + floor / white, above.max(axis=1) / white
        heights = np.maximum(peak / level, 1)
        level = np.maximum(level, peak / np.sqrt(np.median(heights) * heights.max()))
        shared = self._of_samples(np.max(above / level[:, None], axis=0))
        return self.time_s / level, self._whitening(self.white + shared, ridge)

    def _of_samples(self, variance: Floats) -> Floats:
        return np.asarray(self.waves.T * variance @ self.waves)

    def _whitening(self, per_second: Floats, ridge: float) -> Floats:
        return whitening(per_second + ridge * np.diag(np.diag(self.white)))
