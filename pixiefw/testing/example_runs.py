"""One plugin in its example mission, with the runs that several checks share."""

import copy
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import xarray as xr

from pixiefw.core.engine.chain import Chain
from pixiefw.core.engine.processing import GAPS, Fits, Job, Measurements
from pixiefw.core.engine.runner import simulate
from pixiefw.core.extend.correction import Correction
from pixiefw.core.extend.estimator import Cubes, Estimator
from pixiefw.core.extend.injector import Injector
from pixiefw.core.extend.plugin import Plugin, Transform
from pixiefw.core.extend.reducer import Jackknife, Reducer
from pixiefw.core.extend.registry import Registry, check_class
from pixiefw.core.extend.sources import Component, Source
from pixiefw.core.reduce.observation import Observation
from pixiefw.exchange.recording import record
from pixiefw.readers.config import load_config
from pixiefw.running import compute
from pixiefw.schema.config import Config
from pixiefw.studies.estimates.cubes import cubes_of
from pixiefw.testing.fixtures import merged, tiny_config
from pixiefw.testing.helper_plugins import PlainSky, Replay, Spectra
from pixiefw.testing.snapshots import Snapshot, snapshot

_TABLES = ("mission", "instrument", "map", "thermal")
_last: list[tuple[Config, Replay]] = []
_last_cubes: list[tuple[Config, Cubes]] = []


class Fault(AssertionError):
    """A check failed. The message says what broke, and how to mend it."""

    def __init__(self, broke: str, mend: str) -> None:
        super().__init__(f"{broke}.\nTo mend it: {mend}.")


class Untested(Exception):
    """A check could not be made."""


class Run(Job):
    """A job that keeps its fits."""

    fits: Fits

    def solve(self, measured: Measurements, fits: Fits) -> Fits:
        """Solve, and keep the result."""
        self.fits = super().solve(measured, fits)
        return self.fits

    def observe(self, index: int) -> Observation:
        """Return one scan."""
        return Chain(self.config, self.setup, self.packages).observe(index)

    def products(self, workers: int = 1) -> dict[str, xr.Dataset]:
        """Run the whole mission."""
        found = simulate(self, workers, None, lambda _: None)
        return {path: found[path].load(scheduler="synchronous") for path in found if path != GAPS}


