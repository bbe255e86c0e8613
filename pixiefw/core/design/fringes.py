"""The interferogram of a spectrum, at any delays."""

from functools import lru_cache
from typing import Any

import ducc0
import numpy as np
from numpy.typing import NDArray

from pixiefw.core.base.arrays import Floats, frozen
from pixiefw.core.base.spectrum import LIGHT_M_S, Spectrum
from pixiefw.core.design.setup import Setup

RAD_PER_GHZ_M = 2 * np.pi * 1e9 / LIGHT_M_S


def grid_ghz(setup: Setup) -> Floats:
    """Return the frequencies on which continua are integrated.

    A sum on this grid is the integral, with copies of the interferogram at multiples of
    c/step. The step keeps those far beyond the stroke and the ringing of the band's edges.
    """

    def build() -> Floats:
        instrument, band = setup.instrument, setup.instrument.passband
        channel_ghz = min(instrument.distortion_channel_ghz, instrument.polarization_channel_ghz)
        step_ghz = min(channel_ghz / 8, band.low_ghz / 12, band.high_ghz / 1000)
        return frozen(step_ghz * np.arange(1, int(band.high_ghz / step_ghz) + 1))

    return setup.once("grid_ghz", build)


class Fringes:
    """A spectrum behind the passband, ready to be summed into interferograms.

    Parameters
    ----------
    setup
        The run's setup, which holds the passband.
    spectrum
        In Jy/sr against GHz.

    Examples
    --------
    >>> fringes = Fringes(Setup(), Spectrum(blackbody))
    >>> bool(np.isclose(fringes.at(np.zeros(1))[0], fringes.total))
    True
    """

    def __init__(self, setup: Setup, spectrum: Spectrum) -> None:
        grid = grid_ghz(setup)
        passband = setup.instrument.passband
        self._step_ghz = float(grid[0])
        self._continuum: NDArray[Any] = np.zeros(0)
        if spectrum.continuum is not None:
            weight = setup.once("grid_weight", lambda: passband(grid) * grid[0])
            self._continuum = spectrum.continuum(grid) * weight
        self._line_ghz = np.array([ghz for ghz, _ in spectrum.lines])
        self._lines = np.array([flux for _, flux in spectrum.lines]) * passband(self._line_ghz)
        self.total = float(self._continuum.real.sum() + self._lines.real.sum())
        """∫ T(ν) S(ν) dν in Jy/sr·GHz."""
        if not np.isfinite(self.total):
            raise ValueError("a spectrum is not finite everywhere in the passband")

    def at(self, delay_m: Floats, derivative: int = 0) -> Floats:
        """Return ∫ T(ν) S(ν) cos(2πνz/c) dν, or a derivative of it in z, in Jy/sr·GHz/mⁿ."""
        rate = RAD_PER_GHZ_M * self._line_ghz
        waves = np.exp(1j * np.multiply.outer(delay_m, rate))
        result: Floats = (waves @ (self._lines * (1j * rate) ** derivative)).real
        if self._continuum.any():
            weights = self._continuum.astype(complex).tobytes()
            phases = (RAD_PER_GHZ_M * self._step_ghz * delay_m).tobytes()
            scale = (RAD_PER_GHZ_M * self._step_ghz) ** derivative
            result = result + scale * _series(weights, phases, derivative).reshape(delay_m.shape)
        return result


# Keyed by content, because most spectra and delays come back in every scan.
@lru_cache(maxsize=256)
def _series(weights: bytes, phases: bytes, derivative: int) -> Floats:
    """Return Re Σ_n w_n (in)^derivative exp(i n φ), with n from 1."""
    values = np.frombuffer(weights, complex)
    order = np.arange(1, values.size + 1)
    # Centring the series on n = 0 would cost a large phase; padding keeps full precision.
    padded = np.concatenate([np.zeros(values.size + 1), values * (1j * order) ** derivative])
    sums = ducc0.nufft.u2nu(
        grid=padded, coord=np.frombuffer(phases)[:, None], forward=False, epsilon=2e-13
    )
    return frozen(np.ascontiguousarray(sums.real))
