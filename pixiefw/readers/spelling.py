"""Keys and choices in any letter case, put into the case that the schema has."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from pixiefw.core.base.errors import ConfigError, PluginError
from pixiefw.core.extend.plugin import Plugin
from pixiefw.core.extend.registry import Registry


def spelled(word: Any, choices: Iterable[Any]) -> Any:
    """Return the one choice that differs from `word` only in case; or else the word."""
    if not isinstance(word, str) or word in (choices := set(choices)):
        return word
    plain = word.strip().lower()
    same = [choice for choice in choices if isinstance(choice, str) and choice.lower() == plain]
    return same[0] if len(same) == 1 else word


def respell(value: Any, annotation: Any, registry: Registry | None) -> Any:
    """Return a copy of part of a config. Labels, paths and other free text stay as they are.

    With no `registry`, the plugins' own parameters are left alone.
    """
    kinds = list(_kinds(annotation))
    if isinstance(value, list):
        return [respell(item, annotation, registry) for item in value]
    if not isinstance(value, dict):
        choices = [c for kind in kinds if get_origin(kind) is Literal for c in get_args(kind)]
        return value if str in kinds else spelled(value, choices)
    for kind in kinds:
        if get_origin(kind) is dict:
            keys, items = get_args(kind)
            value = _renamed(value, [respell(key, keys, registry) for key in value])
            return {key: respell(item, items, registry) for key, item in value.items()}
        if _is_model(kind):
            return _table(value, kind, registry)
    return value


def fields_of(
    table: dict[Any, Any], annotation: Any, registry: Registry | None
) -> dict[str, FieldInfo]:
    """Return the keys that a table may have. A plugin's are found from its ``type``."""
    model = next(filter(_is_model, _kinds(annotation)), None)
    if model and issubclass(model, Plugin) and registry and isinstance(table.get("type"), str):
        name = spelled(table["type"], (entry.name for entry in registry.entries))
        with suppress(PluginError):  # validation reports it, with its place
            model = registry.find(name, model.kind).plugin or model
    return model.model_fields if model else {}


def _is_model(kind: Any) -> bool:
    return get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)


def _table(table: dict[Any, Any], model: type[BaseModel], registry: Registry | None) -> Any:
    if issubclass(model, Plugin):
        table = _renamed(table, [spelled(key, ["type"]) for key in table])
        if registry and "type" in table:
            table["type"] = spelled(table["type"], (entry.name for entry in registry.entries))
    fields = {name: field.annotation for name, field in fields_of(table, model, registry).items()}
    table = _renamed(table, [spelled(key, fields) for key in table])
    return {key: respell(item, fields.get(key), registry) for key, item in table.items()}


def _renamed(table: dict[Any, Any], keys: list[Any]) -> dict[Any, Any]:
    counts = Counter(keys)
    if twice := [old for old, new in zip(table, keys, strict=True) if counts[new] > 1]:
        raise ConfigError(f"{twice[0]!r} and {twice[1]!r} are the same key; remove one")
    return dict(zip(keys, table.values(), strict=True))


def _kinds(annotation: Any) -> Iterator[Any]:
    """Yield the types within unions, lists and `Annotated`."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (None, Literal, dict):
        yield annotation
    else:
        for argument in arguments[:1] if origin is Annotated else arguments:
            yield from _kinds(argument)
