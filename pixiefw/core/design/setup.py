"""What a run knows without simulating anything: shared by simulator and pipeline."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Literal, TypeVar, cast

import numpy as np
from pydantic import AfterValidator, Field, PositiveFloat

from pixiefw.core.base.arrays import ArrayPool, Floats, frozen
from pixiefw.core.base.model import Model
from pixiefw.core.base.spectrum import LIGHT_M_S
from pixiefw.core.design.instrument import Instrument, Mode
from pixiefw.core.design.mission import Mission
from pixiefw.core.design.thermal import Thermal

T = TypeVar("T")


def _power_of_two(nside: int) -> int:
    if nside & (nside - 1):
        raise ValueError("must be a power of two, such as 32 or 64")
    return nside


Nside = Annotated[int, Field(ge=1, le=512), AfterValidator(_power_of_two)]


class MapOptions(Model):
    """The ``[map]`` table."""

    nside: Nside = Field(64, description="HEALPix resolution of the cubes.")
    max_ghz: PositiveFloat | None = Field(
        None, description="Keep only the channels up to this frequency. Default: all."
    )
    demodulation: Literal["stroke", "sample"] = Field(
        "stroke",
        description="Whether the spin angle is that of each stroke's centre, as in the paper, "
        "or that of each sample.",
    )
    noise_moment: Literal[3, 5] = Field(
        3,
        description="The spin moment beside which the noise of the real part is measured. Offset "
        "beams leak the sky into 3, which overstates the noise and blunts the null tests.",
    )


@dataclass(frozen=True, eq=False)
class Setup:
    """The nominal mission, instrument, map and thermal control of one run.

    Parameters
    ----------
    mission, instrument, map, thermal
        The config's tables of these names.

    Examples
    --------
    >>> Setup().shape
    (4, 4608, 1024)
    """

    mission: Mission = field(default_factory=Mission)
    instrument: Instrument = field(default_factory=Instrument)
    map: MapOptions = field(default_factory=MapOptions)
    thermal: Thermal = field(default_factory=Thermal)
    pool: ArrayPool = field(default_factory=ArrayPool, init=False, repr=False)
    _memo: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)
    _lock: threading.RLock = field(default_factory=threading.RLock, init=False, repr=False)

    def __reduce__(self) -> tuple[type["Setup"], tuple[Model, ...]]:
        return Setup, (self.mission, self.instrument, self.map, self.thermal)

    def once(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return ``build()``, computed once for this run and key. Do not change the result."""
        if key not in self._memo:
            with self._lock:
                if key not in self._memo:
                    self._memo[key] = build()
        return cast("T", self._memo[key])

    @property
    def shape(self) -> tuple[int, int, int]:
        """Detectors, strokes and samples of one scan."""
        instrument = self.instrument
        strokes = self.mission.strokes_per_scan
        return len(instrument.detectors), strokes, instrument.samples_per_stroke

    @property
    def samples_per_scan(self) -> int:
        """Samples of one detector in one scan."""
        return self.mission.strokes_per_scan * self.instrument.samples_per_stroke

    @property
    def sample_rate_hz(self) -> float:
        """The rate at which the detectors are read."""
        return self.instrument.samples_per_stroke / self.mission.stroke_s

    @cached_property
    def stroke_position(self) -> Floats:
        """The time x of each sample, where a stroke runs from −1 to 1."""
        count = self.instrument.samples_per_stroke
        return frozen((2 * np.arange(count) + 1 - count) / count)

    def delay_m(self, mode: Mode) -> Floats:
        """Return the commanded optical delays of a forward stroke, which rise."""
        return self.stroke_position * (LIGHT_M_S / 2e9 / self.instrument.channel_ghz(mode))

    def frequency_ghz(self, mode: Mode) -> Floats:
        """Return the channels of a mode. Both modes end at the distortion mode's limit."""
        width_ghz = self.instrument.channel_ghz(mode)
        half = self.instrument.samples_per_stroke // 2
        count = min(half, round(half * self.instrument.distortion_channel_ghz / width_ghz))
        channels = np.arange(max(count, 1)) * width_ghz
        return np.asarray(channels[channels <= (self.map.max_ghz or np.inf)], float)


@contextmanager
def releasing(setup: Setup) -> Iterator[None]:
    """Free what a setup keeps, when the block ends.

    Some of that refers back to the setup. The garbage collector counts objects, not bytes,
    and would let the skies of many runs pile up.
    """
    try:
        yield
    finally:
        setup.pool.clear()
        setup._memo.clear()
