"""Jackknives that only declare their nulls, and get their statistics and cubes made."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from pixiefw.core.base.harmonics import Frame
from pixiefw.core.base.model import InputFile
from pixiefw.core.design.setup import Nside, Setup
from pixiefw.core.extend.reducer import Jackknife
from pixiefw.core.reduce.ring import Ring
from pixiefw.core.reduce.sums import Binned, Sums
from pixiefw.nulls.mask import Mask
from pixiefw.nulls.null import Null
from pixiefw.nulls.result import combine, evaluate_mode, unsupported
from pixiefw.nulls.rows import pack
from pixiefw.nulls.summary import Grid, Summary


class NullTest(Jackknife):
    """A jackknife made of `Null` planes.

    Examples
    --------
    >>> class ImaginaryI(NullTest):
    ...     name = "imaginary_i"
    ...
    ...     def nulls(self, ring):
    ...         return {"I imag": Null(ring.intensity_weights, part="imag")}
    """

    nside: Nside = Field(8, description="Resolution of the null cubes, and of the test.")
    bands: int = Field(16, ge=2, le=128, description="Most frequency bands, of equal ratio.")
    mask_latitude_deg: float = Field(
        0.0, ge=0, lt=90, description="Leave out the sky within this Galactic latitude."
    )
    mask: InputFile | None = Field(None, description="A HEALPix map: 1 to keep, 0 to leave out.")
    mask_frame: Frame | None = Field(None, description="Its frame, if the header lacks it.")

    @model_validator(mode="after")
    def _frame_needs_mask(self) -> Self:
        if self.mask_frame and not self.mask:
            raise ValueError("mask_frame is given, but no mask")
        return self

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        # One with its own sums or statistics would not know of the late templates.
        super().__pydantic_init_subclass__(**kwargs)
        cls.takes_late_fits = cls.bin is NullTest.bin and cls.finish is NullTest.finish

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return a mission that retraces its rings and reverses its spin."""
        orbit = {"scans": 288, "orbit_days": 288 * 128 * 48 / 86_400, "spin_reversal_orbits": 0.5}
        mission = orbit | {"mode": "distortion", "thin": 18, "spins_per_scan": 128}
        return {"mission": mission, "parameters": {"nside": 4, "bands": 2}}

    @abstractmethod
    def nulls(self, ring: Ring) -> Mapping[str, Null]:
        """Return this scan's nulls by name. Their noise should be independent."""

    def why_not(self, setup: Setup) -> str | None:
        """Return why this run cannot support the test, or None if it can."""
        return None

    def check(self, setup: Setup) -> None:
        """Read the mask."""
        self._mask(setup)

    def bin(self, ring: Ring) -> dict[str, Binned]:
        """Keep the nulls at a few points and bands, with draws of their noise."""
        grid = Grid.of(ring.setup, ring.plan.mode, self.nside, self.bands)
        if self.why_not(ring.setup) or not grid.bands.size or not (nulls := self.nulls(ring)):
            return {}
        summary = ring.once(grid, lambda: Summary(ring, grid))
        records, totals = pack(ring, summary, nulls)
        return {ring.plan.mode: Binned(1, np.zeros(0, np.int64), {}, totals, records)}

    def finish(self, sums: Mapping[str, Sums], setup: Setup) -> dict[str, xr.Dataset]:
        """Return the verdict, and each mode's cubes and χ² tables."""
        if reason := self.why_not(setup):
            return {"": unsupported(reason)}
        modes: dict[str, Any] = {
            mode: evaluate_mode(
                Grid.of(setup, mode, self.nside, self.bands), self._mask(setup), sums[mode]
            )
            for mode in setup.mission.modes
            if mode in sums and sums[mode].records
        }
        tested = {mode: found for mode, found in modes.items() if not isinstance(found, str)}
        if not tested:
            return {"": unsupported(next(iter(modes.values()), "no scan gives it a null to test"))}
        return {"": combine(tested), **tested}

    def _mask(self, setup: Setup) -> Mask:
        key = (self.mask_latitude_deg, self.mask, self.mask_frame)
        return setup.once((Mask, *key), lambda: Mask(*key))


class Split(NullTest):
    """A jackknife that puts each scan in one of two groups, and subtracts their I, Q and U.

    Examples
    --------
    >>> class OddEven(Split):
    ...     name = "odd_even"
    ...
    ...     def side(self, ring):
    ...         return 1 if ring.plan.index % 2 else -1
    """

    @abstractmethod
    def side(self, ring: Ring) -> int | tuple[int, int]:
        """Return +1, −1, or 0 for neither: for the scan, or for each of its halves."""

    def nulls(self, ring: Ring) -> dict[str, Null]:
        """Return I, Q and U on this scan's side."""
        side = self.side(ring)
        q = Null(ring.polarization_weights, 2, side=side)
        return {"I": Null(ring.intensity_weights, side=side), "Q": q, "U": replace(q, phase="sin")}
