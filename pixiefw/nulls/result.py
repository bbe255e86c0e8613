"""The stored result of a null test."""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse, special

from pixiefw.core.base.arrays import Floats
from pixiefw.core.reduce.cube import on_map, pixel_coords
from pixiefw.core.reduce.sums import Sums
from pixiefw.nulls.design import MULTIPOLES, Design, make_design
from pixiefw.nulls.mask import Mask
from pixiefw.nulls.rows import Visits, by_visit, contrasts, final_values
from pixiefw.nulls.statistic import FINE, KNEE, Cell, cells, knee_cell
from pixiefw.nulls.summary import DRAWS_PER_BAND, Grid

SCALES = ("mean", "sky", *MULTIPOLES, FINE, KNEE)
_FEWEST_SAMPLES = 32
_NOISELESS_JY_SR = 1e-2
_LOCATED = 0.8
"""The share of an excess that the stated frequencies hold."""


class _Tested(NamedTuple):
    cells: dict[str, Cell]
    cube: Floats
    """Value and noise, as (2, band, pixel)."""
    mean: Floats
    """Value and error, as (2, band)."""
    knee_hz: float
    rows: bytes
    """Equal for nulls that are one and the same test."""


def unsupported(reason: str) -> xr.Dataset:
    """Return the result of a test that was not made."""
    return xr.Dataset(attrs={"status": "unsupported", "reason": reason})


def evaluate_mode(grid: Grid, mask: Mask, sums: Sums) -> xr.Dataset | str:
    """Return the cubes and the χ² tables of one mode's nulls, or why none could be tested."""
    names = [key.removeprefix("noise/") for key in sums.totals if key.startswith("noise/")]
    every = {name: _evaluate(grid, mask, sums, name) for name in names}
    tested = {name: found for name, found in every.items() if isinstance(found, _Tested)}
    if not tested:
        return str(every[names[0]])
    table = np.full((3, len(tested), len(SCALES)), np.nan)
    by_band = np.full((*table.shape[1:], grid.bands.shape[1]), np.nan)
    for row, found in enumerate(tested.values()):
        for scale, cell in found.cells.items():
            table[:, row, SCALES.index(scale)] = cell.chi2, cell.dof, cell.log_p / np.log(10)
            by_band[row, SCALES.index(scale)] = cell.band_chi2
    cube = np.stack([found.cube for found in tested.values()], axis=1)
    mean = np.stack([found.mean for found in tested.values()], axis=1)
    ghz, half_ghz = grid.channels.frequency_ghz, grid.channels.width_ghz / 2
    inside = np.where(grid.bands > 0, ghz[:, None], np.nan)
    dims, in_ghz, in_jy = ("null", "frequency", "pixel"), {"units": "GHz"}, {"units": "Jy/sr"}
    distinct = {found.rows: set(found.cells) - {KNEE} for found in tested.values()}
    return xr.Dataset(
        {
            "null_cube": on_map(dims, cube[0], "Jy/sr", "null; of a split, half the difference"),
            "null_noise": on_map(dims, cube[1], "Jy/sr", "noise of the null"),
            "mean": (dims[:2], mean[0], in_jy),
            "mean_error": (dims[:2], mean[1], in_jy),
            "chi2": (("null", "scale"), table[0]),
            "cell_dof": (("null", "scale"), table[1]),
            "cell_log10_p": (("null", "scale"), table[2]),
            "excess_chi2": (("null", "scale", "frequency"), by_band),
            "knee_hz": ("null", [found.knee_hz for found in tested.values()], {"units": "Hz"}),
        },
        {
            "null": list(tested),
            "scale": list(SCALES),
            "frequency": ("frequency", ghz @ grid.bands, in_ghz),
            "low_ghz": ("frequency", np.nanmin(inside, axis=0) - half_ghz, in_ghz),
            "high_ghz": ("frequency", np.nanmax(inside, axis=0) + half_ghz, in_ghz),
        }
        | pixel_coords(grid.nside),
        {
            "trials": sum(map(len, distinct.values())),
            "untested": ", ".join(name for name in names if name not in tested),
        },
    )


