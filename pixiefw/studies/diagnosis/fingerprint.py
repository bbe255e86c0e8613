"""A run's null tests as one list of excesses."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pixiefw.nulls.statistic import KNEE
from pixiefw.studies.diagnosis.table import jackknives_of

SIGMAS = 5.0
_OWN = ("mean", "sky", "ℓ 1–2", KNEE)
"""The other scales are pooled, since how they are divided depends on the mission's length."""


class Fingerprint(NamedTuple):
    """What the tests found."""

    features: pd.DataFrame
    """`excess` χ² and its `scatter` in a clean run, by test, mode, null, scale and band."""
    regions: pd.DataFrame
    """Each tested region's `test`, its `excess` χ², and the excess `needed` for five sigmas."""
    depth: pd.Series
    """The inverse variance of each null's mean."""


def fingerprint(results: xr.DataTree) -> Fingerprint:
    """Return the fingerprint of a run."""
    features, regions, depth = {}, {}, {}
    for name, test in jackknives_of(results).items():
        modes = {key: n.to_dataset() for key, n in test.children.items() if "excess_chi2" in n}
        chance = special.ndtr(-SIGMAS) / test.attrs.get("trials", 1)
        if "log10_p" in test.data_vars and not modes:  # a test with statistics of its own
            chi2 = max(-special.ndtri_exp(float(test["log10_p"]) * np.log(10)), 0) ** 2
            features[f"{name}|all"], regions[name] = (chi2, np.sqrt(2)), (name, chi2, SIGMAS**2)
        for mode, node in modes.items():
            scales = node["scale"].values.tolist()
            bands = [f"{ghz:.0f}" for ghz in node["frequency"].values]
            by_band, dof = node["excess_chi2"].values, node["cell_dof"].values
            needed = special.chdtri(dof, chance) - dof
            needed[:, scales.index(KNEE)] = SIGMAS**2
            groups = {scale: [scales.index(scale)] for scale in _OWN}
            groups["other"] = [i for i, scale in enumerate(scales) if scale not in _OWN]
            errors = node["mean_error"].values
            for row, null in enumerate(node["null"].values):
                place = f"{name}|{mode}|{null}"
                depth[place] = np.median(errors[row]) ** -2
                for i in np.flatnonzero(np.isfinite(dof[row])):
                    regions[f"{place}|{scales[i]}"] = name, by_band[row, i].sum(), needed[row, i]
                for scale, columns in groups.items():
                    if count := np.nansum(dof[row, columns]):
                        excess = np.nansum(by_band[row, columns], axis=0)
                        features[f"{place}|{scale}|all"] = excess.sum(), np.sqrt(2 * count)
                        scatter = np.sqrt(2 * max(count / len(bands), 1))
                        for band, value in zip(bands, excess, strict=True):
                            features[f"{place}|{scale}|{band}"] = value, scatter
    return Fingerprint(
        pd.DataFrame(list(features.values()), list(features), ["excess", "scatter"]),
        pd.DataFrame(list(regions.values()), list(regions), ["test", "excess", "needed"]),
        pd.Series(depth, dtype=float),
    )
