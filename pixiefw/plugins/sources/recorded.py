"""The `recorded` source: the one reader of time-ordered data."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pydantic import Field, ValidationError, field_validator

from pixiefw.api import (
    Bools,
    ConfigError,
    Floats,
    InputFolder,
    Mission,
    Observation,
    Random,
    Scan,
    Setup,
    Source,
)

_NEWEST_FORMAT = 1
_DIMS = ("scan", "detector", "stroke", "sample")
_READING_DIMS = ("scan", "stroke", "reading")
_TABLES = ("mission", "instrument", "thermal")
_CHOICES = {"days", "scans", "only_scans", "thin", "detectors", "apodization"}
"""Keys that say how to reduce the samples, not how they were taken."""


class Recorded(Source):
    """Samples, flags and housekeeping from a zarr store, as `pixiefw record` writes it.

    The recording fills in the tables `mission`, `instrument` and `thermal`, and the config
    must not contradict it. Samples that are NaN or absent are flagged, and counted in the
    group `gaps`. Only effects from `Stage.ABSORBER` on can be added.
    """

    name = "recorded"
    recorded = True

    path: InputFolder = Field(description="A `samples.zarr`, or the folder that holds one.")

    @field_validator("path")
    @classmethod
    def _store(cls, path: Path) -> Path:
        return path / "samples.zarr" if (path / "samples.zarr").is_dir() else path

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Use the recording that the suite makes."""
        return {"parameters": {"path": folder / "samples.zarr"}}

    def complete(self, config: dict[str, Any]) -> dict[str, Any]:
        """Take from the recording what the config leaves out, and keep to its scans."""
        data, stated = self._open()
        self._refuse_same_draws(config, stated)
        config = dict(config)
        stated.setdefault("instrument", {})["detectors"] = data.detector.values.tolist()
        mission = stated.setdefault("mission", {})
        mission["only_scans"] = None
        if isinstance(own := config.get("mission"), dict) and own.keys() & {"days", "scans"}:
            mission |= {"days": None, "scans": None}
        for table in _TABLES:
            if isinstance(given := config.get(table, {}), dict):
                config[table] = stated.get(table, {}) | given
        if isinstance(mission := config["mission"], dict) and mission["only_scans"] is None:
            try:
                wanted = Mission(**mission).scan_indices()
            except ValidationError:  # reported with the rest of the config
                return config
            there = np.intersect1d(wanted, data.scan.values).tolist()
            mission["only_scans"] = there if 0 < len(there) < len(wanted) else None
        return config

    def check(self, setup: Setup) -> None:
        """Refuse a run that the recording contradicts, or does not cover."""
        data, stated = self._data(setup)
        for table in _TABLES:
            used = getattr(setup, table)
            recorded = used.model_validate(stated.get(table, {}))
            for key in stated.get(table, {}).keys() - _CHOICES:
                if getattr(used, key) != getattr(recorded, key):
                    raise ValueError(
                        f"{table}.{key} = {getattr(used, key)!r} contradicts {self.path}, which "
                        f"has {getattr(recorded, key)!r}; remove the key"
                    )
        wanted = {"scan": setup.mission.scan_indices(), "detector": setup.instrument.detectors}
        for dim, labels in wanted.items():
            if absent := set(labels) - set(data[dim].values.tolist()):
                raise ValueError(f"{self.path} has no {dim} {min(absent)}; leave it out of the run")
        sizes = {"sample": setup.shape[2], "reading": setup.mission.housekeeping_per_stroke}
        for dim, size in sizes.items():
            if data.sizes.get(dim, size) != size:
                key = "instrument.samples" if dim == "sample" else "mission.housekeeping"
                raise ValueError(
                    f"{self.path} has {data.sizes[dim]} {dim}s a stroke; set {key}_per_stroke"
                )
        if not np.isin(data.stroke, np.arange(setup.shape[1])).all():
            raise ValueError(
                f"{self.path} has strokes outside 0 to {setup.shape[1] - 1}; "
                "set mission.spins_per_scan"
            )
        if "stroke" not in data.coords and data.sizes["stroke"] != setup.shape[1]:
            raise ValueError(f"{self.path} lacks strokes; say which with a `stroke` coordinate")
        deployed = any(setup.mission.plan(i).calibrator_port for i in setup.mission.scan_indices())
        if deployed and "calibrator_k" not in data:
            raise ValueError(f"{self.path} has no calibrator_k, which the distortion mode needs")

    def fill(self, scan: Scan, random: Random) -> None:
        """Load one scan, with its gaps flagged and bridged so that no filter spreads them."""
        data, _ = self._data(scan.setup)
        index = scan.plan.index
        is_lead_in = index not in data.indexes["scan"]
        # Any other scan is asked for only by an effect that needs the end of it.
        after = data.indexes["scan"][data.indexes["scan"] >= index]
        own = data.sel(scan=after.min() if after.size else data.scan[-1])
        own = own.sel(detector=list(scan.detectors))
        scan.load(np.nan)
        try:
            flags = _read_samples(own, scan.power_w)
            scan.housekeeping |= _read_housekeeping(own, scan.setup.shape[1])
            scan.missing_readings = scan.housekeeping.pop("missing_readings", None)
            scan.delay_reading_m = _read_delay(own, flags)
            lead_in_w = own.lead_in_w.values if is_lead_in and "lead_in_w" in own else np.nan
        except (OSError, RuntimeError, ValueError) as error:
            raise ConfigError(f"{self.path}: scan {index} is damaged: {error}") from error
        if scan.plan.calibrator_port and "calibrator_k" not in scan.housekeeping:
            flags[:] = not is_lead_in
        if flags.any():
            scan.flags = flags
            Observation(scan.setup, scan.plan, scan.power_w, {}, flags).fill_gaps()
        # A detector with no data has no weight, but a filter carries its end into the next scan.
        for row in np.flatnonzero(flags.all(axis=(1, 2))) if index + 1 in after else ():
            edges_w = data.power_w.sel(scan=index + 1, detector=scan.detectors[row])[:, 0].values
            if (good := np.isfinite(edges_w)).any():
                scan.power_w[row] = np.median(edges_w[good])
        if np.isfinite(lead_in_w).all():
            scan.power_w[:, -np.shape(lead_in_w)[1] :] = lead_in_w

    def _data(self, setup: Setup) -> tuple[xr.Dataset, dict[str, Any]]:
        return setup.once(("recorded", self.path), self._open)

    def _open(self) -> tuple[xr.Dataset, dict[str, Any]]:
        """Return the lazy samples, and the config with which they were taken."""
        try:
            data = xr.open_dataset(
                self.path, engine="zarr", chunks=None, cache=False, consolidated=False
            )
            stated = json.loads(data.attrs.get("config", "{}"))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise ConfigError(f"{self.path}: holds no finished recording ({error})") from None
        fault = None
        if self.path.suffix in (".partial", ".old"):
            fault = "is not finished; the command that began it resumes it"
        elif data.attrs.get("format_version", 1) > _NEWEST_FORMAT:
            fault = f"has format {data.format_version}; upgrade pixiefw"
        elif "power_w" not in data or set(data.power_w.dims) != set(_DIMS):
            fault = f"needs power_w on {_DIMS}; `pixiefw record` writes such a store"
        elif (unit := data.power_w.attrs.get("units", "W")) != "W":
            fault = f"power_w is in {unit!r}; convert it to W"
        elif not data.indexes.keys() >= {"scan", "detector"}:
            fault = "needs the coordinates `scan` and `detector`"
        elif not all(index.is_unique for index in data.indexes.values()):
            fault = "lists a scan, a detector or a stroke twice"
        if fault:
            raise ConfigError(f"{self.path}: {fault}")
        return data.transpose(*_DIMS[:2], ..., "sample"), stated

    def _refuse_same_draws(self, config: dict[str, Any], stated: dict[str, Any]) -> None:
        """Noise that is drawn twice from one stream would add in amplitude, not in power."""
        effects = config.get("effects")
        if isinstance(effects, list) and all(
            config.get(key, 0) == stated.get(key, 0) for key in ("seed", "repeat")
        ):
            for key in set(map(_key, effects)) & set(map(_key, stated.get("effects", ()))):
                raise ConfigError(
                    f"effect {key!r} is in {self.path} already, and would repeat its random "
                    "draws; remove it, or give it another label"
                )


