"""Configs from TOML, YAML, presets and dictionaries."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.resources import files
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from pixiefw.core.base.errors import ConfigError, PluginError, suggest
from pixiefw.core.base.model import InputFile, Model, explain
from pixiefw.core.extend.plugin import Plugin
from pixiefw.core.extend.registry import Registry
from pixiefw.core.extend.sources import Source
from pixiefw.readers.spelling import respell, spelled
from pixiefw.readers.text import read_text
from pixiefw.schema.config import Config

ConfigLike = str | Path | Mapping[str, Any] | Config
MAX_CONFIG_BYTES = 10_000_000
_DEFAULT_SOURCE, _DEFAULT_MAPPER = "sky", "fts"
_ALTERNATIVES = {"mission.days": "scans", "mission.scans": "days"}
_HINTS = {
    "[“”‘’]": 'write straight quotes, such as "this"',
    "[\xa0\u200b]": "the line holds a no-break or zero-width space; type it again",
    r'"[^"]*\\': "write a path with forward slashes",
    r"=\s*-?\d+,\d": "write numbers with a decimal point and no thousands marks",
    r"=\s*-?(\.\d|\d+\.(?!\d))": "write a digit on each side of the decimal point",
    r"=\s*(True|False|TRUE|FALSE)": "write true and false in lower case",
    r"=\s*[A-Za-z]": "put text in quotes",
    r"^ *\t.*:": "indent with spaces, not tabs",
}


class _PluginFiles(Model):
    plugins: tuple[InputFile, ...]


def presets() -> dict[str, Path]:
    """Return the configs that come with pixiefw, by name."""
    return {path.stem: path for path in sorted(Path(str(files("pixiefw.presets"))).glob("*.toml"))}


def _origin(config: ConfigLike) -> str:
    """Return the name by which messages refer to a config."""
    return str(config) if isinstance(config, str | Path) else "config"


@contextmanager
def naming(config: ConfigLike) -> Iterator[None]:
    """Put the config's name before its faults."""
    try:
        yield
    except ConfigError as error:
        raise ConfigError(f"{_origin(config)}: {str(error).removeprefix('config: ')}") from None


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
        data = respell(data, Config, None)
        _add_defaults(data)
        for key, value in (overrides or {}).items():
            _override(data, key, value)
        data = respell(data, Config, None)
        _add_defaults(data)
        context: dict[str, Any] = {"folder": folder}
        local = _PluginFiles.model_validate({"plugins": data.get("plugins", ())}, context=context)
        context["registry"] = registry = Registry(local.plugins)
        _expand_all_jackknives(data, registry)
        data = _completed_by_source(respell(data, Config, registry), context)
        return Config.model_validate(data, context=context)
    except ValidationError as error:
        lines = explain(error)
        raise ConfigError("\n".join(f"{_origin(config)}: {line}" for line in lines)) from None
    except ConfigError as error:
        raise ConfigError(f"{_origin(config)}: {error}") from None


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
    if path.suffix.lower() not in (".toml", ".yaml", ".yml", ".json"):
        raise ConfigError(f"{path}: the name must end in .toml, .yaml, .yml or .json")
    text = read_text(path, MAX_CONFIG_BYTES)
    if path.suffix.lower() == ".toml":
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise ConfigError(f"{path}: is not valid TOML: {error}{_hint(text, error)}") from None
    from ruamel.yaml import YAML
    from ruamel.yaml.error import YAMLError

    try:
        # YAML 1.2 reads 1e-4 as a number, and refuses a key that is given twice.
        return YAML(typ="safe", pure=True).load(text)
    except YAMLError as error:
        kind = "JSON" if path.suffix.lower() == ".json" else "YAML"
        mark = getattr(error, "problem_mark", None)
        cause = f"line {mark.line + 1}: {getattr(error, 'problem', '')}" if mark else error
        raise ConfigError(f"{path}: is not valid {kind}: {cause}{_hint(text, cause)}") from None


