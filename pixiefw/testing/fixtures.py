"""A mission whose scans take milliseconds, and ways to look at its samples."""

from collections.abc import Mapping
from typing import Any

from pixiefw.core.base.arrays import Floats
from pixiefw.core.reduce.observation import Observation
from pixiefw.observing import effects_w, observations
from pixiefw.readers.config import ConfigLike

_SCAN_DAYS = 16 * 48 / 86_400
_DURATION = {"days", "scans"}


def tiny_config(**changes: Any) -> dict[str, Any]:
    """Return a config of 4 scans of 16 spins, with 64 samples a stroke and a band to 580 GHz.

    An orbit is 64 scans, and the built-in sky ends at ℓ = 6. A table in `changes` is merged
    into the tiny one; any other value replaces its key.

    Parameters
    ----------
    **changes
        Top-level keys of a config.

    Examples
    --------
    >>> tiny_config(mission={"scans": 8})["mission"]["spins_per_scan"]
    16
    """
    tiny = {
        "seed": 1,
        "mission": {"spins_per_scan": 16, "scans": 4, "orbit_days": 64 * _SCAN_DAYS},
        "instrument": {"samples_per_stroke": 64, "passband": {"high_ghz": 580.0}},
        "map": {"nside": 2},
        "source": {"lmax": 6},
    }
    return merged(tiny, changes)


def observe(config: ConfigLike, scan: int = 0) -> Observation:
    """Return one scan with all its effects, before any correction.

    Parameters
    ----------
    config
        A TOML or YAML file, the name of a preset, or a dictionary; see `load_config`.
    scan
        The scan, counted from the mission's start.

    Examples
    --------
    >>> observe(tiny_config()).power_w.shape
    (4, 192, 64)
    """
    return next(observations(config, scan))


def added_w(config: ConfigLike, scan: int = 0) -> Floats:
    """Return what the effects add to one scan, as (detector, stroke, sample).

    Parameters
    ----------
    config
        A TOML or YAML file, the name of a preset, or a dictionary; see `load_config`.
    scan
        The scan, counted from the mission's start.

    Examples
    --------
    >>> noise_w = added_w(tiny_config(effects=[{"type": "white_noise"}]))
    >>> noise_w.shape
    (4, 192, 64)
    """
    return effects_w(config, scan)


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a config with changes. Another type of source starts its table afresh."""
    result = {**base, **changes}
    for key, table in changes.items():
        if not (isinstance(table, Mapping) and isinstance(old := base.get(key), Mapping)):
            continue
        if table.get("type", "sky") == old.get("type", "sky"):
            replaced = _DURATION if _DURATION & table.keys() else ()
            result[key] = {k: v for k, v in old.items() if k not in replaced} | dict(table)
    return result
