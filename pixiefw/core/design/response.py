"""From one interferogram to channels: the transform, its response and its covariance.

Channel k of samples x at delays z, with window w, is

    S_k = (2 / N Δν R_k) Σ w(z) (x − x̄) exp(−2πi k Δν z / c),   x̄ = Σ w x / Σ w,

where R_k is the passband's roll-off at k·Δν, or 1 above the passband.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

import ducc0
import numpy as np

from pixiefw.core.base.arrays import Complexes, Floats, frozen
from pixiefw.core.base.jit import kernel
from pixiefw.core.base.spectrum import Curve, Spectrum
from pixiefw.core.design.fringes import RAD_PER_GHZ_M, Fringes
from pixiefw.core.design.instrument import Mode
from pixiefw.core.design.setup import Setup


@dataclass(frozen=True, eq=False)
class Channels:
    """The frequency channels of one mode: what a cube holds for any model spectrum.

    Parameters
    ----------
    setup, mode
        The run, and its mode.
    zero_path_m
        The true delay minus the commanded one, where the pipeline has fitted it.

    Examples
    --------
    >>> channels = Channels(Setup(), "distortion")
    >>> jy_sr = channels.response(blackbody)
    >>> jy_sr.shape == channels.frequency_ghz.shape
    True
    """

    setup: Setup
    mode: Mode
    zero_path_m: float = 0.0

    @cached_property
    def frequency_ghz(self) -> Floats:
        """The channel centres k·Δν."""
        return frozen(self.setup.frequency_ghz(self.mode))

    @property
    def width_ghz(self) -> float:
        """The channel spacing Δν."""
        return self.setup.instrument.channel_ghz(self.mode)

    @cached_property
    def passband(self) -> Floats:
        """The factor R_k that each channel is divided by."""
        band, ghz = self.setup.instrument.passband, self.frequency_ghz
        return frozen(np.where(ghz <= band.high_ghz, band.rolloff(ghz), 1.0))

    @cached_property
    def delay_m(self) -> Floats:
        """The delays of a forward stroke."""
        return frozen(self.setup.delay_m(self.mode) + self.zero_path_m)

    def response(self, model: Spectrum | Curve, stokes: Literal["I", "Q", "U"] = "I") -> Floats:
        """Return the channels, in Jy/sr, of a `Spectrum` or of a function from GHz to Jy/sr.

        The spin turns within a stroke, which widens the channels of Q and U a little
        unless ``map.demodulation`` is ``"sample"``.
        """
        spectrum = model if isinstance(model, Spectrum) else Spectrum(model)
        fringes = Fringes(self.setup, spectrum).at(self.delay_m)
        if stokes != "I" and self.setup.map.demodulation == "stroke":
            turn = 2 * np.pi / self.setup.mission.strokes_per_spin
            fringes = fringes * np.cos(turn * self.setup.stroke_position)
        return self.transform(fringes).real

    def correlation(self, part: Literal["real", "imag"] = "real") -> Floats:
        """Return the correlation between channels of white detector noise.

        Multiply by the outer product of a pixel's noise to get its covariance. Channel 0
        is empty, and its row and column are zero.
        """
        weights = getattr(self.transform(np.eye(self.delay_m.size)), part)
        covariance = weights.T @ weights
        sigma = np.sqrt(np.diag(covariance))
        sigma[0] = np.inf
        return np.asarray(covariance / np.outer(sigma, sigma))

    def resample(self, spectra: Floats, source: "Channels") -> Floats:
        """Return spectra given in the channels of a longer stroke as these channels see them."""
        if source.mode == self.mode:
            return spectra
        window = self.setup.instrument.window
        phase = RAD_PER_GHZ_M * self.delay_m
        waves = _waves(source.frequency_ghz.tobytes(), phase.tobytes())
        gain = source.width_ghz / np.maximum(window(phase * source.width_ghz / np.pi), 0.1)
        return self.transform((spectra * source.passband) @ waves * gain).real

    def transform(self, interferograms: Floats) -> Complexes:
        """Return the channels of interferograms whose last axis is rising delay."""
        window, factor = self._kernel
        spectra = np.empty((*interferograms.shape[:-1], factor.size), complex)
        sheets, results = np.atleast_2d(interferograms), np.atleast_2d(spectra)
        # Blocks that stay in the cache.
        step = max(1, 32_768 // window.size)
        for sheet in np.ndindex(sheets.shape[:-2]):
            for start in range(0, sheets.shape[-2], step):
                block = (*sheet, slice(start, start + step))
                rows = np.array(sheets[block], float, order="C")
                _apodize(rows, window, rows @ window / window.sum())
                full = ducc0.fft.r2c(rows, axes=(1,))
                np.multiply(full[:, : factor.size], factor, out=results[block])
        return spectra

    @cached_property
    def _kernel(self) -> tuple[Floats, Complexes]:
        delay_m = self.delay_m
        window = self.setup.instrument.window(delay_m * RAD_PER_GHZ_M * self.width_ghz / np.pi)
        phase = np.exp(-1j * RAD_PER_GHZ_M * self.frequency_ghz * delay_m[0])
        factor = 2 * phase / (delay_m.size * self.width_ghz * self.passband)
        factor[0] = 0
        return window, factor


# Keyed by content, because every scan of a pass asks for the same.
@lru_cache(maxsize=2)
def _waves(frequency_ghz: bytes, phase_per_ghz: bytes) -> Floats:
    return frozen(np.cos(np.outer(np.frombuffer(frequency_ghz), np.frombuffer(phase_per_ghz))))


@kernel
def _apodize(rows: Floats, window: Floats, means: Floats) -> None:
    for row in range(len(rows)):
        for i in range(window.size):
            rows[row, i] = (rows[row, i] - means[row]) * window[i]
