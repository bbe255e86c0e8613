"""For each check of the conformance suite, plugins with the fault that it is there to find."""

import itertools
import threading
import time
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from pydantic import Field, PrivateAttr, field_validator

from pixiefw.api import (
    Binned,
    CannotEstimate,
    Component,
    Correction,
    Emission,
    Estimate,
    Estimator,
    Injector,
    Light,
    Mapper,
    Null,
    NullTest,
    Source,
    Spectrum,
    Stage,
    blackbody,
)

BROKEN = []


def fails(check, says):
    def register(plugin):
        plugin.__doc__ = None if says == "no docstring" else "Broken."
        BROKEN.append((plugin, check, says))
        return plugin

    return register


class Effect(Injector):
    """Adds a constant."""

    name = "broken"
    stage = Stage.NOISE
    size_w: float = Field(1e-15, description="Size.")

    def apply(self, scan, random):
        scan.power_w += self.size_w


class Step(Correction):
    """Fits nothing."""

    name = "broken"
    undoes = Stage.NOISE

    @property
    def passes(self):
        return 1

    def solve(self, scans, setup, fit):
        return xr.Dataset({"level": ("one", [1.0])})


class Counter(Mapper):
    """Counts scans."""

    name = "broken"

    def bin(self, ring):
        return {"all": Binned(1, np.zeros(0, np.int64), {}, {"scans": np.ones(1)})}

    def finish(self, sums, setup):
        return {"": xr.Dataset({"scans": ("one", sums["all"].totals["scans"])})}


@fails("documented", "no docstring")
class Silent(Effect):
    pass


@fails("documented", "gain has no description")
class Undescribed(Effect):
    gain: float = 1.0


@fails("documented", "as in frequency_hz")
class UnitlessName(Effect):
    frequency: float = Field(1.0, description="Of the tone.")


@fails("documented", "level looks like a physical quantity")
class UnitOnlyInText(Effect):
    level: float = Field(1.0, description="Level, in mK.")


@fails("documented", "amplitude looks like a physical quantity")
class PlainlyWatts(Effect):
    amplitude: float = Field(2e-18, description="Peak.")


def pulse(time_s):
    """A pulse in every stroke, which falls between two of the nine nodes."""
    return 1.0 * (abs(time_s % 4 - 2.35) < 0.1)


@fails("resolved", "an amplitude changes between the nodes")
class FlashesBetweenNodes(Effect):
    stage = Stage.OPTICS

    def apply(self, scan, random):
        scan.light.append(Light(Spectrum(blackbody), "A", 1e-3 * (1 + pulse(scan.nodes.time_s))))


@fails("resolved", "lower the tolerance")
class WavesPastItsTolerance(Effect):
    stage = Stage.OPTICS

    def apply(self, scan, random):
        wave = 1e-3 * np.sin(2 * np.pi * 1.1 * scan.nodes.time_s)
        scan.light.append(Light(Spectrum(blackbody), "A", wave, tolerance=np.inf))


@fails("resolved", "Give a pointing error no pulse")
class JerksBetweenNodes(Effect):
    stage = Stage.BEAM

    def apply(self, scan, random):
        scan.pointing_errors.append(lambda when: (1e-4 * (1 + pulse(when.time_s)), 0.0, 0.0))


@fails("runs", "'broken' from broken_plugins failed in scan 1: it left NaN")
class NotANumber(Effect):
    def apply(self, scan, random):
        scan.power_w *= np.sqrt(0.5 - scan.plan.index)


@fails("runs", "must change the scan in place")
class Returns(Effect):
    def apply(self, scan, random):
        return scan.power_w + self.size_w


@fails("runs", "shared with other plugins; make a new one")
class WritesPointing(Effect):
    def apply(self, scan, random):
        scan.spin_rad[:] *= 2


@fails("runs", "classmethod example")
class NeedsAValue(Effect):
    count: int = Field(description="Required.")


@fails("runs", "component 'broken' from broken_plugins failed before the run: it gave NaN")
class NanSpectrum(Component):
    name = "broken"

    def emissions(self, lmax, random):
        yield Emission(Spectrum(lambda ghz: np.log(ghz - 100)))


@fails("config", "delay_s of .* is read back as")
class ConvertsTwice(Effect):
    delay_s: float = Field(5.0, description="Given as milliseconds.")

    @field_validator("delay_s")
    @classmethod
    def _convert(cls, value):
        return value / 1000


@fails("config", "cannot be written")
class HoldsAFunction(Effect):
    shape: Any = Field(np.cos, description="A function.")


