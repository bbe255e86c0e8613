"""One great circle as the simulator sees it, on its way down the signal chain."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import IntEnum

import numpy as np

from pixiefw.core.base.arrays import Bools, Floats
from pixiefw.core.base.spectrum import REFERENCE_K, Spectrum, blackbody_excess
from pixiefw.core.design.beam import Beam, Lobe, Polarizer
from pixiefw.core.design.ephemeris import Ephemeris
from pixiefw.core.design.instrument import PORTS, Detector, Port
from pixiefw.core.design.light import BLACKBODY, Contrast, GhostPath, Light, Throughput
from pixiefw.core.design.mission import ScanPlan
from pixiefw.core.design.setup import Setup
from pixiefw.core.design.timeline import Timeline
from pixiefw.core.simulate import nodes
from pixiefw.core.simulate.optics import Optics
from pixiefw.core.simulate.point_sources import PointSource, source_light
from pixiefw.core.simulate.render import render
from pixiefw.core.simulate.sky import Sky
from pixiefw.core.simulate.telescope import PointingError, Telescope
from pixiefw.core.simulate.temperatures import Temperatures


class Stage(IntEnum):
    """The places in the signal chain, in the order that a signal passes them.

    Examples
    --------
    >>> Stage.OPTICS < Stage.READOUT
    True
    """

    BEAM = 1
    """What each port sees: `Scan.beams`, `pointing_errors`, `polarizers` and `calibrator_k`."""
    OPTICS = 2
    """Spectra in each port: `Scan.light`, `throughput`, `contrast` and `ghost_paths`."""
    MIRROR = 3
    """The true delay: `Scan.delay_error_m`."""
    ABSORBER = 4
    """Power as it is absorbed: `Scan.power_w`, as in all later stages."""
    RESPONSE = 5
    """The detector's response in time."""
    NOISE = 6
    """What adds to the detector's output, referred to input power."""
    READOUT = 7
    """Gain, and the reading of `Scan.housekeeping`."""


