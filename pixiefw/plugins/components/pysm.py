"""A sky from PySM 3, the Python Sky Model (Thorne et al. 2017; Zonca et al. 2021)."""

import copy
import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import (
    Field,
    TypeAdapter,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from pixiefw.api import (
    Emission,
    Floats,
    Frame,
    InputFile,
    Nside,
    Random,
    rayleigh_jeans,
    rotate_to_ecliptic,
)
from pixiefw.plugins.components import pixels
from pixiefw.plugins.components.expansion import (
    Expanded,
    interpolation_error,
    leading_spectra,
    log,
)
from pixiefw.plugins.components.map import write_example_map

# Some of PySM's models are tables with corners, which need more frequencies than a greybody.
_NODES, _DEGREE = 257, 5
_FILE_ENDINGS = (".fits", ".fits.gz", ".txt", ".dat")


class Pysm(Expanded):
    """A sky from PySM 3, which needs `pip install "pixiefw[pysm]"`.

    Give `presets`, `models` or both, with `nside`; or, in Python, a `pysm3.Sky` as `sky`. The
    sky is computed at 257 frequencies and expanded. It adds to the 2.725 K blackbody. PySM's
    CO lines are refused, since they fall between those frequencies.
    """

    name = "pysm"

    presets: tuple[str, ...] = Field(
        (), description='Names such as `["d1", "s1"]`. PySM downloads their maps, once.'
    )
    models: dict[str, dict[str, Any]] = Field(
        {}, description="PySM's `component_config`: a table for each model, with local files."
    )
    nside: Nside | None = Field(None, description="The resolution at which PySM makes the sky.")
    sky: Any = Field(None, description="A `pysm3.Sky`. A store records only its checksum.")
    frame: Frame = Field("galactic", description="The frame of its maps; PySM's own are Galactic.")

    @field_validator("models")
    @classmethod
    def _find_files(cls, models: dict[str, Any], info: ValidationInfo) -> Any:
        """Make paths of the files' names, so that they are found and checksummed."""

        def found(value: Any) -> Any:
            if isinstance(value, Path) or (
                isinstance(value, str) and value.endswith(_FILE_ENDINGS)
            ):
                return TypeAdapter(InputFile).validate_python(value, context=info.context)
            return value

        return _mapped(found, models)

    @model_validator(mode="after")
    def _one_sky(self) -> Self:
        if self.sky is not None:
            if self.presets or self.models or self.nside:
                raise ValueError("sky is complete; remove presets, models and nside")
            if not (isinstance(self.sky, str) or hasattr(self.sky, "get_emission")):
                raise ValueError(f"sky must be a pysm3.Sky, not a {type(self.sky).__name__}")
        elif not (self.nside and (self.presets or self.models)):
            raise ValueError('give nside and presets, as in nside = 64, presets = ["d1", "s1"]')
        return self

    @field_serializer("sky", when_used="json-unless-none")
    def _checksum(self, sky: Any) -> str:
        """Stand for the object in a store, so that a run does not resume with another sky."""
        if isinstance(sky, str):
            return sky
        maps = np.array([_jy_sr(sky, ghz) for ghz in np.geomspace(*self.band_ghz, 5)])
        return f"pysm3.Sky sha256:{hashlib.sha256(maps.tobytes()).hexdigest()}"

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Write a small map of the CMB."""
        model = {"class": "CMBMap", "map_IQU": write_example_map(folder / "template.fits")}
        return {"parameters": {"nside": 2, "models": {"own": model}}}

    def emissions(self, lmax: int, random: Random) -> Iterator[Emission]:
        """Yield each term of the expansion."""
        sky, ghz = self._built(), self._nodes_ghz(_NODES)
        if _has_lines(sky):
            raise ValueError('PySM\'s CO lines cannot be used; give their map to type = "map"')
        table, basis = _in_basis((_jy_sr(sky, value) for value in ghz), self.precision / 10)
        spectra, weights = leading_spectra(ghz, table, self.precision, _DEGREE)
        error, at_ghz = interpolation_error(ghz, table, _DEGREE)
        if error > self.precision:
            log.warning(
                "%s: the spectrum is not smooth near %.3g GHz, and may be wrong there by %.3g%%",
                *(self.key, at_ghz, 100 * error),
            )
        for spectrum, shares in zip(spectra, weights @ table, strict=True):
            pattern = np.tensordot(shares, basis, 1)
            yield Emission(spectrum, rotate_to_ecliptic(pixels.analyse(pattern, lmax), self.frame))

    def _built(self) -> Any:
        if isinstance(self.sky, str):
            raise ValueError("sky must be a pysm3.Sky, given in Python; a file cannot hold it")
        if self.sky is not None:
            return self.sky
        try:
            import pysm3
        except ImportError:
            raise ValueError('this needs PySM; run pip install "pixiefw[pysm]"') from None
        if unknown := [name for name in self.presets if name not in pysm3.sky.PRESET_MODELS]:
            known = ", ".join(pysm3.sky.PRESET_MODELS)
            raise ValueError(f"PySM has no preset {unknown[0]!r}. The choices are: {known}")
        models = _mapped(lambda v: str(v) if isinstance(v, Path) else v, self.models)
        try:
            return pysm3.Sky(self.nside, preset_strings=list(self.presets), component_config=models)
        except Exception as error:  # PySM has no error class of its own
            raise ValueError(f"PySM cannot make this sky: {error!r}") from error


def _mapped(change: Any, value: Any) -> Any:
    """Return a copy of nested tables, with `change` applied to each value."""
    if isinstance(value, dict):
        return {key: _mapped(change, item) for key, item in value.items()}
    return change(value)


def _has_lines(model: Any) -> bool:
    parts = getattr(model, "components", ())
    return type(model).__name__ == "COLines" or any(map(_has_lines, parts))


def _jy_sr(sky: Any, ghz: float) -> Floats:
    """Return I, Q and U at one frequency."""
    from pysm3 import units

    # The user's choice of unit may be K_CMB, which overflows at high frequencies.
    sky = copy.copy(sky)
    sky.output_unit = units.uK_RJ
    try:
        kelvin = np.asarray(sky.get_emission(ghz * units.GHz).to_value(units.K_RJ), float)
    except Exception as error:
        raise ValueError(
            f"PySM gives no sky at {ghz:.4g} GHz ({error!r}); narrow band_ghz and the passband"
        ) from error
    if kelvin.shape != (3, 12 * sky.nside**2) or not (abs(kelvin) < 1e20).all():
        raise ValueError(f"PySM's sky at {ghz:.4g} GHz does not have I, Q and U in every pixel")
    return np.asarray(kelvin * rayleigh_jeans(ghz))


def _in_basis(maps: Iterable[Floats], precision: float) -> tuple[Floats, Floats]:
    """Return each map's coordinates, and the orthonormal maps that they refer to.

    This is Gram–Schmidt, with a new basis map only where the others fall short. So the
    memory is that of a few maps, however many are given.
    """
    basis: list[Floats] = []
    rows = []
    for values in maps:
        size, row = np.linalg.norm(values), []
        for known in basis:
            row.append(np.vdot(known, values))
            values -= row[-1] * known
        if (left := np.linalg.norm(values)) > precision * size:
            # A second pass restores the right angles that rounding has lost.
            for place, known in enumerate(basis):
                row[place] += (share := np.vdot(known, values))
                values -= share * known
            basis.append(values / (left := np.linalg.norm(values)))
            row.append(left)
        rows.append(row)
    return np.array([np.pad(row, (0, len(basis) - len(row))) for row in rows]), np.array(basis)
