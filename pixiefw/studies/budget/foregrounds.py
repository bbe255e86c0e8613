"""The estimators' foregrounds, from `budget.foregrounds` and `budget.polarized_foregrounds`."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

from pydantic import ValidationError

from pixiefw.core.base.errors import ConfigError, PluginError, suggest
from pixiefw.core.base.randomness import Random
from pixiefw.core.base.spectrum import Spectrum
from pixiefw.core.extend.plugin import nested
from pixiefw.core.extend.registry import BUILT_IN, Registry
from pixiefw.core.extend.sources import Component
from pixiefw.estimation.foregrounds import Foreground
from pixiefw.estimation.models import MODELS
from pixiefw.estimation.shapes import FAMILIES
from pixiefw.schema.config import Config
from pixiefw.studies.budget.planning import plugin_class

_DEFAULTS = {
    "foregrounds": {part.kind: part.free for part in MODELS["linear"].foregrounds},
    "polarized_foregrounds": {"dust": ("beta",), "synchrotron": ()},
}
_STEP = 1e-3


class Fitted(NamedTuple):
    """Foregrounds that the estimators know, and the spectra of other components."""

    table: dict[str, Foreground]
    templates: list[Spectrum]

    def spectra(self) -> list[Spectrum]:
        """Return every spectrum that is fitted."""
        return [*(s for part in self.table.values() for s in part.spectra()), *self.templates]


def fitted(config: Config, registry: Registry, key: str) -> Fitted:
    """Return the foregrounds of one key, expanded about the values that the sky has."""
    table, found = getattr(config.budget, key), Fitted({}, [])
    try:
        for label, free in (_DEFAULTS[key] if table is None else table).items():
            component = _component(config, registry, label, listed=table is not None)
            family = FAMILIES.get(component.name)
            built_in = registry.origin(component)[0] == BUILT_IN
            if family and built_in and set(free) <= set(family.parameters):
                values = {k: v for k, v in component if k in (*family.parameters, "ratios")}
                found.table[label] = Foreground(kind=component.name, free=free, values=values)
            else:
                found.templates.extend(_spanning(component, free))
    except (PluginError, ValueError) as error:
        raise ConfigError(f"budget.{key}: {error}") from None
    return found


def _component(config: Config, registry: Registry, label: str, listed: bool) -> Component:
    """Return the sky's component with this label, or else that type at its defaults."""
    for plugin in nested([config.source]):
        # The default table is for the built-in types; a map may have the label "dust" too.
        if (
            isinstance(plugin, Component)
            and plugin.key == label
            and (listed or plugin.name == label)
        ):
            return plugin
    try:
        return cast("Component", plugin_class(registry, label, Component.kind)())
    except ValidationError:
        raise ValueError(f"{label!r} needs parameters; list it in source.components") from None


def _spanning(component: Component, free: Sequence[str]) -> Iterator[Spectrum]:
    """Yield a component's spectra, and the same after a small step in each free parameter."""
    numbers: dict[str, Any] = {name: value for name, value in component if isinstance(value, float)}
    if unknown := [name for name in free if name not in numbers]:
        hint = suggest(unknown[0], numbers)
        raise ValueError(f"{component.key!r} has no number {unknown[0]!r}. {hint}")
    steps = ({name: numbers[name] + _STEP * (abs(numbers[name]) or 1)} for name in free)
    for moved in (component.model_copy(update=step) for step in ({}, *steps)):
        yield from (emission.spectrum for emission in moved.emissions(2, Random(0, "budget")))
