"""One great circle as the simulator sees it, on its way down the signal chain."""

import copy
from collections.abc import Callable
from enum import IntEnum

import numpy as np

from pixiefw.core.base.arrays import Bools, Floats
from pixiefw.core.base.spectrum import REFERENCE_K, Spectrum, blackbody_excess
from pixiefw.core.design.beam import Beam
from pixiefw.core.design.instrument import PORTS, Detector, Port
from pixiefw.core.design.light import BLACKBODY, Light, Throughput
from pixiefw.core.design.mission import ScanPlan
from pixiefw.core.design.setup import Setup
from pixiefw.core.design.timeline import Timeline
from pixiefw.core.simulate import nodes
from pixiefw.core.simulate.optics import Optics
from pixiefw.core.simulate.render import render
from pixiefw.core.simulate.sky import Sky
from pixiefw.core.simulate.temperatures import Temperatures

_MIN_NODES = 9


class Stage(IntEnum):
    """The places in the signal chain, in the order that a signal passes them."""

    BEAM = 1
    """What each port sees: `Scan.beams`, `Scan.calibrator_k`."""
    OPTICS = 2
    """Spectra in each port: `Scan.light`, `Scan.throughput`."""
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
    """The true state of one scan. A source fills it, then injectors change it in place."""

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
        self._node_count = _MIN_NODES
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
    def delay_error_m(self) -> Floats:
        """True less commanded optical delay, as (stroke, sample)."""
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
        for name in ("_beams", "flags"):
            setattr(other, name, copy.copy(getattr(self, name)))
        for name in ("_delay_error_m", "_power_w"):
            if (array := getattr(self, name)) is not None:
                setattr(other, name, self.setup.pool.empty(array.shape))
                getattr(other, name)[:] = array
        other._optics = self._optics.copy()
        other.housekeeping = copy.deepcopy(self.housekeeping)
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
        if (sky := self.sky) is None:
            return
        open_beams = {self._beams[port, axis] for port in self.plan.sky_ports for axis in "xy"}
        needed = max(sky.nodes_needed(beam, self.setup.mission) for beam in open_beams)
        self._node_count = nodes.usable_count(self.setup, max(needed, _MIN_NODES))
        for port in self.plan.sky_ports:
            beam_x, beam_y = (self._beams[port, axis] for axis in "xy")
            views = [sky.view(beam, self.nodes) for beam in (beam_x, beam_y)]
            for emission, x, y in zip(sky.emissions, *views, strict=True):
                intensity, q = x
                if beam_x != beam_y:
                    intensity = (x.intensity + y.intensity + x.q - y.q) / 2
                    q = (x.intensity - y.intensity + x.q + y.q) / 2
                self._optics.light.append(Light(emission.spectrum, port, intensity, q))

    def _require(self, name: str, first: Stage, last: Stage) -> None:
        if not first <= self.stage <= last:
            raise RuntimeError(
                f"scan.{name} cannot be used at Stage.{self.stage.name}; "
                f"set the effect's stage to Stage.{first.name}"
            )


def apply_on_enough_nodes(scan: Scan, apply: Callable[[], None], finest: bool = False) -> None:
    """Run an effect of `Stage.OPTICS`, again with more nodes until they follow the light it adds.

    With `finest`, start from the samples. The next effect starts from the usual nodes.
    """
    setup, start = scan.setup, scan.copy()
    earlier = start._optics.light
    counts = {count for light in earlier for count in nodes.counts_of(light)}

    def attempt(count: int, given: list[Light]) -> list[Light]:
        vars(scan).update(vars(start.copy()))
        scan._node_count, scan._optics.light = count, list(given)
        apply()
        originals = dict(zip(given, earlier, strict=True))
        scan._optics.light = [originals.get(light, light) for light in scan._optics.light]
        return [light for light in scan._optics.light if light not in earlier]

    for tried in nodes.finer_counts(setup, setup.shape[2] if finest else start._node_count):
        count = tried
        try:
            added = attempt(count, earlier)
        except (ValueError, IndexError):
            # An effect that changes earlier light needs that light on its own nodes.
            if counts <= {1, count}:
                raise
            count = nodes.finest_count(setup, counts | {count})
            added = attempt(count, [nodes.resampled_light(setup, one, count) for one in earlier])
        known = counts | {1, count, setup.shape[2]}
        if any(not nodes.counts_of(light) <= known for light in added):
            raise ValueError(
                "an amplitude of its light must be a number, or broadcast to the shape of "
                f"scan.nodes.time_s, {scan.nodes.time_s.shape}, or of scan.samples.time_s"
            )
        if all(nodes.is_resolved(setup, light, count) for light in added):
            break
    scan._node_count = start._node_count
