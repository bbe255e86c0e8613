"""One great circle as a mission would have it: samples, flags and housekeeping."""

from dataclasses import dataclass, field

import numpy as np

from pixiefw.core.base.arrays import Bools, Floats, Ints
from pixiefw.core.base.jit import kernel
from pixiefw.core.design.instrument import Detector
from pixiefw.core.design.mission import ScanPlan
from pixiefw.core.design.setup import Setup


@dataclass(eq=False)
class Observation:
    """What corrections and map makers get. It holds nothing of the simulator's truth.

    Examples
    --------
    >>> observation = observe(tiny_config())
    >>> observation.flag(0, slice(10, 20))
    >>> int(observation.flags.sum())
    10
    """

    setup: Setup
    plan: ScanPlan
    power_w: Floats
    """(detector, stroke, sample), in time order. The memory is reused once it is let go."""
    housekeeping: dict[str, Floats]
    """Readings, as (stroke, reading)."""
    flags: Bools | None = None
    """True where a sample must not be used; None if there is no such sample."""
    zero_path_m: float = 0.0
    """True minus commanded delay, as far as a correction has fitted it."""
    patched: Floats | None = None
    """How many samples of each (detector, stroke) a correction has replaced by its model."""
    notes: dict[str, Floats] = field(default_factory=dict)
    """Where a correction leaves what it found in the samples, for its `measure`."""
    missing_readings: Floats | None = None
    """How many housekeeping values at each (stroke, reading) were absent, and are interpolated."""
    delay_reading_m: Floats | None = None
    """(stroke, sample): the delay as the mirror's sensor reads it, minus the commanded one."""
    zero_path_error_m: float = 0.0
    """The rms of a random error of this scan's zero path, which the joint fit allows for."""
    baseline_w: Floats | float = 0.0
    """The mean power of each (detector, stroke) that a correction has subtracted."""
    averaged: bool = False
    """True for the joint fit's mean strokes. A pair of them does not follow the one before it."""
    removed_lag_s: Floats | None = None
    """The lag of each detector that a correction has undone."""

    @property
    def detectors(self) -> tuple[Detector, ...]:
        """The detectors, in the order of the first axis of `power_w`."""
        return self.setup.instrument.detectors

    def flag(self, detector: int, samples: slice | Bools) -> None:
        """Flag samples of one detector, counted from the start of the scan."""
        if self.flags is None:
            self.flags = np.zeros(self.power_w.shape, bool)
        self.flags[detector].reshape(-1)[samples] = True

    def patch(self, detector: int, samples: Ints, values_w: Floats) -> None:
        """Replace samples, counted from the scan's start, by a model. They lose their weight."""
        if self.patched is None:
            self.patched = np.zeros(self.power_w.shape[:2])
        self.power_w[detector].reshape(-1)[samples] = values_w
        np.add.at(self.patched[detector], samples // self.power_w.shape[2], 1)

    def fill_gaps(self) -> Floats:
        """Replace flagged samples, and return the good share of each (detector, stroke).

        A sample is interpolated between the same point of the stroke in the nearest good
        spins, where the delay and the spin angle are the same. A point that is bad in every
        spin is taken from another stroke, or else from its neighbours in the same one.
        """
        lost = np.zeros(self.power_w.shape[:2]) if self.patched is None else self.patched
        if self.flags is not None:
            spins = self.setup.mission.spins_per_scan
            for power_w, flags in zip(self.power_w, self.flags, strict=True):
                if flags.any():
                    _interpolate(power_w.reshape(spins, -1), flags.reshape(spins, -1))
                    _borrow(power_w, flags, spins)
            lost = lost + np.count_nonzero(self.flags, axis=2)
        return np.asarray(np.maximum(1 - lost / self.power_w.shape[2], 0))


@kernel
def _interpolate(values: Floats, bad: Bools) -> None:
    """Fill bad values linearly along the first axis, which closes on itself."""
    spins = values.shape[0]
    for spin in range(spins):
        for column in range(values.shape[1]):
            if bad[spin, column] and not bad[spin - 1, column]:
                length = 2
                while bad[(spin - 1 + length) % spins, column]:
                    length += 1
                before = values[spin - 1, column]
                after = values[(spin - 1 + length) % spins, column]
                for step in range(1, length):
                    row = (spin - 1 + step) % spins
                    values[row, column] = before + (after - before) * step / length


def _borrow(power_w: Floats, flags: Bools, spins: int) -> None:
    """Fill the points of a spin, in one detector's (stroke, sample), that are never good."""
    values = power_w.reshape(spins, -1, power_w.shape[1])
    never = np.asarray(flags.reshape(values.shape).all(axis=0))
    if never.all():
        values[:] = 0
        return
    count = len(never)
    for stroke in np.flatnonzero(never.any(axis=1)):
        left = never[stroke].copy()
        # Half a spin on, the polarization is the same again.
        for step in sorted(range(1, count), key=lambda s: (2 * s != count, min(s, count - s))):
            other, order = (stroke + step) % count, slice(None, None, -1 if step % 2 else 1)
            taken = left & ~never[other, order]
            values[:, stroke, taken] = values[:, other, order][:, taken]
            left &= ~taken
        gaps, good = np.flatnonzero(left), np.flatnonzero(~left)
        for row in values[:, stroke] if gaps.size else ():
            row[gaps] = np.interp(gaps, good, row[good])
