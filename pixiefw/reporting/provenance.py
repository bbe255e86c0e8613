"""What was simulated, from the store's own record. No plugin need be installed to read it."""

import json
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import xarray as xr

from pixiefw.core.design.mission import DAY_S, Mission
from pixiefw.reporting.page import Page
from pixiefw.schema.groups import STUDIES, added
from pixiefw.text import number

_MODES = {
    "distortion": "calibrator in",
    "polarization": "calibrator stowed",
    "both": "calibrator in and stowed by turns",
}


def records(results: xr.DataTree) -> dict[str, dict[Hashable, Any]]:
    """Return the record of the run, and of each product that was made apart from it."""
    later = added(results)
    found = {name: results.children[name].attrs for name in STUDIES if name in later}
    has_run = any(name not in later for name in results.children)
    return ({"run": results.attrs} if has_run or not found else {}) | found


def label(plugin: Mapping[str, Any]) -> str:
    """Return the name under which a configured plugin's results are stored."""
    return str(plugin.get("label") or plugin["type"])


def parameters(plugin: Mapping[str, Any]) -> str:
    """Return a configured plugin's keys on one line."""
    keys = {k: v for k, v in plugin.items() if k not in ("type", "label") and v is not None}
    return ", ".join(f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in keys.items())


def summarize(page: Page, results: xr.DataTree) -> None:
    """Say in the summary what mission this is."""
    name, record = next(iter(records(results).items()))
    config = json.loads(record["config"])
    mission = Mission(**config["mission"])
    text = f"Detectors {', '.join(config['instrument']['detectors'])}, {_MODES[mission.mode]}."
    if name == "run":
        days = number(mission.scan_count * mission.scan_s / DAY_S)
        text += f" {days} days: {len(mission.scan_indices())} of {mission.scan_count} scans"
        text += f" simulated, and mapped at NSIDE {config['map']['nside']}."
    page.finding("Mission", text)
    for topic, key in (
        (f"Effects in the {name.replace('_', ' ')}", "effects"),
        ("Pipeline", "transforms"),
    ):
        page.finding(topic, ", ".join(map(label, config[key])) or "None: a perfect instrument.")


def add(page: Page, results: xr.DataTree) -> None:
    """Add all that is needed to repeat the work."""
    page.section("provenance", "Provenance")
    for name, record in records(results).items():
        page.add("heading", f"The {name.replace('_', ' ')}")
        version = record.get("pixiefw_version", results.attrs.get("pixiefw_version"))
        rows: list[tuple[str, ...]] = [
            ("pixiefw", "version", str(version)),
            ("store", "format", str(results.attrs["format_version"])),
            ("seed", "", str(record.get("seed", ""))),
        ]
        by_package: dict[str, list[str]] = {}
        for key, origin in json.loads(record.get("plugins", "{}")).items():
            package = f"{origin['package']} {origin['version'] or ''}".strip()
            by_package.setdefault(package, []).append(key)
        rows += [("plugins", package, ", ".join(keys)) for package, keys in by_package.items()]
        rows += [("input", *item) for item in json.loads(record.get("inputs", "{}")).items()]
        page.table(f"provenance_{name}", ("What", "Name", "Value"), rows, "Software and inputs.")
        config = json.loads(record["config"])
        page.add("code", json.dumps(config, indent=2, ensure_ascii=False))
        page.data(f"config_{name}", ("Key", "Value"), _flat(config))


def _flat(value: Any, key: str = "") -> Iterator[tuple[str, object]]:
    if isinstance(value, dict) and value:
        for name, item in value.items():
            yield from _flat(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        for index, item in enumerate(value):
            yield from _flat(item, f"{key}[{index}]")
    else:
        yield (
            key,
            json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value,
        )
