"""Plugins that sum scans into a product: map makers and null tests."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import xarray as xr

from pixiefw.core.design.setup import Setup
from pixiefw.core.extend.plugin import Plugin, Transform
from pixiefw.core.reduce.ring import Ring
from pixiefw.core.reduce.sums import Binned, Sums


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
    """Makes maps or cubes from corrected scans.

    Examples
    --------
    >>> class SmallCube(Mapper):
    ...     name = "small_cube"
    ...
    ...     def bin(self, ring):
    ...         return {ring.plan.mode: bin_stokes(ring.setup, ring.plan, ring.stokes(), 4)}
    ...
    ...     def finish(self, sums, setup):
    ...         return {mode: cube_dataset(setup, mode, total) for mode, total in sums.items()}
    """


class Jackknife(Reducer):
    """A null test, summed in the same pass as the sky. Most derive from `Split` or `NullTest`.

    One that does its own statistics returns, as the dataset "", the scalars `statistic`,
    `dof` and `log10_p`; or no scalars, and the attribute `reason`.

    Examples
    --------
    >>> issubclass(NullTest, Jackknife), issubclass(Split, Jackknife)
    (True, True)
    """

    kind = "jackknife"

    @property
    def group(self) -> str:
        """``jackknives/<label>``."""
        return f"jackknives/{self.key}"
