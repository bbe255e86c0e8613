"""The budget as a labelled dataset. docs/budget.md describes its variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pixiefw.core.base.arrays import Floats
from pixiefw.core.extend.injector import Injector
from pixiefw.estimation import shapes
from pixiefw.schema.stored_budget import MU, STATES, R, Y, quadrature, with_limits
from pixiefw.studies.budget.analysis import Analysis, Outcome
from pixiefw.studies.budget.columns import STANDARD
from pixiefw.studies.budget.lines import Line
from pixiefw.studies.budget.statistics import Parts

_UNITS = {"spectrum": "Jy/sr", "bb": "µK²"}
_DIMS = {"spectrum": "frequency", "bb": "ell"}
_PARTS = ("", "_error", "_coherent", "_coherent_error", "_random", "_random_error")
_ON_PARAMETERS = ("bias", "bias_error", "added_error", "added_error_error")
_TOGETHER = ("spectrum", "spectrum_cleaned", "bb", "bias", "added_error")


def dataset(analysis: Analysis, lines: Sequence[Line], baseline: Sequence[Injector]) -> xr.Dataset:
    """Return the budget."""
    singles = [line for line in lines if line.term.kind != "together"]
    singles.sort(key=lambda line: line.term.kind == "correction")
    reference = _reference(analysis)
    found = xr.concat([_line(analysis, line, reference) for line in singles], "term")
    found = found.assign(_totals(found))
    for line in (line for line in lines if line.term.kind == "together"):
        own = _line(analysis, line, reference)
        for name in _TOGETHER:
            found[f"{name}_together"] = own[name]
            found[f"{name}_together_error"] = own[f"{name}_error"]
        found["message_together"] = own["message"]
        found["warning_together"] = line.warning
        found["precise_together"] = line.precise
    found = found.merge(reference).assign_coords(_coords(analysis, singles))
    extra = [name for name in analysis.columns.sigma if name not in STANDARD]
    found = with_limits(found.reindex(parameter=[*STANDARD, *extra], fill_value={"part": ""}))
    for key, values in found.data_vars.items():
        if values.dtype.kind == "f" and (units := _UNITS.get(str(key).split("_")[0])):
            values.attrs["units"] = units
    return found.assign_attrs(
        days=analysis.options.days,
        mission_days=analysis.options.days * len(analysis.modes),
        baseline=",".join(effect.key for effect in baseline),
        cut_deg=analysis.options.cut_deg,
        bb_mode=analysis.map_mode,
        failed=",".join(line.term.name for line in singles if line.failure),
        notes=" ".join(analysis.columns.notes),
    )


def _reference(analysis: Analysis) -> xr.Dataset:
    """Return the noise, and the signals that the lines are drawn against."""
    fits, maps, columns = analysis.distortions, analysis.b_modes, analysis.columns
    sigma = columns.sigma
    ghz, edges = (fits or maps).band.ghz, maps.bands.edges[: maps.bands.shown + 1]
    names = ("noise", "mu", "y", "cleaned_mu", "cleaned_y")
    spectra = np.full((len(names), ghz.size), np.nan)
    if fits:
        mu, y = (fits.band.channels.response(shape) for shape in (shapes.MU, shapes.Y))
        cleaned, used = fits.weights[fits.cleaned], fits.band.used
        signals = MU * mu[used], Y * y[used], MU * cleaned @ mu, Y * cleaned @ y
        spectra = np.array([fits.band.depth[used] / np.sqrt(fits.time_s), *signals])
    return xr.Dataset(
        {
            **{
                f"spectrum_{name}": ("frequency", s) for name, s in zip(names, spectra, strict=True)
            },
            "bb_noise": ("ell", maps.noise[0]),
            "bb_tensor": ("ell", R * maps.tensor),
            "bb_lensing": ("ell", maps.lensing),
            "sigma": ("parameter", list(sigma.values())),
        },
        {
            "parameter": list(sigma),
            "part": (
                "parameter",
                ["spectrum"] * len(columns.spectrum) + ["bb"] * len(columns.power),
            ),
            "frequency": ("frequency", ghz, {"units": "GHz"}),
            "ell": (edges[:-1] + edges[1:] - 1) / 2,
            "ell_min": ("ell", edges[:-1]),
            "ell_max": ("ell", edges[1:] - 1),
        },
    )


def _line(analysis: Analysis, line: Line, reference: xr.Dataset) -> xr.Dataset:
    states = [_state(analysis, outcome, reference) for outcome in (line.before, line.after)]
    return xr.concat(states, "state")


def _state(analysis: Analysis, outcome: Outcome | str, reference: xr.Dataset) -> xr.Dataset:
    """Return one state of a line. What it cannot give is NaN."""
    names = [f"{part}{suffix}" for part in _DIMS for suffix in _PARTS]
    dims = {name: _DIMS[name.split("_")[0]] for name in names}
    dims |= dict.fromkeys(("spectrum_cleaned", "spectrum_cleaned_error"), "frequency")
    dims |= dict.fromkeys(_ON_PARAMETERS, "parameter")
    values: dict[str, Floats] = {k: np.full(reference.sizes[d], np.nan) for k, d in dims.items()}
    text = {
        "status": "failed",
        "message": outcome,
        "spectrum_behaviour": "failed",
        "bb_behaviour": "failed",
    }
    if isinstance(outcome, Outcome):
        text |= {"status": "ok", "message": "", "bb_behaviour": outcome.bb.behaviour}
        text["spectrum_behaviour"] = outcome.spectrum.behaviour if outcome.spectrum else ""
        if (fits := analysis.distortions) and outcome.spectrum:
            curves = _curves(outcome.spectrum, amplitudes=True)
            values |= {f"spectrum{suffix}": curve[fits.raw] for suffix, curve in curves.items()}
            values |= {f"spectrum_cleaned{s}": curves[s][fits.cleaned] for s in _PARTS[:2]}
        curves = _curves(analysis.b_modes.in_bands(outcome.bb), amplitudes=False)
        values |= {f"bb{suffix}": curve for suffix, curve in curves.items()}
        parts = analysis.on_parameters(outcome)
        numbers = parts.coherent, parts.coherent_error, *_amplitude(parts)
        values |= dict(zip(_ON_PARAMETERS, numbers, strict=True))
    return xr.Dataset({name: (dims[name], array) for name, array in values.items()} | text)


def _amplitude(parts: Parts) -> tuple[Floats, Floats]:
    random = np.sqrt(parts.variance)
    return random, np.sqrt(parts.variance + parts.variance_error) - random


def _curves(parts: Parts, amplitudes: bool) -> dict[str, Floats]:
    """Return the size of a residual and its two parts, each with its error."""
    random, random_error = (
        _amplitude(parts) if amplitudes else (parts.variance, parts.variance_error)
    )
    coherent, error = parts.found * parts.coherent, parts.coherent_error
    if not parts.found:
        error = np.maximum(error, abs(parts.coherent))
    # The limit on a coherent part that was not found is no error of the curve that is drawn.
    drawn_error = error * (parts.found or not random.any())
    if amplitudes:
        size = np.hypot(coherent, random)
        shares = np.divide([coherent, random], size, out=np.ones((2, size.size)), where=size > 0)
        size_error = np.hypot(shares[0] * drawn_error, shares[1] * random_error)
    else:
        size, size_error = np.maximum(coherent, 0) + random, np.hypot(drawn_error, random_error)
    return dict(zip(_PARTS, (size, size_error, coherent, error, random, random_error), strict=True))


def _totals(found: xr.Dataset) -> dict[str, xr.DataArray]:
    """Return the sums of the lines that did not fail. Coherent parts add with their signs."""

    def spread(size: xr.DataArray, error: xr.DataArray) -> xr.DataArray:
        total = quadrature(size)
        return (quadrature(size * error) / total.where(total > 0)).fillna(quadrature(error))

    coherent = found.spectrum_coherent.sum("term", min_count=1)
    return {
        "spectrum_total": (coherent**2 + quadrature(found.spectrum_random) ** 2) ** 0.5,
        "spectrum_total_error": spread(found.spectrum, found.spectrum_error),
        "spectrum_cleaned_total": quadrature(found.spectrum_cleaned),
        "spectrum_cleaned_total_error": spread(
            found.spectrum_cleaned, found.spectrum_cleaned_error
        ),
        "bb_total": found.bb.sum("term", min_count=1),
        "bb_total_error": quadrature(found.bb_error),
        "bias_total": found.bias.sum("term", min_count=1),
        "bias_total_error": quadrature(found.bias_error),
        "added_error_total": quadrature(found.added_error),
        "added_error_total_error": spread(found.added_error, found.added_error_error),
    }


def _coords(analysis: Analysis, lines: Sequence[Line]) -> dict[str, Any]:
    coverages = [[analysis.coverage(line.mission, m) for m in analysis.modes] for line in lines]
    scaled = [any(c.scans != c.full_scans for c in own) for own in coverages]
    return {
        "term": [line.term.name for line in lines],
        "kind": ("term", [line.term.kind for line in lines]),
        "corrections": ("term", ["+".join(c.key for c in line.term.corrections) for line in lines]),
        "scans": ("term", [line.scans for line in lines], {"long_name": "simulated in each run"}),
        "repeats": (
            "term",
            [line.repeats for line in lines],
            {"long_name": "independent draws of the noise"},
        ),
        "runs": ("term", [line.runs for line in lines], {"long_name": "in all the repeats"}),
        "scaled": ("term", scaled, {"long_name": "to the whole mission"}),
        "precise": ("term", [line.precise for line in lines]),
        "warning": ("term", [line.warning for line in lines], {"long_name": "from its fits"}),
        "state": list(STATES),
    }
