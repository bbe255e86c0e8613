"""Plugins that start a scan: sources, and the components of a sky."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from pixiefw.core.base.randomness import Random
from pixiefw.core.design.setup import Setup
from pixiefw.core.extend.plugin import NotFiniteError, Plugin
from pixiefw.core.simulate.scan import Scan
from pixiefw.core.simulate.sky import Emission


class Source(Plugin):
    """Starts each scan, with light or with samples.

    Examples
    --------
    >>> class Blackbody(Source):
    ...     name = "blackbody"
    ...     def fill(self, scan, random):
    ...         scan.sky = scan.setup.once("no emission", lambda: Sky([]))
    """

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
    """A part of the sky.

    Examples
    --------
    >>> class Line(Component):
    ...     name = "line"
    ...     def emissions(self, lmax, random):
    ...         yield Emission(Spectrum(lines=((492.2, 1e4),)))
    """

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
