"""Configs from TOML, YAML, presets and dictionaries."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.resources import files
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from pixiefw.core.base.errors import ConfigError, PluginError, suggest
from pixiefw.core.base.model import InputFile, Model, explain
from pixiefw.core.extend.registry import Registry
from pixiefw.core.extend.sources import Source
from pixiefw.readers.overrides import name_of, override, rebuilt
from pixiefw.readers.overrides import parse_override as parse_override
from pixiefw.readers.spelling import respell, spelled
from pixiefw.readers.syntax import copied, parse_file
from pixiefw.schema.config import Config

ConfigLike = str | Path | Mapping[str, Any] | Config
_DEFAULT_SOURCE, _DEFAULT_MAPPER = "sky", "fts"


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

    Parameters
    ----------
    config
        A TOML, YAML or JSON file, the name of a preset, or a dictionary of the same shape.
        In a dictionary, plugins may also be given as objects.
    overrides
        New values by dotted key, such as ``"mission.days"``. An entry of a list is named by
        its label, its type or its position, as in ``"effects.one_over_f.knee_hz"``.

    Returns
    -------
    Config
        An immutable config, which every function that takes a config accepts.

    Examples
    --------
    >>> import pixiefw
    >>> pixiefw.load_config("demo", {"mission.days": 30}).mission.days
    30.0
    """
    if isinstance(config, Config) and not overrides:
        return config
    data, folder, remark = _read(config)
    try:
        return _validated(copied(data), overrides or {}, {"folder": folder})
    except ValidationError as error:
        lines = explain(error)
    except ConfigError as error:
        lines = str(error).split("\n")
    raise ConfigError("\n".join(f"{_origin(config)}: {line}" for line in lines) + remark)


def _validated(data: Any, overrides: Mapping[str, Any], context: dict[str, Any]) -> Config:
    data = respell(data, Config, None)
    _add_defaults(data)
    # The plugin files come first, since the other keys may name what is in them.
    first = [key for key in overrides if key.partition(".")[0].strip().lower() == "plugins"]
    for key in first:
        override(data, key, overrides[key], None)
    local = _PluginFiles.model_validate({"plugins": data.get("plugins", ())}, context=context)
    context["registry"] = registry = Registry(local.plugins)
    for key in (key for key in overrides if key not in first):
        override(data, key, overrides[key], registry)
    data = respell(rebuilt(data, context), Config, None)
    _add_defaults(data)
    _expand_all_jackknives(data, registry)
    data = _completed_by_source(respell(data, Config, registry), context)
    return Config.model_validate(data, context=context)


def _read(config: ConfigLike) -> tuple[dict[str, Any], Path, str]:
    """Return the tables, the folder that paths start from, and the remark of `parse_file`."""
    if not isinstance(config, str | Path):
        return dict(config), Path.cwd(), ""
    path = Path(config).expanduser()
    if not path.is_file():
        if str(config) not in presets():
            hint = suggest(str(config), presets())
            raise ConfigError(f"{config}: there is no such file, and no such preset. {hint}")
        path = presets()[str(config)]
    data, remark = parse_file(path)
    return data, path.resolve().parent, remark


def _type(entry: Any) -> str:
    return str(name_of(entry, "type")).strip().lower()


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