@fails("output", r"float64 of shape \(192, 4\)")
class FlatHousekeeping(Effect):
    def apply(self, scan, random):
        scan.housekeeping["bus_v"] = np.ones(scan.setup.shape[1])


@fails("output", "scan.flags is float64")
class RealFlags(Effect):
    def apply(self, scan, random):
        scan.flags = np.zeros(scan.setup.shape)


@fails("output", "is not read")
class NoThermometer(Source):
    name = "broken"
    recorded = True

    def fill(self, scan, random):
        scan.load(1e-10)


@fails("output", "level in fits/broken holds infinity, or nothing but NaN")
class NanFit(Step):
    def solve(self, scans, setup, fit):
        return xr.Dataset({"level": np.nan})


@fails("output", "cannot be stored")
class Unstorable(Counter):
    def finish(self, sums, setup):
        return {"": xr.Dataset({"one": 1.0}, attrs={"setup": setup})}


@fails("acts", "change arrays in place")
class Rebinds(Effect):
    def apply(self, scan, random):
        for power_w in scan.power_w:
            power_w = power_w + self.size_w


@fails("acts", "changes nothing")
class Idle(Correction):
    name = "broken"
    undoes = Stage.NOISE


@fails("deterministic", "scan 0's samples differs")
class Unseeded(Effect):
    def apply(self, scan, random):
        scan.power_w += np.random.default_rng().normal(0, self.size_w)


@fails("deterministic", "measurement of broken")
class UnseededMeasure(Step):
    def measure(self, ring, fit):
        return {"level": np.random.default_rng().normal(size=1)}


@fails("scan_order", "use random.constant")
class KeepsAGenerator(Effect):
    def apply(self, scan, random):
        scan.power_w += scan.setup.once("rng", random.constant).normal(0, self.size_w)


@fails("scan_order", "run in reverse")
class CountsCalls(Counter):
    def bin(self, ring):
        count = next(ring.setup.once("count", itertools.count))
        return {"all": Binned(1, np.zeros(0, np.int64), {}, {"scans": np.full(1, 1.0 * count)})}


@fails("workers", "share no work array")
class SharesScratch(Effect):
    def apply(self, scan, random):
        scratch = scan.setup.once("scratch", lambda: np.zeros(1))
        scratch[:] = scan.plan.index + 1
        if threading.current_thread() is not threading.main_thread():
            scan.setup.once("all_here", lambda: threading.Barrier(3)).wait(60)
        scan.power_w += self.size_w * scratch


@fails("workers", "fits/broken.level changes")
class FitsTheClock(Step):
    def solve(self, scans, setup, fit):
        return xr.Dataset({"level": time.perf_counter()})


@fails("detectors", "key random streams by the detector's name")
class OneStream(Effect):
    def apply(self, scan, random):
        scan.power_w += random.stream().normal(0, self.size_w, scan.power_w.shape)


@fails("detectors", "with the detectors Ly: .*IndexError")
class AssumesFour(Step):
    def correct_samples(self, observation, fit):
        observation.power_w[3] += 1e-15


@fails("inputs", "it changes self.sizes_w.Lx")
class EditsParameters(Effect):
    sizes_w: dict[str, float] = Field({"Lx": 1.0}, description="Sizes.")

    def apply(self, scan, random):
        self.sizes_w["Lx"] = 2.0
        scan.power_w += self.size_w


@fails("inputs", "it changes setup.instrument.efficiency.Lx")
class EditsInstrument(Effect):
    def check(self, setup):
        setup.instrument.efficiency["Lx"] = 0.5


@fails("inputs", r"it changes setup.once.*alm")
class EditsSky(Effect):
    def apply(self, scan, random):
        scan.sky.emissions[0].alm[:] *= 2
        scan.power_w += self.size_w


@fails("inputs", "it changes ring.observation.power_w")
class EditsSamples(Counter):
    def bin(self, ring):
        ring.observation.power_w -= ring.observation.power_w.mean()
        return super().bin(ring)


@fails("inputs", "it changes the fit.level")
class EditsFit(Step):
    def correct_ring(self, ring, fit):
        if fit is not None:
            fit.level.values *= 2


@fails("inputs", "it changes the ring's spectra")
class CorrectsInMeasure(Step):
    def measure(self, ring, fit):
        ring.subtract(0, ring.intensity_sign, np.ones(ring.gain.shape[1]))
        return {}


@fails("pickles", "the plugin cannot be sent to a cluster")
class HoldsALock(Effect):
    _lock: Any = PrivateAttr(default_factory=threading.Lock)


@fails("parameters", "ZeroDivisionError")
class DividesByAParameter(Effect):
    dilution: int = Field(1, ge=0, le=1, description="Divides the size.")

    def apply(self, scan, random):
        scan.power_w += 1e-15 / self.dilution


