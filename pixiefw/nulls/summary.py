"""One ring, reduced to a few points and frequency bands whose noise is known."""

import weakref
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.spectrum import blackbody, blackbody_slope
from pixiefw.core.design.instrument import Mode
from pixiefw.core.design.response import Channels
from pixiefw.core.design.setup import Setup
from pixiefw.core.reduce.ring import Ring, resample_ring
from pixiefw.nulls.null import Null

_FIRST_CHANNEL = 2
"""Channel 1 holds the drift of the total power, whose noise is not that of the draws."""
DRAWS_PER_BAND = 20
"""Fewer would make the measured covariance too rough for the tails of χ²."""


@dataclass(frozen=True, eq=False)
class Grid:
    """The points and bands of one mode's nulls."""

    setup: Setup
    mode: Mode
    nside: int
    most_bands: int

    @classmethod
    def of(cls, setup: Setup, mode: Mode, nside: int, bands: int) -> "Grid":
        """Return the grid that a run's tests share."""
        return setup.once(("null_grid", mode, nside, bands), lambda: cls(setup, mode, nside, bands))

    @property
    def points(self) -> int:
        """Points around a ring. More would share their noise with the draws."""
        return max(2, min(4 * self.nside, self.setup.mission.spins_per_scan // 16 * 2))

    @cached_property
    def channels(self) -> Channels:
        """The nominal channels."""
        return Channels(self.setup, self.mode)

    @cached_property
    def bands(self) -> Floats:
        """Inverse-variance weights as (channel, band), in bands of equal ratio."""
        mission, ghz = self.setup.mission, self.channels.frequency_ghz
        scans = len(mission.scan_indices()) // len(mission.modes)
        count = min(self.most_bands, max(1, scans * mission.spins_per_scan // 2 // DRAWS_PER_BAND))
        top = int(np.count_nonzero(ghz <= self.setup.instrument.passband.high_ghz))
        # The channels above the passband see no sky, and have a band of their own.
        spaced = np.geomspace(_FIRST_CHANNEL, max(top, _FIRST_CHANNEL), count + (top == ghz.size))
        edges = np.unique([*np.round(spaced), max(ghz.size, _FIRST_CHANNEL)])
        channel = np.arange(ghz.size)[:, None]
        inside = (channel >= edges[:-1]) & (channel < edges[1:])
        weights = inside * self.channels.passband[:, None] ** 2
        return np.asarray(weights / weights.sum(axis=0))

    @cached_property
    def smoothing(self) -> Floats:
        """The (point, twice as many) root-raised-cosine filter, which leaves noise white."""
        count = self.points
        turns = np.subtract.outer(np.arange(count) + 0.5, np.arange(2 * count) / 2 + 0.25) / count
        modes = np.arange(1 - count, count)
        waves = np.cos(2 * np.pi * turns[..., None] * modes)
        return np.asarray(waves @ np.cos(np.pi * modes / (2 * count)) / (2 * count))

    @cached_property
    def brightness(self) -> Floats:
        """The (channel, 2) weights that give a CMB-like and a dust-like amplitude."""
        channels = self.channels
        shapes = [blackbody_slope, lambda ghz: ghz**1.5 * blackbody(ghz, 20.0)]
        weights = np.array([channels.response(s) * channels.passband**2 for s in shapes]).T
        weights[:_FIRST_CHANNEL] = 0
        return np.asarray(weights / np.maximum(abs(weights).sum(axis=0), 1e-300))


class Summary:
    """Reduces a ring for any number of nulls, sharing the work between them."""

    def __init__(self, ring: Ring, grid: Grid) -> None:
        self._grid, self._mixes = grid, ring.mixes
        # The ring keeps this object, and a cycle would hold on to the scan's memory.
        self._plain, self._exact = weakref.proxy(ring), ring.exact()
        self._planes: dict[tuple[int, int], NDArray[Any]] = {}
        self._draws: dict[tuple[int, str], Floats] = {}
        self._noise: dict[tuple[bytes, str], tuple[Floats, int]] = {}
        self._values: dict[tuple[Any, ...], NDArray[Any]] = {}
        self._columns = np.hstack([grid.bands, grid.brightness]).astype(complex)
        self.sky = self._sky(ring)
        """(point, template): the measured Q, U and I in CMB-like, then dust-like, channels."""
        self.good = _by_point(ring.good.min(axis=0), grid.points)
        """The unflagged share of each point, in the worst detector."""
        self.late_templates = {
            key: grid.smoothing @ resample_ring(values[None], 2 * grid.points)[0].real
            for key, values in ring.late_templates.items()
        }
        """(point, template) of each regression that is still to be taken from I."""

    def values(self, null: Null) -> NDArray[Any]:
        """Return a null as (point, band)."""
        key = (null.weights.tobytes(), null.m, null.phase, null.part, null.side is None)
        if key not in self._values:
            planes = self._moment(null.weights, null.m)
            if null.phase == "sin" and not null.m:
                raise ValueError("moment 0 has no sine")
            plane = getattr(planes[int(null.phase == "sin"), :, :-2], null.part)
            # Only a side's values still hold the sky, and need the digits.
            self._values[key] = plane.astype(np.float32 if null.side is None else float, order="C")
        return self._values[key]

    def noise(self, ring: Ring, null: Null) -> tuple[Floats, int]:
        """Return the summed (band, band) products of draws with a point's noise; and how many."""
        if (key := (null.weights.tobytes(), null.part)) not in self._noise:
            total: Any = 0.0
            for mix, share in self._shares(null.weights):
                if (mix, null.part) not in self._draws:
                    draws = getattr(ring.noise_draws(self._mixes[mix]), null.part)
                    self._draws[mix, null.part] = draws.copy() @ self._grid.bands
                total = total + share * self._draws[mix, null.part]
            self._noise[key] = total.T @ total, len(total)
        products, count = self._noise[key]
        mission = ring.setup.mission
        planes = 2 if 0 < 2 * null.m < mission.strokes_per_spin else 1
        return products * (planes * self._grid.points / mission.spins_per_scan), count

    def _shares(self, weights: Floats) -> list[tuple[int, float]]:
        shares = (self._mixes @ weights).tolist()
        if not (largest := max(map(abs, shares))) > 0:
            raise ValueError("a null needs a detector whose weight is not zero")
        return [(mix, share) for mix, share in enumerate(shares) if abs(share) > 1e-15 * largest]

    def _moment(self, weights: Floats, m: int) -> NDArray[Any]:
        total: Any = 0.0
        for mix, share in self._shares(weights):
            if (mix, m) not in self._planes:
                ring = self._exact if self._sky_intrudes(self._mixes[mix], m) else self._plain
                planes = ring.moment(m, self._mixes[mix], 2 * self._grid.points)
                self._planes[mix, m] = self._grid.smoothing @ (planes @ self._columns)
            total = total + share * self._planes[mix, m]
        return np.asarray(total)

    def _sky_intrudes(self, weights: Floats, m: int) -> bool:
        """Return whether the cubes' demodulation would leave sky in a moment.

        It is used where it does not, since the exact one hides pickup that the cubes suffer.
        """
        images = 4 * m > self._grid.setup.mission.strokes_per_spin
        axis = self._plain.polarization_sign * self._plain.intensity_sign
        unfringed_i, unfringed_q = abs(weights.sum()) > 1e-9, abs(weights @ axis) > 1e-9
        return bool(images or (unfringed_i and m <= 1) or (unfringed_q and m >= 1))

    def _sky(self, ring: Ring) -> Floats:
        if ring.plan.calibrator_port is None:
            # Stowed, the fringes cancel, and only the total power shows the sky's I.
            observation = ring.observation
            total_w = (observation.power_w.mean(axis=2) + observation.baseline_w).mean(axis=0)
            intensity = _by_point(total_w, self._grid.points)[:, None]
        else:
            intensity = self._moment(ring.intensity_weights, 0)[0, :, -2:].real
        q, u = self._moment(ring.polarization_weights, 2)[:, :, -2:].real
        return np.hstack([q, u, intensity])


def _by_point(by_stroke: Floats, points: int) -> Floats:
    point = np.arange(by_stroke.size) * points // by_stroke.size
    return np.asarray(np.bincount(point, by_stroke) / np.bincount(point))