def _hint(text: str, error: object) -> str:
    """Return the likely cause of a syntax error, from the line that its message names."""
    match = re.search(r"line (\d+)", str(error))
    line = text.rstrip().split("\n")[: int(match[1]) if match else None][-1]
    return next((f"; {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")


def _copy(value: Any) -> Any:
    """Copy tables and lists, so that overrides reach neither the caller's nor a YAML alias."""
    if isinstance(value, Mapping):
        return {key: _copy(item) for key, item in value.items()}
    return [_copy(item) for item in value] if isinstance(value, list | tuple) else value


def _name(entry: Any, key: str) -> Any:
    if isinstance(entry, Plugin):
        return entry.label if key == "label" else entry.name
    return entry.get(key) if isinstance(entry, dict) else None


def _type(entry: Any) -> str:
    return str(_name(entry, "type")).strip().lower()


def _expand_all_jackknives(data: dict[str, Any], registry: Registry) -> None:
    """Replace the type "all" by each jackknife that is not listed, with the keys that it has."""
    entries = data.get("jackknives")
    if spelled(entries, ["all"]) == "all":
        entries = [{"type": "all"}]
    if not isinstance(entries, list):
        return
    listed = {_type(entry) for entry in entries}
    found = {e.name: e.plugin for e in registry.entries if e.plugin and e.kind == "jackknife"}
    fields = {name: found[name].model_fields.keys() - {"label"} for name in sorted(found)}
    known = set().union(*fields.values())
    data["jackknives"] = expanded = []
    for entry in entries:
        if not isinstance(entry, dict) or _type(entry) != "all":
            expanded.append(entry)
            continue
        shared = {spelled(key, known): value for key, value in entry.items() if key != "type"}
        for key in shared.keys() - known:
            raise ConfigError(f"jackknives: no test has the key {key!r}. {suggest(key, known)}")
        for name in (name for name in fields if name.lower() not in listed):
            expanded.append({"type": name} | {k: shared[k] for k in shared if k in fields[name]})


def _completed_by_source(data: dict[str, Any], context: dict[str, Any]) -> dict[str, Any]:
    source = data["source"]
    # A source that is not valid is reported by the validation of the whole config.
    with suppress(PluginError, ValidationError):
        if isinstance(source, dict) and isinstance(source["type"], str):
            plugin = context["registry"].find(source["type"], Source.kind).plugin
            if plugin.complete is not Source.complete:
                fields = {key: value for key, value in source.items() if key != "type"}
                source = plugin.model_validate(fields, context=context)
    return source.complete(data) if isinstance(source, Source) else data


def _add_defaults(data: dict[str, Any]) -> None:
    if isinstance(source := data.setdefault("source", {}), dict):
        source.setdefault("type", _DEFAULT_SOURCE)
    steps = data.setdefault("transforms", [])
    if isinstance(steps, list) and all(_type(step) != _DEFAULT_MAPPER for step in steps):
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
        else:
            slot = spelled(part, node)
        if depth == len(parts) - 1:
            node[slot] = _copy(value)
        else:
            child = node[slot] if isinstance(node, list) else node.get(slot, {})
            if isinstance(child, Plugin):
                child = {"type": child.name, **dict(child)}
            node[slot] = _copy(dict(child) if isinstance(child, Model) else child)
            node = node[slot]
    if key.lower() in _ALTERNATIVES and value is not None:
        node.pop(_ALTERNATIVES[key.lower()], None)


def _position(entries: list[Any], part: str, key: str) -> int:
    if part.isdecimal() and int(part) < len(entries):
        return int(part)
    names = [str(_name(entry, "label") or _name(entry, "type")) for entry in entries]
    part = spelled(part, names)
    if names.count(part) > 1:
        raise ConfigError(f"cannot set {key}: {part!r} is listed twice; use its position, from 0")
    if part not in names:
        raise ConfigError(f"cannot set {key}: the list has no {part!r}. {suggest(part, names)}")
    return names.index(part)