def _key(effect: Any) -> str:
    if isinstance(effect, dict):
        return str(effect.get("label") or effect.get("type"))
    return str(getattr(effect, "key", None))


def _read_samples(own: xr.Dataset, power_w: Floats) -> Bools:
    """Fill the strokes that were recorded, and return the flags."""
    strokes = own.stroke.values.astype(int)
    flags = np.zeros(power_w.shape, bool)
    for row in range(len(power_w)):
        power_w[row, strokes] = own.power_w[row].values
        if "flags" in own:
            given = own["flags"].isel(detector=row, missing_dims="ignore")
            flags[row, strokes] = given.broadcast_like(own.power_w[row]).values != 0
    flags |= ~np.isfinite(power_w)
    return flags


def _read_delay(own: xr.Dataset, flags: Bools) -> Floats | None:
    """Return the mirror's reading, if there is one, and flag the samples that lack it."""
    if "delay_reading_m" not in own:
        return None
    reading_m = np.full(flags.shape[1:], np.nan)
    reading_m[own.stroke.values.astype(int)] = own.delay_reading_m.values
    missing = ~np.isfinite(reading_m)
    flags |= missing
    reading_m[missing] = 0
    return reading_m


def _read_housekeeping(own: xr.Dataset, strokes: int) -> dict[str, Floats]:
    """Return each sensor that has a reading, with the missing ones interpolated in time."""
    readings: dict[str, Floats] = {}
    missing: Any = 0.0
    for name, stored in own.data_vars.items():
        if set(stored.dims) == set(_READING_DIMS[1:]):
            values = np.full((strokes, own.sizes["reading"]), np.nan)
            values[own.stroke.values.astype(int)] = stored.transpose(*_READING_DIMS[1:]).values
            bad = ~np.isfinite(values)
            if not bad.all():
                values[bad] = np.interp(np.flatnonzero(bad), np.flatnonzero(~bad), values[~bad])
                readings[str(name)], missing = values, missing + bad
    if np.any(missing):
        readings["missing_readings"] = missing + readings.get("missing_readings", 0)
    return readings
