"""The kinds of plugin. A plugin is an immutable table of parameters with a few methods.

Several scans run at once in threads, so a plugin keeps no state between calls. What is
costly to build goes through `Setup.once`.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from pixiefw.core.arrays import Floats
from pixiefw.core.errors import PluginError
from pixiefw.core.mission import ScanPlan
from pixiefw.core.model import Model
from pixiefw.core.observation import Observation
from pixiefw.core.randomness import Random
from pixiefw.core.ring import Ring
from pixiefw.core.scan import Scan, Stage
from pixiefw.core.setup import Setup
from pixiefw.core.sky import Emission
from pixiefw.core.sums import Binned, Sums

INTERFACE_VERSION = 1
"""Rises whenever `pixiefw.api` gains something that a plugin could come to need."""
NAME_PATTERN = r"^[A-Za-z][A-Za-z0-9_-]*$"
Measurement = dict[str, NDArray[Any]]
Fit = xr.Dataset | xr.DataTree
"""Fitted values with their errors; a tree, if they differ between the modes.

Variables whose names start with an underscore are not stored.
"""


class NotFiniteError(ArithmeticError):
    """A plugin gave NaN or infinity. It reaches users as the cause of a `PluginError`."""


def require_interface(version: int) -> None:
    """Refuse to load in a pixiefw that is too old. Call it first in a plugin package."""
    if version > INTERFACE_VERSION:
        raise PluginError(
            f"it was built for plugin interface {version}, and this pixiefw has interface "
            f"{INTERFACE_VERSION}; upgrade pixiefw"
        )


class Plugin(Model):
    """What all kinds share."""

    name: ClassVar[str]
    """The ``type`` that selects this plugin in a config."""
    kind: ClassVar[str]

    label: str | None = Field(
        None,
        pattern=NAME_PATTERN,
        description="Names this entry's results and random streams. Default: its type.",
    )

    @property
    def key(self) -> str:
        """The label, or else the name."""
        return self.label or self.name

    def check(self, setup: Setup) -> None:
        """Raise ValueError, before any work, if the plugin cannot be used in this run."""

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return what the conformance suite's tiny config needs for this plugin to work.

        It has the shape of a config, and ``"parameters"`` holds the plugin's own.
        Input files go in `folder`, where a `recorded` source finds a ``samples.zarr``.
        """
        return {}

    @model_serializer(mode="wrap")
    def _with_type(self, handler: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {"type": self.name, **handler(self)}


class Source(Plugin):
    """Starts each scan, with light or with samples."""

    kind = "source"
    recorded: ClassVar[bool] = False
    """True if it gives samples, on which effects before `Stage.ABSORBER` cannot act."""

    def complete(self, config: dict[str, Any]) -> dict[str, Any]:
        """Return the config, as it was written, with the keys that the source's data fix."""
        return config

    def prepare(self, setup: Setup, random: Random) -> None:
        """Read inputs before any work, so that bad ones are reported at once."""

    @abstractmethod
    def fill(self, scan: Scan, random: Random) -> None:
        """Set ``scan.sky``; or, if `recorded`, call ``scan.load`` and set the housekeeping."""


class Component(Plugin):
    """A part of the sky."""

    kind = "component"
    linear_in: ClassVar[tuple[str, ...]] = ()
    """The parameters in each of which the sky is linear."""

    @abstractmethod
    def emissions(self, lmax: int, random: Random) -> Iterable[Emission]:
        """Return spectra with their patterns, band-limited to `lmax`."""

    def checked_emissions(self, lmax: int, random: Random) -> list[Emission]:
        """Return the `emissions`, looked at while a fault can still be laid at this plugin."""
        emissions = list(self.emissions(lmax, random))
        for emission in emissions:
            if not isinstance(emission, Emission):
                raise TypeError(f"emissions gave a {type(emission).__name__}, not an Emission")
            continuum = emission.spectrum.continuum
            values = None if continuum is None else continuum(np.geomspace(10, 6000, 64))
            for part in (values, emission.spectrum.lines, emission.alm):
                if part is not None and not np.isfinite(part).all():
                    raise NotFiniteError("it gave NaN or infinity in a spectrum or a pattern")
        return emissions


class Injector(Plugin):
    """A systematic effect. Injectors run by stage, and within a stage by label."""

    kind = "effect"
    stage: ClassVar[Stage]
    strength: ClassVar[tuple[str, ...]] = ()
    """The parameters that set the effect's size. With all of them at zero it does nothing."""
    linear_in: ClassVar[tuple[str, ...]] = ()
    """The parameters in each of which the samples are linear."""
    additive: ClassVar[bool] = False
    """True if what it adds depends neither on the sky nor on other additive effects."""
    vanishes_without: ClassVar[Literal["anisotropy", "fringes", "power"] | None] = None
    """It does nothing to a uniform sky, to ports that are both at 2.725 K, or in the dark."""

    def scaled(self, factor: float) -> Self:
        """Return the effect with its `strength` multiplied. Raise ValueError if it cannot be."""
        if not self.strength:
            raise ValueError(f"effect {self.key!r} declares no strength")
        changed = {name: times(getattr(self, name), factor) for name in self.strength}
        return self.model_validate(dict(self) | changed)

    @property
    def lead_in_s(self) -> float:
        """How much of the scan before, as it reached this injector, `apply` needs.

        It arrives as ``scan.lead_in_w``, which is None in the mission's first scan.
        """
        return 0.0

    @abstractmethod
    def apply(self, scan: Scan, random: Random) -> None:
        """Change the scan in place."""


class Transform(Plugin):
    """A step of the pipeline: a `Correction` or a `Mapper`."""

    kind = "transform"


class Correction(Transform):
    """Removes an effect, from samples and housekeeping alone.

    In each fitting pass over the mission, all corrections are applied with their last fit
    (None at first), each one measures what is left, and each solves for a better fit.
    The last fit is applied in the pass that makes the maps, and stored under ``fits``.
    """

    undoes: ClassVar[Stage]
    """Corrections run from the last stage back to the first."""
    removes: ClassVar[tuple[str, ...]] = ()
    """The names of the effects that it takes most of from the spectra."""

    @property
    def passes(self) -> int:
        """Fitting passes needed. With none, `measure` and `solve` report on the last pass."""
        return 0

    def correct_samples(self, observation: Observation, fit: Fit | None) -> None:
        """Change samples, flags, housekeeping or the zero path, in place."""

    def correct_ring(self, ring: Ring, fit: Fit | None) -> None:
        """Change ``ring.gain``, or call ``ring.subtract``."""

    def measure(self, ring: Ring, fit: Fit | None) -> Measurement:
        """Return the few numbers that `solve` needs from this scan."""
        return {}

    def solve(
        self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None
    ) -> Fit | None:
        """Return fitted values with their errors, given what was measured with `fit` applied."""
        return None


class Regression(Correction):
    """A correction that takes Σ template(t) · coupling(ν) from I.

    Its fit is a tree with ``<mode>/coupling`` on (template, channel). Because it is linear,
    the templates can be mapped beside the data and taken from the finished cubes, which
    saves the fitting pass if nothing else needs one.
    """

    @property
    def passes(self) -> int:
        """One."""
        return 1

    @abstractmethod
    def templates(self, ring: Ring) -> Floats:
        """Return the templates, as (spin, template)."""

    def correct_ring(self, ring: Ring, fit: Fit | None) -> None:
        """Subtract the fitted templates."""
        if fit is not None:
            coupling = np.asarray(fit[f"{ring.plan.mode}/coupling"])
            ring.subtract(0, ring.intensity_sign, self.templates(ring) @ coupling)


class Reducer(Plugin):
    """Sums scans into a product."""

    takes_late_fits: ClassVar[bool] = False
    """True if it uses spectra only as ``bin_stokes(ring.stokes())``; see `Regression`."""

    @property
    def group(self) -> str:
        """Where the product goes in the store."""
        return self.key

    @abstractmethod
    def bin(self, ring: Ring) -> Mapping[str, Binned]:
        """Return what this scan adds to each of the plugin's sums."""

    @abstractmethod
    def finish(self, sums: Mapping[str, Sums], setup: Setup) -> Mapping[str, xr.Dataset]:
        """Return datasets by their path below `group`; "" is the group itself."""


class Mapper(Reducer, Transform):
    """Makes maps or cubes from corrected scans."""


class Jackknife(Reducer):
    """A null test, summed in the same pass as the sky. Most derive from `Split` or `NullTest`.

    One that does its own statistics returns, as the dataset "", the scalars `statistic`,
    `dof` and `log10_p`; or no scalars, and the attribute `reason`.
    """

    kind = "jackknife"

    @property
    def group(self) -> str:
        """``jackknives/<label>``."""
        return f"jackknives/{self.key}"


def times(value: Any, factor: float) -> Any:
    """Return a number, or a table or tuple of numbers, multiplied."""
    if isinstance(value, dict):
        return {key: times(item, factor) for key, item in value.items()}
    return tuple(times(v, factor) for v in value) if isinstance(value, tuple) else value * factor


def nested(plugins: Sequence[Plugin]) -> list[Plugin]:
    """Return these plugins and all that they hold."""
    found = []
    for plugin in plugins:
        values = [v for _, value in plugin for v in (value if type(value) is tuple else [value])]
        found += [plugin, *nested([value for value in values if isinstance(value, Plugin)])]
    return found
