"""The light that a sky puts into the open ports, through the true beams."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.spectrum import Curve
from pixiefw.core.design.beam import Beam
from pixiefw.core.design.instrument import Port
from pixiefw.core.design.light import Light
from pixiefw.core.design.mission import ScanPlan
from pixiefw.core.design.setup import Setup
from pixiefw.core.design.timeline import Timeline
from pixiefw.core.simulate import kernels, nodes
from pixiefw.core.simulate.sky import Kernel, Sky, View, highest_harmonic

PointingError = Callable[[Timeline], Sequence[Floats | float]]
"""Returns the error along x, along y and in the roll, in radians, at the given instants."""

_POINTING_ERROR = 1e-2
"""What the series in the pointing error may miss of it, at the sky's highest multipole."""
_HIGHEST_POWER = 3
NODE_ERROR = 1e-4
_Stokes = tuple[Any, Any, Any]
_Pair = tuple[Kernel | None, Kernel | None]
"""The kernels of the x and the y polarization; None for no response."""


class Telescope:
    """The beams and the pointing of one scan, once the effects of `Stage.BEAM` have set them."""

    def __init__(
        self,
        setup: Setup,
        plan: ScanPlan,
        beams: Mapping[tuple[Port, str], Beam],
        pointing: Sequence[PointingError],
        with_u: bool,
        sampled: bool,
    ) -> None:
        """With `sampled`, pointing errors are read at every sample."""
        self._sampled = sampled
        self.setup, self.plan, self.pointing, self._with_u = setup, plan, pointing, with_u
        self._passband = setup.instrument.passband
        self._errors: dict[int, Floats] = {}
        self.ports: dict[tuple[tuple[Beam, tuple[Beam, ...]], ...], list[Port]] = {}
        """The open ports, by their x and y beams, each with its `kernels.family`. Ports with the
        same beams share their arrays, which the renderer then takes once."""
        for port in plan.sky_ports:
            pair = beams[port, "x"], beams[port, "y"]
            key = tuple((beam, kernels.family(beam, self._passband)) for beam in pair)
            self.ports.setdefault(key, []).append(port)

    def node_count(self, sky: Sky | None) -> int:
        """Return how many nodes follow a sky through a stroke, at the nominal pointing."""
        beams = {beam for pair in self.ports for beam, _ in pair}
        needed = [sky.nodes_needed(beam, self.setup.mission) for beam in beams] if sky else []
        return nodes.usable_count(self.setup, max([nodes.USUAL_COUNT, *needed]))

    def sky_light(self, sky: Sky) -> list[list[Light]]:
        """Return the light of each emission.

        It is the view through the plain beams, plus what the pointing errors and the change with
        frequency each add to that. The product of those two small changes is left out.
        """
        found: list[list[Light]] = [[] for _ in sky.emissions]
        count = self.node_count(sky)
        for pair, ports in self.ports.items():
            beams = pair[0][0], pair[1][0]
            parts: list[tuple[Curve | None, float, list[_Stokes]]] = [
                (None, Light.tolerance, self._stokes(sky, beams, count))
            ]
            if self.pointing:
                parts.append((None, NODE_ERROR, self._wobble(sky, beams, count)))
            for curve, modes in self._chromatic_modes(pair, sky.lmax):
                needed = max(sky.nodes_needed(mode, self.setup.mission) for mode in modes if mode)
                stokes = self._stokes(sky, modes, nodes.usable_count(self.setup, needed))
                parts.append((curve, math.inf, stokes))
            for place, (shape, tolerance, stokes) in enumerate(parts):
                for lights, emission, one in zip(found, sky.emissions, stokes, strict=True):
                    if not place or any(np.ndim(part) for part in one):
                        spectrum = emission.spectrum.times(shape) if shape else emission.spectrum
                        lights += [Light(spectrum, p, *one, tolerance=tolerance) for p in ports]
        return found

    def timeline(self, count: int) -> Timeline:
        """Return this many nodes in each stroke."""
        return Timeline(self.setup, self.plan, nodes.positions(self.setup, count))

    def _stokes(self, sky: Sky, pair: _Pair, count: int) -> list[_Stokes]:
        """Return I, Q and U of each emission, such that x reads I + Q and y reads I − Q."""
        timeline = self.timeline(count)

        def views(kernel: Kernel | None) -> list[View]:
            return sky.view(kernel, timeline) if kernel else [View(0.0, 0.0)] * len(sky.emissions)

        each = views(pair[0])
        if pair[0] != pair[1]:
            each = [
                View(
                    (x.intensity + y.intensity + x.q - y.q) / 2,
                    (x.intensity - y.intensity + x.q + y.q) / 2,
                )
                for x, y in zip(each, views(pair[1]), strict=True)
            ]
        if not self._with_u:
            return [(*view, None) for view in each]
        turned = [views(kernel and kernels.ReadingU(kernel)) for kernel in pair]
        return [(*v, (x.q + y.q) / 2) for v, x, y in zip(each, *turned, strict=True)]

    def _chromatic_modes(
        self, pair: Sequence[tuple[Beam, tuple[Beam, ...]]], lmax: int
    ) -> Iterator[tuple[Curve, _Pair]]:
        for beam, family in dict.fromkeys(pair):
            if family:
                for curve, mode in kernels.chromatic_modes(beam, family, self._passband, lmax):
                    x, y = (mode if own == (beam, family) else None for own in pair)
                    yield curve, (x, y)

    def error_rad(self, count: int) -> Floats:
        """Return the sum of the pointing errors, as (x, y and roll; stroke; instant)."""
        if count not in self._errors:
            total, timeline = np.zeros((3, self.setup.shape[1], count)), self.timeline(count)
            for error in self.pointing:
                for axis, part in zip(total, error(timeline), strict=True):
                    axis += part
            if not np.isfinite(total).all():
                raise ValueError("the pointing error is not finite")
            self._errors[count] = total
        return self._errors[count]

    def _wobble(self, sky: Sky, beams: tuple[Beam, Beam], count: int) -> list[_Stokes]:
        """Return what the pointing errors add: Σ xᵃ yᵇ rollᶜ times the view of a `Derivative`."""
        setup = self.setup
        for fine in nodes.finer_counts(setup, setup.shape[2] if self._sampled else count):
            error_rad, exact = self.error_rad(fine), fine == setup.shape[2]
            if not exact and any(nodes.unresolved(axis, NODE_ERROR) for axis in error_rad):
                continue
            sums: list[list[Any]] = [
                [0.0, 0.0, 0.0 if self._with_u else None] for _ in sky.emissions
            ]
            for powers in _powers(sky, beams, error_rad):
                factor = math.prod(axis**n for axis, n in zip(error_rad, powers, strict=True) if n)
                x, y = (kernels.Derivative(beam, powers) for beam in beams)
                for total, stokes in zip(sums, self._stokes(sky, (x, y), count), strict=True):
                    for index in (i for i, part in enumerate(stokes) if np.ndim(part)):
                        total[index] += factor * nodes.resampled(setup, stokes[index], fine)
            arrays = (part for total in sums for part in total if np.ndim(part))
            if exact or not any(nodes.unresolved(part, NODE_ERROR) for part in arrays):
                break
        return [(i, q, u) for i, q, u in sums]


def _powers(sky: Sky, beams: Sequence[Beam], error_rad: Floats) -> list[tuple[int, ...]]:
    """Return the powers of x, y and the roll that the Taylor series needs."""
    tilt_rad, roll_rad = np.hypot(*error_rad[:2]).max(), abs(error_rad[2]).max()
    # No part of the signal changes its phase by more than this, so the term of degree n + 1 is
    # at most phaseⁿ/(n + 1)! times the first.
    phase = sky.lmax * tilt_rad + max(highest_harmonic(sky, beam) for beam in beams) * roll_rad
    for degree in range(1, _HIGHEST_POWER + 1):
        if phase**degree / math.factorial(degree + 1) <= _POINTING_ERROR:
            ranges = (range(degree + 1 if axis.any() else 1) for axis in error_rad)
            return [powers for powers in itertools.product(*ranges) if 0 < sum(powers) <= degree]
    raise ValueError(
        f"the pointing is off by up to {np.degrees(tilt_rad) * 60:.3g}′ and the roll by "
        f"{np.degrees(roll_rad) * 60:.3g}′, which is too much for a sky with lmax = {sky.lmax}; "
        "lower the error or source.lmax, or put its constant part in Beam.offset_rad"
    )
