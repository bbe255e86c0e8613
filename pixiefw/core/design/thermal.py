"""The temperatures of the optics and walls (Kogut et al. 2023, §3.1.2).

Each surface steps between two setpoints at the poles, on its own Walsh sequence. The
sequences are orthogonal to each other and to the calibrator's cycle over every block of
32 simulated scans of a mode, for up to 28 surfaces. They hold still while the calibrator
swaps sides, and have the opposite sign when a ring is retraced half an orbit later.
"""

from bisect import bisect_right
from functools import lru_cache
from typing import Annotated, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from pixiefw.core.base.arrays import Floats, Ints, frozen
from pixiefw.core.base.errors import suggest
from pixiefw.core.base.model import Model
from pixiefw.core.design.mission import Mission

_MIRRORS = ("primary", "flat", "secondary", "transfer_1", "transfer_2", "transfer_3")
_SURFACES = (
    *(f"{mirror}_{side}" for mirror in _MIRRORS for side in "ab"),
    *("transfer_4", "transfer_5", "polarizer_a", "polarizer_b"),
    *("wall_t2", "wall_t4", "wall_t5", "baffle"),
)
_Excursion = Annotated[float, Field(ge=-0.05, le=0.05)]


class Thermal(Model):
    """The ``[thermal]`` table."""

    surfaces: tuple[Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]*$")], ...] = Field(
        _SURFACES, max_length=100, description="Names of the controlled surfaces."
    )
    step_k: _Excursion = Field(5e-3, description="Setpoints lie this far to either side.")
    offset_k: dict[str, _Excursion] = Field(
        {}, description="By surface: the middle of its setpoints, minus 2.725 K."
    )
    settling_s: PositiveFloat = Field(10.0, description="Time constant after a step.")
    control_error_k: float = Field(
        1e-4, ge=0, le=0.01, description="Rms by which each step misses its setpoint."
    )
    read_noise_k: NonNegativeFloat = Field(1e-6, description="Rms noise of one reading.")

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        if len({*self.surfaces, "calibrator"}) <= len(self.surfaces):
            raise ValueError("list each surface once, and call none of them calibrator")
        for name in self.offset_k:
            self.index(name)
        return self

    def index(self, surface: str) -> int:
        """Return a surface's place in `surfaces`, or raise ValueError."""
        if surface not in self.surfaces:
            hint = suggest(surface, self.surfaces)
            raise ValueError(f"there is no surface {surface!r} in thermal.surfaces. {hint}")
        return self.surfaces.index(surface)

    def setpoints_k(self, mission: Mission, scan: int) -> Floats:
        """Return the setpoints minus 2.725 K, as (surface, half of the scan)."""
        half_orbit, within = divmod(scan, mission.scans_per_orbit // 2)
        simulated = _simulated(mission)
        rank = bisect_right(simulated, within) - 1 + half_orbit // 2 * len(simulated)
        # Counting by meridian, not by time, makes a retraced ring look the same.
        slots = 2 * (rank // len(mission.modes)) + (np.arange(2) + half_orbit) % 2
        flips = np.bitwise_count(_walsh_rows(len(self.surfaces))[:, None] & slots) + half_orbit % 2
        offsets_k = np.array([self.offset_k.get(name, 0.0) for name in self.surfaces])
        return np.asarray(offsets_k[:, None] + self.step_k * np.where(flips % 2, -1.0, 1.0))


@lru_cache(maxsize=8)
def _simulated(mission: Mission) -> list[int]:
    first_half = {"days": None, "scans": mission.scans_per_orbit // 2, "only_scans": None}
    return mission.model_copy(update=first_half).scan_indices()


@lru_cache(maxsize=8)
def _walsh_rows(count: int) -> Ints:
    """Return masks of the half-scan count. Bit 1 is the calibrator's side; 8 is its cycle."""
    return frozen(np.array([row for row in range(8, 8 + 4 * count) if not row & 2][:count], int))
