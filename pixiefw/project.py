"""Starting a config, and looking up plugins."""

import inspect
import json
from collections.abc import Iterable
from pathlib import Path

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from pixiefw.core.errors import ConfigError, suggest
from pixiefw.core.plugin import Injector
from pixiefw.core.registry import Entry, Registry
from pixiefw.readers.config import presets


def init(path: str | Path = "pixiefw.toml", *, preset: str = "starter") -> Path:
    """Write a commented config to start from. An existing file is never replaced."""
    path = Path(path)
    if preset not in presets():
        raise ConfigError(f"there is no preset {preset!r}. {suggest(preset, presets())}")
    if path.suffix.lower() != ".toml":
        raise ConfigError(f"{path}: the name must end in .toml")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(presets()[preset].read_bytes())
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}; choose another name") from None
    return path


def list_plugins(files: Iterable[str | Path] = ()) -> list[Entry]:
    """Return the installed plugins and those in `files`, broken ones included."""
    return sorted(registry_with(files).entries, key=lambda entry: (entry.kind, entry.name))


def describe(name: str, files: Iterable[str | Path] = ()) -> str:
    """Return a plugin's reference page, as Markdown."""
    registry = registry_with(files)
    kinds = dict.fromkeys(entry.kind for entry in registry.entries if entry.name == name)
    return "\n\n".join(_page(registry.find(name, kind)) for kind in kinds or [None])


def registry_with(files: Iterable[str | Path]) -> Registry:
    """Return the registry, with local plugin files."""
    paths = [Path(file).resolve() for file in files]
    if missing := [path for path in paths if not path.is_file()]:
        raise ConfigError(f"there is no file {missing[0]}")
    return Registry(paths)


def parameter_table(model: type[BaseModel]) -> str:
    """Return the keys of a config table, as Markdown."""
    rows = []
    for key, field in model.model_fields.items():
        if key == "label":
            continue
        default = "required"
        if not field.is_required():
            value = to_jsonable_python(field.get_default(call_default_factory=True))
            text = json.dumps(value)
            default = "" if value is None else f"`{text}`" if len(text) < 50 else "see text"
        meaning = (field.description or "").replace("|", r"\|")
        rows.append(f"| `{key}` | {default} | {meaning} |")
    if not rows:
        return "It has no parameters."
    return "\n".join(["| Key | Default | Meaning |", "|---|---|---|", *rows])


def _page(entry: Entry) -> str:
    plugin = entry.plugin
    assert plugin is not None
    stage = f" at `Stage.{plugin.stage.name}`" if issubclass(plugin, Injector) else ""
    parts = [
        f"## `{entry.name}`",
        f"{entry.kind.capitalize()}{stage}, from `{entry.package}`.",
        inspect.cleandoc(plugin.__doc__ or ""),
        parameter_table(plugin),
    ]
    return "\n\n".join(filter(None, parts))
