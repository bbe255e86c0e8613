"""Errors of the mirror's position (Kogut et al. 2023, §3.2.4, §4.3). All are optical delays."""

import math

import numpy as np
from pydantic import Field, PositiveFloat

from pixiefw.api import Floats, Injector, Random, Scan, Setup, Stage

_DECAYED = 37.0


def _add_to_both_directions(scan: Scan, forward_m: Floats, reverse_m: Floats) -> None:
    by_pair_m = scan.delay_error_m.reshape(-1, 2 * forward_m.size)
    by_pair_m += np.concatenate([forward_m, reverse_m])


class MirrorOffset(Injector):
    """A fixed error of the zero path, and of the delay's scale.

        z → z (1 + stretch) + Δz

    With φ = 2πνΔz/c, a spectrum S becomes S cos φ + i S sin φ. The interferogram is
    evaluated at the true delay, with no expansion.
    """

    name = "mirror_offset"
    stage = Stage.MIRROR
    strength = ("delay_um", "stretch")
    vanishes_without = "fringes"

    delay_um: float = Field(7.0, ge=-2000, le=2000, description="Δz, four times the travel.")
    stretch: float = Field(0.0, ge=-0.1, le=0.1, description="Relative error of the scale.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Shift the delay."""
        error_m = 1e-6 * self.delay_um + self.stretch * scan.setup.delay_m(scan.plan.mode)
        _add_to_both_directions(scan, error_m, error_m[::-1])


class MirrorTransient(Injector):
    """Ringing after each turnaround, summed over all earlier ones.

        δz = ± A exp(−t/decay) sin(2πft)

    The sign is that of the new direction. The paper gives no sizes; these are our choices.
    """

    name = "mirror_transient"
    stage = Stage.MIRROR
    strength = ("amplitude_um",)
    vanishes_without = "fringes"

    amplitude_um: float = Field(10.0, ge=-1000, le=1000, description="A.")
    frequency_hz: PositiveFloat = Field(10.0, description="f.")
    decay_s: float = Field(0.1, gt=0, le=100, description="Decay time of the amplitude.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the ringing."""
        exponent = (2j * np.pi * self.frequency_hz - 1 / self.decay_s) * scan.setup.mission.stroke_s
        ringing = np.exp(exponent * (scan.setup.stroke_position + 1) / 2) / (1 + np.exp(exponent))
        error_m = 1e-6 * self.amplitude_um * ringing.imag
        _add_to_both_directions(scan, error_m, -error_m)


class MirrorJitter(Injector):
    """Random errors of the delay, the same for all detectors: white, or a vibration.

        z → z + δz(t),      coherent loss ½ (2πν · rms/c)²

    A vibration is white noise through a resonance, and is continuous across scans. List the
    effect again for each further resonance. The interferogram is expanded in δz until the
    next term is under 1e-6 of the effect. That holds to a phase of 10 radians at the top of
    the passband, which is 80 µm; `rms_nm` is limited to an eighth of it.
    """

    name = "mirror_jitter"
    stage = Stage.MIRROR
    strength = ("rms_nm",)
    vanishes_without = "fringes"

    rms_nm: float = Field(80.0, ge=0, le=10_000, description="Rms of δz.")
    vibration_hz: PositiveFloat | None = Field(
        None, description="Frequency of the resonance. Default: white jitter."
    )
    quality: float = Field(10.0, ge=0.5, description="Its frequency over its full width.")

    def check(self, setup: Setup) -> None:
        """Refuse a resonance that the samples cannot hold."""
        if self.vibration_hz is not None:
            if self.vibration_hz >= setup.sample_rate_hz / 2:
                raise ValueError(f"vibration_hz must be under {setup.sample_rate_hz / 2:g}")
            if _DECAYED / -self._exponent(setup).real > setup.samples_per_scan:
                raise ValueError("the resonance rings for longer than a scan; lower quality")

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the jitter."""
        if self.vibration_hz is None:
            random.add_normal(scan.delay_error_m, 1e-9 * self.rms_nm)
            return
        from scipy.signal import lfilter  # slow to import

        exponent = self._exponent(scan.setup)
        a1, a2 = 2 * np.exp(exponent).real, -math.exp(2 * exponent.real)
        sigma_m = 1e-9 * self.rms_nm * math.sqrt((1 + a2) * ((1 - a2) ** 2 - a1**2) / (1 - a2))
        # The end of each scan's drive has its own stream, so the next scan can redraw it.
        memory = math.ceil(_DECAYED / -exponent.real)
        drive = scan.setup.pool.empty((memory + scan.delay_error_m.size,))
        drive[:] = 0
        random.at(random.scan - 1).add_normal(drive[:memory], sigma_m, "end")
        random.add_normal(drive[memory:-memory], sigma_m)
        random.add_normal(drive[-memory:], sigma_m, "end")
        jitter_m = lfilter([1.0], [1.0, -a1, -a2], drive)[memory:]
        scan.delay_error_m += jitter_m.reshape(scan.delay_error_m.shape)

    def _exponent(self, setup: Setup) -> complex:
        rate = 2 * math.pi * (self.vibration_hz or 0.0) / setup.sample_rate_hz
        return complex(-rate / (2 * self.quality), rate)


class MirrorReading(Injector):
    """A sensor that reads the mirror's position at every sample (§2).

        reading = δz + noise

    It changes no sample. `jitter_correction` uses the reading. The paper lists the position
    among the mission's data but gives no precision; the default is our choice.
    """

    name = "mirror_reading"
    stage = Stage.MIRROR
    place_in_stage = 100
    additive = True

    noise_nm: float = Field(20.0, ge=0, le=10_000, description="Rms white noise, in optical delay.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Read the position."""
        reading_m = scan.setup.pool.empty(scan.delay_error_m.shape)
        reading_m[:] = scan.delay_error_m
        random.add_normal(reading_m, 1e-9 * self.noise_nm)
        scan.delay_reading_m = reading_m
