"""Which channels hold the signal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d

from pixiefw.core.base.arrays import Bools, Complexes, Floats
from pixiefw.core.base.errors import ConfigError
from pixiefw.exchange.reducing.window import SURELY, Window

_DETECTED = 5.0
_DRIFT_CHANNELS = 3


def detected(amplitude: Floats, noise: Floats) -> Bools:
    """Return which channels stand above the noise. Raise ConfigError if none clearly does."""
    ratio = np.where(np.arange(noise.size) < _DRIFT_CHANNELS, 0, amplitude / noise)
    if ratio.max() < SURELY:
        raise ConfigError("no channel stands above the noise; is that the signal's column?")
    return ratio > _DETECTED


def main_band(amplitude: Floats, strong: Bools) -> tuple[int, int, int]:
    """Return the peak, and the ends of the run over a fifth of it, across narrow dips."""

    def run_around(peak: int) -> tuple[int, int, int]:
        above = np.flatnonzero(strong & (amplitude >= amplitude[peak] / 5))
        runs = np.split(above, 1 + np.flatnonzero(np.diff(above) > 1 + above[:-1] / 5))
        return next((peak, run[0], run[-1]) for run in runs if peak in run)

    peak, low, high = run_around(int(np.argmax(amplitude * strong)))
    # A run that starts at the lowest channels is a drift, if there are steeper fringes above it.
    steepest = int(np.argmax(amplitude * strong * np.arange(strong.size)))
    if low <= _DRIFT_CHANNELS and (start := run_around(steepest)[1]) > high:
        return run_around(start + int(np.argmax((amplitude * strong)[start:])))
    return peak, low, high


@dataclass(frozen=True, eq=False)
class Core:
    """The two-sided middle of a window, and the channels of it in which phases are fitted."""

    window: Window
    chosen: Bools
    sigma: Floats
    """The noise of those channels, scaled so that a sum of squares is the χ² of a burst."""
    power: Floats
    """Their share of the signal's power."""

    @classmethod
    def of(cls, full: Window, most_m: float) -> "Core":
        """Return the core of a window, up to a given reach."""
        sample_noise, weights = full.sample_noise(), full.weights()
        means = np.array([full.transform(waves.mean(axis=0), weights) for waves in full.waves])
        amplitude = abs(means).mean(axis=0)
        _, low, high = main_band(amplitude, detected(amplitude, full.noise(sample_noise, weights)))

        window = full.core(most_m)
        weights = window.weights()
        waves = np.array([waves.mean(axis=0) for waves in window.waves])
        amplitude = abs(window.transform(waves, weights)).mean(axis=0)
        noise = window.noise(np.interp(window.k, full.k, sample_noise), weights)
        # Far below the band are drifts, and far above it is electrical pickup.
        near = (window.k > full.k[low] / 3) & (window.k < 2.5 * full.k[high] + 2 * window.k[1])
        # The phase depends on each sample in proportion to the slope of the fringes there.
        slope = abs(window.weighted(1j * window.fine_k * waves, weights)).mean(axis=0)
        noise = np.hypot(noise, window.noise(window.excess_noise(slope), weights))
        chosen = near & (uniform_filter1d((amplitude / noise) ** 2, 3) > 10)
        if not chosen.any():
            raise ConfigError(
                f"the fringes near {window.centre_m * 1e3:.4g} mm do not stand above the noise "
                "there; look for glitches and gaps"
            )
        power = amplitude[chosen] ** 2
        # The window lowers the noise of a channel, but hardly changes the samples of a burst.
        return cls(
            window, chosen, noise[chosen] / np.sqrt(np.mean(weights**2)), power / power.sum()
        )

    @cached_property
    def k(self) -> Floats:
        """The wavenumbers of the chosen channels."""
        return self.window.k[self.chosen]

    @cached_property
    def mean_k(self) -> float:
        """Their mean, weighted by power."""
        return float(self.power @ self.k)

    @cached_property
    def dof(self) -> float:
        """The χ² that noise gives in the real or the imaginary parts."""
        return float(self.k.size * np.mean(self._weights**2))

    def pulls(self, waves: Complexes) -> Complexes:
        """Return the chosen channels over their noise."""
        return self.window.transform(waves, self._weights)[..., self.chosen] / self.sigma

    @cached_property
    def _weights(self) -> Floats:
        return self.window.weights()
