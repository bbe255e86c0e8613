"""Time and pointing within a scan."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pixiefw.core.base.arrays import Floats, frozen
from pixiefw.core.design.mission import ScanPlan
from pixiefw.core.design.setup import Setup


@dataclass(frozen=True, eq=False)
class Timeline:
    """The same instants in every stroke of a scan. Its arrays are (stroke, instant).

    Parameters
    ----------
    setup, plan
        The run and the scan.
    position
        The instants, where a stroke runs from −1 to 1 in time.

    Examples
    --------
    >>> setup = Setup()
    >>> middles = Timeline(setup, setup.mission.plan(0), np.zeros(1))
    >>> middles.time_s[:2, 0].tolist()
    [2.0, 6.0]
    """

    setup: Setup
    plan: ScanPlan
    position: Floats

    @cached_property
    def _strokes(self) -> Floats:
        centres = np.arange(self.setup.mission.strokes_per_scan) + 0.5
        return centres[:, None] + self.position / 2

    @cached_property
    def time_s(self) -> Floats:
        """Time since the start of this scan."""
        return frozen(self._strokes * self.setup.mission.stroke_s)

    @property
    def start_s(self) -> float:
        """Time from the start of the mission to the start of this scan."""
        return self.plan.index * self.setup.mission.scan_s

    @cached_property
    def ring_rad(self) -> Floats:
        """The angle α of the boresight from the north ecliptic pole, 0 to 2π."""
        return frozen(self._strokes * (2 * np.pi / self.setup.mission.strokes_per_scan))

    @cached_property
    def spin_rad(self) -> Floats:
        """The spin angle γ from the direction of motion towards the Sun."""
        mission = self.setup.mission
        return frozen(np.tile(self.one_spin_rad, (mission.spins_per_scan, 1)))

    @property
    def one_spin_rad(self) -> Floats:
        """γ for the strokes of one spin, after which it repeats."""
        count = self.setup.mission.strokes_per_spin
        strokes: Floats = np.add.outer(np.arange(count) + 0.5, self.position / 2)
        return strokes * (self.plan.spin_direction * 2 * np.pi / count)

    @cached_property
    def boresight_rad(self) -> tuple[Floats, Floats]:
        """Ecliptic colatitude and longitude of the boresight."""
        rising = self.ring_rad > np.pi
        colatitude = np.where(rising, 2 * np.pi - self.ring_rad, self.ring_rad)
        longitude = (self.plan.longitude_rad + np.pi * rising) % (2 * np.pi)
        return frozen(colatitude), frozen(longitude)

    def on_instrument_axes(self, direction: Floats) -> Floats:
        """Return the x, y and boresight components of an ecliptic vector, at the nominal pointing.

        Parameters
        ----------
        direction
            As (3,), or as (stroke, 3) if it changes from stroke to stroke.

        Returns
        -------
        ndarray
            As (3, stroke, instant).
        """
        return instrument_components(self.plan, self.ring_rad, self.spin_rad, direction)


def instrument_components(
    plan: ScanPlan, ring_rad: Floats, spin_rad: Floats, direction: Floats
) -> Floats:
    """Return `Timeline.on_instrument_axes` at any angles of shape (stroke, instant)."""
    x, y, z = np.asarray(direction, float).T[..., None]
    cos, sin = np.cos(plan.longitude_rad), np.sin(plan.longitude_rad)
    outwards, sunwards = x * cos + y * sin, y * cos - x * sin
    cos, sin = np.cos(ring_rad), np.sin(ring_rad)
    ahead, along_axis = outwards * cos - z * sin, outwards * sin + z * cos
    cos, sin = np.cos(spin_rad), np.sin(spin_rad)
    return np.array([ahead * cos + sunwards * sin, sunwards * cos - ahead * sin, along_axis])


def stroke_centres(setup: Setup, plan: ScanPlan) -> Timeline:
    """Return the timeline of the middle of each stroke."""
    return Timeline(setup, plan, np.zeros(1))


def readings(setup: Setup, plan: ScanPlan) -> Timeline:
    """Return the timeline of the housekeeping."""
    count = setup.mission.housekeeping_per_stroke
    return Timeline(setup, plan, (2 * np.arange(count) + 1 - count) / count)
