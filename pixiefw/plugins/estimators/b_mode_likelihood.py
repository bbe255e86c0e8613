"""The likelihood of r, given independent measurements of B-mode power.

Measurement i is the mean square Ĉ of ν Gaussian numbers, so

    −2 ln L = Σ ν (Ĉ/C + ln C),    C = fixed + r·tensor + a·noise.

The factor a on the noise is fitted too, since a bias on r would follow any error of it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import integrate, special

from pixiefw.api import Bools, Floats

_NOISE_PRIOR = 0.3
"""The error of a before the fit. It matters only when a map has very few modes."""
_LEAST_NOISE = 0.1
_DETECTED = 2.0
_STEPS = 200


@dataclass(frozen=True, eq=False)
class Solution:
    """The best r and a, and how r depends on each measurement."""

    r: float
    sigma: float
    noise_factor: float
    weights: Floats


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Arrays with one value for each measurement."""

    power: Floats
    modes: Floats
    fixed: Floats
    """From lensing, and from what is left of E."""
    tensor: Floats
    noise: Floats

    def only(self, chosen: Bools) -> "Likelihood":
        """Return the likelihood of some of the measurements."""
        return replace(self, **{name: values[chosen] for name, values in vars(self).items()})

    def expected(self, r: float, noise_factor: float) -> Floats:
        """Return C. A negative r is no sky, so it counts as 0."""
        return self.fixed + max(r, 0) * self.tensor + max(noise_factor, _LEAST_NOISE) * self.noise

    def forecast(self, r: float, noise_factor: float = 1.0) -> float:
        """Return the σ that `solve` has on a sky with this r."""
        weighted_for = max(r, self._least_weighted(noise_factor))
        return self._sigma(self._weights(weighted_for, noise_factor), r, noise_factor)

    def solve(self) -> Solution:
        """Return r by least squares, weighted by the variances 2C²/ν of the sky that it finds.

        That is the maximum of the likelihood, if r is detected. A smaller r is weighted as one
        at 2σ would be. Otherwise a low draw of the few largest modes would give those modes
        still more weight, and an error that is too small. The result can be negative, which
        keeps its mean over many skies unbiased.
        """
        least, data = self._least_weighted(1.0), np.r_[self.power - self.fixed, 1.0]
        guess = np.array([0.0, 1.0])
        for _ in range(_STEPS):
            weights = self._weights(max(guess[0], least), guess[1])
            found = weights @ data
            if (abs(found - guess) < 1e-6 * np.array([least, 1])).all():
                break
            guess = (guess + found) / 2  # whole steps can swing about the answer
        r, factor = found
        return Solution(r, self._sigma(weights, r, factor), factor, weights[0, :-1])

    def _weights(self, r: float, noise_factor: float) -> Floats:
        """Return the matrix that gives r and a from the measurements, and then a's prior."""
        design = np.array([np.r_[self.tensor, 0], np.r_[self.noise, 1]])
        weighted = design / self._variance(r, noise_factor)
        return np.linalg.solve(weighted @ design.T, weighted)

    def _variance(self, r: float, noise_factor: float) -> Floats:
        return np.asarray(
            np.r_[2 * self.expected(r, noise_factor) ** 2 / self.modes, _NOISE_PRIOR**2]
        )

    def _sigma(self, weights: Floats, r: float, noise_factor: float) -> float:
        return float(np.sqrt(weights[0] ** 2 @ self._variance(r, noise_factor)))

    def _least_weighted(self, noise_factor: float) -> float:
        return _DETECTED * self._sigma(self._weights(0, noise_factor), 0, noise_factor)

    def curve(self, best: Solution) -> tuple[Floats, Floats]:
        """Return values of r from 0 up, and the likelihood over its peak, at the fitted noise."""
        reach = max(best.r, 0) + 30 * best.sigma
        r = reach * np.linspace(0, 1, 400) ** 2
        expected = self.expected(0, best.noise_factor) + r[:, None] * self.tensor
        minus_two_log = (self.power / expected + np.log(expected)) @ self.modes
        return r, np.exp((minus_two_log.min() - minus_two_log) / 2)

    def deviation(self, best: Solution) -> float:
        """Return by how many σ the summed power exceeds the model's, from its exact χ² law."""
        chi2 = self.modes @ (self.power / self.expected(best.r, best.noise_factor))
        return float(
            -special.ndtri(np.clip(special.chdtrc(self.modes.sum(), chi2), 1e-300, 1 - 1e-16))
        )


def quantiles(r: Floats, likelihood: Floats, shares: list[float]) -> Floats:
    """Return the values of r below which these shares of the likelihood lie."""
    total = integrate.cumulative_trapezoid(likelihood, r, initial=0)
    return np.asarray(np.interp(shares, total / total[-1], r))
