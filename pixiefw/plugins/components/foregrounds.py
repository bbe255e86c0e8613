"""Synthetic Galactic and zodiacal foregrounds."""

from collections.abc import Iterator
from typing import Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from pixiefw.api import (
    CO_GHZ,
    LIGHT_M_S,
    Component,
    Emission,
    Floats,
    Random,
    Spectrum,
    blackbody,
    rayleigh_jeans,
)
from pixiefw.plugins.components import seds
from pixiefw.plugins.components.expansion import Expanded
from pixiefw.plugins.components.templates import Canvas, Disc, galactic_alm, zodiacal_alm

_DUST = Disc(1.8, 150.0, 0.6, "gas")
_ELECTRONS = Disc(4.0, 12.0, 0.3, "electrons")
_DUST_PIVOT_GHZ = 353.0


def _scaled(shape: seds.Shape, value_jy_sr: float, at_ghz: float) -> Spectrum:
    scale = value_jy_sr / shape(np.array([at_ghz]))[0]
    return Spectrum(lambda ghz: scale * shape(ghz))


class Dust(Expanded):
    """Thermal dust, A x^(β+3)/(eˣ − 1) with x = hν/kT, in a synthetic disc.

    The level is that of Abitbol et al. 2017. With scatter, β and T vary smoothly and
    independently over the sky, and the map at 353 GHz stays as it is.
    """

    name = "dust"
    linear_in = ("amplitude_jy_sr",)

    amplitude_jy_sr: NonNegativeFloat = Field(1.36e6, description="Sky average of A.")
    beta: float = Field(1.53, ge=-1, le=5, description="Emissivity index β.")
    temperature_k: PositiveFloat = Field(21.0, description="Temperature T.")
    polarization: float = Field(0.08, ge=0, le=1, description="Polarized fraction off the plane.")
    beta_scatter: float = Field(
        0.0, ge=0, le=0.5, description="Rms of β over the sky. PySM's d1 has 0.04."
    )
    temperature_scatter_k: NonNegativeFloat = Field(
        0.0, description="Rms of T over the sky, which is log-normal. PySM's d1 has 2."
    )

    @model_validator(mode="after")
    def _scatter_is_usable(self) -> Self:
        if self._varies() and self.temperature_k < max(5, 4 * self.temperature_scatter_k):
            raise ValueError(
                "with scatter, temperature_k must be at least 5 and 4 times temperature_scatter_k"
            )
        return self

    def _varies(self) -> bool:
        return bool(self.beta_scatter or self.temperature_scatter_k)

    def emissions(self, lmax: int, random: Random) -> Iterator[Emission]:
        """Yield the disc; or, with scatter, each term of its expansion."""
        shape = seds.greybody(self.beta, self.temperature_k)
        if not self._varies():
            alm = galactic_alm(lmax, _DUST, self.polarization)
            yield Emission(Spectrum(lambda ghz: self.amplitude_jy_sr * shape(ghz)), alm)
            return
        canvas = Canvas(lmax, _DUST, self.polarization)
        beta = self.beta + self.beta_scatter * canvas.scatter("beta")
        sigma = np.sqrt(np.log1p((self.temperature_scatter_k / self.temperature_k) ** 2))
        kelvin = self.temperature_k * np.exp(sigma * canvas.scatter("temperature") - sigma**2 / 2)
        level = self.amplitude_jy_sr * shape(np.array([_DUST_PIVOT_GHZ]))
        for spectrum, factor in self._terms(seds.greybody, _DUST_PIVOT_GHZ, beta, kelvin):
            yield Emission(spectrum, canvas.times(level * factor))


class Synchrotron(Expanded):
    """Synchrotron, A (ν/100 GHz)^index, in a synthetic thick disc.

    The level is that of Abitbol et al. 2017. With scatter, the index varies smoothly over the
    sky, and the map at 100 GHz stays as it is.
    """

    name = "synchrotron"
    linear_in = ("amplitude_jy_sr",)

    amplitude_jy_sr: NonNegativeFloat = Field(288.0, description="Sky average at 100 GHz.")
    index: float = Field(-0.82, ge=-4, le=3, description="Spectral index of the intensity.")
    polarization: float = Field(0.2, ge=0, le=1, description="Polarized fraction off the plane.")
    index_scatter: float = Field(
        0.0, ge=0, le=0.5, description="Rms of the index over the sky. PySM's s1 has 0.06."
    )

    def _varies(self) -> bool:
        return bool(self.index_scatter)

    def emissions(self, lmax: int, random: Random) -> Iterator[Emission]:
        """Yield the disc; or, with scatter, each term of its expansion."""
        if not self._varies():
            alm = galactic_alm(lmax, _ELECTRONS, self.polarization)
            yield Emission(_scaled(seds.power_law(self.index), self.amplitude_jy_sr, 100.0), alm)
            return
        canvas = Canvas(lmax, _ELECTRONS, self.polarization)
        index = self.index + self.index_scatter * canvas.scatter("index")
        for spectrum, factor in self._terms(seds.power_law, 100.0, index):
            yield Emission(spectrum, canvas.times(self.amplitude_jy_sr * factor))


