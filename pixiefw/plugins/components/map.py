"""The user's HEALPix maps."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from pixiefw.api import (
    LIGHT_M_S,
    Complexes,
    Emission,
    Floats,
    Frame,
    InputFile,
    Random,
    Spectrum,
    blackbody_slope,
    rayleigh_jeans,
    read_map,
    rotate_to_ecliptic,
)
from pixiefw.plugins.components import pixels, seds
from pixiefw.plugins.components.expansion import Expanded
from pixiefw.plugins.components.parameter_maps import Beta, Index, ParameterMap, Temperature

_SHAPES: dict[str, Callable[..., seds.Shape]] = {
    "cmb": lambda: blackbody_slope,
    "dust": seds.greybody,
    "synchrotron": seds.power_law,
    "free_free": lambda: seds.free_free(7000.0),
}
_DEFAULTS = {"dust": {"beta": 1.53, "temperature_k": 21.0}, "synchrotron": {"index": -0.82}}


class Map(Expanded):
    """A HEALPix FITS map of I, or of I, Q and U, times a spectrum.

    Pixel values are taken as samples of the sky at the pixel centres, and are fitted with
    multipoles up to 3·NSIDE − 1. The map adds to the 2.725 K blackbody. `unit`, `frame` and
    `ordering` are needed only where the header lacks them, and must not contradict it.

    `beta`, `temperature_k` and `index` are numbers, or maps such as
    `{ path = "beta.fits", column = "BETA" }`. Each pixel is then scaled with its own spectrum,
    before the beam smooths the sky.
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
    beta: Beta | None = Field(None, description="Dust's index, from −1 to 5. Default: 1.53.")
    temperature_k: Temperature | None = Field(
        None, description="Dust's temperature, at least 1 K. Default: 21."
    )
    index: Index | None = Field(
        None, description="Synchrotron's index in intensity, from −4 to 3. Default: −0.82."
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
        for sed, keys in _DEFAULTS.items():
            for key in keys:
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
        """Yield the map; or, if its spectrum varies, each term of the expansion."""
        sky = read_map(
            self.path,
            unit=self.unit,
            frame=self.frame,
            ordering=self.ordering,
            convention=self.convention,
            columns=self.columns,
            frequency_ghz=self.frequency_ghz,
        )
        scale = sky.unit.scale
        if (self.sed == "line") != (scale == "K_RJ km/s"):
            raise ValueError(f'{self.path}: sed = "line" and the unit K km/s go only together')
        values = pixels.filled(sky.values, self.missing, self.path)
        if self._varies():
            terms = self._scaled(values, scale, sky.frame, lmax)
        else:
            terms = iter([(self._spectrum(scale), pixels.analyse(values, lmax, self.fwhm_deg))])
        for spectrum, alm in terms:
            yield Emission(spectrum, rotate_to_ecliptic(alm, sky.frame))

    def _parameters(self) -> dict[str, Any]:
        """Return the parameters of the spectrum, in the order that its shape takes them."""
        defaults = _DEFAULTS.get(self.sed, {})
        return defaults | {
            key: value for key, value in self if key in defaults and value is not None
        }

    def _varies(self) -> bool:
        return any(isinstance(value, ParameterMap) for value in self._parameters().values())

    def _spectrum(self, scale: str) -> Spectrum:
        """Return the spectrum of one unit of the map, if it is the same in all pixels."""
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
        shape = _SHAPES[self.sed](*self._parameters().values())
        factor = seds.jy_sr_per_unit(scale, ghz) / shape(ghz)
        return Spectrum(lambda frequency_ghz: factor * shape(frequency_ghz))

    def _scaled(
        self, values: Floats, scale: str, frame: Frame, lmax: int
    ) -> Iterator[tuple[Spectrum, Complexes]]:
        """Scale each pixel with its own spectrum, on the finest grid of all the maps."""
        parameters = self._parameters()
        maps = {k: v.read(k) for k, v in parameters.items() if isinstance(v, ParameterMap)}
        nside = max(map(pixels.nside_of, [values, *(found for found, _ in maps.values())]))
        if self.fwhm_deg or nside > pixels.nside_of(values):
            values = pixels.synthesize(pixels.analyse(values, lmax, self.fwhm_deg), nside)
        parameters |= {key: pixels.looked_up(*found, nside, frame) for key, found in maps.items()}
        own_ghz = np.array([self.frequency_ghz])

        def ratio(ghz: Floats, *local: Floats) -> Floats:
            shape = _SHAPES[self.sed](*local)
            return shape(ghz) / shape(own_ghz) * seds.jy_sr_per_unit(scale, own_ghz)

        for spectrum, pattern in self._terms(ratio, *parameters.values()):
            yield spectrum, pixels.analyse(values * pattern, lmax)