def combine(modes: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Return the verdict: the worst null and scale, allowing for how many were tried."""
    trials = sum(dataset.attrs["trials"] for dataset in modes.values())
    candidates = []
    for mode, dataset in modes.items():
        log_p = dataset["cell_log10_p"].values * np.log(10)
        for row, column in zip(*np.nonzero(np.isfinite(log_p)), strict=True):
            # A limit is no trial: noise well within it has a p near 1.
            count = 1 if SCALES[column] == KNEE else trials
            candidates.append((sidak(log_p[row, column], count), mode, row, column))
    log_p, mode, row, column = min(candidates)
    cell = modes[mode].isel(null=row, scale=column)
    excess = np.maximum(cell["excess_chi2"].values, 0)
    order = np.argsort(-excess, kind="stable")
    worst = order[: np.searchsorted(np.cumsum(excess[order]), _LOCATED * excess.sum()) + 1]
    scalars: dict[str, Any] = {
        "statistic": float(cell["chi2"]),
        "dof": float(cell["cell_dof"]),
        "p_value": np.exp(log_p),
        "log10_p": log_p / np.log(10),
        "sigma": -special.ndtri_exp(min(log_p, -1e-12)),
        "excess_low_ghz": cell["low_ghz"].values[worst].min(),
        "excess_high_ghz": cell["high_ghz"].values[worst].max(),
    }
    attrs = {"status": "tested", "reason": "", "trials": trials, "mode": mode}
    return xr.Dataset(scalars, attrs=attrs | {"null": cell["null"].item(), "scale": SCALES[column]})


def sidak(log_p: float, trials: int) -> float:
    """Return ln of the chance that the least of so many independent p is this small."""
    if log_p < -30:
        return float(log_p + np.log(trials))
    return float(np.log(-np.expm1(trials * np.log1p(-min(np.exp(log_p), 1 - 1e-16)))))


def _evaluate(grid: Grid, mask: Mask, sums: Sums, name: str) -> _Tested | str:
    draws, scan_count, *options = sums.totals[f"options/{name}"]
    odd, imag, leaky, mean_only, most_hz = np.divide(options, scan_count)
    covariance = sums.totals[f"noise/{name}"] / draws
    if np.diag(covariance).min() < _NOISELESS_JY_SR**2:
        return "the run has no noise to judge a null against; add the effect white_noise"
    if draws < DRAWS_PER_BAND * len(covariance):
        return "there are too few scans to measure the noise"
    records = [record for record in sums.records if f"values/{name}" in record]
    scans = np.array([record["scan"] for record in records])
    mission = grid.setup.mission
    visits = grid.setup.once((Visits, scans.tobytes()), lambda: Visits.of(mission, scans))
    response = parity = np.ones(2 * len(scans))
    monitor = None
    if sided := f"sides/{name}" in records[0]:
        sides = np.array([record[f"sides/{name}"] for record in records], int).T.ravel()
        weights, monitor = grid.setup.once(
            (contrasts, grid, scans.tobytes(), sides.tobytes()),
            lambda: contrasts(visits, sides, len(mission.modes)),
        )
        if 4 * weights.nnz < np.count_nonzero(sides) or not weights.nnz:
            return "its two sides do not see the same sky"
        response, parity = weights @ sides, np.ones(weights.shape[0])
    else:
        weights = sparse.eye_array(len(response), format="csr")
        if odd:  # such moments change sign with the direction of travel
            parity = np.repeat([1.0, -1.0], len(scans))

    def build() -> Design:
        sky, good = (np.array([record[key] for record in records]) for key in ("sky", "good"))
        slope = by_visit(np.roll(sky[..., 4:], -1, axis=1) - np.roll(sky[..., 4:], 1, axis=1))
        if sided:  # a contrast mixes both directions of travel
            slope[len(scans) :] *= -1
        sky, good = np.concatenate([slope, by_visit(sky)], axis=2), by_visit(good)
        per_orbit = mission.scans_per_orbit
        return make_design(
            visits, weights, response, parity, sky, good, mask, per_orbit, grid.nside
        )

    shape = _digest(
        scans, records[0]["sky"], weights.indices, weights.indptr, response.round(9), parity
    )
    design = grid.setup.once((Design, grid, mask, shape), build)
    if design.response.size < _FEWEST_SAMPLES:
        return "too little of the sky is left; simulate more scans, or narrow the mask"
    late = {
        k: c @ grid.bands for k, c in sums.late_couplings.items() if f"templates/{k}" in records[0]
    }
    seen = by_visit(np.array([final_values(record, name, late) for record in records], float))

    def samples(rows: sparse.csr_array) -> Floats:
        combined = (rows @ seen.reshape(len(seen), -1)).reshape(-1, *seen.shape[1:])
        return np.asarray(combined[design.kept])

    values = samples(weights)
    leaks = None if monitor is None else samples(monitor)
    scales = SCALES[: 1 if mean_only else None]
    found = cells(values, covariance, draws, design, scales, leaky=bool(leaky), monitor=leaks)
    knee_hz = np.nan
    if most_hz and len(covariance) > 2:
        part = "imag" if imag else "real"
        found[KNEE], knee_hz = knee_cell(
            covariance, draws, grid.channels, grid.bands, part, most_hz
        )
    sigma = np.sqrt(np.diag(covariance))
    weighted = design.pixels * design.response
    depth = weighted @ design.response
    scale = 1 / np.where(depth > 0, depth, np.nan)
    noise = np.outer(sigma, np.sqrt(weighted.power(2).sum(axis=1)) * scale)
    mean = np.array([design.response @ values, sigma * np.sqrt(depth.sum())]) / depth.sum()
    rows = _digest(abs(mean[0]).astype(np.float32))
    return _Tested(found, np.array([(weighted @ values).T * scale, noise]), mean, knee_hz, rows)


def _digest(*arrays: Any) -> bytes:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
