"""The groups that commands other than `run` add to a store."""

import json

import xarray as xr

STUDIES = ("budget", "sweep", "tolerance", "requirements", "matrix", "false_alarms")
"""They have their own provenance, and outlive the run in the same store."""
DIAGNOSIS_MATRIX = "stand_in_matrix"
"""The detection matrix that a diagnosis made for one run. It goes when that run is replaced."""
ESTIMATES = "estimates"
"""The parameters that were estimated from one run. They go when that run is replaced."""
RESERVED = ("budget", "sweep", "tolerance", "matrix", "false_alarms", DIAGNOSIS_MATRIX)
"""No map maker may take these names. The others are newer, so users' map makers may have them."""


def added(results: xr.DataTree) -> list[str]:
    """Return which of these groups a store has, leaving out its own map makers' products."""
    config = json.loads(results.attrs.get("config", "{}"))
    own = {step.get("label") or step["type"] for step in config.get("transforms", ())}
    names = (*STUDIES, DIAGNOSIS_MATRIX, ESTIMATES)
    # A study's group has its own record, and that of a run's product is at the root.
    return [
        name
        for name in names
        if name in results.children and (name not in own or "config" in results[name].attrs)
    ]
