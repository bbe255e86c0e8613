"""Errors of gain and of thermometry (Kogut et al. 2023, §3.2.1)."""

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt
from scipy.interpolate import BSpline

from pixiefw.api import (
    DETECTORS,
    Detector,
    Floats,
    Injector,
    Mission,
    Random,
    Scan,
    Setup,
    Stage,
    add_power_law,
    kernel,
)

_FLOOR_HZ = 1e-7


class SpinGain(Injector):
    """Readout gain that varies at a harmonic of the spin.

        P → P · [1 + amplitude · cos(mγ + phase)]

    It multiplies the total power, which is a thousand times the fringes. That part cancels
    between four detectors with the same gain; choose `detectors` to see it.
    """

    name = "spin_gain"
    stage = Stage.READOUT
    strength = ("amplitude",)
    linear_in = ("amplitude",)
    vanishes_without = "power"

    amplitude: float = Field(1e-4, gt=-1, lt=1, description="Peak δG/G.")
    harmonic: PositiveInt = Field(2, description="Cycles m in each spin.")
    phase_deg: float = Field(0.0, description="Phase at γ = 0.")
    detectors: tuple[Detector, ...] = Field(DETECTORS, description="The detectors that have it.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Multiply by the gain."""
        angle = self.harmonic * scan.samples.one_spin_rad + np.radians(self.phase_deg)
        gain = 1 + self.amplitude * np.cos(angle)
        for detector, power_w in zip(scan.detectors, scan.power_w, strict=True):
            if detector in self.detectors:
                by_spin_w = power_w.reshape(-1, *gain.shape)
                by_spin_w *= gain


class GainDrift(Injector):
    """Readout gain that wanders, continuously over the whole mission.

        P → P · (1 + δG),      PSD of δG ∝ 1 + (f_knee/f)^slope

    δG is drawn once a stroke and joined by a cubic B-spline, so it fades above half the
    stroke rate. The paper gives no bandwidth; without one, δG times the total power would
    rival the photon noise in every channel.
    """

    name = "gain_drift"
    stage = Stage.READOUT
    strength = ("rms",)
    linear_in = ("rms",)
    vanishes_without = "power"

    rms: float = Field(1e-5, ge=0, le=0.1, description="Of δG within two scans, or 10 hours.")
    knee_hz: NonNegativeFloat = Field(1e-3, description="Where the 1/f and white parts are equal.")
    slope: float = Field(1.0, gt=0, le=3, description="Index of the power spectrum.")
    shared: bool = Field(False, description="True if all detectors have the same gain.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Multiply by the gain."""
        time = (scan.setup.stroke_position + 1) / 2
        spline = BSpline.design_matrix(time, np.arange(-3.0, 5.0), 3).toarray().T.copy()
        density = self._density(scan.setup.mission)
        for detector, power_w in zip(scan.detectors, scan.power_w, strict=True):
            knots = self._knots(scan, random, "shared" if self.shared else detector, density)
            _multiply_by_spline(power_w, knots, spline)

    def _density(self, mission: Mission) -> float:
        """Return the white part of δG, in 1/√Hz."""
        rate_hz, strokes = 1 / mission.stroke_s, mission.strokes_per_scan
        hz = np.arange(1, strokes + 1) / (2 * mission.scan_s)
        passed = sum(np.sinc(hz / rate_hz + image) ** 8 for image in (-1, 0, 1))
        variance = np.sum((1 + (self.knee_hz / hz) ** self.slope) * passed) * hz[0]
        return float(self.rms / np.sqrt(variance))

    def _knots(self, scan: Scan, random: Random, key: str, density: float) -> Floats:
        """Return δG at each stroke's start, from one before this scan to two after it."""
        rate_hz, strokes = 1 / scan.setup.mission.stroke_s, scan.setup.shape[1]
        knots = np.zeros((3, strokes))
        for offset, part in enumerate(knots, -1):
            neighbour = random.at(random.scan + offset)
            neighbour.add_normal(part, density * np.sqrt(rate_hz / 2), key)
            add_power_law(
                part,
                neighbour,
                key,
                density_at_1_hz=density * self.knee_hz ** (self.slope / 2),
                slope=self.slope,
                rate_hz=rate_hz,
                floor_hz=_FLOOR_HZ,
            )
        return knots.ravel()[strokes - 1 : 2 * strokes + 2]


@kernel
def _multiply_by_spline(power_w: Floats, knots: Floats, spline: Floats) -> None:
    for stroke in range(len(power_w)):
        samples_w = power_w[stroke]  # indexing keeps it contiguous for numba; iterating does not
        a, b, c, d = knots[stroke], knots[stroke + 1], knots[stroke + 2], knots[stroke + 3]
        for i in range(samples_w.size):
            change = a * spline[0, i] + b * spline[1, i] + c * spline[2, i] + d * spline[3, i]
            samples_w[i] *= 1 + change


class Thermometry(Injector):
    """Errors of the calibrator's thermometer, which is otherwise perfect.

        reading = T + offset + noise

    The pipeline adds back the calibrator's spectrum at the mean reading of each scan, so
    the sky comes out too warm by the offset. Other thermometers are set in `[thermal]`.
    """

    name = "thermometry"
    stage = Stage.READOUT
    strength = ("offset_k", "read_noise_k")
    linear_in = ("offset_k", "read_noise_k")
    additive = True

    offset_k: float = Field(1e-5, ge=-0.1, le=0.1, description="Absolute error.")
    read_noise_k: float = Field(1e-6, ge=0, le=0.1, description="Rms noise of one reading.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Change the readings."""
        if (reading_k := scan.housekeeping.get("calibrator_k")) is not None:
            reading_k += random.stream().normal(self.offset_k, self.read_noise_k, reading_k.shape)


class Adc(Injector):
    """The converter, which rounds each sample to a step, and whose steps are not quite even.

        P → step · round(x + inl · wave(x/period)),      x = P/step

    The wave is the integral nonlinearity. It is a sine drawn with parabolas: 8u (1 − 2|u|), for u
    from −½ to ½ in each period. The converter comes after every other effect, and never
    saturates. Noise of more than half a step dithers the rounding, which then only adds a
    variance of step²/12. The paper gives no sizes; the defaults are our choices.
    """

    name = "adc"
    stage = Stage.READOUT
    place_in_stage = 100
    strength = ("step_w",)
    vanishes_without = "power"

    step_w: NonNegativeFloat = Field(1e-15, description="One step, referred to the input.")
    inl_steps: float = Field(0.5, ge=-1000, le=1000, description="Peak integral nonlinearity.")
    period_steps: float = Field(4096.0, ge=2, description="Period of the nonlinearity.")

    def check(self, setup: Setup) -> None:
        """Refuse a response that falls as the power rises."""
        if 8 * abs(self.inl_steps) >= self.period_steps:
            raise ValueError("inl_steps must be under an eighth of period_steps")

    def apply(self, scan: Scan, random: Random) -> None:
        """Round the samples."""
        # A step far under the samples' own rounding does nothing, and dividing by it overflows.
        if self.step_w > 1e-40:
            _digitize(scan.power_w.reshape(-1), self.step_w, self.inl_steps, self.period_steps)


@kernel
def _digitize(power_w: Floats, step_w: float, inl_steps: float, period_steps: float) -> None:
    per_w, per_step = 1 / step_w, 1 / period_steps
    for i in range(power_w.size):
        steps = power_w[i] * per_w
        u = steps * per_step - np.rint(steps * per_step)
        power_w[i] = step_w * np.rint(steps + inl_steps * 8 * u * (1 - 2 * abs(u)))
