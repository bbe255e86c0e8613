"""Strokes on one even grid about the zero path, with their transform and their noise.

Channel k of N samples x at delays z from the zero path, with weights w, is

    S_k = (2 / N Δν) Σ w(z) (x − x̄) exp(−ikz),   x̄ = Σ w x / Σ w,

as for the mission. If one side is short, w includes a ramp from 0 to 2 across the part that has
both sides, so that each distance from the zero path counts twice (Mertz). Only the real part of
S is then the spectrum.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter, uniform_filter1d

from pixiefw.core.base.arrays import Complexes, Floats
from pixiefw.core.base.errors import ConfigError
from pixiefw.core.base.spectrum import LIGHT_M_S
from pixiefw.core.design.instrument import Instrument
from pixiefw.exchange.reducing.prediction import FADE, continued
from pixiefw.exchange.reducing.strokes import FEWEST_SAMPLES, Stroke, by_direction, wings

NOISE_CHANNELS = 65
SHORTEST_SIDE = 4
"""In samples. With fewer on one side of the zero path, no phase can be measured."""
SURELY = 8.0
"""Over the noise, which is itself measured: the least height of a spectrum's highest channel."""
_ONE_SIDED = 3.0
"""A scan is one-sided if one side is this many times as long as the other."""


@dataclass(frozen=True, eq=False)
class Window:
    """The strokes within a range of delay."""

    strokes: list[Stroke]
    centre_m: float
    lag_m: float
    """Forward strokes are centred this far above `centre_m`, and reverse ones as far below."""
    step_m: float
    count: int
    short_m: float = 0.0
    """Zero if two-sided. Otherwise, the end of the short side, from the centre."""

    @property
    def half_m(self) -> float:
        """The reach to each side."""
        return self.count * self.step_m / 2

    @cached_property
    def delay_m(self) -> Floats:
        """The delay of each sample, from the centre."""
        return (np.arange(self.count) - (self.count - 1) / 2) * self.step_m

    @cached_property
    def k(self) -> Floats:
        """The wavenumber of each channel, in radians per metre."""
        return np.arange(self.count // 2) * np.pi / self.half_m

    @property
    def frequency_ghz(self) -> Floats:
        """The frequency of each channel."""
        return self.k * LIGHT_M_S / 2e9 / np.pi

    @cached_property
    def fine_k(self) -> Floats:
        """The wavenumbers of `waves`."""
        size = 2 * fft.next_fast_len(self.count + FADE, real=True)
        return np.asarray(2 * np.pi * fft.rfftfreq(size, self.step_m))

    @cached_property
    def waves(self) -> list[Complexes]:
        """The Fourier transforms of each direction's strokes, as (stroke, `fine_k`).

        They have no window yet and go well beyond it, so a phase can be corrected in them before
        the window is applied (Forman).
        """
        return [np.array(list(map(self._wave, own))) for own in by_direction(self.strokes)]

    def core(self, most_m: float = np.inf) -> "Window":
        """Return the part that has both sides, up to a given reach."""
        half_m = min(abs(self.short_m) or self.half_m, most_m)
        count = 2 * int(half_m / self.step_m + 0.5)
        return self if count == self.count else replace(self, count=count, short_m=0.0)

    def weights(self, apodization: Any = "quartic") -> Floats:
        """Return the weight of each sample."""
        weights = Instrument(apodization=apodization).window(self.delay_m / self.half_m)
        if self.short_m:
            weights *= 1 - np.sin(np.pi / 2 * np.clip(self.delay_m / self.short_m, -1, 1))
        return weights

    def weighted(self, waves: Complexes, weights: Floats) -> Floats:
        """Return w (x − x̄), along the last axis."""
        x = fft.irfft(waves)[..., : self.count]
        return np.asarray((x - (x @ weights / weights.sum())[..., None]) * weights)

    def transform(self, waves: Complexes, weights: Floats) -> Complexes:
        """Return the channels, in the signal's unit per GHz."""
        return np.asarray(fft.rfft(self.weighted(waves, weights))[..., :-1] * self._factor)

    def noise(self, sample_noise: Floats | float, weights: Floats) -> Floats:
        """Return the rms of the real or imaginary part of a channel, from that of a sample."""
        return np.asarray(sample_noise * abs(self._factor[1]) * math.sqrt(weights @ weights / 2))

    def sample_noise(self) -> Floats:
        """Return the rms of the white noise in a sample that would give each channel's noise.

        It is that of the mean of the two directions. It is read from the wings, where a
        continuum has no fringes; a running median leaves out the lines.
        """
        weights = self.weights() * wings(self.delay_m / self.half_m)
        variance = np.zeros(self.k.size)
        for waves in self.waves:
            for power in abs(self.transform(waves, weights)) ** 2:
                level = median_filter(power, NOISE_CHANNELS, mode="mirror") / math.log(4)
                variance += level / (len(waves) * len(self.waves)) ** 2
        # A table with no noise still has errors of interpolation and rounding.
        least = 1e-6 * max(np.ptp(stroke.signal) for stroke in self.strokes) + 1e-150
        noise = np.maximum(np.sqrt(variance) / self.noise(1.0, weights), least)
        # Fringes with no smooth phase fill the wings too. Their band is then measured against
        # the quietest channels, provided that it is not a drift, which rises to the lowest ones.
        weights = self.weights()
        amplitude = abs(self.transform(self.waves[0].mean(axis=0), weights))[3:]
        smooth = uniform_filter1d(amplitude, 5)
        buried = np.all(amplitude < SURELY * self.noise(noise, weights)[3:])
        return (
            np.full(noise.size, noise.min()) if buried and smooth[0] < smooth.max() / 20 else noise
        )

    def excess_noise(self, weights: Floats) -> float:
        """Return the weighted rms over the samples of `Stroke.excess`, for the mean stroke."""
        variance = 0.0
        for stroke in self.strokes:
            own = np.interp(self._centre_m(stroke) + self.delay_m, stroke.delay_m, stroke.excess**2)
            share = 1 / len(self.waves[0 if stroke.forward else -1]) / len(self.waves)
            variance += share**2 * np.average(own, weights=weights**2 + 1e-300)
        return math.sqrt(variance)

    def drift(self, weights: Floats) -> Floats:
        """Return the size that the subtracted drift would have had in each channel."""
        x = np.zeros(self.count)
        for stroke in self.strokes:
            if stroke.drift is not None:
                x += np.interp(self._centre_m(stroke) + self.delay_m, stroke.delay_m, stroke.drift)
        x = (x - np.average(x, weights=weights)) * weights / len(self.strokes)
        return np.asarray(abs((fft.rfft(x)[:-1] * self._factor).real))

    @cached_property
    def _factor(self) -> Complexes:
        phase = np.exp(-1j * self.k * self.delay_m[0]) * (self.k > 0)
        return np.asarray(2 * phase / (self.count * self.frequency_ghz[1]))

    def _centre_m(self, stroke: Stroke) -> float:
        return self.centre_m + stroke.direction * self.lag_m

    def _wave(self, stroke: Stroke) -> Complexes:
        centre_m, size = self._centre_m(stroke), 2 * (self.fine_k.size - 1)
        below_m, above_m = np.minimum(stroke.reach_m(centre_m), 2 * self.half_m - self.step_m)
        # The grid lies on the stroke's own samples, so even ones are not interpolated.
        anchor_m = stroke.delay_m[abs(stroke.delay_m - centre_m).argmin()] - centre_m
        first, last = (np.array([-below_m, above_m]) - anchor_m) / self.step_m
        index = np.arange(math.ceil(first - 0.01), math.floor(last + 0.01) + 1)
        x = continued(stroke.curve(centre_m + anchor_m + index * self.step_m))
        start_m = anchor_m + (index[0] - FADE) * self.step_m - self.delay_m[0]
        return np.asarray(fft.rfft(x, size) * np.exp(-1j * self.fine_k * start_m))


def choose_window(
    strokes: list[Stroke], centre_m: float, lag_m: float, half_m: float | None
) -> Window:
    """Return the window of a given reach, or the widest that the long strokes share."""
    step_m = float(np.median([stroke.step_m for stroke in strokes]))
    reach_m = np.array([s.reach_m(centre_m + s.direction * lag_m) for s in strokes])
    shorter_m = reach_m.min(axis=1)
    two_sided = shorter_m >= SHORTEST_SIDE * step_m
    if not two_sided.any():
        raise ConfigError(
            f"no stroke reaches to both sides of the zero path, {centre_m * 1e3:g} mm; "
            "say where that is with zero_path"
        )
    side = int(reach_m[two_sided].max(axis=0).argmax())
    longer_m = np.where(two_sided, reach_m[:, side], 0)
    if half_m is None:
        one_sided = longer_m.max() > _ONE_SIDED * shorter_m.max()
        half_m = _shared(longer_m if one_sided else shorter_m) - step_m / 2
    needed_m = half_m - 1.01 * step_m - abs(lag_m)
    used, short_m = shorter_m >= needed_m, 0.0
    if not used.any() and (used := longer_m >= needed_m).any():
        short_m = _shared(shorter_m[used])
        used &= shorter_m >= short_m
    count = 2 * round(half_m / step_m)
    if not used.any() or count < FEWEST_SAMPLES:
        raise ConfigError(
            f"no stroke has {FEWEST_SAMPLES} samples, and no long gap, within {half_m * 1e3:g} mm "
            f"of the zero path; they reach {longer_m.max() * 1e3:g} mm, so change half_width"
        )
    kept = [stroke for stroke, keep in zip(strokes, used, strict=True) if keep]
    return Window(kept, centre_m, lag_m, step_m, count, -short_m if side else short_m)


def _shared(reach_m: Floats) -> float:
    return float(reach_m[reach_m > 0.8 * reach_m.max()].min())
