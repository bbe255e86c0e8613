"""The signal chain: one scan from its source, through the injectors, to an observation."""

import math
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.errors import ConfigError, PixiefwError, PluginError
from pixiefw.core.base.randomness import Random
from pixiefw.core.design.setup import Setup
from pixiefw.core.extend.config import RunConfig
from pixiefw.core.extend.injector import Injector
from pixiefw.core.extend.plugin import NotFiniteError, Plugin, nested
from pixiefw.core.reduce.observation import Observation
from pixiefw.core.simulate.scan import Scan, Stage, apply_on_enough_nodes, use_samples_as_nodes

Packages = Mapping[str, str]
"""The package of each plugin, by ``kind/name``."""
_OPPOSITES = (("Lx", "Ry"), ("Ry", "Lx"), ("Ly", "Rx"), ("Rx", "Ly"))
"""Detectors that read both I and Q with opposite signs."""


def random_of(config: RunConfig, plugin: Plugin) -> Random:
    """Return a plugin's own streams."""
    label = f"{plugin.kind}/{plugin.key}"
    if not isinstance(plugin, Injector):
        return Random(config.seed, label)
    aliases = _OPPOSITES if config.exchange_detectors else ()
    return Random(config.seed, label, repeat=config.repeat, sign=_sign(config), aliases=aliases)


def _sign(config: RunConfig) -> int:
    return -1 if config.antithetic else 1


@contextmanager
def blame(plugin: Plugin, packages: Packages, when: str) -> Iterator[None]:
    """Turn an exception into one that names the plugin, or one that it holds, and its package."""
    try:
        yield
    except ConfigError as error:
        if (culprit := _innermost(plugin, error.__cause__)) is plugin:
            raise
        raise ConfigError(f"{error} ({_title(culprit, packages)})") from error
    except (PixiefwError, MemoryError):
        raise
    except Exception as error:
        kind = "" if isinstance(error, NotFiniteError) else f"{type(error).__name__}: "
        title = _title(_innermost(plugin, error), packages)
        raise PluginError(f"{title} failed {when}: {kind}{error}") from error


def require_finite(what: str, *arrays: Any) -> None:
    """Raise if an array holds NaN or infinity. Call it within `blame`."""
    if not all(np.isfinite(np.vdot(array, array)) for array in arrays):
        raise NotFiniteError(f"it left NaN or infinity in {what}")


def _title(plugin: Plugin, packages: Packages) -> str:
    return f"{plugin.kind} {plugin.key!r} from {packages[f'{plugin.kind}/{plugin.name}']}"


def _innermost(plugin: Plugin, error: BaseException | None) -> Plugin:
    frames = traceback.walk_tb(error.__traceback__ if error else None)
    running = {id(frame.f_locals.get("self")) for frame, _ in frames}
    return next((held for held in reversed(nested([plugin])) if id(held) in running), plugin)


