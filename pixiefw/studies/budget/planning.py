"""Which lines a config has, and the mission and corrections that each one is run with."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

from pixiefw.core.base.errors import ConfigError, PluginError, suggest
from pixiefw.core.extend.correction import Correction
from pixiefw.core.extend.injector import Injector
from pixiefw.core.extend.joint import JointCorrection
from pixiefw.core.extend.registry import Registry
from pixiefw.readers.config import load_config
from pixiefw.schema.config import Config
from pixiefw.schema.stored_budget import TOGETHER

_GROUP_TABLES = ("mission", "instrument", "source", "thermal")


@dataclass(frozen=True)
class Term:
    """A line of the budget: one effect, what corrections add by themselves, or everything."""

    kind: Literal["effect", "correction", "together"]
    effects: tuple[Injector, ...]
    corrections: tuple[Correction, ...]
    subtracted: tuple[Correction, ...] = ()
    """The corrections of the run that is subtracted, which has none of the effects."""

    @property
    def name(self) -> str:
        """The effect's label, or those of the corrections."""
        if self.kind == "together":
            return TOGETHER
        return "+".join(plugin.key for plugin in self.effects or self.corrections)

    @property
    def short_name(self) -> str:
        """The same, without the corrections that the line shares with all others."""
        own = [step.key for step in self.corrections if step not in self.subtracted]
        return self.name if self.effects else "+".join(own)


def is_fitted(steps: Sequence[Correction]) -> bool:
    """Return whether any of these corrections is fitted to a whole run."""
    return any(step.passes for step in steps)


def needs_warm_scans(steps: Sequence[Correction]) -> bool:
    """Return whether any of these corrections uses the scans with a warm calibrator."""
    return any(isinstance(step, JointCorrection) for step in steps)


def plugin_class(registry: Registry, name: str, kind: str) -> Any:
    """Return the built-in of this name, even if a third party has replaced it; or else theirs."""
    with suppress(PluginError):
        return registry.built_in(name, kind)
    return registry.find(name, kind).plugin


def baseline_of(config: Config, registry: Registry) -> tuple[Injector, ...]:
    """Return the effects of every run: the detector noise, and those in `budget.baseline`.

    The noise is the first of each type that is listed, or else the default.
    """
    options, first = config.budget, dict[str, Injector]()
    _require("budget.baseline", options.baseline, [e.key for e in config.effects], "effect")
    for effect in config.effects:
        # A third party's plugin that replaces the default may predate `detector_noise`.
        if effect.detector_noise or effect.name == options.noise:
            first.setdefault(effect.name, effect)
    try:
        noise = [*first.values()] or [plugin_class(registry, options.noise, "effect")()]
    except PluginError as error:
        raise ConfigError(f"budget.noise: {error}") from None
    if all(e.strength and not any(getattr(e, name) for name in e.strength) for e in noise):
        raise ConfigError(f"a budget compares with {noise[0].key!r}, so that must not be zero")
    listed = (e for e in config.effects if e.key in options.baseline and e not in noise)
    return (*noise, *listed)


def effects_of(config: Config, baseline: Sequence[Injector]) -> dict[str, Injector]:
    """Return the effects that get a line, by label."""
    return {effect.key: effect for effect in config.effects if effect not in baseline}


def plan(
    config: Config, baseline: Sequence[Injector], only: Sequence[str] | None
) -> list[tuple[Config, list[Term]]]:
    """Return the single lines, gathered by the config that they are simulated with."""
    options, effects = config.budget, effects_of(config, baseline)
    corrections = {step.key: step for step in config.transforms if isinstance(step, Correction)}
    if not effects:
        raise ConfigError("a budget needs at least one entry in [[effects]] besides detector noise")
    _require("effects", only or (), effects, "effect")
    _require("budget.corrects", options.corrects, corrections, "correction")
    for label, labels in options.corrects.items():
        _require(f"budget.corrects.{label}", labels, effects, "effect")
    if both := effects.keys() & corrections.keys():
        raise ConfigError(f"{min(both)!r} labels an effect and a correction; change one")

    pipelines = {
        label: _pipeline(config, effect)
        for label, effect in effects.items()
        if not only or label in only
    }
    # What every line has is counted once, and each other line of corrections is what it adds.
    common = tuple(
        step
        for step in corrections.values()
        if not step.passes and all(step in own for own in pipelines.values())
    )
    planned, counted = [], {""}
    for changed, members in _groups(config, list(effects)):
        terms = []
        for label in (label for label in members if label in pipelines):
            own = pipelines[label]
            terms.append(Term("effect", (effects[label],), own, own))
            for alone in (Term("correction", (), common), Term("correction", (), own, common)):
                if alone.name not in counted:
                    counted.add(alone.name)
                    terms.append(alone)
        if terms:
            planned.append((changed, terms))
    return planned


def together(config: Config, terms: Sequence[Term]) -> Term:
    """Return the line that has the effects and the corrections of all these."""
    effects = tuple(effect for term in terms for effect in term.effects)
    used = {step.key for term in terms for step in term.corrections}
    steps = [step for step in config.transforms if isinstance(step, Correction)]
    return Term("together", effects, tuple(step for step in steps if step.key in used))


def _pipeline(config: Config, effect: Injector) -> tuple[Correction, ...]:
    """Return the corrections of an effect's line."""
    listed = config.budget.corrects
    steps = [step for step in config.transforms if isinstance(step, Correction)]
    steps = [step for step in steps if effect.key in listed.get(step.key, [effect.key])]
    if config.budget.fits == "all":
        return tuple(steps)
    own = [
        step
        for step in steps
        if not (step.passes and step.removes) or effect.name in step.removes or step.key in listed
    ]
    # The joint corrections are one fit, so a line has all of them or none.
    joint = needs_warm_scans(own)
    return tuple(s for s in steps if s in own or (joint and isinstance(s, JointCorrection)))


def _groups(config: Config, labels: list[str]) -> list[tuple[Config, Sequence[str]]]:
    """Return each group's config and effects, and last the effects that are in no group."""
    waiting = list(labels)
    groups: list[tuple[Config, Sequence[str]]] = []
    for number, group in enumerate(config.budget.groups):
        where, overrides = f"budget.groups[{number}]", group.dotted_overrides()
        _require(f"{where}.effects", group.effects, labels, "effect")
        for label in group.effects:
            if label not in waiting:
                raise ConfigError(f"{where}.effects: {label!r} is already in a group")
            waiting.remove(label)
        if other := [key for key in overrides if key.split(".")[0] not in _GROUP_TABLES]:
            raise ConfigError(
                f"{where}.overrides: {other[0]} cannot differ between effects; "
                f"only keys of {', '.join(_GROUP_TABLES)} can"
            )
        try:
            groups.append((load_config(config, overrides), group.effects))
        except ConfigError as error:
            cause = str(error).removeprefix("config: ")
            raise ConfigError(f"{where}.overrides: {cause}") from None
    return [*groups, (config, waiting)]


def _require(where: str, labels: Iterable[str], known: Iterable[str], kind: str) -> None:
    for label in labels:
        if label not in known:
            raise ConfigError(
                f"{where}: the budget has no {kind} {label!r}. {suggest(label, known)}"
            )
