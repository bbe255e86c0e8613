"""Configs from TOML, YAML, presets and dictionaries."""

import tomllib
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from pixiefw.core.config import Config
from pixiefw.core.errors import ConfigError, suggest
from pixiefw.core.model import InputFile, Model, explain
from pixiefw.core.plugin import Plugin
from pixiefw.core.registry import Registry
from pixiefw.readers.text import read_text

ConfigLike = str | Path | Mapping[str, Any] | Config
_DEFAULT_SOURCE, _DEFAULT_MAPPER = "sky", "fts"
_ALTERNATIVES = {"mission.days": "scans", "mission.scans": "days"}


class _PluginFiles(Model):
    plugins: tuple[InputFile, ...]


def presets() -> dict[str, Path]:
    """Return the configs that come with pixiefw, by name."""
    return {path.stem: path for path in sorted(Path(str(files("pixiefw.presets"))).glob("*.toml"))}


def origin(config: ConfigLike) -> str:
    """Return the name by which messages refer to a config."""
    return str(config) if isinstance(config, str | Path) else "config"


def load_config(config: ConfigLike, overrides: Mapping[str, Any] | None = None) -> Config:
    """Validate a config, and fill in its defaults.

    `config` is a TOML or YAML file, the name of a preset, or a dictionary of the same
    shape, in which plugins may also be given as objects. `overrides` maps dotted keys,
    such as ``"mission.days"`` or ``"effects.one_over_f.knee_hz"``, to values.
    """
    if isinstance(config, Config) and not overrides:
        return config
    data, folder = _read(config)
    try:
        _add_defaults(data)
        for key, value in (overrides or {}).items():
            _override(data, key, value)
        _add_defaults(data)
        context: dict[str, Any] = {"folder": folder}
        local = _PluginFiles.model_validate({"plugins": data.get("plugins", ())}, context=context)
        context["registry"] = registry = Registry(local.plugins)
        if data.get("jackknives") == "all":
            names = sorted({e.name for e in registry.entries if e.kind == "jackknife"})
            data["jackknives"] = [{"type": name} for name in names]
        return Config.model_validate(data, context=context)
    except ValidationError as error:
        lines = explain(error)
        raise ConfigError("\n".join(f"{origin(config)}: {line}" for line in lines)) from None
    except ConfigError as error:
        raise ConfigError(f"{origin(config)}: {error}") from None


def parse_override(text: str) -> tuple[str, Any]:
    """Split ``key=value``. The value is read as TOML, or else is plain text."""
    key, equals, value = text.partition("=")
    if not equals:
        raise ConfigError(f"--set {text}: write it as key=value, such as mission.days=30")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()


def _read(config: ConfigLike) -> tuple[dict[str, Any], Path]:
    if not isinstance(config, str | Path):
        return _copy(dict(config)), Path.cwd()
    path = Path(config).expanduser()
    if not path.is_file():
        if str(config) not in presets():
            hint = suggest(str(config), presets())
            raise ConfigError(f"{config}: there is no such file, and no such preset. {hint}")
        path = presets()[str(config)]
    data = _parse(path)
    if not isinstance(data, dict):
        raise ConfigError(f"{path}: must hold keys and values; `pixiefw init` writes an example")
    return _copy(data), path.resolve().parent


def _parse(path: Path) -> Any:
    if path.suffix.lower() == ".toml":
        try:
            return tomllib.loads(read_text(path))
        except tomllib.TOMLDecodeError as error:
            raise ConfigError(f"{path}: is not valid TOML: {error}") from None
    if path.suffix.lower() not in (".yaml", ".yml", ".json"):
        raise ConfigError(f"{path}: the name must end in .toml, .yaml, .yml or .json")
    from ruamel.yaml import YAML
    from ruamel.yaml.error import YAMLError

    try:
        # YAML 1.2 reads 1e-4 as a number, and refuses a key that is given twice.
        return YAML(typ="safe", pure=True).load(read_text(path))
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        cause = f"line {mark.line + 1}: {getattr(error, 'problem', '')}" if mark else error
        raise ConfigError(f"{path}: is not valid YAML: {cause}") from None


def _copy(value: Any) -> Any:
    """Copy tables and lists, so that overrides reach neither the caller's nor a YAML alias."""
    if isinstance(value, Mapping):
        return {key: _copy(item) for key, item in value.items()}
    return [_copy(item) for item in value] if isinstance(value, list | tuple) else value


def _name(entry: Any, key: str) -> Any:
    if isinstance(entry, Plugin):
        return entry.label if key == "label" else entry.name
    return entry.get(key) if isinstance(entry, dict) else None


def _add_defaults(data: dict[str, Any]) -> None:
    if isinstance(source := data.setdefault("source", {}), dict):
        source.setdefault("type", _DEFAULT_SOURCE)
    steps = data.setdefault("transforms", [])
    if isinstance(steps, list) and all(_name(step, "type") != _DEFAULT_MAPPER for step in steps):
        steps.append({"type": _DEFAULT_MAPPER})


def _override(data: dict[str, Any], key: str, value: Any) -> None:
    node: Any = data
    parts = key.split(".")
    for depth, part in enumerate(parts):
        slot: Any = part
        if isinstance(node, list):
            slot = _position(node, part, key)
        elif not isinstance(node, dict):
            raise ConfigError(f"cannot set {key}: {'.'.join(parts[:depth])} is not a table")
        if depth == len(parts) - 1:
            node[slot] = _copy(value)
        else:
            child = node[slot] if isinstance(node, list) else node.get(slot, {})
            if isinstance(child, Plugin):
                child = {"type": child.name, **dict(child)}
            node[slot] = _copy(dict(child) if isinstance(child, Model) else child)
            node = node[slot]
    if key in _ALTERNATIVES and value is not None:
        node.pop(_ALTERNATIVES[key], None)


def _position(entries: list[Any], part: str, key: str) -> int:
    if part.isdecimal() and int(part) < len(entries):
        return int(part)
    names = [str(_name(entry, "label") or _name(entry, "type")) for entry in entries]
    if names.count(part) > 1:
        raise ConfigError(f"cannot set {key}: {part!r} is listed twice; use its position, from 0")
    if part not in names:
        raise ConfigError(f"cannot set {key}: the list has no {part!r}. {suggest(part, names)}")
    return names.index(part)