class Trial:
    """A plugin under test. Nothing is built until a check asks for it."""

    def __init__(self, plugin: type[Plugin] | Plugin, registry: Registry) -> None:
        self.type = plugin if isinstance(plugin, type) else type(plugin)
        self.registry = registry
        self.folder = Path(tempfile.mkdtemp(prefix="pixiefw-"))
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        self.simulates = issubclass(self.type, Source | Component | Injector)
        given = () if isinstance(plugin, type) else plugin.model_fields_set
        self._given = {key: getattr(plugin, key) for key in given}

    def plugin(self, **changes: Any) -> Any:
        """Return a new instance, so that no run can spoil another's."""
        parameters = self._example.get("parameters", {}) | self._given | changes
        context = {"registry": self.registry, "folder": self.folder}
        return self.type.model_validate(copy.deepcopy(parameters), context=context)

    @cached_property
    def config(self) -> Config:
        """The example mission, with the plugin and without the default map maker."""
        table = self._table()
        if issubclass(self.type, Source):
            table["source"] = self.plugin()
        config = load_config(table)
        corrections = tuple(step for step in config.transforms if isinstance(step, Correction))
        return config.model_copy(update={"transforms": corrections})

    @cached_property
    def probes(self) -> list[int]:
        """The scans that are looked at: by default sky in B, in both ports, and in A."""
        return self.config.mission.scan_indices()[:3]

    def start(self, plugin: Plugin | None = None, **changes: Any) -> Run:
        """Return a new run of the example with the plugin, by default a new instance."""
        plugin, config = plugin or self.plugin(), self._changed(changes)
        if isinstance(plugin, Source):
            place: dict[str, Any] = {"source": plugin}
        elif isinstance(plugin, Component):
            place = {"source": config.source.model_copy(update={"components": (plugin,)})}
        elif isinstance(plugin, Injector):
            place = {"effects": (*config.effects, plugin)}
        elif isinstance(plugin, Jackknife):
            place = {"jackknives": (plugin,)}
        else:
            watch = () if isinstance(plugin, Reducer) else (Spectra(),)
            place = {"transforms": (*config.transforms, plugin, *watch)}
        return self._run(config.model_copy(update=place))

    def without(self, **changes: Any) -> Run:
        """Return a new run of the example without the plugin."""
        if issubclass(self.type, Source | Component):
            changes["source"] = PlainSky()
        if issubclass(self.type, Transform):
            changes["transforms"] = (*self.config.transforms, Spectra())
        return self._run(self._changed(changes))

    def scan(self, run: Run, index: int) -> Snapshot:
        """Return all that the plugin makes of one scan."""
        if self.simulates:
            seen = run.observe(index)
            found = {
                "samples": seen.power_w,
                "housekeeping": seen.housekeeping,
                "flags": seen.flags,
                "reading of the delay": seen.delay_reading_m,
            }
        else:
            fits = copy.deepcopy(self.finished[0].fits)
            fitting = run.run([index], fits, False).measured if run.fitting_passes else {}
            final = run.run([index], fits, True)
            found = {group: {key: b for g, key, b in final.binned} for group, _, _ in final.binned}
            for (_, label), scans in (fitting | final.measured).items():
                found[f"measurement of {label}"] = next(iter(scans.values()))
        return snapshot({f"scan {index}'s {name}": value for name, value in found.items()})

    def scans(self, run: Run, indices: Iterable[int] | None = None) -> Snapshot:
        """Return all that the plugin makes of some scans, by default of the `probes`."""
        each = [self.scan(run, index) for index in indices or self.probes]
        return {name: array for one in each for name, array in one.items()}

    @cached_property
    def reference(self) -> Snapshot:
        """The `probes`, in order."""
        return self.scans(self.start())

    @cached_property
    def clean(self) -> Snapshot:
        """The `probes` without a plugin that simulates."""
        return self.scans(self.without())

    @cached_property
    def finished(self) -> tuple[Run, dict[str, xr.Dataset]]:
        """The whole run of a plugin of the pipeline, and its products."""
        run = self.start()
        return run, run.products()

    @cached_property
    def cubes(self) -> Cubes:
        """The example's sky without any effect, in cubes that state the design's noise."""
        config = load_config(self._table() | {"effects": [], "transforms": []})
        # Estimators mostly share one example, and the checks give them only copies of it.
        if not (_last_cubes and _last_cubes[0][0] == config):
            results = compute(config, workers=1).load(scheduler="synchronous")
            _last_cubes[:] = [(config, cubes_of(results)[0])]
        return _last_cubes[0][1]

    def effect(self, name: str) -> Any:
        """Return a registered effect, with the parameters that this or its own example gives."""
        if listed := [effect for effect in self.config.effects if effect.name == name]:
            return listed[0]
        effect = self.registry.find(name, "effect").plugin
        assert effect is not None
        return effect.model_validate(effect.example(self.folder).get("parameters", {}))

    def replay(self, effects: Iterable[Injector]) -> Replay:
        """Return the example mission with these effects, already simulated."""
        only = {"effects": tuple(effects), "transforms": (), "jackknives": ()}
        config = self.config.model_copy(update=only)
        # Jackknives mostly share one example, which costs more to simulate than to test on.
        if not (_last and _last[0][0] == config):
            run = self._run(config)
            scans = {index: run.observe(index) for index in config.mission.scan_indices()}
            _last[:] = [(config, Replay(observations=scans))]
        return _last[0][1]

    @cached_property
    def _example(self) -> dict[str, Any]:
        check_class(self.type)
        if issubclass(self.type, Source) and self.type.recorded:
            record(self._background(), self.folder)
        return self.type.example(self.folder)

    @cached_property
    def _recording(self) -> Replay:
        listed = {effect.name for effect in self.config.effects}
        more = [self.effect(n) for n in getattr(self.type, "removes", ()) if n not in listed]
        return self.replay([*self.config.effects, *more])

    def _table(self) -> dict[str, Any]:
        example = {key: value for key, value in self._example.items() if key != "parameters"}
        return merged(self._background(), example) | {"plugins": self.registry.files}

    def _background(self) -> dict[str, Any]:
        table = tiny_config(
            mission={"scans": 8, "mode": "both"},
            source={"components": [{"type": "dipole"}, {"type": "dust"}]},
        )
        if issubclass(self.type, Component):
            table["instrument"]["passband"] = {}
        if issubclass(self.type, Estimator):
            table["mission"]["scans"] = 32  # the whole sky
        if issubclass(self.type, Jackknife):
            table["effects"] = [{"type": "white_noise"}]
        return table

    def _changed(self, changes: Mapping[str, Any]) -> Config:
        replayed = {} if self.simulates else {"source": self._recording, "effects": ()}
        return self.config.model_copy(update=replayed | dict(changes))

    def _run(self, config: Config) -> Run:
        tables = {key: getattr(config, key).model_copy(deep=True) for key in _TABLES}
        run = Run(config.model_copy(update=tables), self.registry.packages(config.all_plugins()))
        run.prepare()
        return run
