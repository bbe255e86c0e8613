"""What decides a run's result: its config, its inputs and the code."""

import hashlib
import inspect
import json
import sys
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import cloudpickle
from pydantic import BaseModel

from pixiefw.core.base.errors import ConfigError
from pixiefw.core.extend.config import RunConfig
from pixiefw.core.extend.plugin import Plugin
from pixiefw.core.extend.registry import Registry
from pixiefw.core.storage.store import FORMAT_VERSION

LIBRARIES = ("ducc0", "numba", "numpy", "scipy")
"""Those whose version can change the last bits of a result."""


def provenance(config: RunConfig) -> dict[str, Any]:
    """Return the root attributes of a store: all that is needed to repeat the run."""
    registry = Registry(config.plugins)
    origins = {f"{p.kind}/{p.name}": registry.origin(p) for p in config.all_plugins()}
    return {
        "Conventions": f"pixiefw-{FORMAT_VERSION}",
        "format_version": FORMAT_VERSION,
        "pixiefw_version": version("pixiefw"),
        "seed": config.seed,
        "config": config.model_dump_json(),
        "plugins": json.dumps({k: {"package": p, "version": v} for k, (p, v) in origins.items()}),
        "libraries": json.dumps({name: version(name) for name in LIBRARIES}),
        "inputs": json.dumps({str(path): checksum(path) for path in input_paths(config)}),
    }


def identity(config: RunConfig, attrs: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return what must be the same for a run to resume. `attrs` is its `provenance`, if known."""
    attrs = attrs or provenance(config)
    found = {key: json.loads(attrs[key]) for key in ("config", "inputs", "plugins", "libraries")}
    for plugin in config.all_plugins():
        # A plugin that is being written changes without a new version.
        found["plugins"][f"{plugin.kind}/{plugin.name}"]["code"] = _code_checksum(plugin)
    return found | {"pixiefw": attrs["pixiefw_version"]}


def differences(before: Any, now: Any, key: str = "") -> list[str]:
    """Return a line for each value in which two JSON documents differ."""
    if isinstance(before, list) and isinstance(now, list) and _types(before) == _types(now) != []:
        pairs = enumerate(zip(before, now, strict=True))
        return [line for i, pair in pairs for line in differences(*pair, f"{key}[{i}]")]
    if isinstance(before, dict) and isinstance(now, dict):
        return [
            line
            for name in before | now
            for line in differences(before.get(name), now.get(name), f"{key}.{name}".lstrip("."))
        ]
    if json.dumps(before) == json.dumps(now):
        return []
    return [f"{key}: was {_brief(before)}, is now {_brief(now)}"]


def input_paths(value: Any) -> Iterator[Path]:
    """Yield the files and folders that a config names, at any depth."""
    if isinstance(value, Path) and value.exists():
        yield value
    elif isinstance(value, BaseModel | dict):
        yield from input_paths(list(dict(value).values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from input_paths(item)


def checksum(path: Path) -> str:
    """Return the SHA-256 of a file; of a folder, that of its files' names and checksums."""
    if path.is_dir():
        files = sorted(file for file in path.rglob("*") if file.is_file())
        listing = "".join(f"{checksum(f)} {f.relative_to(path).as_posix()}\n" for f in files)
        return f"sha256:{hashlib.sha256(listing.encode()).hexdigest()}"
    try:
        with path.open("rb") as file:
            return f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()}"
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read: {error.strerror}") from None


def importable_file(plugin: Plugin) -> Path | None:
    """Return the file of a plugin that other processes import; None if it is sent to them."""
    cls = type(plugin)
    by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    name = getattr(sys.modules.get(cls.__module__), "__file__", None)
    if cls.__module__ in by_value or "<locals>" in cls.__qualname__ or not name:
        return None
    return Path(name) if Path(name).is_file() else None


def _code_checksum(plugin: Plugin) -> str | None:
    if path := importable_file(plugin):
        return checksum(path)
    try:
        source = inspect.getsource(type(plugin))
    except (OSError, TypeError):  # typed at a prompt
        return None
    return f"sha256:{hashlib.sha256(source.encode()).hexdigest()}"


def _types(entries: list[Any]) -> list[Any]:
    """Return the types in a list of plugins; nothing for another list."""
    types = [entry.get("type") if isinstance(entry, dict) else None for entry in entries]
    return types if all(types) else []


def _brief(value: Any) -> str:
    if value is None:
        return "not set"
    text = json.dumps((isinstance(value, list) and _types(value)) or value, ensure_ascii=False)
    limit = 20 if text.startswith('"sha256:') else 200
    return text if len(text) <= limit else f"{text[:limit]}…"