class Chain:
    """Simulates scans. It remembers the end of the last one, so it serves one thread."""

    def __init__(
        self,
        config: RunConfig,
        setup: Setup,
        packages: Packages,
        *,
        checked: bool = True,
        sampled: bool = False,
    ) -> None:
        """Unless `checked`, NaN in unflagged samples is left for the caller to find.

        With `sampled`, effects have the samples as their nodes, which is slow and exact.
        """
        self._checked, self._sampled = checked, sampled
        self._config, self._setup, self._packages = config, setup, packages
        self._effects = sorted(config.effects, key=lambda e: (e.stage, e.place_in_stage, e.key))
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
            before, after = self._effects[:place], self._effects[place + 1 :]
            self._advance(scan, effect.stage, before)
            yield effect.key, self._finish(scan.copy(), before, after)
            self._apply(scan, before, effect)
        yield None, self._finish(scan, self._effects, [])

    def _start(self, index: int) -> Scan:
        # Seeds are below 2⁶³, so each repeat has thermal errors that no other seed has.
        seed = self._config.seed + (self._config.repeat << 63)
        scan = Scan(self._setup, self._setup.mission.plan(index), seed, _sign(self._config))
        if self._sampled:
            use_samples_as_nodes(scan)
        source = self._config.source
        with blame(source, self._packages, f"in scan {index}"):
            source.fill(scan, random_of(self._config, source).at(index))
        return scan

    def _advance(self, scan: Scan, stage: Stage, done: Sequence[Injector]) -> None:
        try:
            scan.advance(stage)
        except MemoryError:
            raise
        except Exception as error:
            # Light is rendered long after the plugin that gave it has returned.
            self._name_culprit(scan.plan.index, done, error)

    def _apply(self, scan: Scan, before: Sequence[Injector], effect: Injector) -> None:
        index = scan.plan.index
        self._advance(scan, effect.stage, before)
        scan.lead_in_w = None
        if effect.lead_in_s:
            chain = tuple(step.key for step in (*before, effect))
            if index and (index - 1, chain) not in self._tails:
                earlier = self._replay(index - 1, before)
                self._advance(earlier, effect.stage, before)
                self._tails[index - 1, chain] = self._tail(earlier, effect)
            scan.lead_in_w = self._tails.pop((index - 1, chain), None)
            self._tails[index, chain] = self._tail(scan, effect)
        self._inject(scan, effect)

    def _inject(self, scan: Scan, effect: Injector) -> None:
        method: Callable[[Scan, Random], object] = effect.apply

        def apply() -> None:
            if method(scan, random_of(self._config, effect).at(scan.plan.index)) is not None:
                raise TypeError("apply returned a value; it must change the scan in place")

        with blame(effect, self._packages, f"in scan {scan.plan.index}"):
            if effect.stage == Stage.OPTICS:
                apply_on_enough_nodes(scan, apply)
            else:
                apply()

    def _replay(self, index: int, effects: Sequence[Injector]) -> Scan:
        """Simulate a scan for its end alone, which does not remember how it began."""
        scan = self._start(index)
        for place, effect in enumerate(effects):
            self._advance(scan, effect.stage, effects[:place])
            self._inject(scan, effect)
        return scan

    def _tail(self, scan: Scan, effect: Injector) -> Floats:
        count = math.ceil(effect.lead_in_s * self._setup.sample_rate_hz)
        return scan.power_w.reshape(len(scan.detectors), -1)[:, -count:].copy()

    def _finish(
        self, scan: Scan, done: Sequence[Injector], rest: Sequence[Injector]
    ) -> Observation:
        effects = [*done, *rest]
        for place in range(len(done), len(effects)):
            self._apply(scan, effects[:place], effects[place])
        self._advance(scan, Stage.READOUT, effects)
        try:
            _require_readable(scan, self._checked or scan.flags is not None)
        except NotFiniteError as error:
            self._name_culprit(scan.plan.index, effects, error)
        return Observation(
            self._setup,
            scan.plan,
            scan.power_w,
            scan.housekeeping,
            scan.flags,
            missing_readings=scan.missing_readings,
            delay_reading_m=scan.delay_reading_m,
        )

    def _name_culprit(self, index: int, effects: Sequence[Injector], error: Exception) -> NoReturn:
        """Run a scan again, reading it out after each plugin, which is too slow to do always."""
        scan = self._start(index)
        for plugin in (self._config.source, *effects):
            with blame(plugin, self._packages, f"in scan {index}"):
                if isinstance(plugin, Injector):
                    scan.advance(plugin.stage)
                    self._inject(scan, plugin)
                _require_readable(scan.copy())
        names = ", ".join(_title(p, self._packages) for p in (self._config.source, *effects))
        raise PluginError(f"scan {index}: {error}. It did not recur; check {names}") from error


def _require_readable(scan: Scan, samples: bool = True) -> None:
    scan.advance(Stage.READOUT)
    power_w = scan.power_w if samples else 0.0
    require_finite("the samples or the housekeeping", power_w, *scan.housekeeping.values())
