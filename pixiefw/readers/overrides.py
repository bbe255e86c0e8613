"""Changing a config by dotted keys, such as ``effects.one_over_f.knee_hz``."""

from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from pixiefw.core.base.errors import ConfigError, suggest
from pixiefw.core.base.model import Model, explain
from pixiefw.core.extend.plugin import Plugin
from pixiefw.core.extend.registry import Registry
from pixiefw.readers.spelling import fields_of, respell, spelled
from pixiefw.readers.syntax import copied, parse_toml
from pixiefw.schema.config import Config

_ALTERNATIVES = {"mission.days": "scans", "mission.scans": "days"}


@dataclass
class _Opened:
    """A plugin object whose parameters are being changed.

    It keeps the object's class, which no registry need know, and which may even share its name
    with a built-in.
    """

    plugin: type[Plugin]
    parameters: dict[str, Any]


def parse_override(text: str) -> tuple[str, Any]:
    """Split ``key=value``. The value is read as TOML, or else is plain text."""
    key, equals, value = text.partition("=")
    if not equals:
        raise ConfigError(f"--set {text}: write it as key=value, such as mission.days=30")
    try:
        return key.strip(), parse_toml(f"value = {value.strip()}")["value"]
    except ConfigError as error:
        raise ConfigError(f"--set {key}: {error}") from None
    except ValueError:
        return key.strip(), value.strip()


def override(data: dict[str, Any], key: str, value: Any, registry: Registry | None) -> None:
    """Set one key in place. `rebuilt` must follow the last change."""
    parts = key.split(".")
    value = copied(value, len(parts))
    node: Any = data
    annotation: Any = Config
    for depth, part in enumerate(parts):
        slot: Any
        if isinstance(node, _Opened):
            node, annotation = node.parameters, node.plugin
        if isinstance(node, list):
            slot = _position(node, part, key)
        elif isinstance(node, dict):
            fields = fields_of(node, annotation, registry)
            slot = spelled(spelled(part, node), [*node, *fields])
            field = fields.get(spelled(part, fields))
            annotation = field and field.annotation
            if slot not in node:
                # One entry of a list that was left out, such as the built-in sky, can change.
                default = field and field.get_default(call_default_factory=True, validated_data={})
                node[slot] = default if isinstance(default, list | tuple) else {}
        else:
            raise ConfigError(f"cannot set {key}: {'.'.join(parts[:depth])} is not a table")
        if depth == len(parts) - 1:
            node[slot] = value
        else:
            node[slot] = _editable(node[slot])
            node = node[slot]
    if key.lower() in _ALTERNATIVES and value is not None:
        node.pop(_ALTERNATIVES[key.lower()], None)


def rebuilt(value: Any, context: dict[str, Any], where: str = "") -> Any:
    """Return part of a config with the plugin objects that `override` opened made anew."""
    if isinstance(value, dict):
        return {key: rebuilt(item, context, f"{where}.{key}") for key, item in value.items()}
    if isinstance(value, list):
        return [rebuilt(item, context, f"{where}[{n}]") for n, item in enumerate(value)]
    if not isinstance(value, _Opened):
        return value
    parameters = rebuilt(value.parameters, context, where)
    if any(spelled(key, ["type"]) == "type" for key in parameters):
        return parameters  # it has been changed to another plugin
    parameters = respell(parameters, value.plugin, context["registry"])
    try:
        return value.plugin.model_validate(parameters, context=context)
    except ValidationError as error:
        raise ConfigError("\n".join(explain(error, where))) from None


def name_of(entry: Any, key: str) -> Any:
    """Return the ``"label"`` or the ``"type"`` of an entry in a list of plugins."""
    if isinstance(entry, _Opened):
        return ({"type": entry.plugin.name} | entry.parameters).get(key)
    if isinstance(entry, Plugin):
        return entry.label if key == "label" else entry.name
    return entry.get(key) if isinstance(entry, dict) else None


def _editable(value: Any) -> Any:
    """Return a shallow copy that can be changed."""
    if isinstance(value, Plugin):
        return _Opened(type(value), dict(value))
    if isinstance(value, Model | dict):
        return dict(value)
    return list(value) if isinstance(value, list | tuple) else value


def _position(entries: list[Any], part: str, key: str) -> int:
    if part.isdecimal() and int(part) < len(entries):
        return int(part)
    names = [name_of(entry, "label") or name_of(entry, "type") for entry in entries]
    names = [str(name or place) for place, name in enumerate(names)]
    part = spelled(part, names)
    if names.count(part) > 1:
        raise ConfigError(f"cannot set {key}: {part!r} is listed twice; use its position, from 0")
    if part not in names:
        raise ConfigError(f"cannot set {key}: the list has no {part!r}. {suggest(part, names)}")
    return names.index(part)
