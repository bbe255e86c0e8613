"""Ranking the effects that would explain a run's failed null tests."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.errors import ConfigError
from pixiefw.core.design.mission import Mission
from pixiefw.core.storage.store import folder_of, open_results
from pixiefw.schema.defaults import FALSE_ALARM_RATE
from pixiefw.schema.groups import DIAGNOSIS_MATRIX
from pixiefw.studies.diagnosis.fingerprint import SIGMAS, Fingerprint, fingerprint
from pixiefw.studies.diagnosis.matrix import for_tests, make_matrix, registered_effects
from pixiefw.studies.diagnosis.table import Results, jackknife_table, opened

_COLUMNS = ["group", "explained", "parameter", "amplitude", "low", "high", "unit"]
_DEGENERATE = 0.02
"""Effects whose explained shares are this close cannot be told apart."""
_LEAST_EXPLAINED = 0.25
_MATRIX_SCANS = 32
_KEPT = ("plugins", "instrument", "map", "thermal", "jackknives")


def diagnose(
    results: Results,
    matrix: xr.Dataset | str | Path | None = None,
    *,
    false_alarm_rate: float = FALSE_ALARM_RATE,
    workers: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Rank single effects by how well each would explain a run's null tests.

    Parameters
    ----------
    results
        A run's results, or their folder.
    matrix
        A `detection_matrix`, or its folder. Without one, it is simulated for the run's instrument
        and tests, which takes a few short runs for each effect, and is kept in the run's store.
    false_alarm_rate
        The chance that a clean run fails any of its tests.
    workers
        Local threads. Default: every core.
    progress
        Whether to show a progress bar.

    Returns
    -------
    pandas.DataFrame
        A row for each effect that explains a quarter of the excess or more, and none if no test
        fails. Effects that the results cannot tell apart share a `group`, counted from 1.
        `amplitude` is the size of `parameter` that would be needed. Where the effect is not linear
        between two simulated sizes it is a guess, and `low` and `high` are those sizes.

    Examples
    --------
    >>> pixiefw.diagnose("out").query("group == 1")  # doctest: +SKIP
    """
    tree = opened(results)
    if not (jackknife_table(tree, false_alarm_rate=false_alarm_rate)["status"] == "fail").any():
        return pd.DataFrame([], pd.Index([], name="effect"), _COLUMNS)
    if matrix is None:
        folder = None if isinstance(results, xr.DataTree) else folder_of(results)
        matrix = _stand_in_matrix(tree, folder, workers, progress)
    if not isinstance(matrix, xr.Dataset):
        matrix = _open_matrix(matrix)
    ranked = _fit_each(fingerprint(tree), matrix).sort_values(
        "explained", ascending=False, kind="stable"
    )
    ranked = ranked[ranked["explained"] >= _LEAST_EXPLAINED]
    groups, leader = [0], np.inf
    for explained in ranked["explained"]:
        if new := explained < leader - _DEGENERATE:
            leader = explained
        groups.append(groups[-1] + new)
    return ranked.assign(group=groups[1:])[_COLUMNS]


def _open_matrix(path: str | Path) -> xr.Dataset:
    stored = open_results(path).children
    for group in ("matrix", DIAGNOSIS_MATRIX):
        if group in stored:
            return stored[group].to_dataset()
    raise ConfigError(f"{path} holds no detection matrix; make one with `pixiefw matrix`")


def _stand_in_matrix(
    tree: xr.DataTree, folder: Path | None, workers: int | None, progress: bool
) -> xr.Dataset:
    """Return the matrix of a thinned mission that knows nothing of the run's sky and effects."""
    known = json.loads(tree.attrs["config"])
    mission = Mission(**known["mission"] | {"thin": 1, "only_scans": None})
    thin = math.ceil(mission.scan_count / len(mission.modes) / _MATRIX_SCANS)
    config: dict[str, Any] = {key: known[key] for key in _KEPT} | {
        "seed": (known["seed"] + 1) % 2**63,
        "mission": dict(mission) | {"thin": thin},
        "source": {"lmax": min(383, mission.spins_per_scan - 1)},
        "effects": [{"type": "white_noise"}],
    }
    base = for_tests(config, None)
    if DIAGNOSIS_MATRIX in tree.children:
        kept = tree.children[DIAGNOSIS_MATRIX].to_dataset()
        if list(kept["effect"].values) == registered_effects(base):
            return kept
    return make_matrix(DIAGNOSIS_MATRIX, base, None, folder, True, workers, progress)


