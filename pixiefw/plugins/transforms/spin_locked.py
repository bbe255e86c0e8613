"""Removing signals that are locked to the spin."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pydantic import Field, PositiveInt

from pixiefw.api import (
    Fit,
    Floats,
    IteratedCorrection,
    Measurement,
    Observation,
    Ring,
    ScanPlan,
    Setup,
    Stage,
    Timeline,
    kernel,
)

_ARC_SPINS = 12
"""Between the middles of the arcs. A shorter taper would let the sky itself into the waves."""
_RUNS = 8


class SpinLocked(IteratedCorrection):
    """Removes waves at harmonics of the spin, as the total power shows them (§3.1.1, §3.2.1, §4.4).

        P → P / [1 + Re Σ g_m exp(imγ)] − Re Σ c_m exp(imγ)

    The mean of a stroke has no fringes, so it shows pickup and changes of the gain and hardly any
    of the spectrum. The wave that all detectors share, over their load, is taken as the gain g.
    What is left in each detector is subtracted as c, scan by scan. It is not taken as a gain,
    because it also holds the sky's polarization. Pickup that all detectors share is taken for a
    gain too. That moves a share of the fringes, the pickup over the load, into the harmonic m, and
    does not reach I, Q or U. It waits for `nonlinearity_fit`, which needs the polarized load that
    c takes away.

    An imperfect beam also puts the Galaxy into the shared wave, so g is the median over arcs of
    the ring. By default each scan has its own g. With `iterations`, all but the warm ones have
    the mean of the fitted scans, which holds far less of the sky.

    `fits/spin_locked` holds the mission's mean `gain` on (harmonic, phase) and `pickup_w` on
    (detector, harmonic, phase), each with the `_error` that the scans' scatter gives.
    """

    name = "spin_locked"
    undoes = Stage.NOISE
    follows = ("nonlinearity_fit",)
    removes = ("periodic", "solar_heating", "spin_gain")

    iterations: int = Field(
        0, ge=0, le=10, description="Fitting passes. With none, each scan has its own gain."
    )
    harmonics: tuple[PositiveInt, ...] = Field(
        (1, 2, 3), min_length=1, description="The harmonics m to remove."
    )

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return a gain that all detectors share, and pickup in one of them."""
        effects = [
            {"type": "spin_gain"},
            {"type": "periodic", "amplitude_w": 1e-16, "detectors": ["Lx"]},
            {"type": "solar_heating", "amplitude_w": 1e-16},
        ]
        return {"source": {"components": [{"type": "dipole"}]}, "effects": effects}

    def check(self, setup: Setup) -> None:
        """Refuse harmonics that the strokes do not sample."""
        if 2 * max(self.harmonics) >= (strokes := setup.mission.strokes_per_spin):
            raise ValueError(f"harmonics must be under {strokes // 2}")
        if len(set(self.harmonics)) < len(self.harmonics):
            raise ValueError("list each harmonic once")

    def correct_samples(self, observation: Observation, fit: Fit | None) -> None:
        """Measure this scan's waves, and remove them."""
        observation.fill_gaps()
        setup, power_w = observation.setup, observation.power_w
        spin_rad = Timeline(setup, observation.plan, setup.stroke_position).one_spin_rad
        angle = np.multiply.outer(self.harmonics, spin_rad)
        waves = np.stack([np.cos(angle), np.sin(angle)], axis=1).reshape(-1, *spin_rad.shape)
        # Through the window, since fringes that are cut off at the stroke's ends have a mean.
        window = setup.instrument.window(setup.stroke_position)
        window /= window.sum()
        means_w = (power_w @ window).reshape(len(power_w), -1, len(spin_rad))
        load_w = means_w.mean(axis=(1, 2))[:, None]
        changes_w, project = means_w - load_w[..., None], np.linalg.pinv(waves @ window)
        gain = own = np.zeros(len(waves))
        # Polarized light cancels in the total only if as many detectors see x as see y.
        crossed = sum(name in ("Lx", "Ry") for name in observation.detectors) * 2 == len(power_w)
        if crossed and (load_w > 0).all():
            gain = own = _median_of_arcs(np.mean(changes_w / load_w[..., None], axis=0), project)
        # A warm load bends the response, so that the wave is no longer the same share of it.
        if fit is not None and not observation.plan.warm:
            gain = np.asarray(fit["gain"]).ravel()
        pickup_w = changes_w.mean(axis=1) @ project - load_w * gain
        flat = waves.reshape(len(waves), -1)
        by_spin_w = power_w.reshape(len(power_w), -1, flat.shape[1])
        _remove(by_spin_w, pickup_w @ flat, 1 / (1 + gain @ flat))
        observation.notes[self.key] = np.vstack([own, pickup_w])

    def measure(self, ring: Ring, fit: Fit | None) -> Measurement:
        """Pass on the waves."""
        return {"waves": ring.observation.notes[self.key]}

    def solve(self, scans: Mapping[ScanPlan, Measurement], setup: Setup, fit: Fit | None) -> Fit:
        """Return the mean waves."""
        waves = np.array([scan["waves"] for scan in scans.values()])
        waves = waves.reshape(*waves.shape[:2], -1, 2)
        dims, variables = ("harmonic", "phase"), {}
        found = {"": waves.mean(axis=0)}
        if len(waves) > 1:
            # Neighbouring scans share their sky, so runs of them may scatter more than single ones.
            runs = [run.mean(axis=0) for run in np.array_split(waves, min(len(waves), _RUNS))]
            errors = [np.std(each, axis=0) / np.sqrt(len(each) - 1) for each in (waves, runs)]
            found["_error"] = np.maximum(*errors)
        for suffix, values in found.items():
            variables[f"gain{suffix}"] = xr.Variable(dims, values[0])
            variables[f"pickup_w{suffix}"] = xr.Variable(
                ("detector", *dims), values[1:], {"units": "W"}
            )
        labels = {"harmonic": list(self.harmonics), "phase": ["cos", "sin"]}
        return xr.Dataset(variables, labels | {"detector": list(setup.instrument.detectors)})


def _median_of_arcs(values: Floats, project: Floats) -> Floats:
    """Return the median wave over the load in overlapping arcs of a ring.

    `values` are the (spin, stroke) changes of the load, as shares of its mean over the ring.
    The taper changes with each stroke. With steps between spins, the sky's slope would be a wave.
    """
    if (arcs := len(values) // _ARC_SPINS) < 4:
        return np.asarray(values.mean(axis=0) @ project)
    place = np.arange(values.size).reshape(values.shape) * arcs / values.size
    apart = (place - np.arange(arcs)[:, None, None] + 1) % arcs - 1
    tapered = np.mean(arcs * np.cos(np.pi / 2 * np.minimum(apart, 1)) ** 2 * values, axis=1)
    return np.asarray(np.median(tapered @ project / (1 + tapered.mean(axis=1))[:, None], axis=0))


@kernel
def _remove(by_spin_w: Floats, pickup_w: Floats, factor: Floats) -> None:
    for detector, spin in np.ndindex(by_spin_w.shape[:2]):
        samples_w, own_w = by_spin_w[detector, spin], pickup_w[detector]
        for i in range(samples_w.size):
            samples_w[i] = (samples_w[i] - own_w[i]) * factor[i]
