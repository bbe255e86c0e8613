"""Finding and subtracting cosmic-ray hits."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pydantic import Field, PositiveFloat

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
from pixiefw.plugins.transforms.fringe_model import Singles
from pixiefw.plugins.transforms.hit_search import HitSearch, sample_noise, subtract_shared
from pixiefw.plugins.transforms.pulse_finder import Pulses

_FRINGE_SIGNS = {
    "distortion": np.array([1, 1, -1, -1], np.float32),
    "polarization": np.array([1, -1, 1, -1], np.float32),
}
"""Of the brightest fringes, I or Q, in Lx, Ly, Rx and Ry."""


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

    Fringes, template and hits are then refined together. The mirror's jitter also makes spikes,
    but in all detectors at once. So in a run with all four, the median of the other three is
    taken out of each wherever the jitter stands above the noise, and a hit must also show in the
    sum with the detector of opposite fringes. In a run with `jitter_correction` it waits for that
    one, and so searches samples whose lag and jitter have been removed.

    Samples that the fit does not explain are replaced by the fringe model and lose their weight.
    Scans at `mission.warm_calibrator_k` are left alone: their hits are lost in the photon noise.
    `fits/cosmic_ray_cleaning` holds each detector's template, decay time, hit rate and flagged
    share.
    """

    name = "cosmic_ray_cleaning"
    undoes = Stage.NOISE
    follows = ("jitter_correction",)
    removes = ("cosmic_ray",)

    threshold_sigma: float = Field(5.0, ge=4, description="Matched-filter S/N that makes a hit.")
    template_s: PositiveFloat = Field(0.06, description="Template length; 8 decay times is ample.")
    shapes: int = Field(16, ge=4, le=200, description="Interferogram shapes in the fringe model.")
    rounds: int = Field(2, ge=1, le=20, description="Times that fringes and hits are fitted.")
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
        if observation.plan.warm:
            return
        observation.fill_gaps()
        notes = []
        for detector, found in enumerate(self.find_hits(observation)):
            power_w = observation.power_w[detector]
            finder.add_pulses(power_w.reshape(-1), found.pulses, -found.template)
            observation.patch(detector, found.bad, found.model_w)
            template = _as_read_out(found.template, observation, detector)
            notes.append([found.pulses.start.size, found.bad.size, *template])
        observation.notes[self.key] = np.array(notes)

    def find(self, power_w: Floats, setup: Setup) -> Cleaned:
        """Return the hits in one detector's (stroke, sample), which is left unchanged."""
        return self._search(power_w[None], setup, None)[0]

    def find_hits(self, observation: Observation) -> list[Cleaned]:
        """Return the hits in each detector of a scan, which is left unchanged."""
        signs = _FRINGE_SIGNS[observation.plan.mode] if len(observation.detectors) == 4 else None
        return self._search(observation.power_w, observation.setup, signs)

    def _search(self, power_w: Floats, setup: Setup, signs: Singles | None) -> list[Cleaned]:
        detectors, strokes, samples = power_w.shape
        unit_w = self.least_nep_w_rthz * np.sqrt(setup.sample_rate_hz / 2)
        # Single precision is ample for finding hits, and they are subtracted in double.
        work = setup.pool.empty((2 * detectors + 4, strokes, samples // 2)).view(np.float32)
        scaled, residuals, pairs, (score, jitter) = np.split(work, [detectors, -4, -2])
        searches = []
        # A scan begins with the detector settling from the last one's load, which is no hit.
        settled = min(3 * self._length(setup), samples // 8)
        levels_w = power_w[:, 0, settled].copy()
        for own_w, level_w, own, residual in zip(power_w, levels_w, scaled, residuals, strict=True):
            _rescale(own_w, level_w, 1 / unit_w, own)
            searches.append(HitSearch(own, residual, self.shapes, self._length(setup), settled))
        for _ in range(self.rounds):
            for search in searches:
                search.subtract_fringes()
            if signs is not None:
                noise = float(np.mean([sample_noise(residual) for residual in residuals]))
                np.add(residuals[:2], residuals[:1:-1], out=pairs)
                subtract_shared(residuals, signs, noise, jitter)
            for search, pair in zip(searches, (*pairs, *pairs[::-1]), strict=False):
                shared = (None, None) if signs is None else (jitter, pair)
                search.find(self.threshold_sigma, score, *shared)
        found = []
        for search, level_w in zip(searches, levels_w, strict=True):
            bad, model = search.misfits(self.threshold_sigma, None if signs is None else jitter)
            pulses = Pulses(search.pulses.start, search.pulses.amplitude * unit_w)
            found.append(Cleaned(pulses, search.template, bad, level_w + unit_w * model))
        return found

    def measure(self, ring: Ring, fit: Fit | None) -> Measurement:
        """Pass on the counts and templates."""
        return {} if ring.plan.warm else {"notes": ring.observation.notes[self.key]}

    def solve(
        self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None
    ) -> xr.Dataset:
        """Return what was learned, averaged over the scans."""
        notes = np.array([scan["notes"] for scan in scans.values() if scan])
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


def _as_read_out(template: Floats, observation: Observation, detector: int) -> Floats:
    """Return a template with the lag that a correction has taken from the samples."""
    if observation.removed_lag_s is None or not template.any():
        return template
    lag = observation.removed_lag_s[detector] * observation.setup.sample_rate_hz
    lagged = np.convolve(template, (lag / (1 + lag)) ** np.arange(template.size))[: template.size]
    return np.asarray(lagged / np.linalg.norm(lagged))


def _decay_samples(template: Floats) -> Floats:
    """Return the time constant of the least-squares ratio of each sample to the one before."""
    falling = np.arange(template.shape[-1] - 1) >= template.argmax(axis=-1)[..., None]
    before, after = template[..., :-1] * falling, template[..., 1:]
    return np.asarray(-1 / np.log((before * after).sum(axis=-1) / (before**2).sum(axis=-1)))