def _fit_each(found: Fingerprint, matrix: xr.Dataset) -> pd.DataFrame:
    columns = pd.Index(matrix["feature"].values).get_indexer(found.features.index)
    if np.mean(columns[found.features.index.str.endswith("|all")] >= 0) < 0.5:
        raise ConfigError(
            "the detection matrix was made for other tests or modes than the run; "
            "make it again from the run's config"
        )
    excess, scatter = found.features[columns >= 0].to_numpy().T
    # χ² grows with the run's length and falls with its noise.
    ratio = (found.depth / matrix["depth"].to_series()).dropna()
    gain = float(ratio.median()) if len(ratio) else 1.0
    data = _compressed(excess / scatter)
    rows = {}
    for label in matrix["effect"].values[matrix["seen"].values]:
        own = matrix.sel(effect=label)
        factors = own["factor"].values[np.isfinite(own["factor"].values)]
        models = own["excess_chi2"].values[: factors.size, columns[columns >= 0]] / scatter
        misfit, fitted = _fit(data, np.where(models > SIGMAS, models, 0), factors, gain)
        rows[str(label)] = {
            "explained": 1 - misfit / max(float(data @ data), 1e-300),
            "parameter": own["parameter"].item(),
            **dict(zip(("amplitude", "low", "high"), fitted * own["default"].item(), strict=True)),
            "unit": own["unit"].item(),
        }
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="effect"), _COLUMNS[1:])


def _compressed(sigmas: Floats) -> Floats:
    """Return 0 for what noise can make, and about the logarithm of a large excess."""
    return np.asarray(np.log(np.maximum(sigmas / SIGMAS, 1)))


def _fit(data: Floats, models: Floats, factors: Floats, gain: float) -> tuple[float, Floats]:
    """Return the least misfit of any rung, scaled up to the next; and the factor with its range."""
    sizes = models.sum(axis=1, dtype=float)
    rising = np.flatnonzero(sizes > np.maximum.accumulate([0, *sizes[:-1]]))
    best = (float(data @ data), np.full(3, np.nan))
    if not rising.size:
        return best
    # Beyond the ladder the effect is taken as linear.
    log_size, log_factor = np.log(sizes[rising]), np.log(factors[rising])
    log_size = np.r_[log_size[0] - 2 * np.log(1e4), log_size, log_size[-1] + 2 * np.log(1e3)]
    log_factor = np.r_[log_factor[0] - np.log(1e4), log_factor, log_factor[-1] + np.log(1e3)]
    for place, model in enumerate(models[rising]):
        used = model > 0
        tried = np.arange(log_size[place], log_size[place + 2], 0.1)
        scales = gain * np.exp(tried - log_size[place + 1])
        left = _compressed(np.outer(scales, model[used])) - data[used]
        misfit = np.square(left).sum(axis=1) + np.square(data[~used]).sum()
        if misfit.min() < best[0]:
            size = tried[misfit.argmin()]
            low = place + (size > log_size[place + 1])
            # Beyond the highest rung, it is the step up to it that shows whether that holds.
            span = [min(low, rising.size - 1), low + 1]
            ends, found = log_factor[span], np.interp(size, log_size, log_factor)
            # How far the sizes fall short of, or beyond, the square law of a linear effect.
            linear = abs(np.diff(log_size[span])[0] / 2 - np.diff(ends)[0]) < np.log(2)
            best = (float(misfit.min()), np.exp([found, *([found, found] if linear else ends)]))
    return best
