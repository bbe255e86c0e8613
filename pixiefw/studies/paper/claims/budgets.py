"""The two budgets (§5), read from a finished budget."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from pixiefw.schema.stored_budget import duration
from pixiefw.studies.paper.claims import budget_predictions as predictions
from pixiefw.studies.paper.verdicts import (
    NEGLIGIBLE,
    SYMMETRY,
    WHITE,
    Finding,
    Method,
    Realistic,
    Target,
    Why,
    at_most_roughly,
    below,
    between,
    claim,
    roughly,
)

_PARTS = {24: "spectrum", 25: "bb"}
NEEDS = {
    24: (
        *("cosmic_ray", "mirror_jitter", "optics_emission"),
        *("periodic", "spin_gain", "gain_drift", "stray_light", "thermometry"),
    ),
    25: ("one_over_f", "beam_offset", "periodic", "spin_gain"),
}
"""The terms that the paper has in each budget."""
_CORRECTED = ("cosmic_ray", "optics_emission", "stray_light", "beam_offset")
"""The paper corrects these, and takes the others as they come."""
_MISMATCH = "spin_gain_mismatch"
_BAND_GHZ = slice(30, 600)
_LARGE_SCALES = 8


def lacking(budget: xr.Dataset, number: int) -> str:
    """Return what a claim needs and the budget does not hold; empty if nothing."""
    if budget[f"{_PARTS[number]}_noise"].isnull().all():
        return "the distortion mode"
    missing = [term for term in NEEDS[number] if term not in budget.term.values]
    return f"the effects {', '.join(missing)}" if missing else ""


def describe(budget: xr.Dataset) -> str:
    """Return a sentence that tells one budget from another."""
    samples = json.loads(budget.attrs["config"])["instrument"]["samples_per_stroke"]
    return (
        f"The budget of claims 24 and 25 is for {duration(budget)}. It has {samples} samples in "
        f"a stroke and reaches ℓ = {int(budget.ell_max.max())}."
    )


def _over_noise(budget: xr.Dataset, part: str, term: str, *, corrected: bool) -> xr.Dataset:
    """Return a line and its error, over the noise."""
    own = budget.sel(term=term, state="corrected" if corrected else "uncorrected", drop=True)
    return xr.Dataset({"value": own[part], "error": own[f"{part}_error"]}) / own[f"{part}_noise"]


def _in_band(budget: xr.Dataset, term: str, *, corrected: bool = False) -> xr.Dataset:
    """Return the rms over the band of a line's spectrum, over the noise."""
    ratio = _over_noise(budget, "spectrum", term, corrected=corrected or term in _CORRECTED)
    return (ratio.sel(frequency=_BAND_GHZ) ** 2).mean("frequency", skipna=False) ** 0.5


def _in_modes(budget: xr.Dataset, term: str, below_ell: float = np.inf) -> xr.Dataset:
    """Return the mean over modes of a line's B-mode power, over the noise."""
    modes = ((budget.ell_max + 1) ** 2 - budget.ell_min**2) * (budget.ell_max < below_ell)
    ratio = _over_noise(budget, "bb", term, corrected=term in _CORRECTED)
    return ratio.weighted(modes).mean("ell", skipna=False)


def _redness(budget: xr.Dataset, term: str) -> xr.Dataset:
    """Return a line's power on large scales over that on all."""
    large, whole = _in_modes(budget, term, _LARGE_SCALES), _in_modes(budget, term)
    return large / float(whole["value"] or np.nan)


def _finding(
    budget: xr.Dataset, quantity: str, size: xr.Dataset, paper: Target | None, **more: Any
) -> Finding:
    method: Method = "scaled" if budget.scaled.any() else "simulated"
    value, error = float(size["value"]), float(size["error"])
    return Finding(quantity, value, paper, method=method, error=error, **more)


def _spin_gain(
    budget: xr.Dataset, size: Callable[[xr.Dataset, str], xr.Dataset], paper: Target
) -> Finding:
    """Return the gain that all detectors share, beside the line in which one has more."""
    realistic = None
    if _MISMATCH in budget.term.values:
        value = float(size(budget, _MISMATCH)["value"])
        realistic = Realistic(SYMMETRY, f"in the line {_MISMATCH}", value)
    shared = size(budget, "spin_gain")
    return _finding(budget, "Spin-locked gain in all detectors", shared, paper, realistic=realistic)


@claim(24, "5", "The budget for spectral distortions")
def distortions(budget: xr.Dataset) -> list[Finding]:
    """Values are amplitudes over the noise of the mean spectrum, as the rms from 30 to 600 GHz.

    T₀ is refitted. Only the paper's terms are compared, and only those that it corrects are
    corrected. The noise of the fits is a line of its own in the budget, and is not in these rows.
    The paper's model of cleaned cosmic rays is in claim 11.
    """
    steep = Why(
        "dust and CIB make steep fringes (claim 18), and all detectors share the jitter",
        predictions.jitter(budget, _BAND_GHZ),
    )
    bent = Why(
        "∂B/∂T changes as the calibrator steps, so a refit of T₀ leaves some of the offset",
        predictions.thermometry(budget, _BAND_GHZ),
    )
    small, smaller = between(0.01, 0.1), at_most_roughly(0.01)

    def row(quantity: str, term: str, paper: Target, why: Why | None = None) -> Finding:
        return _finding(budget, quantity, _in_band(budget, term), paper, why=why)

    return [
        row("Cosmic rays, found and subtracted", "cosmic_ray", small),
        row("Jitter", "mirror_jitter", small, steep),
        _finding(
            budget,
            "Jitter after our corrections",
            _in_band(budget, "mirror_jitter", corrected=True),
            None,
        ),
        row("Emission of the mirrors", "optics_emission", smaller),
        row("Stray light", "stray_light", smaller),
        row("1/f gain", "gain_drift", smaller),
        row("Thermometry", "thermometry", smaller, bent),
        row("Sine at twice the spin", "periodic", NEGLIGIBLE),
        _spin_gain(budget, _in_band, NEGLIGIBLE),
    ]


@claim(25, "5", "The budget for B modes")
def b_modes(budget: xr.Dataset) -> list[Finding]:
    """Values are powers over that of the noise, with each multipole weighted by its modes.

    Only the beam offsets are corrected. In the presets the sine is in one detector, since it
    would cancel if all four had it.
    """
    uniform = Why(
        "the spin is locked to the scan, so the sine makes the same Q and U all over the sky",
        predictions.uniform_redness(budget, _LARGE_SCALES),
    )
    return [
        _finding(budget, "1/f noise", _in_modes(budget, "one_over_f"), roughly(0.1)),
        _finding(budget, "Beam offsets", _in_modes(budget, "beam_offset"), below(0.01)),
        _finding(budget, "Sine at twice the spin", _in_modes(budget, "periodic"), below(1e-6)),
        _spin_gain(budget, _in_modes, below(1e-6)),
        _finding(budget, "1/f noise: ℓ < 8 over all ℓ", _redness(budget, "one_over_f"), WHITE),
        _finding(
            budget, "The sine: ℓ < 8 over all ℓ", _redness(budget, "periodic"), WHITE, why=uniform
        ),
    ]