class Scan:
    """The true state of one scan. A source fills it, then injectors change it in place.

    Parameters
    ----------
    setup, plan
        The run, and what the spacecraft is told to do in this scan.
    seed, sign
        Of the random errors of the temperatures. A sign of −1 negates them.

    Examples
    --------
    >>> setup = Setup()
    >>> scan = Scan(setup, setup.mission.plan(0), seed=1)
    >>> scan.calibrator_k
    2.73
    """

    def __init__(self, setup: Setup, plan: ScanPlan, seed: int, sign: int = 1) -> None:
        self.setup = setup
        self.plan = plan
        self.temperatures = Temperatures(setup, plan, seed, sign)
        """The true temperatures of the surfaces in ``setup.thermal``."""
        self.stage = Stage.BEAM
        self.sky: Sky | None = None
        """Set by a source of light."""
        self.housekeeping: dict[str, Floats] = {}
        """Readings, as (stroke, reading): all that the pipeline learns besides samples."""
        self.missing_readings: Floats | None = None
        """How many readings at each (stroke, reading) a source had to interpolate."""
        self.flags: Bools | None = None
        """True where a sample is known to be bad."""
        self.delay_reading_m: Floats | None = None
        """(stroke, sample): the delay as the mirror's sensor reads it, minus the commanded one."""
        self.lead_in_w: Floats | None = None
        """(detector, sample): the end of the scan before, for an injector with `lead_in_s`."""
        tophat = Beam(np.radians(setup.instrument.beam_diameter_deg / 2))
        self._beams = {(port, axis): tophat for port in PORTS for axis in "xy"}
        self._calibrator_k = plan.calibrator_setpoint_k
        self._optics = Optics()
        self._pointing: list[PointingError] = []
        self._telescope: Telescope | None = None
        self._ephemeris: Ephemeris | None = None
        self._node_count = nodes.USUAL_COUNT
        self._sampled = False
        self._counts_in_use: frozenset[int] = frozenset()
        self._timelines: dict[int, Timeline] = {}
        self._delay_error_m: Floats | None = None
        self._power_w: Floats | None = None

    @property
    def detectors(self) -> tuple[Detector, ...]:
        """The detectors, in the order of the first axis of `power_w`."""
        return self.setup.instrument.detectors

    @property
    def samples(self) -> Timeline:
        """Time and pointing of every sample."""
        return self._timeline(self.setup.shape[2])

    @property
    def spin_rad(self) -> Floats:
        """The spin angle γ of every sample."""
        return self.samples.spin_rad

    @property
    def beams(self) -> dict[tuple[Port, str], Beam]:
        """The beam of each port and polarization, such as ``("A", "x")``."""
        self._require("beams", Stage.BEAM, Stage.READOUT)
        return self._beams if self.stage == Stage.BEAM else dict(self._beams)

    @property
    def pointing_errors(self) -> list[PointingError]:
        """Functions of a `Timeline`, each of which returns three errors in radians.

        They are the boresight's error along x and along y, and the error of the spin angle. Each
        is a number, or an array that broadcasts to (stroke, instant). The functions are added.
        """
        self._require("pointing_errors", Stage.BEAM, Stage.BEAM)
        return self._pointing

    @property
    def polarizers(self) -> dict[Detector, Polarizer]:
        """The polarization angle and the cross-polar response of each detector."""
        self._require("polarizers", Stage.BEAM, Stage.BEAM)
        return self._optics.polarizers

    @property
    def ephemeris(self) -> Ephemeris:
        """The date, the spacecraft's position and velocity, and where the planets are."""
        self._ephemeris = self._ephemeris or Ephemeris(self.setup.mission, self.plan)
        return self._ephemeris

    @property
    def calibrator_k(self) -> float | None:
        """The calibrator's true temperature; None when it is stowed."""
        return self._calibrator_k

    @calibrator_k.setter
    def calibrator_k(self, value: float) -> None:
        self._require("calibrator_k", Stage.BEAM, Stage.BEAM)
        self._calibrator_k = value

    @property
    def nodes(self) -> Timeline:
        """The instants in each stroke at which the amplitudes of `light` are given."""
        self._require("nodes", Stage.OPTICS, Stage.READOUT)
        return self._timeline(self._node_count)

    @property
    def light(self) -> list[Light]:
        """All that enters the spectrometer."""
        self._require("light", Stage.OPTICS, Stage.OPTICS)
        return self._optics.light

    @property
    def throughput(self) -> list[Throughput]:
        """Departures of ε·f from the instrument's known values."""
        self._require("throughput", Stage.OPTICS, Stage.OPTICS)
        return self._optics.throughput

    @property
    def contrast(self) -> list[Contrast]:
        """Factors on the fringes alone, which may depend on the frequency and the delay."""
        self._require("contrast", Stage.OPTICS, Stage.OPTICS)
        return self._optics.contrast

    @property
    def ghost_paths(self) -> list[GhostPath]:
        """Further fringes, at multiples of the delay."""
        self._require("ghost_paths", Stage.OPTICS, Stage.OPTICS)
        return self._optics.ghosts

    def add_sky(self, sky: Sky, weights: Sequence[Floats | float] | None = None) -> None:
        """Add the light of another sky, as the true beams and pointing see it in the open ports.

        Parameters
        ----------
        sky
            Build it once, with `Setup.once`.
        weights
            A factor for each emission: a number, or one value for each stroke. Default: 1.
        """
        self._require("add_sky", Stage.OPTICS, Stage.OPTICS)
        assert self._telescope is not None
        each = self._telescope.sky_light(sky)
        if weights is not None:
            pairs = zip(each, weights, strict=True)
            each = [[_weighted(light, weight) for light in lights] for lights, weight in pairs]
        # Port by port: the order of a sum decides its rounding.
        added = sorted(
            (light for lights in each for light in lights), key=lambda one: str(one.port)
        )
        self._counts_in_use = self._counts_in_use.union(*map(nodes.counts_of, added))
        self._optics.light += added

    def add_point_source(
        self,
        flux: Spectrum,
        direction: Floats,
        weight: Floats | float = 1.0,
        lobes: Sequence[Lobe] = (),
    ) -> None:
        """Add an unpolarized point source, as the true beams and pointing see it in the open ports.

        Parameters
        ----------
        flux
            In Jy against GHz.
        direction
            An ecliptic vector of any length: (3,), or (stroke, 3) for a source that moves.
        weight
            A factor on the flux: a number, or one value for each stroke.
        lobes
            Sidelobes that see this source, besides those of the beams.
        """
        self._require("add_point_source", Stage.OPTICS, Stage.OPTICS)
        assert self._telescope is not None
        vectors = np.broadcast_to(direction, (self.setup.shape[1], 3))
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        if not (np.isfinite(lengths) & (lengths > 0)).all():
            raise ValueError("the direction of a point source must be finite, and not zero")
        weights = np.broadcast_to(weight, self.setup.shape[1])
        source = PointSource(flux, vectors / lengths, weights, tuple(lobes))
        self._optics.light += source_light(self._telescope, source, self._node_count)

    @property
    def delay_error_m(self) -> Floats:
        """True minus commanded optical delay, as (stroke, sample)."""
        self._require("delay_error_m", Stage.MIRROR, Stage.MIRROR)
        if self._delay_error_m is None:
            self._delay_error_m = self.setup.pool.empty(self.setup.shape[1:])
            self._delay_error_m[:] = 0
        return self._delay_error_m

    @delay_error_m.setter
    def delay_error_m(self, value: Floats) -> None:
        if value is not self.delay_error_m:
            self.delay_error_m[:] = value

    @property
    def power_w(self) -> Floats:
        """Total power as (detector, stroke, sample), in time order."""
        self._require("power_w", Stage.ABSORBER, Stage.READOUT)
        assert self._power_w is not None
        return self._power_w

    @power_w.setter
    def power_w(self, value: Floats) -> None:
        if value is not self.power_w:
            self.power_w[:] = value

    def load(self, power_w: Floats | float) -> None:
        """Start from samples rather than from light. For sources with `recorded` set."""
        self._power_w = self.setup.pool.empty(self.setup.shape)
        self._power_w[:] = power_w
        self.stage = Stage.ABSORBER

    def advance(self, stage: Stage) -> None:
        """Carry the signal on to `stage`. The runner calls this; plugins do not."""
        if self.stage == Stage.BEAM < stage:
            self.stage = Stage.OPTICS
            self._illuminate()
        if self.stage < Stage.ABSORBER <= stage:
            self._power_w = render(self.setup, self.plan.mode, self._optics, self._delay_error_m)
            self._delay_error_m = None
        self.stage = max(self.stage, stage)

    def copy(self) -> "Scan":
        """Return a scan that can be changed without changing this one."""
        other = copy.copy(self)
        for name in ("_beams", "_pointing", "flags"):
            setattr(other, name, copy.copy(getattr(self, name)))
        for name in ("_delay_error_m", "_power_w"):
            if (array := getattr(self, name)) is not None:
                setattr(other, name, self.setup.pool.empty(array.shape))
                getattr(other, name)[:] = array
        other._optics = self._optics.copy()
        other.housekeeping = {name: copy.copy(one) for name, one in self.housekeeping.items()}
        return other

    def _timeline(self, count: int) -> Timeline:
        if count not in self._timelines:
            position = nodes.positions(self.setup, count)
            self._timelines[count] = Timeline(self.setup, self.plan, position)
        return self._timelines[count]

    def _illuminate(self) -> None:
        self._optics.light += [Light(BLACKBODY, port) for port in PORTS]
        self.housekeeping |= self.temperatures.read()
        port, true_k = self.plan.calibrator_port, self._calibrator_k
        if port is not None and true_k is not None:
            excess = Spectrum(lambda ghz: blackbody_excess(ghz, true_k - REFERENCE_K))
            self._optics.light.append(Light(excess, port))
            shape = (self.setup.shape[1], self.setup.mission.housekeeping_per_stroke)
            self.housekeeping["calibrator_k"] = np.full(shape, true_k)
        with_u = any(polarizer.angle_rad for polarizer in self._optics.polarizers.values())
        self._telescope = Telescope(
            self.setup, self.plan, self._beams, self._pointing, with_u, self._sampled
        )
        self._node_count = self._telescope.node_count(self.sky)
        if self.sky is not None:
            self.add_sky(self.sky)

    def _require(self, name: str, first: Stage, last: Stage) -> None:
        if not first <= self.stage <= last:
            raise RuntimeError(
                f"scan.{name} cannot be used at Stage.{self.stage.name}; "
                f"set the effect's stage to Stage.{first.name}"
            )


