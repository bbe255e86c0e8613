"""Cosmic rays in the absorber and in its frame (Kogut et al. 2023, §3.1.3)."""

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat, PositiveFloat

from pixiefw.api import Floats, Injector, Random, Scan, Setup, Stage, kernel

JOULES_PER_KEV = 1.602176634e-16
_DECAYED = 37.0
"""Time constants after which a pulse is below rounding."""


class _Pulses(Injector):
    """Poisson events, each followed by an exponential decay."""

    stage = Stage.NOISE

    rate_hz: float
    tau_s: float

    def check(self, setup: Setup) -> None:
        """Refuse pulses that the samples cannot hold."""
        if not 0.1 / setup.sample_rate_hz <= self.tau_s <= setup.mission.scan_s / _DECAYED:
            raise ValueError(
                f"tau_s must lie between a tenth of a sample, {0.1 / setup.sample_rate_hz:.3g} s, "
                f"and {setup.mission.scan_s / _DECAYED:.3g} s, to die out within one scan"
            )

    def events(self, setup: Setup, random: Random, detector: str) -> tuple[Floats, Floats]:
        """Return the times within a scan, in seconds, and the sizes relative to the mean."""
        rng = random.stream(detector)
        gaps = rng.standard_exponential(rng.poisson(self.rate_hz * setup.mission.scan_s) + 1)
        time_s = np.cumsum(gaps[:-1]) * (setup.mission.scan_s / gaps.sum())
        return time_s, self._sizes(rng, time_s.size)

    def _sizes(self, rng: np.random.Generator, count: int) -> Floats:
        return np.ones(count)

    def _add(
        self, scan: Scan, random: Random, peak_w: complex, rate_per_s: complex, mean_w: float = 0.0
    ) -> None:
        """Add Re[peak · exp(−rate · t)] after each event here or in the last scan, minus a mean."""
        setup = scan.setup
        per_sample = rate_per_s / setup.sample_rate_hz
        decay = np.exp(-per_sample * np.arange(math.ceil(_DECAYED / per_sample.real) + 1))
        for detector, power_w in zip(scan.detectors, scan.power_w, strict=True):
            time_s, size = self.events(setup, random, detector)
            old_s, old_size = self.events(setup, random.at(random.scan - 1), detector)
            recent = old_s > setup.mission.scan_s - _DECAYED * self.tau_s
            time_s = np.concatenate([old_s[recent] - setup.mission.scan_s, time_s])
            # Sample n is taken at n + ½.
            position = time_s * setup.sample_rate_hz - 0.5
            first = np.ceil(position)
            start_w = np.concatenate([old_size[recent], size]) * peak_w
            start_w = start_w * np.exp(-per_sample * (first - position))
            _add_decays(power_w.reshape(-1), first.astype(np.int64), start_w, decay, mean_w)


class CosmicRay(_Pulses):
    """Hits on each detector's absorber, at random times.

        δP = (E/τ) exp(−(t − t₀)/τ)   for t > t₀

    The pulse has its own decay, so `time_constant` does not filter it again. `lognormal`
    energies have σ(ln E) = 0.5. The paper gives 1 to 2 hits a second.
    """

    name = "cosmic_ray"
    strength = ("energy_kev",)
    linear_in = ("energy_kev",)
    additive = True

    rate_hz: float = Field(1.5, ge=0, le=1000, description="Hits a second on each detector.")
    energy_kev: NonNegativeFloat = Field(1.8, description="Mean energy E of a hit.")
    distribution: Literal["fixed", "exponential", "lognormal"] = Field(
        "fixed", description="Of the energies: `fixed`, `exponential` or `lognormal`."
    )
    tau_s: PositiveFloat = Field(0.007, description="Thermal decay time τ.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the pulses."""
        self._add(scan, random, self.energy_kev * JOULES_PER_KEV / self.tau_s, 1 / self.tau_s)

    def _sizes(self, rng: np.random.Generator, count: int) -> Floats:
        if self.distribution == "exponential":
            return rng.standard_exponential(count)
        if self.distribution == "lognormal":
            return rng.lognormal(-0.125, 0.5, count)
        return np.ones(count)


class CosmicRayResidualModel(CosmicRay):
    """The paper's model of what cleaning leaves of each hit. It cleans nothing.

        δP = A exp(−t/τ) sin(πt/τ)

    A gives it a set share of the pulse's ∫δP² dt. Use it instead of `cosmic_ray` followed
    by `cosmic_ray_cleaning`, which really finds and subtracts the hits.
    """

    name = "cosmic_ray_residual_model"

    power_share: float = Field(0.01, ge=0, le=1, description="Of the uncleaned pulse's power.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the damped sinusoids."""
        peak_w = self.energy_kev * JOULES_PER_KEV / self.tau_s
        peak_w *= math.sqrt(2 * self.power_share * (1 + math.pi**-2))
        self._add(scan, random, -1j * peak_w, (1 - 1j * math.pi) / self.tau_s)


class FrameHeating(_Pulses):
    """The flicker in each detector's frame temperature from hits on the frame.

        PSD = (G · density)² / (1 + (2πfτ)²)

    It is shot noise, minus its mean, and reaches the absorber through the conductance G.
    The density is the paper's. It gives no G, τ or rate, so those are our choices: with
    this G the CMB warms the absorber by 40 mK.
    """

    name = "frame_heating"
    strength = ("density_k_rthz",)
    linear_in = ("density_k_rthz", "conductance_w_k")
    additive = True

    density_k_rthz: NonNegativeFloat = Field(1e-8, description="One-sided, in K/√Hz.")
    conductance_w_k: NonNegativeFloat = Field(4e-9, description="G, from frame to absorber.")
    tau_s: PositiveFloat = Field(1.0, description="Time constant τ of the frame.")
    rate_hz: float = Field(5.0, gt=0, le=1000, description="Hits a second on each frame.")

    def apply(self, scan: Scan, random: Random) -> None:
        """Add the flicker."""
        energy_j = self.conductance_w_k * self.density_k_rthz / math.sqrt(2 * self.rate_hz)
        self._add(scan, random, energy_j / self.tau_s, 1 / self.tau_s, self.rate_hz * energy_j)


@kernel
def _add_decays(
    out: Floats, first: NDArray[np.int64], start: NDArray[Any], decay: NDArray[Any], level: float
) -> None:
    """Add sorted, decaying pulses minus `level`, carrying their sum from each to the next."""
    state = decay[0] * 0
    done = 0
    for event in range(first.size):
        state += start[event]
        begin = first[event]
        end = first[event + 1] if event + 1 < first.size else out.size
        low, high = max(begin, 0), min(end, out.size, begin + decay.size)
        if high > low:
            if level and low > done:
                out[done:low] -= level
            # Slices, or indices that may be negative, would cost more than the sums.
            here, lag = np.uint64(low), np.uint64(low - begin)
            for i in range(np.uint64(high - low)):
                out[here + i] += (state * decay[lag + i]).real - level
            done = high
        state *= decay[min(max(end - begin, 0), decay.size - 1)]
    if level:
        out[done:] -= level
