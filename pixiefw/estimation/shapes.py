"""The spectra that estimators fit. They share no code with the simulator's sky components."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import zeta

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.spectrum import (
    CO_GHZ,
    JANSKY_W_M2_HZ,
    LIGHT_M_S,
    REFERENCE_K,
    Curve,
    Spectrum,
    blackbody,
    blackbody_slope,
    rayleigh_jeans,
    reduced_frequency,
)

_CII_GHZ = 1900.5369
_ELECTRON_KEV = 510.99895
_CO_RATIOS = (1.0, 0.6, 0.28, 0.1, 0.04, 0.015, 0.006)


def _distortion(factor: Curve) -> Spectrum:
    """Return T ∂B/∂T times a function of x = hν/kT."""
    return Spectrum(lambda ghz: REFERENCE_K * blackbody_slope(ghz) * factor(reduced_frequency(ghz)))


MU = _distortion(lambda x: zeta(2) / (3 * zeta(3)) - 1 / x)
"""Unit μ, at a fixed number of photons."""
Y = _distortion(lambda x: x / np.tanh(x / 2) - 4)
"""Unit Compton y."""


def _relativistic_y() -> Spectrum:
    """Return the first correction to y, for y·kT = 1 keV (Itoh et al. 1998)."""

    def factor(x: Floats) -> Floats:
        c = x / np.tanh(x / 2)
        s2 = c**2 - x**2  # (x / sinh(x/2))², which would overflow
        return (-10 + 23.5 * c - 8.4 * c**2 + 0.7 * c**3 + s2 * (1.4 * c - 4.2)) / _ELECTRON_KEV

    return _distortion(factor)


def _greybody(beta: float, temperature_k: float) -> Spectrum:
    def curve(ghz: Floats) -> Floats:
        x = reduced_frequency(ghz, temperature_k)
        return np.asarray(np.exp((beta + 3) * np.log(x) - x) / -np.expm1(-x))

    return Spectrum(curve)


def _synchrotron(index: float, curvature: float) -> Spectrum:
    return Spectrum(lambda ghz: (ghz / 100) ** index * (1 + curvature / 2 * np.log(ghz / 100) ** 2))


def _free_free(electron_k: float) -> Spectrum:
    knee_ghz = 255.33 * (electron_k / 1000) ** 1.5
    return Spectrum(lambda ghz: 1 + np.log(1 + (knee_ghz / ghz) ** (np.sqrt(3) / np.pi)))


def _spinning_dust(peak_ghz: float, width: float) -> Spectrum:
    return Spectrum(lambda ghz: np.exp(-0.5 * (np.log(ghz / peak_ghz) / width) ** 2))


def _zodiacal(temperature_k: float, break_ghz: float) -> Spectrum:
    def curve(ghz: Floats) -> Floats:
        return blackbody(ghz, temperature_k) * ghz**2 / (ghz**2 + break_ghz**2)

    return Spectrum(lambda ghz: curve(ghz) / curve(np.array(3000.0)))


def _co(ratios: tuple[float, ...] = _CO_RATIOS) -> Spectrum:
    lines = []
    for level, k_km_s in enumerate(ratios, 1):
        ghz = level * CO_GHZ
        lines.append((ghz, k_km_s * float(rayleigh_jeans(ghz)) * ghz * 1e3 / LIGHT_M_S))
    return Spectrum(lines=tuple(lines))


def _cii() -> Spectrum:
    return Spectrum(lines=((_CII_GHZ, 1e-9 / JANSKY_W_M2_HZ),))


@dataclass(frozen=True)
class Parameter:
    """A spectral parameter: its usual value, the range of a fit, and a plausible error."""

    usual: float
    low: float
    high: float
    spread: float


@dataclass(frozen=True)
class Family:
    """The spectra of one kind of foreground."""

    shape: Callable[..., Spectrum]
    """Returns the spectrum of unit amplitude, given the parameters by name."""
    amplitude: float
    """The usual mean of the sky."""
    parameters: Mapping[str, Parameter] = field(default_factory=dict)


def _greybodies(amplitude: float, beta: float, temperature_k: float) -> Family:
    return Family(
        _greybody,
        amplitude,
        {
            "beta": Parameter(beta, -1, 5, 0.3),
            "temperature_k": Parameter(temperature_k, 4, 200, 4),
        },
    )


# The forms and levels of the continua are those of Abitbol et al. 2017.
FAMILIES: dict[str, Family] = {
    "dust": _greybodies(1.36e6, 1.53, 21.0),
    "cib": _greybodies(3.46e5, 0.86, 18.8),
    "synchrotron": Family(
        _synchrotron,
        288.0,
        {"index": Parameter(-0.82, -4, 3, 0.3), "curvature": Parameter(0.0, -2, 2, 0.2)},
    ),
    "free_free": Family(_free_free, 300.0, {"electron_k": Parameter(7000.0, 500, 1e6, 2000)}),
    "spinning_dust": Family(
        _spinning_dust,
        1500.0,
        {"peak_ghz": Parameter(25.0, 5, 100, 5), "width": Parameter(0.5, 0.1, 2, 0.1)},
    ),
    "zodiacal": Family(
        _zodiacal,
        4e6,
        {
            "temperature_k": Parameter(240.0, 10, 2000, 30),
            "break_ghz": Parameter(2000.0, 10, 1e5, 500),
        },
    ),
    "co": Family(_co, 1.0),
    "cii": Family(_cii, 1e-8),
    "relativistic_y": Family(_relativistic_y, 2.2e-6),
}


def plausible_spectra() -> list[Spectrum]:
    """Return spectra whose sums can match any ordinary foreground to about 1e-8."""
    betas, temperatures_k = np.linspace(0.8, 2.2, 5), np.geomspace(10, 40, 7)
    return [
        *(_greybody(beta, kelvin) for beta in betas for kelvin in temperatures_k),
        *(_synchrotron(index, 0.0) for index in np.linspace(-1.6, 0, 5)),
        *(f.shape(**{k: p.usual for k, p in f.parameters.items()}) for f in FAMILIES.values()),
        Spectrum(blackbody_slope),
        MU,
        Y,
    ]
