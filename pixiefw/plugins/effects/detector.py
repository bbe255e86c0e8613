"""How the detectors depart from what the pipeline assumes (Kogut et al. 2023, §3.2.2, §4)."""

import math
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from pixiefw.api import (
    Detector,
    Floats,
    Injector,
    Port,
    Random,
    Scan,
    Setup,
    Stage,
    Throughput,
    kernel,
    nominal_load_w,
)

_DECAYED = 37.0
"""Time constants after which the past is below rounding."""
Error = Annotated[float, Field(gt=-1, lt=1)]
Tau = Annotated[float, Field(ge=0, le=10)]


class Efficiency(Injector):
    """Errors of each detector's absorption ε and each side's transmission f, in eq. 2.1.

        ε → ε (1 + scale · error),      f → f (1 + scale · error)

    The pipeline knows only the values in `[instrument]`. As in the paper, lost light is
    not replaced, so unequal sides show the whole 2.725 K blackbody in the fringes. The
    paper gives no sizes; the defaults are our choices.
    """

    name = "efficiency"
    stage = Stage.OPTICS
    strength = ("scale",)
    linear_in = ("detectors", "sides")
    vanishes_without = "power"

    scale: float = Field(1.0, description="Multiplies every error.")
    detectors: dict[Detector, Error] = Field(
        {"Lx": 0.01, "Ly": -0.005, "Rx": 0.005, "Ry": -0.01},
        description="Relative error of ε. Default: Lx 0.01, Ly −0.005, Rx 0.005, Ry −0.01.",
    )
    sides: dict[Port, Error] = Field({"A": 0.001, "B": -0.001}, description="Relative error of f.")

    def check(self, setup: Setup) -> None:
        """Refuse a throughput of zero or less."""
        if any(self.scale * e <= -1 for e in (*self.detectors.values(), *self.sides.values())):
            raise ValueError("scale times each error must be above −1")

    def apply(self, scan: Scan, random: Random) -> None:
        """Scale the throughputs."""
        for detector, error in self.detectors.items():
            scan.throughput.append(Throughput(1 + self.scale * error, detectors=(detector,)))
        for port, error in self.sides.items():
            if self.scale * error:
                scan.throughput.append(Throughput(1 + self.scale * error, ports=(port,)))


def _tilt(slope_per_thz: float, ghz: Floats) -> Floats:
    return np.exp(slope_per_thz * ghz / 1000)


class Bandpass(Injector):
    """ε and f that change with frequency, unknown to the pipeline.

        ε → ε exp(scale · slope · ν/1 THz),      and f likewise

    The paper says only that they vary slowly; the defaults are our choices.
    """

    name = "bandpass"
    stage = Stage.OPTICS
    strength = ("scale",)
    vanishes_without = "power"

    scale: float = Field(1.0, ge=-100, le=100, description="Multiplies every slope.")
    detectors_per_thz: dict[Detector, Error] = Field(
        {"Lx": 0.01, "Ly": -0.005, "Rx": 0.005, "Ry": -0.01},
        description="Slope of ln ε. Default: Lx 0.01, Ly −0.005, Rx 0.005, Ry −0.01.",
    )
    sides_per_thz: dict[Port, Error] = Field({"A": 0.001}, description="Slope of ln f.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Tilt the throughputs."""
        for detector, slope in self.detectors_per_thz.items():
            if self.scale * slope:
                tilt = partial(_tilt, self.scale * slope)
                scan.throughput.append(Throughput(tilt, detectors=(detector,)))
        for port, slope in self.sides_per_thz.items():
            if self.scale * slope:
                scan.throughput.append(
                    Throughput(partial(_tilt, self.scale * slope), ports=(port,))
                )


class Nonlinearity(Injector):
    """A response that bends with the load (§4.6).

        P → P + a (P − P₀)² / P₀

    P₀ is the load from a 2.725 K blackbody. The Galactic plane can multiply the load
    several times; a run stops if the response turns over, at 2a (P − P₀)/P₀ = −1.
    """

    name = "nonlinearity"
    stage = Stage.ABSORBER
    strength = ("coefficient",)
    linear_in = ("coefficient",)
    vanishes_without = "fringes"

    coefficient: Error | dict[Detector, Error] = Field(
        -0.001, description="a, for all detectors or by detector. The default is our choice."
    )

    def apply(self, scan: Scan, random: Random) -> None:
        """Bend the samples."""
        for detector, power_w in zip(scan.detectors, scan.power_w, strict=True):
            load_w = nominal_load_w(scan.setup, detector)
            curvature = _of(self.coefficient, detector) / load_w
            if curvature and _bend(power_w.reshape(-1), load_w, curvature):
                raise ValueError("the response turns over on this sky; bring coefficient nearer 0")


class TimeConstant(Injector):
    """The detector's single-pole response (§4.2), carried across the ends of scans.

        yₙ = α yₙ₋₁ + (1 − α) xₙ,      α = exp(−1/(f_s τ))

    This is the paper's recursion, with unit gain. It delays slow signals by α/(1 − α)
    samples, about half a sample less than τ: 5.2 ms for τ = 7 ms.
    """

    name = "time_constant"
    stage = Stage.RESPONSE
    strength = ("tau_s",)
    vanishes_without = "fringes"

    tau_s: Tau | dict[Detector, Tau] = Field(0.007, description="τ, for all or by detector.")

    @property
    def lead_in_s(self) -> float:
        """Long enough for the filter to forget."""
        taus_s = self.tau_s.values() if isinstance(self.tau_s, dict) else [self.tau_s]
        return _DECAYED * max(taus_s, default=0.0)

    def apply(self, scan: Scan, random: Random) -> None:
        """Filter the samples."""
        for index, detector in enumerate(scan.detectors):
            if tau_s := _of(self.tau_s, detector):
                samples_w = scan.power_w[index].reshape(-1)
                pole = math.exp(-1 / (scan.setup.sample_rate_hz * tau_s))
                before_w = (
                    samples_w[:1] if scan.lead_in_w is None else scan.lead_in_w[index]
                ).copy()
                _low_pass(before_w, pole, before_w[0])
                _low_pass(samples_w, pole, before_w[-1])


def _of(value: float | dict[Detector, float], detector: Detector) -> float:
    return value.get(detector, 0.0) if isinstance(value, dict) else value


@kernel
def _bend(power_w: Floats, load_w: float, curvature: float) -> int:
    """Return how many samples lie past the turn."""
    turned = 0
    for i in range(power_w.size):
        excess_w = power_w[i] - load_w
        turned += 2 * curvature * excess_w <= -1
        power_w[i] += curvature * excess_w * excess_w
    return turned


@kernel
def _low_pass(samples_w: Floats, pole: float, start_w: float) -> None:
    # Filtering the difference from the start keeps the total power out of the rounding.
    state_w = 0.0
    for i in range(samples_w.size):
        state_w = pole * state_w + (1 - pole) * (samples_w[i] - start_w)
        samples_w[i] = start_w + state_w