@fails("strength", "although size_w is zero")
class HasAFloor(Effect):
    strength = ("size_w",)

    def apply(self, scan, random):
        scan.power_w += self.size_w + 1e-20


@fails("strength", r"Field\(ge=0\)")
class NeverZero(Effect):
    strength = ("size_w",)
    size_w: float = Field(1e-15, gt=0, description="Size.")


@fails("linear_in", "not linear in size_w")
class Bends(Effect):
    linear_in = ("size_w",)

    def apply(self, scan, random):
        scan.power_w += self.size_w * (1 + self.size_w / 1e-12)


@fails("linear_in", "not linear in temperature_k")
class Planck(Component):
    name = "broken"
    linear_in = ("temperature_k",)
    temperature_k: float = Field(3.0, gt=0, description="T.")

    def emissions(self, lmax, random):
        yield Emission(Spectrum(lambda ghz: blackbody(ghz, self.temperature_k)))


@fails("additive", "depends on the signal")
class Multiplies(Effect):
    additive = True

    def apply(self, scan, random):
        scan.power_w *= 1 + 1e-6


@fails("vanishes_without", "a uniform sky")
class NeedsNoAnisotropy(Multiplies):
    additive = False
    vanishes_without = "anisotropy"


@fails("vanishes_without", "both at 2.725 K")
class NeedsNoFringes(NeedsNoAnisotropy):
    vanishes_without = "fringes"


@fails("vanishes_without", "no light")
class NeedsNoPower(Effect):
    vanishes_without = "power"


@fails("removes", "check the correction's sign")
class WrongSign(Correction):
    name = "broken"
    undoes = Stage.MIRROR
    removes = ("mirror_offset",)

    def correct_samples(self, observation, fit):
        observation.zero_path_m -= 7e-6


@fails("null", "check that the sky cancels")
class KeepsTheSky(NullTest):
    name = "broken"

    def nulls(self, ring):
        return {"I": Null(ring.intensity_weights)}


@fails("acts", "cannot support the test: never")
class NeverSupported(KeepsTheSky):
    def why_not(self, setup):
        return "never"


class Brightness(Estimator):
    """The mean of I in one channel."""

    name = "broken"
    stokes = "I"

    def estimate(self, cubes):
        if "distortion" not in cubes:
            raise CannotEstimate("it needs the calibrator")
        return self.of(cubes["distortion"])

    def of(self, cube, stokes="I"):
        total_s = cube.time_s.sum()
        mean = cube.read(stokes, slice(5, 6)) @ cube.time_s / total_s
        return Estimate(("i_jy_sr",), mean, cube.covariance(stokes, slice(5, 6)) / total_s, 0, 0)


@fails("estimates", "rejects its own example: the model does not fit")
class NeverFits(Brightness):
    def of(self, cube):
        return replace(super().of(cube), chi2=100, dof=3)


@fails("estimates", "not symmetric and positive")
class OverCorrelated(Brightness):
    def of(self, cube):
        return Estimate(("a", "b"), [0, 0], [[1, 2], [2, 1]], 0, 0)


@fails("estimates", "cannot be stored")
class HidesItsValue(Brightness):
    def of(self, cube):
        return replace(super().of(cube), details=xr.Dataset({"value": 1.0}))


@fails("repeatable", "differs between two calls")
class Samples(Brightness):
    def of(self, cube):
        return replace(super().of(cube), value=np.random.default_rng().normal(size=1))


@fails("repeatable", r"changes cubes\.distortion\.maps\.I")
class CleansInPlace(Brightness):
    def of(self, cube):
        cube.maps["I"][6] = 0
        return super().of(cube)


@fails("reads", "the other maps change its values")
class ReadsQ(Brightness):
    def of(self, cube):
        return super().of(cube, "Q")


@fails("errors", "i_jy_sr scatters by")
class Overconfident(Brightness):
    def of(self, cube):
        found = super().of(cube)
        return replace(found, covariance=found.covariance / 9)


@fails("refuses", "with no distortion mode it raises KeyError")
class AssumesTheCalibrator(Brightness):
    def estimate(self, cubes):
        return self.of(cubes["distortion"])


@fails("shifts", "spectrum_weights predicts")
class WrongWeights(Brightness):
    def spectrum_weights(self, cubes):
        return -super().spectrum_weights(cubes)


@fails("options", "raises IndexError")
class Unbounded(Brightness):
    choice: int = Field(0, description="Only 0 works.")

    def of(self, cube):
        return [super().of(cube)][abs(self.choice)]
