"""The count of what was flagged or missing before any correction."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from pixiefw.core.base.arrays import Ints
from pixiefw.core.design.setup import Setup
from pixiefw.core.reduce.observation import Observation


class Gaps(NamedTuple):
    """The losses of one scan."""

    samples: Ints
    """By detector."""
    strokes: Ints
    """By detector: those with no good sample."""
    readings: int
    whole_scan: bool


def count_gaps(observation: Observation) -> Gaps | None:
    """Return what a scan has lost, if anything."""
    detectors, _, samples = observation.power_w.shape
    readings = 0 if (missing := observation.missing_readings) is None else int(missing.sum())
    flags = observation.flags
    lost = np.zeros((detectors, 1), int) if flags is None else np.count_nonzero(flags, axis=2)
    if not (readings or lost.any()):
        return None
    dropped = lost == samples
    return Gaps(lost.sum(axis=1), dropped.sum(axis=1), readings, bool(dropped.all()))


def gaps_dataset(setup: Setup, gaps: Mapping[int, Gaps]) -> xr.Dataset:
    """Return the counts of every scan of the run."""
    scans, detectors = setup.mission.scan_indices(), list(setup.instrument.detectors)
    zeros = np.zeros(len(detectors), int)
    rows = [gaps.get(index, Gaps(zeros, zeros, 0, False)) for index in scans]
    samples, strokes, readings, _ = map(np.array, zip(*rows, strict=True))
    dims = ("scan", "detector")
    return xr.Dataset(
        {
            "flagged_samples": (dims, samples, {"long_name": "samples flagged or missing"}),
            "dropped_strokes": (dims, strokes, {"long_name": "strokes with no good sample"}),
            "missing_readings": ("scan", readings, {"long_name": "housekeeping interpolated"}),
        },
        {"scan": scans, "detector": detectors},
        {"samples_per_scan": setup.samples_per_scan},
    )