class SpinningDust(Component):
    """Spinning dust, A exp(−ln²(ν/ν_p)/2σ²), in the synthetic disc of the thermal dust.

    This log-normal curve is the usual empirical form. The peak is the mean over Galactic
    clouds of Poidevin et al. 2023, and the level is about 90 µK_RJ there.
    """

    name = "spinning_dust"
    linear_in = ("amplitude_jy_sr",)

    amplitude_jy_sr: NonNegativeFloat = Field(1500.0, description="Sky average at the peak.")
    peak_ghz: float = Field(23.6, ge=5, le=200, description="ν_p, where the intensity peaks.")
    log_sigma: float = Field(0.6, ge=0.2, le=2, description="σ, the curve's width in ln ν.")
    polarization: float = Field(0.0, ge=0, le=1, description="Polarized fraction off the plane.")

    def emissions(self, lmax: int, random: Random) -> Iterator[Emission]:
        """Yield the disc."""
        yield Emission(Spectrum(self._intensity), galactic_alm(lmax, _DUST, self.polarization))

    def _intensity(self, ghz: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            distance = np.log(ghz / self.peak_ghz) / self.log_sigma
        return self.amplitude_jy_sr * np.exp(-(distance**2) / 2)


class FreeFree(Component):
    """Free-free emission, A [1 + ln(1 + (ν_ff/ν)^(√3/π))], in a synthetic thin disc.

    ν_ff = 255.33 GHz (T/1000 K)^1.5. The form and level are those of Abitbol et al. 2017.
    """

    name = "free_free"
    linear_in = ("amplitude_jy_sr",)

    amplitude_jy_sr: NonNegativeFloat = Field(300.0, description="Sky average of A.")
    electron_k: PositiveFloat = Field(7000.0, description="Electron temperature T.")

    def emissions(self, lmax: int, random: Random) -> Iterator[Emission]:
        """Yield the disc."""
        shape = seds.free_free(self.electron_k)
        alm = galactic_alm(lmax, Disc(1.3, 400.0, 0.8, "ions"), 0.0)
        yield Emission(Spectrum(lambda ghz: self.amplitude_jy_sr * shape(ghz)), alm)


class Zodiacal(Component):
    """Zodiacal light, B(T)/(1 + (ν₀/ν)²), in a synthetic band along the ecliptic.

    PIXIE always looks at right angles to the Sun, so the pattern does not change.
    """

    name = "zodiacal"
    linear_in = ("amplitude_jy_sr",)

    amplitude_jy_sr: NonNegativeFloat = Field(4e6, description="Sky average at 3 THz.")
    temperature_k: float = Field(240.0, ge=10, description="Temperature T of the grains.")
    break_ghz: PositiveFloat = Field(2000.0, description="ν₀, below which emissivity falls as ν².")
    contrast: float = Field(3.0, ge=1, description="Brightness of the ecliptic over its poles.")

    def emissions(self, lmax: int, random: Random) -> Iterator[Emission]:
        """Yield the band."""
        spectrum = _scaled(self._shape, self.amplitude_jy_sr, 3000.0)
        yield Emission(spectrum, zodiacal_alm(lmax, self.contrast))

    def _shape(self, ghz: Floats) -> Floats:
        return blackbody(ghz, self.temperature_k) / (1 + (self.break_ghz / ghz) ** 2)


class CarbonMonoxide(Component):
    """The CO ladder at multiples of 115.271 GHz, in a synthetic thin, clumpy disc."""

    name = "co"
    linear_in = ("amplitude_k_km_s", "ratios")

    amplitude_k_km_s: NonNegativeFloat = Field(1.0, description="Sky average of J = 1–0.")
    ratios: tuple[NonNegativeFloat, ...] = Field(
        (1.0, 0.6, 0.28, 0.1, 0.04, 0.015, 0.006),
        min_length=1,
        description="K km/s of each line from J = 1–0 up, relative to the amplitude.",
    )

    def emissions(self, lmax: int, random: Random) -> Iterator[Emission]:
        """Yield all lines with one pattern."""
        ghz = CO_GHZ * np.arange(1, len(self.ratios) + 1)
        width_ghz = ghz * 1e3 / LIGHT_M_S
        flux = self.amplitude_k_km_s * np.array(self.ratios) * rayleigh_jeans(ghz) * width_ghz
        alm = galactic_alm(lmax, Disc(1.3, 1500.0, 0.9, "gas"), 0.0)
        yield Emission(Spectrum(lines=tuple(zip(ghz, flux, strict=True))), alm)


class IonizedCarbon(Component):
    """The C II line at 1900.5 GHz, in a synthetic disc that follows the dust."""

    name = "cii"
    linear_in = ("amplitude_w_m2_sr",)

    amplitude_w_m2_sr: NonNegativeFloat = Field(1e-8, description="Sky average of the line.")

    def emissions(self, lmax: int, random: Random) -> Iterator[Emission]:
        """Yield the line."""
        flux_jy_sr_ghz = self.amplitude_w_m2_sr * 1e26 / 1e9
        alm = galactic_alm(lmax, _DUST, 0.0)
        yield Emission(Spectrum(lines=((seds.CII_GHZ, flux_jy_sr_ghz),)), alm)
