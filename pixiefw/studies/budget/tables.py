"""The budget as a labelled dataset. docs/budget.md describes its variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pixiefw.core.base.arrays import Floats
from pixiefw.studies.budget.analysis import Analysis, Outcome, Reference
from pixiefw.studies.budget.planning import Term
from pixiefw.studies.budget.statistics import Parts, hypot_error

STATES = ("uncorrected", "corrected")
PARAMETERS = ("mu", "y", "r")
MU, Y, R = 2e-8, 1.77e-6, 1e-3
"""The signals that the budgets are drawn against."""
_PARTS = ("coherent", "coherent_error", "random", "random_error")
_UNITS = {"spectrum": "Jy/sr", "bb": "µK²"}


@dataclass(frozen=True)
class Line:
    """A term's results. Each state has its outcome, or the reason why it has none."""

    term: Term
    scans: int
    scaled: bool
    before: Outcome | str
    after: Outcome | str

    @property
    def failure(self) -> str:
        """What went wrong, if anything did."""
        return f"failed: {self.after}" if isinstance(self.after, str) else ""


def dataset(analysis: Analysis, reference: Reference, lines: Sequence[Line]) -> xr.Dataset:
    """Return the budget."""
    lines = sorted(lines, key=lambda line: line.term.effect is None)
    cells = [cell for line in lines for cell in (line.before, line.after)]
    fits, maps = analysis.distortions, analysis.b_modes
    ghz, edges = (fits or maps).band.ghz, maps.bands.edges[: maps.bands.shown + 1]
    unknown = np.full(ghz.size + 2, np.nan)
    noise = unknown if reference.spectrum is None else reference.spectrum
    axes, variables = xr.Dataset(coords=_coords(lines, ghz, edges)), {}

    def add(name: str, dims: tuple[str, ...], values: Any) -> None:
        units = _UNITS.get(name.split("_")[0]) if np.asarray(values).dtype.kind == "f" else None
        shaped = np.array(values).reshape([axes.sizes[dim] for dim in dims])
        variables[name] = xr.Variable(dims, shaped, {"units": units} if units else {})

    each = ("term", "state")
    add("status", each, ["failed" if isinstance(cell, str) else "ok" for cell in cells])
    add("message", each, [cell if isinstance(cell, str) else "" for cell in cells])
    parts = {}
    for name, like in (("spectrum", unknown), ("bb", reference.bb)):
        own = [None if isinstance(cell, str) else getattr(cell, name) for cell in cells]
        parts[name] = np.stack([_numbers(one, like) for one in own], axis=1)
        kinds = [one.behaviour if one else "" for one in own]
        add(
            f"{name}_behaviour",
            each,
            np.where(variables["status"].values.ravel() == "ok", kinds, "failed"),
        )

    spectrum, bb = parts["spectrum"][..., :-2], parts["bb"][:, :, 0]
    for index, part in enumerate(_PARTS):
        add(f"spectrum_{part}", (*each, "frequency"), spectrum[index])
        add(f"bb_{part}", (*each, "ell"), bb[index])
    # The limit on a coherent part that was not found is no error of the line that is drawn.
    for values in (spectrum, bb):
        values[1] *= values[0].any(axis=1, keepdims=True) | ~values[2].any(axis=1, keepdims=True)
    add("spectrum", (*each, "frequency"), np.hypot(spectrum[0], spectrum[2]))
    add("spectrum_error", (*each, "frequency"), hypot_error(spectrum[::2], spectrum[1::2]))
    add("bb", (*each, "ell"), np.maximum(bb[0], 0) + bb[2])
    add("bb_error", (*each, "ell"), np.hypot(bb[1], bb[3]))

    on_r, sigma_r = _on_r(analysis, reference, parts["bb"][:, :, 1])
    fitted = np.concatenate([parts["spectrum"][..., -2:], on_r[..., None]], axis=2)
    for index, name in enumerate(("bias", "bias_error", "added_error", "added_error_error")):
        add(name, (*each, "parameter"), fitted[index])
    add("sigma", ("parameter",), [*noise[-2:], sigma_r])
    add("spectrum_noise", ("frequency",), noise[:-2])
    add("spectrum_mu", ("frequency",), MU * fits.mu if fits else unknown[:-2])
    add("spectrum_y", ("frequency",), Y * fits.y if fits else unknown[:-2])
    add("bb_noise", ("ell",), reference.bb[0])
    add("bb_tensor", ("ell",), R * maps.tensor)
    add("bb_lensing", ("ell",), maps.lensing)
    found = xr.Dataset(variables, axes.coords, _attrs(analysis, lines))
    return found.assign(_totals(found.reset_coords(drop=True)))


