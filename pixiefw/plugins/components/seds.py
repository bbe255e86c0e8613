"""Shapes of foreground spectra, in intensity."""

from collections.abc import Callable

import numpy as np

from pixiefw.api import Floats, reduced_frequency

Shape = Callable[[Floats], Floats]
CII_GHZ = 1900.5369


def greybody(beta: float, temperature_k: float) -> Shape:
    """Return x^(β+3)/(eˣ − 1), with x = hν/kT."""

    def shape(ghz: Floats) -> Floats:
        x = reduced_frequency(ghz, temperature_k)
        return np.asarray(-(x ** (beta + 3)) * np.exp(-x) / np.expm1(-x))

    return shape


def power_law(index: float) -> Shape:
    """Return (ν/100 GHz)^index."""
    return lambda ghz: (ghz / 100.0) ** index


def free_free(electron_k: float) -> Shape:
    """Return the Gaunt factor's shape (Draine 2011), which tends to 1 at high frequency."""
    knee_ghz = 255.33 * (electron_k / 1e3) ** 1.5
    return lambda ghz: np.asarray(1 + np.log1p((knee_ghz / ghz) ** (np.sqrt(3) / np.pi)))
