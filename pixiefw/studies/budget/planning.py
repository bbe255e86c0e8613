"""Which terms a config has, and the mission and corrections that each one is run with."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pixiefw.core.base.errors import ConfigError, suggest
from pixiefw.core.extend.correction import Correction
from pixiefw.core.extend.injector import Injector
from pixiefw.core.extend.registry import Registry
from pixiefw.readers.config import load_config
from pixiefw.schema.config import Config
from pixiefw.studies.budget.fitting import built_in

_NOISE = "white_noise"
_GROUP_TABLES = ("mission", "instrument", "source", "thermal")


@dataclass(frozen=True)
class Term:
    """A line of the budget: an effect, or with none, what its corrections add by themselves."""

    effect: Injector | None
    corrections: tuple[Correction, ...]

    @property
    def name(self) -> str:
        """The effect's label, or those of the corrections."""
        return self.effect.key if self.effect else "+".join(c.key for c in self.corrections)


def noise_of(config: Config, registry: Registry) -> Injector:
    """Return the config's first white noise, or else the default."""
    listed = (effect for effect in config.effects if effect.name == _NOISE)
    noise: Injector = next(listed, None) or built_in(registry, _NOISE, "effect")
    if not all(getattr(noise, name) for name in noise.strength):
        raise ConfigError(f"a budget compares with {noise.key!r}, so that must not be zero")
    return noise


def plan(
    config: Config, noise: Injector, only: Sequence[str] | None
) -> list[tuple[Config, list[Term]]]:
    """Return the terms, gathered by the config that they are simulated with."""
    options = config.budget
    effects = {effect.key: effect for effect in config.effects if effect is not noise}
    corrections = {step.key: step for step in config.transforms if isinstance(step, Correction)}
    if not effects:
        raise ConfigError("a budget needs at least one entry in [[effects]] besides white noise")
    _require("effects", only or (), effects, "effect")
    _require("budget.corrects", options.corrects, corrections, "correction")
    for label, labels in options.corrects.items():
        _require(f"budget.corrects.{label}", labels, effects, "effect")
    if both := effects.keys() & corrections.keys():
        raise ConfigError(f"{min(both)!r} labels an effect and a correction; change one")

    waiting = dict(effects)
    groups: list[tuple[Config, Sequence[str]]] = []
    for number, group in enumerate(options.groups):
        where, overrides = f"budget.groups[{number}]", group.dotted_overrides()
        _require(f"{where}.effects", group.effects, effects, "effect")
        for label in group.effects:
            if waiting.pop(label, None) is None:
                raise ConfigError(f"{where}.effects: {label!r} is already in a group")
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

    planned, counted = [], {""}
    for changed, members in [*groups, (config, list(waiting))]:
        terms = []
        for label in (label for label in members if not only or label in only):
            own = tuple(
                step
                for key, step in corrections.items()
                if label in options.corrects.get(key, effects)
            )
            terms.append(Term(effects[label], own))
            if (alone := Term(None, own)).name not in counted:
                counted.add(alone.name)
                terms.append(alone)
        if terms:
            planned.append((changed, terms))
    return planned


def _require(where: str, labels: Iterable[str], known: Iterable[str], kind: str) -> None:
    for label in labels:
        if label not in known:
            raise ConfigError(
                f"{where}: the budget has no {kind} {label!r}. {suggest(label, known)}"
            )