def _weighted(light: Light, weight: Floats | float) -> Light:
    factor = np.reshape(weight, (-1, 1)) if np.ndim(weight) else weight
    u = None if light.u is None else light.u * factor
    return replace(light, intensity=light.intensity * factor, q=light.q * factor, u=u)


def use_samples_as_nodes(scan: Scan) -> None:
    """Have effects give their light and pointing errors at every sample. It is slow and exact."""
    scan._sampled = True


def apply_on_enough_nodes(scan: Scan, apply: Callable[[], None]) -> None:
    """Run an effect of `Stage.OPTICS`, again with more nodes until they follow the light it adds.

    The next effect starts from the usual nodes.
    """
    setup, start = scan.setup, scan.copy()
    earlier = start._optics.light
    counts = {count for light in earlier for count in nodes.counts_of(light)}
    attempts: list[int] = []

    def attempt(count: int, given: list[Light]) -> list[Light]:
        if attempts:
            vars(scan).update(vars(start.copy()))
        attempts.append(count)
        scan._node_count, scan._optics.light = count, list(given)
        apply()
        originals = dict(zip(given, earlier, strict=True))
        scan._optics.light = [originals.get(light, light) for light in scan._optics.light]
        return [light for light in scan._optics.light if light not in earlier]

    for tried in nodes.finer_counts(setup, setup.shape[2] if scan._sampled else start._node_count):
        count = tried
        try:
            added = attempt(count, earlier)
        except (ValueError, IndexError):
            # An effect that changes earlier light needs that light on its own nodes.
            if counts <= {1, count}:
                raise
            count = nodes.finest_count(setup, counts | {count})
            added = attempt(count, [nodes.resampled_light(setup, one, count) for one in earlier])
        known = counts | scan._counts_in_use | {1, count, setup.shape[2]}
        if any(not nodes.counts_of(light) <= known for light in added):
            raise ValueError(
                "an amplitude of its light must be a number, or broadcast to the shape of "
                f"scan.nodes.time_s, {scan.nodes.time_s.shape}, or of scan.samples.time_s"
            )
        if all(nodes.is_resolved(setup, light, count) for light in added):
            break
    scan._node_count = start._node_count
