"""The user's HEALPix maps."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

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


Fwhm = Annotated[float, Field(ge=0, le=60)]


class _Read(NamedTuple):
    values: Floats
    scale: str
    frame: Frame


class MapFiles(Component):
    """The keys that say how a component's HEALPix files are to be read."""

    unit: str | None = Field(
        None, description="K_CMB, K_RJ or Jy/sr with any prefix; K km/s for a line."
    )
    frame: Frame | None = Field(None, description="`galactic`, `ecliptic` or `equatorial`.")
    ordering: Literal["ring", "nested"] | None = Field(None, description="`ring` or `nested`.")
    convention: Literal["COSMO", "IAU"] | None = Field(
        None, description="Sign of U. Default: POLCCONV, or without it COSMO, as HEALPix defines."
    )
    columns: tuple[int | str, ...] | None = Field(
        None,
        description="The columns of I, of Q and U, or of all three, if their names do not tell.",
    )
    missing: Literal["zero", "mean"] | None = Field(
        None, description="What fills pixels without data: `zero`, or the `mean` I of the rest."
    )

    def _read(self, path: Path, frequency_ghz: float | None, lmax: int) -> _Read:
        sky = read_map(
            path,
            unit=self.unit,
            frame=self.frame,
            ordering=self.ordering,
            convention=self.convention,
            columns=self.columns,
            frequency_ghz=frequency_ghz,
            lmax=lmax,
        )
        return _Read(pixels.filled(sky.values, self.missing, path), sky.unit.scale, sky.frame)


def write_example_map(path: Path, seed: int = 0) -> Path:
    """Write random I, Q and U at NSIDE 2."""
    import healpy

    values = np.random.default_rng(seed).normal(size=(3, 48))
    healpy.write_map(path, values, dtype=float, coord="G", column_units="uK_CMB", overwrite=True)
    return path


class Map(Expanded, MapFiles):
    """A HEALPix FITS map of I, of Q and U, or of all three, times a spectrum.

    Pixel values are taken as samples of the sky at the pixel centres, and are fitted with
    multipoles up to 3·NSIDE − 1. The map adds to the 2.725 K blackbody. `unit`, `frame` and
    `ordering` are needed only where the header lacks them, and must not contradict it.

    `beta`, `temperature_k` and `index` are numbers, or maps such as
    `{ path = "beta.fits", column = "BETA" }`. Each pixel is then scaled with its own spectrum,
    before the beam smooths the sky.
    """

    name = "map"

    path: InputFile = Field(description="The FITS file, of pixels or of a_ℓm.")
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
    fwhm_deg: Fwhm = Field(
        0.0,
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
        return {"parameters": {"path": write_example_map(folder / "map.fits"), "sed": "cmb"}}

    def emissions(self, lmax: int, random: Random) -> Iterator[Emission]:
        """Yield the map; or, if its spectrum varies, each term of the expansion."""
        values, scale, frame = self._read(self.path, self.frequency_ghz, lmax)
        if (self.sed == "line") != (scale == "K_RJ km/s"):
            raise ValueError(f'{self.path}: sed = "line" and the unit K km/s go only together')
        if self._varies():
            terms = self._scaled(values, scale, frame, lmax)
        else:
            terms = iter([(self._spectrum(scale), pixels.analyse(values, lmax, self.fwhm_deg))])
        for spectrum, alm in terms:
            yield Emission(spectrum, rotate_to_ecliptic(alm, frame))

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
        own_ghz = self.frequency_ghz or 0.0
        values = values * seds.jy_sr_per_unit(scale, np.array([own_ghz]))
        for spectrum, factor in self._terms(_SHAPES[self.sed], own_ghz, *parameters.values()):
            yield spectrum, pixels.analyse(values * factor, lmax)
