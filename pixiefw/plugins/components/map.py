"""The user's HEALPix maps."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, Self

import ducc0
import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from pixiefw.api import (
    LIGHT_M_S,
    Complexes,
    Component,
    Emission,
    Floats,
    Frame,
    InputFile,
    Random,
    Spectrum,
    alm_indices,
    blackbody_slope,
    rayleigh_jeans,
    read_map,
    rotate_to_ecliptic,
    truncate_alm,
)
from pixiefw.plugins.components import seds

_SED_OF_KEY = {"beta": "dust", "temperature_k": "dust", "index": "synchrotron"}
_MAX_UNSMOOTHING = 100.0


class Map(Component):
    """A HEALPix FITS map of I, or of I, Q and U, times a spectrum.

    Pixel values are taken as samples of the sky at the pixel centres, and are fitted with
    multipoles up to 3·NSIDE − 1. The map adds to the 2.725 K blackbody. `unit`, `frame` and
    `ordering` are needed only where the header lacks them, and must not contradict it.
    """

    name = "map"

    path: InputFile = Field(description="The FITS file, which may be gzipped.")
    sed: Literal["cmb", "dust", "synchrotron", "free_free", "line"] = Field(
        description="`cmb` (∂B/∂T), `dust` (greybody), `synchrotron` (power law), `free_free` "
        "(at 7000 K) or `line`."
    )
    frequency_ghz: PositiveFloat | None = Field(
        None, description="The map's frequency. Not needed for `cmb` in K_CMB."
    )
    beta: float | None = Field(None, ge=-1, le=5, description="Dust's index. Default: 1.53.")
    temperature_k: float | None = Field(None, ge=1, description="Dust's temperature. Default: 21.")
    index: float | None = Field(
        None, ge=-4, le=3, description="Synchrotron's index, in intensity. Default: −0.82."
    )
    unit: str | None = Field(
        None, description="K_CMB, K_RJ or Jy/sr with any prefix; K km/s for a line."
    )
    frame: Frame | None = Field(None, description="`galactic`, `ecliptic` or `equatorial`.")
    ordering: Literal["ring", "nested"] | None = Field(None, description="`ring` or `nested`.")
    convention: Literal["COSMO", "IAU"] | None = Field(
        None, description="Sign of U. Default: POLCCONV, or without it COSMO, as HEALPix defines."
    )
    columns: tuple[int | str, ...] | None = Field(
        None, description="The columns of I, or of I, Q and U, if their names do not tell."
    )
    missing: Literal["zero", "mean"] | None = Field(
        None, description="What fills pixels without data: `zero`, or the `mean` I of the rest."
    )
    fwhm_deg: float = Field(
        0.0,
        ge=0,
        le=60,
        description="Gaussian smoothing that the map already has. It is undone, up to the "
        "multipole where that takes a factor of 100.",
    )

    @model_validator(mode="after")
    def _keys_fit_sed(self) -> Self:
        for key, sed in _SED_OF_KEY.items():
            if getattr(self, key) is not None and self.sed != sed:
                raise ValueError(f'{key} belongs to sed = "{sed}"; remove it')
        if self.sed != "cmb" and self.frequency_ghz is None:
            raise ValueError(f'sed = "{self.sed}" needs the map\'s frequency; add frequency_ghz')
        return self

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Write a small map."""
        from astropy.io import fits

        values = np.random.default_rng(0).normal(size=(3, 48))
        columns = [
            fits.Column(name, "D", "uK_CMB", array=row)
            for name, row in zip("IQU", values, strict=True)
        ]
        table = fits.BinTableHDU.from_columns(columns)
        table.header.update(ORDERING="RING", COORDSYS="G")
        table.writeto(folder / "map.fits", overwrite=True)
        return {"parameters": {"path": folder / "map.fits", "sed": "cmb"}}

    def emissions(self, lmax: int, random: Random) -> Iterator[Emission]:
        """Yield the map."""
        sky = read_map(
            self.path,
            unit=self.unit,
            frame=self.frame,
            ordering=self.ordering,
            convention=self.convention,
            columns=self.columns,
            frequency_ghz=self.frequency_ghz,
        )
        spectrum = self._spectrum(sky.unit.scale)
        yield Emission(spectrum, rotate_to_ecliptic(self._analyse(sky.values, lmax), sky.frame))

    def _spectrum(self, scale: str) -> Spectrum:
        """Return the spectrum of one unit of the map."""
        if (self.sed == "line") != (scale == "K_RJ km/s"):
            raise ValueError(f'{self.path}: sed = "line" and the unit K km/s go only together')
        if self.sed == "cmb" and scale == "K_CMB":
            return Spectrum(blackbody_slope)
        if self.frequency_ghz is None:
            raise ValueError(
                f"{self.path}: a map in {scale} needs its frequency; add frequency_ghz"
            )
        ghz = np.array([self.frequency_ghz])
        if self.sed == "line":
            flux = rayleigh_jeans(ghz) * ghz * 1e3 / LIGHT_M_S
            return Spectrum(lines=((self.frequency_ghz, flux[0]),))
        shape = {
            "cmb": blackbody_slope,
            "dust": seds.greybody(
                1.53 if self.beta is None else self.beta, self.temperature_k or 21
            ),
            "synchrotron": seds.power_law(-0.82 if self.index is None else self.index),
            "free_free": seds.free_free(7000.0),
        }[self.sed]
        jy_sr = {"K_CMB": blackbody_slope(ghz), "K_RJ": rayleigh_jeans(ghz)}.get(scale, 1.0)
        factor = jy_sr / shape(ghz)
        return Spectrum(lambda frequency_ghz: factor * shape(frequency_ghz))

    def _analyse(self, values: Floats, lmax: int) -> Complexes:
        if (gaps := np.isnan(values)).any():
            if gaps[0].all():
                raise ValueError(f"{self.path}: no pixel holds data")
            if self.missing is None:
                raise ValueError(
                    f"{self.path}: {gaps.any(axis=0).sum()} pixels hold no data; "
                    'add missing = "zero" or "mean" to say what the sky is there'
                )
            level = np.nanmean(values[0]) if self.missing == "mean" else 0.0
            values = np.where(gaps, np.array([[level], [0], [0]])[: len(values)], values)
        nside = round(np.sqrt(values.shape[1] / 12))
        top = min(lmax, 3 * nside - 1)
        parts = [_fit(values[:1], nside, top)]
        if len(values) == 3:
            parts.append(_fit(values[1:], nside, top))
        ell = np.arange(top + 1)
        spin = np.array([[0], [2], [2]])[: len(values)]
        exponent = (ell * (ell + 1) - spin**2) * np.radians(self.fwhm_deg) ** 2 / (16 * np.log(2))
        top = int(ell[exponent[0] <= np.log(_MAX_UNSMOOTHING)][-1])
        boost: Floats = np.exp(exponent[:, alm_indices(top)[0]])
        return truncate_alm(np.concatenate(parts), top) * boost


def _fit(values: Floats, nside: int, lmax: int) -> Complexes:
    """Return the coefficients of I, or of Q and U."""
    grid = ducc0.healpix.Healpix_Base(nside, "RING").sht_info() | {"spin": 2 * len(values) - 2}
    sure = min(lmax, 2 * nside)
    alm = np.zeros((len(values), alm_indices(lmax)[0].size), complex)
    solved = ducc0.sht.pseudo_analysis(map=values, lmax=sure, maxiter=50, epsilon=1e-11, **grid)
    alm[:, alm_indices(lmax)[0] <= sure] = solved[0]
    # Above 2·NSIDE the pixels barely fix some modes, which least squares would blow up.
    for _ in range(4 if lmax > sure else 0):
        left = (values - ducc0.sht.synthesis(alm=alm, lmax=lmax, **grid)) * np.pi / (3 * nside**2)
        alm += ducc0.sht.adjoint_synthesis(map=left, lmax=lmax, **grid)
    return alm
