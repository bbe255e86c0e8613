"""A sky given as maps at many frequencies."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from pixiefw.api import (
    Complexes,
    Emission,
    Floats,
    InputFile,
    Random,
    Setup,
    alm_indices,
    rotate_to_ecliptic,
    truncate_alm,
)
from pixiefw.plugins.components import pixels, seds
from pixiefw.plugins.components.expansion import (
    Precision,
    condensed,
    interpolation_error,
    leading_spectra,
    log,
)
from pixiefw.plugins.components.map import Fwhm, MapFiles, write_example_map

_DEGREE = 3
_FADE = 0.1
"""Beyond the last map, the sky falls by 1/e in this step of ln ν."""


class FrequencyMaps(MapFiles):
    """A sky given as HEALPix FITS maps at many frequencies, and interpolated between them.

    Each map is the sky at one frequency, not an average over a band, and adds to the 2.725 K
    blackbody. The maps may differ in unit, frame and NSIDE; only the multipoles that all of
    them hold are kept. A warning gives the error of the interpolation, as the maps show it.
    """

    name = "frequency_maps"

    paths: tuple[InputFile, ...] = Field(min_length=3, description="The FITS files, three or more.")
    frequencies_ghz: tuple[PositiveFloat, ...] = Field(description="The frequency of each file.")
    fwhm_deg: tuple[Fwhm, ...] | None = Field(
        None, description="The Gaussian smoothing that each map already has. It is undone."
    )
    outside: Literal["zero"] | None = Field(
        None,
        description="Needed if the maps do not span the passband. With `zero`, the sky fades "
        "out within about 20% in frequency of the first and the last map.",
    )
    precision: Precision = 1e-5

    @model_validator(mode="after")
    def _one_for_each_file(self) -> Self:
        for key in ("frequencies_ghz", "fwhm_deg"):
            if (values := getattr(self, key)) is not None and len(values) != len(self.paths):
                raise ValueError(f"{key} has {len(values)} values for {len(self.paths)} paths")
        if len(set(self.frequencies_ghz)) < len(self.paths):
            raise ValueError("frequencies_ghz has a value twice; give one map for each frequency")
        return self

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Write three small maps."""
        paths = [write_example_map(folder / f"map_{seed}.fits", seed) for seed in range(3)]
        return {
            "parameters": {"paths": paths, "frequencies_ghz": [60, 100, 200], "outside": "zero"}
        }

    def check(self, setup: Setup) -> None:
        """Refuse to guess the sky at frequencies that the maps do not reach."""
        band, ghz = setup.instrument.passband, self.frequencies_ghz
        if not self.outside and (band.low_ghz < min(ghz) or band.high_ghz > max(ghz)):
            raise ValueError(
                f"the maps run from {min(ghz):g} to {max(ghz):g} GHz, but the passband from "
                f'{band.low_ghz:g} to {band.high_ghz:g} GHz; add maps, or outside = "zero"'
            )

    def emissions(self, lmax: int, random: Random) -> Iterator[Emission]:
        """Yield each term of the expansion."""
        order = np.argsort(self.frequencies_ghz)
        ghz = np.array(self.frequencies_ghz)[order]
        maps = [self._alm_jy_sr(place, lmax) for place in order]
        if len({len(alm) for alm in maps}) > 1:
            raise ValueError("some maps have Q and U and some do not; give all the same columns")
        top = min(map(pixels.lmax_of, maps))
        alm = np.array([truncate_alm(part, top) for part in maps])
        # With each m > 0 counted twice, a sum of squares is that over the sphere.
        table = (alm * np.where(alm_indices(top)[1], np.sqrt(2), 1)).reshape(len(ghz), -1)
        table = condensed([table.view(float)])
        spectra, weights = leading_spectra(ghz, table, self.precision, _DEGREE)
        error, at_ghz = interpolation_error(ghz, table, _DEGREE)
        if error > self.precision:
            log.warning(
                "%s: between the maps the sky is interpolated. Without the map at %g GHz, "
                "the others predict it with an error of %.3g%%",
                *(self.key, at_ghz, 100 * error),
            )

        def fade(frequency_ghz: Floats) -> Floats:
            inside = np.clip(frequency_ghz, ghz[0], ghz[-1])
            return np.exp(-((np.log(np.maximum(frequency_ghz / inside, 1e-9)) / _FADE) ** 4))

        for spectrum, pattern in zip(spectra, np.tensordot(weights, alm, 1), strict=True):
            yield Emission(spectrum.times(fade) if self.outside else spectrum, pattern)

    def _alm_jy_sr(self, place: int, lmax: int) -> Complexes:
        path, ghz = self.paths[place], self.frequencies_ghz[place]
        sky = self._read(path, ghz, lmax)
        if sky.scale == "K_RJ km/s":
            raise ValueError(f'{path}: a line cannot be interpolated; give it to type = "map"')
        alm = pixels.analyse(sky.values, lmax, self.fwhm_deg[place] if self.fwhm_deg else 0.0)
        return rotate_to_ecliptic(alm * seds.jy_sr_per_unit(sky.scale, np.array([ghz])), sky.frame)
