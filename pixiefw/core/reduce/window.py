"""How the beam and the pixels smooth a map."""

import numpy as np
from scipy.special import j1

from pixiefw.core.base.arrays import Floats
from pixiefw.core.design.setup import Setup


def map_window(setup: Setup, nside: int, lmax: int) -> Floats:
    """Return the factor by which the beam and the pixels multiply each multipole of a map.

    Both are taken as discs, 2 J₁(x)/x with x = (ℓ + ½) times the radius.

    Parameters
    ----------
    setup
        Gives the diameter of the beam.
    nside
        The HEALPix resolution of the map.
    lmax
        The highest multipole.

    Returns
    -------
    ndarray
        (ℓ,) factors on the amplitude, from ℓ = 0. Square them for C_ℓ.

    Examples
    --------
    >>> round(float(map_window(Setup(), 64, 80)[80]), 2)
    0.58
    """
    beam_rad = np.radians(setup.instrument.beam_diameter_deg / 2)
    pixel_rad = 1 / (np.sqrt(3) * nside)
    x = np.outer([beam_rad, pixel_rad], np.arange(lmax + 1) + 0.5)
    return np.asarray(np.prod(2 * j1(x) / x, axis=0))
