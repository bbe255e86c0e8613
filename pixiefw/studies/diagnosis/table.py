"""The verdicts of a run's null tests."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pixiefw.core.base.errors import ConfigError
from pixiefw.core.storage.store import open_results
from pixiefw.nulls.result import sidak
from pixiefw.schema.defaults import FALSE_ALARM_RATE

Results = xr.DataTree | str | Path
_SCALES = {
    "mean": "sky average",
    "sky": "follows the sky",
    "fine": "fine scales, or not fixed on the sky",
    "noise": "1/f noise",
}


def jackknife_table(
    results: Results, *, false_alarm_rate: float = FALSE_ALARM_RATE
) -> pd.DataFrame:
    """Return the verdict of each null test of a run.

    Parameters
    ----------
    results
        A run's results, or their folder.
    false_alarm_rate
        The chance that a clean run fails any of its tests.

    Returns
    -------
    pandas.DataFrame
        A row for each test. `status` is "pass", "fail" or "unsupported". `where` locates a
        failure, and `reason` says why a test was not made.

    Examples
    --------
    >>> pixiefw.jackknife_table(pixiefw.run("nulls"))["status"]  # doctest: +SKIP
    """
    if not 0 < false_alarm_rate < 1:
        raise ConfigError(f"false_alarm_rate must lie between 0 and 1, not {false_alarm_rate}")
    tests = jackknives_of(results)
    made = sum("log10_p" in test.data_vars for test in tests.values())
    rows: dict[str, dict[str, Any]] = {}
    for name, test in sorted(tests.items()):
        if "log10_p" not in test.data_vars:
            reason = test.attrs.get("reason") or "it gives no statistic"
            rows[name] = {"status": "unsupported", "where": "", "reason": reason}
            continue
        log_p = float(test["log10_p"]) * np.log(10)
        passes = sidak(log_p, made) > np.log(false_alarm_rate)
        rows[name] = {
            "status": "pass" if passes else "fail",
            **{key: float(test[key]) for key in ("statistic", "dof", "log10_p")},
            "p_value": np.exp(log_p),
            "sigma": -special.ndtri_exp(min(log_p, -1e-12)),
            "where": "" if passes else _where(test),
            "reason": "",
        }
    columns = ["status", "statistic", "dof", "p_value", "log10_p", "sigma", "where", "reason"]
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="test"), columns)


def opened(results: Results) -> xr.DataTree:
    """Return results, which may be given by their folder."""
    return results.root if isinstance(results, xr.DataTree) else open_results(results)


def jackknives_of(results: Results) -> dict[str, xr.DataTree]:
    """Return a run's null tests by label."""
    tree = opened(results)
    if "jackknives" not in tree.children:
        raise ConfigError('the run has no null tests; run it with --set jackknives="all"')
    return dict(tree.children["jackknives"].children)


def _where(test: xr.DataTree) -> str:
    if "excess_low_ghz" not in test.data_vars:
        return ""
    low_ghz, high_ghz = float(test["excess_low_ghz"]), float(test["excess_high_ghz"])
    mode = f" ({test.attrs['mode']})" if len(test.children) > 1 else ""
    scale = _SCALES.get(test.attrs["scale"], test.attrs["scale"])
    return f"{test.attrs['null']}{mode}: {low_ghz:.0f}–{high_ghz:.0f} GHz, {scale}"
