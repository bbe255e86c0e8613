"""Shapes of foreground spectra, in intensity."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pixiefw.api import Floats, blackbody_slope, rayleigh_jeans, reduced_frequency

Shape = Callable[[Floats], Floats]
CII_GHZ = 1900.5369


def jy_sr_per_unit(scale: str, ghz: Floats) -> Floats | float:
    """Return the intensity of 1 K_CMB, 1 K_RJ or 1 Jy/sr."""
    return {"K_CMB": blackbody_slope(ghz), "K_RJ": rayleigh_jeans(ghz)}.get(scale, 1.0)


def greybody(beta: Any, temperature_k: Any) -> Shape:
    """Return x^(β+3)/(eˣ − 1), with x = hν/kT. The parameters are numbers or maps."""

    def shape(ghz: Floats) -> Floats:
        x = reduced_frequency(ghz, temperature_k)
        return np.asarray(-(x ** (beta + 3)) * np.exp(-x) / np.expm1(-x))

    return shape


def power_law(index: Any) -> Shape:
    """Return (ν/100 GHz)^index."""
    return lambda ghz: (ghz / 100.0) ** index


def free_free(electron_k: float) -> Shape:
    """Return the Gaunt factor's shape (Draine 2011), which tends to 1 at high frequency."""
    knee_ghz = 255.33 * (electron_k / 1e3) ** 1.5
    return lambda ghz: np.asarray(1 + np.log1p((knee_ghz / ghz) ** (np.sqrt(3) / np.pi)))
