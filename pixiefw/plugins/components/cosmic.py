"""The monopole's distortions, the dipole and the infrared background."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat
from scipy.special import zeta

from pixiefw.api import (
    REFERENCE_K,
    Component,
    Emission,
    Floats,
    Random,
    Spectrum,
    blackbody_excess,
    blackbody_slope,
    reduced_frequency,
    to_ecliptic,
)
from pixiefw.plugins.components.relativistic import y_distortion
from pixiefw.plugins.components.seds import greybody
from pixiefw.plugins.components.templates import lognormal_alm

_MU_NULL = 3 * zeta(3) / zeta(2)


class Distortion(Component):
    """Uniform departures from the 2.725 K blackbody.

        ΔI = B(T + ΔT) − B(T) + T ∂B/∂T [ y (x coth(x/2) − 4) + μ (1/2.1923 − 1/x) ]

    with x = hν/kT. The μ shape conserves the number of photons (Chluba & Jeong 2014). With
    `electron_kev`, the y shape is the exact one for electrons of that temperature.
    """

    name = "distortion"
    linear_in = ("y", "mu")

    delta_t_k: float = Field(0.0, ge=-1, le=10, description="Temperature minus 2.725 K.")
    y: float = Field(0.0, ge=-0.1, le=0.1, description="Compton y.")
    mu: float = Field(0.0, ge=-0.1, le=0.1, description="Chemical potential μ.")
    electron_kev: float = Field(
        0.0,
        ge=0,
        le=50,
        description="kT of the electrons that make y, for its relativistic correction. "
        "Abitbol et al. 2017 take 1.245.",
    )

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return a distortion that is not zero."""
        return {"parameters": {"y": 1e-5, "mu": 1e-5}}

    def emissions(self, lmax: int, random: Random) -> Iterator[Emission]:
        """Yield the one uniform spectrum."""
        yield Emission(Spectrum(self._intensity))

    def _intensity(self, ghz: Floats) -> Floats:
        x = reduced_frequency(ghz)
        # Below this the correction is under 1e-8, and rounding would spoil its integral.
        hot = self.electron_kev > 1e-6
        y_shape = 0.0 if hot else x / np.tanh(x / 2) - 4
        shape = self.y * y_shape + self.mu * (1 / _MU_NULL - 1 / x)
        linear: Floats = REFERENCE_K * blackbody_slope(ghz) * shape
        if hot:
            linear += self.y * y_distortion(ghz, self.electron_kev)
        return blackbody_excess(ghz, self.delta_t_k) + linear


class Dipole(Component):
    """The Solar dipole, to first order in v/c: ΔI = ∂B/∂T · amplitude · cos θ.

    The defaults are Planck 2018's. The dipole of the orbit is not included.
    """

    name = "dipole"
    linear_in = ("amplitude_k",)

    amplitude_k: NonNegativeFloat = Field(3.36208e-3, description="Peak ΔT.")
    galactic_longitude_deg: float = Field(264.021, description="Direction of the peak.")
    galactic_latitude_deg: float = Field(
        48.253, ge=-90, le=90, description="Direction of the peak."
    )

    def emissions(self, lmax: int, random: Random) -> Iterator[Emission]:
        """Yield ℓ = 1 with the spectrum of the CMB's anisotropy."""
        lon, lat = np.radians([self.galactic_longitude_deg, self.galactic_latitude_deg])
        peak = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        x, y, z = self.amplitude_k * np.sqrt(4 * np.pi / 3) * to_ecliptic("galactic") @ peak
        yield Emission(Spectrum(blackbody_slope), np.array([0, z, (-x + 1j * y) / np.sqrt(2)]))


class InfraredBackground(Component):
    """The cosmic infrared background: A x^(β+3)/(eˣ − 1), with x = hν/kT.

    The level is that of Abitbol et al. 2017. The fluctuations are synthetic, with C_ℓ ∝ 1/ℓ.
    """

    name = "cib"
    linear_in = ("amplitude_jy_sr",)

    amplitude_jy_sr: NonNegativeFloat = Field(3.46e5, description="Sky average of A.")
    beta: float = Field(0.86, ge=-1, le=5, description="Emissivity index β.")
    temperature_k: PositiveFloat = Field(18.8, description="Temperature T.")
    contrast: float = Field(0.02, ge=0, le=1, description="Rms over mean, for ℓ ≤ 383.")

    def emissions(self, lmax: int, random: Random) -> Iterator[Emission]:
        """Yield the mean and its fluctuations as one pattern."""
        shape = greybody(self.beta, self.temperature_k)
        spectrum = Spectrum(lambda ghz: self.amplitude_jy_sr * shape(ghz))
        yield Emission(spectrum, lognormal_alm(lmax, self.contrast, -1.0, self.name))
