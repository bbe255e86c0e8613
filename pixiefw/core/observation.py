"""One great circle as a mission would have it: samples, flags and housekeeping."""

from dataclasses import dataclass, field

import numpy as np

from pixiefw.core.arrays import Bools, Floats
from pixiefw.core.instrument import Detector
from pixiefw.core.jit import kernel
from pixiefw.core.mission import ScanPlan
from pixiefw.core.setup import Setup


@dataclass(eq=False)
class Observation:
    """What corrections and map makers get. It holds nothing of the simulator's truth."""

    setup: Setup
    plan: ScanPlan
    power_w: Floats
    """(detector, stroke, sample), in time order. The memory is reused once it is let go."""
    housekeeping: dict[str, Floats]
    """Readings, as (stroke, reading)."""
    flags: Bools | None = None
    """True where a sample must not be used; None if there is no such sample."""
    zero_path_m: float = 0.0
    """True less commanded delay, as far as a correction has fitted it."""
    notes: dict[str, Floats] = field(default_factory=dict)
    """Where a correction leaves what it found in the samples, for its `measure`."""

    @property
    def detectors(self) -> tuple[Detector, ...]:
        """The detectors, in the order of the first axis of `power_w`."""
        return self.setup.instrument.detectors

    def flag(self, detector: int, samples: slice | Bools) -> None:
        """Flag samples of one detector, counted from the start of the scan."""
        if self.flags is None:
            self.flags = np.zeros(self.power_w.shape, bool)
        self.flags[detector].reshape(-1)[samples] = True

    def fill_gaps(self) -> Floats:
        """Replace flagged samples, and return the good share of each (detector, stroke).

        A sample is interpolated between the same point of the stroke in the nearest good
        spins, where the delay and the spin angle are the same.
        """
        if self.flags is None:
            return np.ones(self.power_w.shape[:2])
        spins = self.setup.mission.spins_per_scan
        for power_w, flags in zip(self.power_w, self.flags, strict=True):
            level_w = 0.0 if flags.all() else power_w.flat[flags.argmin()]
            _interpolate(power_w.reshape(spins, -1), flags.reshape(spins, -1), level_w)
        return np.asarray(1 - np.count_nonzero(self.flags, axis=2) / self.flags.shape[2])


@kernel
def _interpolate(values: Floats, bad: Bools, fallback: float) -> None:
    """Fill bad values linearly along the first axis, which closes on itself."""
    spins = values.shape[0]
    for spin, column in zip(*np.nonzero(bad)):  # noqa: B905 (numba has no strict)
        back = ahead = 1
        while back < spins and bad[spin - back, column]:
            back += 1
        while ahead < spins and bad[(spin + ahead) % spins, column]:
            ahead += 1
        if back == spins:
            values[spin, column] = fallback
        else:
            before, after = values[spin - back, column], values[(spin + ahead) % spins, column]
            values[spin, column] = before + (after - before) * back / (back + ahead)
