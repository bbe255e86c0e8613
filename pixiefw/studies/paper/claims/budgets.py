"""The two budgets (§5), read from a finished budget."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pixiefw.api import Setup, nominal_load_w
from pixiefw.studies.paper.verdicts import (
    NEGLIGIBLE,
    WHITE,
    Finding,
    Method,
    Target,
    Why,
    below,
    between,
    claim,
    roughly,
)

_PARTS = {24: "spectrum", 25: "bb"}
NEEDS = {
    24: (
        *("cosmic_ray_residual_model", "cosmic_ray", "mirror_jitter", "optics_emission"),
        *("periodic", "spin_gain", "gain_drift", "stray_light", "thermometry"),
    ),
    25: ("one_over_f", "beam_offset", "periodic", "spin_gain"),
}
"""The terms that the paper has in each budget."""


def lacking(budget: xr.Dataset, number: int) -> str:
    """Return what a claim needs and the budget does not hold; empty if nothing."""
    if budget[f"{_PARTS[number]}_noise"].isnull().all():
        return "the distortion mode"
    missing = [term for term in NEEDS[number] if term not in budget.term.values]
    return f"the effects {', '.join(missing)}" if missing else ""


def describe(budget: xr.Dataset) -> str:
    """Return a sentence that tells one budget from another."""
    fewest, most = int(budget.scans.min()), int(budget.scans.max())
    return (
        f"The budget is for {budget.attrs['days']:g} days and reaches ℓ = "
        f"{int(budget.ell_max.max())}, from {fewest} to {most} scans for each term."
    )


def _over_noise(budget: xr.Dataset, number: int) -> xr.Dataset:
    """Return each corrected effect, with what its fits add by themselves, over the noise."""
    part, found = _PARTS[number], []
    own = budget.sel(state="corrected", drop=True)
    ratio = xr.Dataset({"value": own[part], "error": own[f"{part}_error"]}) / own[f"{part}_noise"]
    power = 2 if part == "spectrum" else 1
    for term in NEEDS[number]:
        fits = (budget.kind == "correction") & (
            budget.corrections == budget.corrections.sel(term=term)
        )
        lines = ratio.isel(term=(fits | (budget.term == term)).values)
        found.append((lines**power).sum("term", skipna=False) ** (1 / power))
    return xr.concat(found, "term").assign_coords(term=list(NEEDS[number]))


def _finding(
    budget: xr.Dataset, quantity: str, size: xr.Dataset, paper: Target, why: Why | None = None
) -> Finding:
    value, error = float(size["value"]), float(size["error"])
    method: Method = "scaled" if budget.scaled.any() else "simulated"
    found = Finding(quantity, value, paper, why, method, error)
    if found.verdict == "unexplained" and paper.low - error <= value <= paper.high + error:
        return replace(found, why=Why("by less than the error of this budget"))
    return found


def _ratio(top: xr.Dataset, bottom: xr.Dataset) -> xr.Dataset:
    return top.reset_coords(drop=True) / float(bottom["value"] or np.nan)


@claim(24, "5", "The budget for spectral distortions")
def distortions(budget: xr.Dataset) -> list[Finding]:
    """Amplitude after correction over that of the noise, as the rms from 30 to 600 GHz.

    Only the paper's terms are compared. The budget has others, and some are far larger.
    """
    band = _over_noise(budget, 24).sel(frequency=slice(30, 600))
    size = (band**2).mean("frequency", skipna=False) ** 0.5
    model, cleaned, jitter, mirrors, sine, gain, *_ = terms = [size.sel(term=t) for t in NEEDS[24]]
    others = terms[3 + int(size["value"].values[3:].argmax())]
    steep = Why("dust and CIB make steep fringes (claim 18), and all detectors share the jitter")
    fitted = Why(
        "each fitted pulse takes noise with it, √(2τ·rate) in all", (2 * 0.007 * 1.5) ** 0.5
    )
    small = between(0.01, 0.1)
    rows: list[tuple[Any, ...]] = [
        ("Cosmic rays, the paper's residual", model, small),
        ("Cosmic rays, found and subtracted", cleaned, small, fitted),
        ("Jitter", jitter, small, steep),
        ("Emission of the mirrors", mirrors, roughly(0.01)),
        ("Sine at twice the spin", sine, NEGLIGIBLE),
        ("Spin-locked gain", gain, NEGLIGIBLE),
        ("Largest of the rest, over the paper's residual", _ratio(others, model), below(1)),
    ]
    return [_finding(budget, *row) for row in rows]


@claim(25, "5", "The budget for B modes")
def b_modes(budget: xr.Dataset) -> list[Finding]:
    """Power after correction over that of the noise, with multipoles weighted by their modes.

    In the presets the sine is in one detector; equal in four, it would cancel.
    """
    modes = (budget.ell_max + 1) ** 2 - budget.ell_min**2
    ratio = _over_noise(budget, 25)
    size, large = (
        (ratio * weight).sum("ell", skipna=False) / weight.sum()
        for weight in (modes, modes * (budget.ell_max < 8))
    )
    pink, offset, sine, gain = (size.sel(term=term) for term in NEEDS[25])
    pink_shape, sine_shape = (
        _ratio(large.sel(term=term), size.sel(term=term)) for term in ("one_over_f", "periodic")
    )
    effects = {e["label"] or e["type"]: e for e in json.loads(budget.attrs["config"])["effects"]}
    gain_w = effects["spin_gain"]["amplitude"] * nominal_load_w(Setup(), "Lx")
    total = Why(
        "unless all detectors share the gain, it makes such a sine of the total power",
        float(sine["value"]) * (gain_w / (effects["periodic"]["amplitude_w"] or np.nan)) ** 2,
    )
    uniform = Why("the spin is locked to the scan, so the sine is uniform over the sky")
    rows: list[tuple[Any, ...]] = [
        ("1/f noise", pink, roughly(0.1)),
        ("Beam offsets", offset, below(0.01)),
        ("Sine at twice the spin", sine, below(1e-6)),
        ("Spin-locked gain", gain, below(1e-6), total),
        ("1/f noise: ℓ < 8 over all ℓ", pink_shape, WHITE),
        ("The sine: ℓ < 8 over all ℓ", sine_shape, WHITE, uniform),
    ]
    return [_finding(budget, *row) for row in rows]
