"""The theoretical power spectra of the CMB that come with the package."""

from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.interpolate import PchipInterpolator

from pixiefw.core.base.arrays import Floats
from pixiefw.readers.table import read_table


def cmb_spectra(lmax: int, kind: Literal["lensed", "tensor"]) -> Floats:
    """Return CAMB's power spectra for Planck 2018's ΛCDM.

    Parameters
    ----------
    lmax
        The highest multipole.
    kind
        The lensed scalar part, or the tensor part for r = 1.

    Returns
    -------
    ndarray
        (TT EE BB TE, ℓ) values of C_ℓ in K², from ℓ = 0.

    Examples
    --------
    >>> cmb_spectra(100, "tensor").shape
    (4, 101)
    """
    ell = np.arange(2, lmax + 1)
    return np.pad(_d_ell(kind)(ell) * 1e-12 * 2 * np.pi / (ell * (ell + 1)), ((0, 0), (2, 0)))


@cache
def _d_ell(kind: str) -> PchipInterpolator:
    table = read_table(Path(str(files("pixiefw") / "data" / "cmb_spectra.csv")))
    columns = [table[f"{kind}_{pair}"] for pair in ("tt", "ee", "bb", "te")]
    return PchipInterpolator(table["ell"], columns, axis=1)