def quadrature(values: xr.DataArray) -> xr.DataArray:
    """Return the quadrature sum of the terms that did not fail; NaN if all did."""
    return (values**2).sum("term", min_count=1) ** 0.5


def _totals(found: xr.Dataset) -> dict[str, xr.DataArray]:
    spectrum = quadrature(found.spectrum)
    spread = quadrature(found.spectrum * found.spectrum_error) / spectrum.where(spectrum > 0)
    totals = {
        "spectrum_total": spectrum,
        "spectrum_total_error": spread.fillna(quadrature(found.spectrum_error)),
        # Amplitudes that add in quadrature have powers that add.
        "bb_total": found.bb.sum("term", min_count=1),
        "bb_total_error": quadrature(found.bb_error),
    }
    totals = {k: v.assign_attrs(units=_UNITS[k.split("_")[0]]) for k, v in totals.items()}
    return totals | {f"{name}_total": quadrature(found[name]) for name in ("bias", "added_error")}


def _numbers(parts: Parts | None, like: Floats) -> Floats:
    if parts is None:
        return np.full((len(_PARTS), *like.shape), np.nan)
    return np.array([getattr(parts, name) for name in _PARTS])


def _on_r(analysis: Analysis, reference: Reference, bb: Floats) -> tuple[Floats, float]:
    """Return the parts of r, given those of its bands as (part, cell, band), and its noise."""
    noise = reference.bb[1]
    weights, sigma = analysis.b_modes.r_weights(noise, reference.coverage)
    level = noise + analysis.b_modes.lensing
    share = weights * analysis.b_modes.tensor

    def added(power: Floats) -> Floats:
        # Each band's variance grows by (1 + x)². Written so that a tiny x keeps its digits.
        x = power / level
        lost = (x * (2 + x) / (1 + x) ** 2) @ share
        return np.asarray(sigma * np.sqrt(lost / ((1 + x) ** -2.0 @ share)))

    random = added(bb[2])
    # The bands' errors are correlated, so they are added outright.
    return np.array(
        [bb[0] @ weights, bb[1] @ weights, random, added(bb[2] + bb[3]) - random]
    ), sigma


def _coords(lines: Sequence[Line], ghz: Floats, edges: Any) -> dict[str, Any]:
    return {
        "term": [line.term.name for line in lines],
        "kind": ("term", ["effect" if line.term.effect else "correction" for line in lines]),
        "corrections": ("term", ["+".join(c.key for c in line.term.corrections) for line in lines]),
        "scans": ("term", [line.scans for line in lines], {"long_name": "simulated in each run"}),
        "scaled": ("term", [line.scaled for line in lines], {"long_name": "to the whole mission"}),
        "state": list(STATES),
        "parameter": list(PARAMETERS),
        "frequency": ("frequency", ghz, {"units": "GHz"}),
        "ell": (edges[:-1] + edges[1:] - 1) / 2,
        "ell_min": ("ell", edges[:-1]),
        "ell_max": ("ell", edges[1:] - 1),
    }


def _attrs(analysis: Analysis, lines: Sequence[Line]) -> dict[str, Any]:
    return {
        "days": analysis.options.days,
        "cut_deg": analysis.options.cut_deg,
        "bb_mode": analysis.map_mode,
        "failed": ",".join(line.term.name for line in lines if line.failure),
    }
