"""The CMB's anisotropy, drawn from power spectra."""

from collections.abc import Iterator
from typing import Self

import numpy as np
from pydantic import Field, NonNegativeFloat, model_validator

from pixiefw.api import (
    Component,
    Emission,
    Floats,
    InputFile,
    Random,
    Spectrum,
    alm_indices,
    blackbody_slope,
    cmb_spectra,
    gaussian_alm,
    read_power_spectra,
)


class Cmb(Component):
    """A Gaussian draw of T, E and B, with the spectrum ∂B/∂T.

    The built-in power spectra are CAMB's for Planck 2018's ΛCDM, lensed. A table at `path`
    replaces them. It needs a column ell (or l) and TT, and may have EE, BB and TE; other
    columns are ignored. `quantity` and `unit` are needed unless the header gives them, as in
    `Dl_TT [uK^2]` or in CLASS's files, and must not contradict it. The sky ends where the table
    does, and ℓ < 2 is left out.
    """

    name = "cmb"

    r: NonNegativeFloat = Field(0.0, description="Tensor-to-scalar ratio; adds to any table.")
    polarized: bool = Field(True, description="If false, only T is drawn.")
    path: InputFile | None = Field(
        None, description="Power spectra, as a table of text or a HEALPix FITS file."
    )
    quantity: str | None = Field(
        None, description="What the table holds: `Dl`, which is ℓ(ℓ+1)C_ℓ/2π, or `Cl`."
    )
    unit: str | None = Field(
        None, description="The table's unit: `uK2`, `mK2`, `K2` or `dimensionless`."
    )
    columns: tuple[str, ...] | None = Field(
        None, description="The names of all the table's columns, if it has no header."
    )

    @model_validator(mode="after")
    def _table_is_there(self) -> Self:
        if not self.path and (self.quantity or self.unit or self.columns):
            raise ValueError("quantity, unit and columns describe a table; add its path")
        return self

    def power_spectra(self, lmax: int) -> Floats:
        """Return C_ℓ in K² for TT, EE, BB and TE, from ℓ = 0."""
        if self.path:
            scalar = read_power_spectra(
                self.path, lmax, quantity=self.quantity, unit=self.unit, columns=self.columns
            )
        else:
            scalar = cmb_spectra(lmax, "lensed")
        return scalar + self.r * cmb_spectra(lmax, "tensor")

    def emissions(self, lmax: int, random: Random) -> Iterator[Emission]:
        """Yield the draw, in kelvin."""
        tt, ee, bb, te = self.power_spectra(lmax)[:, alm_indices(lmax)[0]]
        t, e, b = (gaussian_alm(lmax, random.constant(field)) for field in "TEB")
        shared = np.divide(te, np.sqrt(tt), out=np.zeros_like(te), where=tt > 0)
        own = np.sqrt(np.maximum(ee - shared**2, 0))
        alm = np.array([np.sqrt(tt) * t, shared * t + own * e, np.sqrt(bb) * b])
        yield Emission(Spectrum(blackbody_slope), alm if self.polarized else alm[0])
