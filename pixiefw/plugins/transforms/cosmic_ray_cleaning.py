"""Finding and subtracting cosmic-ray hits."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pydantic import Field, PositiveFloat
from scipy import special

from pixiefw.api import (
    Correction,
    Fit,
    Floats,
    Ints,
    Measurement,
    Observation,
    Ring,
    ScanPlan,
    Setup,
    Stage,
    kernel,
)
from pixiefw.plugins.transforms import pulse_finder as finder
from pixiefw.plugins.transforms.fringe_model import FringeModel, Singles
from pixiefw.plugins.transforms.pulse_finder import NO_PULSES, Pulses

_FEWEST_TO_LEARN = 20
_FIRST_LOOK = 2**19
"""Samples that a first template is sought in, before all of them are."""
_MISFIT_CHANCE = 1e-9


class Cleaned(NamedTuple):
    """What was found in one detector's scan."""

    pulses: Pulses
    """Amplitudes in watts, on `template`."""
    template: Floats
    """Of unit norm; zero if there were too few hits to learn from."""
    bad: Ints
    """Samples that could not be fitted."""
    model_w: Floats
    """The fringe model at those samples."""


class CosmicRayCleaning(Correction):
    """Finds hits with a matched filter, and subtracts them (Kogut et al. 2023, §3.1.3).

    Each detector's scan is cleaned from its own samples. A model of its fringes is taken
    out first, so neither the white-light fringe nor the Galaxy looks like a hit. Isolated
    hits are co-added into a template t, and each pile of hits is fitted jointly:

        minimise  |samples − fringes − Σ aᵢ t(n − nᵢ)|²

    Fringes, template and hits are then refined together. Samples that the fit does not
    explain are replaced by the fringe model and lose their weight. `fits/cosmic_ray_cleaning`
    holds each detector's template, decay time, hit rate and flagged share.
    """

    name = "cosmic_ray_cleaning"
    undoes = Stage.NOISE
    removes = ("cosmic_ray",)

    threshold_sigma: float = Field(5.0, ge=4, description="Matched-filter S/N that makes a hit.")
    template_s: PositiveFloat = Field(0.06, description="Template length; 8 decay times is ample.")
    shapes: int = Field(16, ge=4, le=200, description="Interferogram shapes in the fringe model.")
    rounds: int = Field(2, ge=2, le=20, description="Times that fringes and hits are fitted.")
    least_nep_w_rthz: PositiveFloat = Field(
        1e-16, description="Noise is measured, but taken to be no less than this, in W/√Hz."
    )

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return samples that resolve a pulse, with noise."""
        return {
            "mission": {"scans": 5, "spins_per_scan": 8},
            "instrument": {"samples_per_stroke": 1024, "detectors": ["Lx", "Ly"]},
            "effects": [{"type": "white_noise"}],
        }

    def check(self, setup: Setup) -> None:
        """Refuse strokes too coarse to tell hits from fringes."""
        _, strokes, samples = setup.shape
        if not 3 <= self._length(setup) <= samples // 4:
            raise ValueError(
                f"template_s spans {self._length(setup)} samples; it must span from 3 to a "
                "quarter of a stroke. Change it, or raise instrument.samples_per_stroke"
            )
        if 4 * self.shapes > min(strokes, samples):
            raise ValueError(f"shapes must be at most {min(strokes, samples) // 4} for these scans")

    def correct_samples(self, observation: Observation, fit: Fit | None) -> None:
        """Subtract the hits, and patch what cannot be fitted."""
        observation.fill_gaps()
        notes = []
        for detector, power_w in enumerate(observation.power_w):
            found = self.find(power_w, observation.setup)
            finder.add_pulses(power_w.reshape(-1), found.pulses, -found.template)
            observation.patch(detector, found.bad, found.model_w)
            notes.append([found.pulses.start.size, found.bad.size, *found.template])
        observation.notes[self.key] = np.array(notes)

    def find(self, power_w: Floats, setup: Setup) -> Cleaned:
        """Return the hits in one detector's (stroke, sample), which is left unchanged."""
        length = self._length(setup)
        level_w, unit_w = power_w[0, 0], self.least_nep_w_rthz * np.sqrt(setup.sample_rate_hz / 2)
        # Single precision is ample for finding hits, and they are subtracted in double.
        work = setup.pool.empty((3, len(power_w), power_w.shape[1] // 2)).view(np.float32)
        _rescale(power_w, level_w, 1 / unit_w, work[0])
        samples, residual, score = work.reshape(3, -1)
        fringes = FringeModel(work[0], self.shapes)
        pulses, template = NO_PULSES, np.zeros(length)
        for _ in range(self.rounds):
            fringes.subtract(work[1])
            sigma = _noise(work[1])
            threshold = self.threshold_sigma * sigma
            better = _learn(residual, pulses, template, threshold)
            if not better.any():
                suspects = finder.sudden_rises(residual, 1.2 * threshold)
                break
            # Put the hits back, as far as the fringe model would have left them.
            kept = fringes.kept(better)
            finder.add_pulses(samples, pulses, template)
            share = kept[pulses.start % kept.size]
            finder.add_pulses(residual, Pulses(pulses.start, pulses.amplitude * share), template)
            seen, template = finder.find(residual, better, kept, threshold, score), better
            pulses = Pulses(seen.start, seen.amplitude / kept[seen.start % kept.size])
            finder.add_pulses(samples, pulses, -template)
        else:
            finder.add_pulses(residual, seen, -template)
            limit = special.chdtri(length, _MISFIT_CHANCE) * sigma**2
            suspects = pulses.start[finder.misfit(residual, pulses.start, length) > limit]
        bad = np.unique(np.clip(np.add.outer(suspects, np.arange(-1, length)), 0, samples.size - 1))
        model_w = level_w + unit_w * (samples[bad].astype(float) - residual[bad])
        return Cleaned(Pulses(pulses.start, pulses.amplitude * unit_w), template, bad, model_w)

    def measure(self, ring: Ring, fit: Fit | None) -> Measurement:
        """Pass on the counts and templates."""
        return {"notes": ring.observation.notes[self.key]}

    def solve(
        self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None
    ) -> xr.Dataset:
        """Return what was learned, averaged over the scans."""
        notes = np.array([scan["notes"] for scan in scans.values()])
        hits, flagged, templates = notes[..., 0], notes[..., 1], notes[..., 2:]
        with np.errstate(invalid="ignore", divide="ignore"):
            weight = hits / hits.sum(axis=0)
            template = np.einsum("sd,sdk->dk", weight, templates)
            each_s = np.where(hits > 0, _decay_samples(templates), 0) / setup.sample_rate_hz
            tau_s = _decay_samples(template) / setup.sample_rate_hz
            scatter = (weight * (each_s - tau_s) ** 2).sum(axis=0)
            error_s = np.sqrt(scatter / np.where((n := (hits > 0).sum(axis=0)) > 1, n - 1, np.nan))
        lag_s = np.arange(template.shape[1]) / setup.sample_rate_hz
        return xr.Dataset(
            {
                "template": (("detector", "lag"), template / template.max(axis=1, keepdims=True)),
                "tau_s": ("detector", tau_s, {"units": "s", "long_name": "decay time"}),
                "tau_s_error": ("detector", error_s, {"units": "s"}),
                "hits": ("detector", hits.sum(axis=0).astype(int)),
                "rate_hz": ("detector", hits.mean(axis=0) / setup.mission.scan_s, {"units": "Hz"}),
                "flagged_share": ("detector", flagged.mean(axis=0) / setup.samples_per_scan),
            },
            {"detector": list(setup.instrument.detectors), "lag": ("lag", lag_s, {"units": "s"})},
        )

    def _length(self, setup: Setup) -> int:
        return round(self.template_s * setup.sample_rate_hz)


@kernel
def _rescale(power_w: Floats, level_w: float, scale: float, out: Singles) -> None:
    for stroke in range(out.shape[0]):
        for i in range(out.shape[1]):
            out[stroke, i] = (power_w[stroke, i] - level_w) * scale


def _noise(residual: Singles) -> float:
    """Return the noise of a sample, at least 1, from steps that hits barely touch."""
    steps = np.diff(residual[:: max(1, len(residual) // 32)])
    return max(1.0, float(np.median(abs(steps)) / (np.sqrt(2) * special.ndtri(0.75))))


def _learn(residual: Singles, pulses: Pulses, template: Floats, threshold: float) -> Floats:
    """Return a better template, or zeros. `residual` has `pulses` taken out."""
    if not pulses.start.size:
        start = finder.sudden_rises(residual[:_FIRST_LOOK], threshold)
        if start.size < 10 * _FEWEST_TO_LEARN:
            start = finder.sudden_rises(residual, threshold)
        pulses, template = Pulses(start, np.ones(start.size)), 0 * template
    alone = finder.isolated(pulses.start, template.size, residual.size)
    if alone.sum() < _FEWEST_TO_LEARN:
        return template
    weight = pulses.amplitude[alone]
    total = finder.co_add(residual, pulses.start[alone], weight, template.size)
    better = template + total / (weight @ weight)
    return np.asarray(better / np.linalg.norm(better))


def _decay_samples(template: Floats) -> Floats:
    """Return the time constant of the least-squares ratio of each sample to the one before."""
    falling = np.arange(template.shape[-1] - 1) >= template.argmax(axis=-1)[..., None]
    before, after = template[..., :-1] * falling, template[..., 1:]
    return np.asarray(-1 / np.log((before * after).sum(axis=-1) / (before**2).sum(axis=-1)))
