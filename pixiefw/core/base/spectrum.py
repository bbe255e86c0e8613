"""Spectra in Jy/sr against GHz, and the blackbody that all of them are measured from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pixiefw.core.base.arrays import Floats

PLANCK_J_S = 6.62607015e-34
BOLTZMANN_J_K = 1.380649e-23
LIGHT_M_S = 299_792_458.0
JANSKY_W_M2_HZ = 1e-26
REFERENCE_K = 2.725
CO_GHZ = 115.2712018

Curve = Callable[[Floats], NDArray[Any]]
"""A function of frequency in GHz."""


def reduced_frequency(frequency_ghz: ArrayLike, temperature_k: float = REFERENCE_K) -> Floats:
    """Return x = hν/kT.

    Parameters
    ----------
    frequency_ghz
        Frequencies in GHz, of any shape. The result has the same shape.
    temperature_k
        The blackbody's temperature in K.

    Examples
    --------
    >>> round(float(reduced_frequency(160.2)), 2)
    2.82
    """
    ghz: Floats = np.asarray(frequency_ghz, float)
    return ghz * (PLANCK_J_S * 1e9 / BOLTZMANN_J_K / temperature_k)


def rayleigh_jeans(frequency_ghz: ArrayLike) -> Floats:
    """Return the Jy/sr of one kelvin of brightness temperature.

    Parameters
    ----------
    frequency_ghz
        Frequencies in GHz, of any shape. The result has the same shape.

    Examples
    --------
    >>> f"{rayleigh_jeans(100):.4g}"
    '3.072e+08'
    """
    wavenumber: Floats = np.asarray(frequency_ghz, float) * 1e9 / LIGHT_M_S
    return 2 * BOLTZMANN_J_K * wavenumber**2 / JANSKY_W_M2_HZ


def blackbody(frequency_ghz: ArrayLike, temperature_k: float = REFERENCE_K) -> Floats:
    """Return the Planck spectrum B in Jy/sr.

    Parameters
    ----------
    frequency_ghz
        Frequencies in GHz, of any shape. The result has the same shape.
    temperature_k
        The blackbody's temperature in K.

    Examples
    --------
    >>> f"{blackbody(160.2):.3g}"
    '3.84e+08'
    """
    x = reduced_frequency(frequency_ghz, temperature_k)
    return rayleigh_jeans(frequency_ghz) * temperature_k * _x_over_expm1(x)


def blackbody_slope(frequency_ghz: ArrayLike) -> Floats:
    """Return ∂B/∂T at 2.725 K in Jy/sr/K.

    Parameters
    ----------
    frequency_ghz
        Frequencies in GHz, of any shape. The result has the same shape.

    Examples
    --------
    >>> f"{1e-6 * blackbody_slope(217):.0f} Jy/sr for 1 µK"
    '483 Jy/sr for 1 µK'
    """
    x = reduced_frequency(frequency_ghz)
    return rayleigh_jeans(frequency_ghz) * _x_over_expm1(x) * (x + _x_over_expm1(x))


def blackbody_excess(frequency_ghz: ArrayLike, delta_t_k: float) -> Floats:
    """Return B(2.725 K + ΔT) − B(2.725 K) in Jy/sr, with no loss of digits at small ΔT.

    Parameters
    ----------
    frequency_ghz
        Frequencies in GHz, of any shape. The result has the same shape.
    delta_t_k
        The difference ΔT from 2.725 K.

    Examples
    --------
    >>> f"{blackbody_excess(217, 1e-12):.3g}"
    '0.000483'
    """
    x = reduced_frequency(frequency_ghz)
    shift = x * delta_t_k / (REFERENCE_K + delta_t_k)
    with np.errstate(invalid="ignore"):
        ratio = np.where(x > 0, np.expm1(-shift) / np.expm1(-x), 0.0)
    return blackbody(frequency_ghz, REFERENCE_K + delta_t_k) * ratio


def _x_over_expm1(x: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.where(x > 0, -x * np.exp(-x) / np.expm1(-x), 1.0)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A continuum plus unresolved lines.

    An imaginary part makes sine fringes where the real part makes cosine fringes.

    Examples
    --------
    >>> glow = Spectrum(lambda ghz: 1e-6 * blackbody(ghz, 20.0))
    >>> line = Spectrum(lines=((115.27, 1e4),))
    """

    continuum: Curve | None = None
    """Jy/sr against GHz; smooth on the scale of a few GHz."""
    lines: tuple[tuple[float, float], ...] = ()
    """Pairs of frequency in GHz and integrated intensity in Jy/sr·GHz."""

    def times(self, factor: Curve) -> "Spectrum":
        """Return this spectrum multiplied by a function of frequency."""
        continuum = self.continuum
        return Spectrum(
            None if continuum is None else lambda ghz: continuum(ghz) * factor(ghz),
            tuple((ghz, flux * factor(np.array([ghz]))[0]) for ghz, flux in self.lines),
        )
