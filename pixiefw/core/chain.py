"""The signal chain: one scan from its source, through the injectors, to an observation."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from pixiefw.core.arrays import Floats
from pixiefw.core.config import Config
from pixiefw.core.errors import PixiefwError, PluginError
from pixiefw.core.observation import Observation
from pixiefw.core.plugin import Injector, Plugin
from pixiefw.core.randomness import Random
from pixiefw.core.scan import Scan, Stage
from pixiefw.core.setup import Setup

Packages = Mapping[str, str]
"""The package of each plugin, by ``kind/name``."""


def random_of(config: Config, plugin: Plugin) -> Random:
    """Return a plugin's own streams."""
    return Random(config.seed, f"{plugin.kind}/{plugin.key}")


@contextmanager
def blame(plugin: Plugin, packages: Packages, when: str) -> Iterator[None]:
    """Turn an exception into one that names the plugin and its package."""
    try:
        yield
    except (PixiefwError, MemoryError):
        raise
    except Exception as error:
        package = packages[f"{plugin.kind}/{plugin.name}"]
        raise PluginError(
            f"{plugin.kind} {plugin.key!r} from {package} failed {when}: "
            f"{type(error).__name__}: {error}"
        ) from error


class Chain:
    """Simulates scans. It remembers the end of the last one, so it serves one thread."""

    def __init__(self, config: Config, setup: Setup, packages: Packages) -> None:
        self._config, self._setup, self._packages = config, setup, packages
        self._effects = sorted(config.effects, key=lambda effect: (effect.stage, effect.key))
        self._tails: dict[tuple[int, tuple[str, ...]], Floats] = {}

    def observe(self, index: int) -> Observation:
        """Return one scan with every effect."""
        return self._finish(self._start(index), [], self._effects)

    def observe_each(self, index: int) -> Iterator[tuple[str | None, Observation]]:
        """Yield the scan without each effect in turn, by label, then with all, as None.

        They share all the work up to the effect that is left out.
        """
        scan = self._start(index)
        for place, effect in enumerate(self._effects):
            self._advance(scan, effect.stage)
            before, after = self._effects[:place], self._effects[place + 1 :]
            yield effect.key, self._finish(scan.copy(), before, after)
            self._apply(scan, before, effect)
        yield None, self._finish(scan, self._effects, [])

    def _start(self, index: int) -> Scan:
        scan = Scan(self._setup, self._setup.mission.plan(index), self._config.seed)
        source = self._config.source
        with blame(source, self._packages, f"in scan {index}"):
            source.fill(scan, random_of(self._config, source).at(index))
        return scan

    def _advance(self, scan: Scan, stage: Stage) -> None:
        try:
            scan.advance(stage)
        except ValueError as error:
            early = [self._config.source, *(e for e in self._effects if e.stage < Stage.ABSORBER)]
            names = ", ".join(plugin.key for plugin in early)
            raise PluginError(f"scan {scan.plan.index}: {error}; check {names}") from error

    def _apply(self, scan: Scan, before: Sequence[Injector], effect: Injector) -> None:
        index = scan.plan.index
        self._advance(scan, effect.stage)
        scan.lead_in_w = None
        if effect.lead_in_s:
            chain = tuple(step.key for step in (*before, effect))
            if index and (index - 1, chain) not in self._tails:
                self._tails[index - 1, chain] = self._tail(self._replay(index - 1, before), effect)
            scan.lead_in_w = self._tails.pop((index - 1, chain), None)
            self._tails[index, chain] = self._tail(scan, effect)
        self._inject(scan, effect)

    def _inject(self, scan: Scan, effect: Injector) -> None:
        with blame(effect, self._packages, f"in scan {scan.plan.index}"):
            effect.apply(scan, random_of(self._config, effect).at(scan.plan.index))

    def _replay(self, index: int, effects: Sequence[Injector]) -> Scan:
        """Simulate a scan for its end alone, which does not remember how it began."""
        scan = self._start(index)
        for effect in effects:
            self._advance(scan, effect.stage)
            self._inject(scan, effect)
        return scan

    def _tail(self, scan: Scan, effect: Injector) -> Floats:
        self._advance(scan, effect.stage)
        count = math.ceil(effect.lead_in_s * self._setup.sample_rate_hz)
        return scan.power_w.reshape(len(scan.detectors), -1)[:, -count:].copy()

    def _finish(
        self, scan: Scan, done: Sequence[Injector], rest: Sequence[Injector]
    ) -> Observation:
        effects = [*done, *rest]
        for place in range(len(done), len(effects)):
            self._apply(scan, effects[:place], effects[place])
        self._advance(scan, Stage.READOUT)
        if not _finite(scan):
            self._name_culprit(scan.plan.index, effects)
        return Observation(self._setup, scan.plan, scan.power_w, scan.housekeeping, scan.flags)

    def _name_culprit(self, index: int, effects: Sequence[Injector]) -> None:
        """Run a scan again, looking at it after each plugin, which is too slow to do always."""
        culprit: Plugin = self._config.source
        scan = self._start(index)
        for place, effect in enumerate(effects):
            self._advance(scan, effect.stage)
            if not _finite(scan):
                break
            self._apply(scan, effects[:place], effect)
            culprit = effect
        with blame(culprit, self._packages, f"in scan {index}"):
            raise ValueError("it left NaN or infinity in the samples or the housekeeping")


def _finite(scan: Scan) -> bool:
    arrays = list(scan.housekeeping.values())
    if scan.stage >= Stage.ABSORBER:
        arrays.append(scan.power_w)
    return all(np.isfinite(np.vdot(array, array)) for array in arrays)
