"""Pickup at fixed periods."""

from fractions import Fraction
from typing import Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from pixiefw.api import DETECTORS, Detector, Floats, Injector, Random, Scan, Stage, kernel


class Periodic(Injector):
    """A sine wave added to the samples (Kogut et al. 2023, §3.1.1).

        δP = amplitude · sin(mγ + phase)   or   amplitude · sin(2πt/period + phase)

    γ is the spin angle, which reverses with the spin, and t the time since the mission began.
    Pickup that is equal in all four detectors cancels in I, Q and U; choose `detectors` to
    see it. The default amplitude is the paper's, a tenth of the noise in one spin.
    """

    name = "periodic"
    stage = Stage.NOISE
    strength = ("amplitude_w",)
    linear_in = ("amplitude_w",)
    additive = True

    amplitude_w: float = Field(2e-18, description="Peak power.")
    spin_harmonic: PositiveInt | None = Field(
        None, description="Cycles m in each spin. Default: 2, unless `period_s` is given."
    )
    period_s: PositiveFloat | None = Field(None, description="Period, instead of a spin harmonic.")
    phase_deg: float = Field(0.0, description="Phase at γ = 0 or t = 0.")
    detectors: tuple[Detector, ...] = Field(DETECTORS, description="The detectors that pick it up.")

    @model_validator(mode="after")
    def _one_clock(self) -> Self:
        if self.spin_harmonic and self.period_s:
            raise ValueError("give spin_harmonic or period_s, not both")
        return self

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the wave."""
        mission = scan.setup.mission
        # Exact fractions keep the phase true after years of cycles.
        if self.period_s:
            per_stroke = Fraction(mission.stroke_s) / Fraction(self.period_s)
        else:
            harmonic = scan.plan.spin_direction * (self.spin_harmonic or 2)
            per_stroke = Fraction(harmonic, mission.strokes_per_spin)
        start = float(per_stroke * scan.plan.index * mission.strokes_per_scan % 1)
        strokes = start + np.arange(mission.strokes_per_scan) * float(per_stroke % 1) % 1
        slow = 2 * np.pi * strokes + np.radians(self.phase_deg)
        fast = np.pi * float(per_stroke) * (scan.setup.stroke_position + 1)
        by_stroke_w = self.amplitude_w * np.array([np.sin(slow), np.cos(slow)])
        for detector, power_w in zip(scan.detectors, scan.power_w, strict=True):
            if detector in self.detectors:
                _add_wave(power_w, by_stroke_w, np.cos(fast), np.sin(fast))


@kernel
def _add_wave(power_w: Floats, by_stroke_w: Floats, cos: Floats, sin: Floats) -> None:
    for stroke in range(len(power_w)):
        samples_w = power_w[stroke]
        with_cos_w, with_sin_w = by_stroke_w[0, stroke], by_stroke_w[1, stroke]
        for i in range(samples_w.size):
            samples_w[i] += with_cos_w * cos[i] + with_sin_w * sin[i]


class SolarHeating(Injector):
    """Pickup from the Sun's heating of the spinning spacecraft (Kogut et al. 2023, §4.4).

        δP = Σ_{m = 1, 3} A_m Re[ exp(im(γ + φ − 90°)) / (1 + imΩτ) ]

    The Sun lies at γ = 90°, and φ is the azimuth of the part that heats the detector.
    m = 3 comes from the three solar panels. The spin rate Ω has a sign, so the lag reverses
    with the spin. The paper gives no size; the default is that of its other pickup.
    """

    name = "solar_heating"
    stage = Stage.NOISE
    strength = ("amplitude_w",)
    linear_in = ("amplitude_w", "panel_ratio")
    additive = True

    amplitude_w: NonNegativeFloat = Field(2e-18, description="A₁, the peak power with no lag.")
    panel_ratio: NonNegativeFloat = Field(0.3, description="A₃ over A₁.")
    lag_s: NonNegativeFloat = Field(8.0, description="Thermal time constant τ.")
    left_azimuth_deg: float = Field(0.0, description="φ of Lx and Ly, from the x axis.")
    right_azimuth_deg: float = Field(180.0, description="φ of Rx and Ry, from the x axis.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the pickup."""
        spin_rad = scan.samples.one_spin_rad
        rate = scan.plan.spin_direction * 2 * np.pi / scan.setup.mission.spin_s
        for detector, power_w in zip(scan.detectors, scan.power_w, strict=True):
            azimuth_deg = self.left_azimuth_deg if detector[0] == "L" else self.right_azimuth_deg
            angle = spin_rad + np.radians(azimuth_deg - 90)
            wave = sum(
                size * (np.exp(1j * m * angle) / (1 + 1j * m * rate * self.lag_s)).real
                for m, size in ((1, 1.0), (3, self.panel_ratio))
            )
            by_spin_w = power_w.reshape(-1, *angle.shape)
            by_spin_w += self.amplitude_w * wave
