"""Lists and describes the plugins that are installed."""

import inspect
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from pixiefw.core.base.errors import ConfigError
from pixiefw.core.base.units import unit_of
from pixiefw.core.extend.correction import Correction
from pixiefw.core.extend.estimator import Estimator
from pixiefw.core.extend.injector import Injector
from pixiefw.core.extend.registry import Entry, Registry

_DECLARED = {"strength": "Its size is set by", "linear_in": "Linear in", "removes": "Removes"}
_LIMITS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def list_plugins(files: Iterable[str | Path] = ()) -> list[Entry]:
    """Return the installed plugins, broken ones included.

    Parameters
    ----------
    files
        Python files whose plugins are listed too.

    Returns
    -------
    list
        Entries with `kind`, `name`, `package`, `version` and the class `plugin`. One that could
        not be loaded has the kind ``"broken"``, and says why in `error`.

    Examples
    --------
    >>> [entry.name for entry in pixiefw.list_plugins() if entry.kind == "source"]
    ['recorded', 'sky']
    """
    return sorted(registry_with(files).entries, key=lambda entry: (entry.kind, entry.name))


def describe(name: str, files: Iterable[str | Path] = ()) -> str:
    """Return a plugin's reference page, as Markdown.

    Parameters
    ----------
    name
        The plugin's `type` in a config.
    files
        Python files in which to look too.

    Examples
    --------
    >>> pixiefw.describe("one_over_f").splitlines()[0]
    '## `one_over_f`'
    """
    registry = registry_with(files)
    kinds = dict.fromkeys(entry.kind for entry in registry.entries if entry.name == name)
    return "\n\n".join(_page(registry.find(name, kind)) for kind in kinds or [None])


def registry_with(files: Iterable[str | Path]) -> Registry:
    """Return the registry, with local plugin files."""
    paths = [Path(file).resolve() for file in files]
    if missing := [path for path in paths if not path.is_file()]:
        raise ConfigError(f"there is no file {missing[0]}")
    return Registry(paths)


def parameter_table(model: type[BaseModel], omit: Iterable[str] = ("label",)) -> str:
    """Return the keys of a config table, as Markdown."""
    rows = []
    for key, field in model.model_fields.items():
        if key not in omit:
            cells = (f"`{key}`", _default(field), unit_of(model, key), _range(field))
            meaning = " ".join((field.description or "").split())
            rows.append(" | ".join(cell.replace("|", r"\|") for cell in (*cells, meaning)))
    if not rows:
        return "It has no parameters."
    lines = ["Key | Default | Unit | Range | Meaning", "--- | --- | --- | --- | ---", *rows]
    return "\n".join(f"| {line} |" for line in lines)


def introduction(entry: Entry) -> str:
    """Return what a plugin is and what it declares, as Markdown."""
    plugin = entry.plugin
    assert plugin is not None
    role, facts = entry.kind.capitalize(), []
    if issubclass(plugin, Injector):
        role += f" at `Stage.{plugin.stage.name}`"
        facts += ["Additive."] * plugin.additive
        facts += [f"Vanishes without {plugin.vanishes_without}."] * bool(plugin.vanishes_without)
    elif issubclass(plugin, Correction):
        role = f"Correction of `Stage.{plugin.undoes.name}`"
    elif issubclass(plugin, Estimator):
        role += f" that reads {', '.join(plugin.stokes)}"
    for attribute, words in _DECLARED.items():
        if names := getattr(plugin, attribute, ()):
            facts.append(f"{words} {', '.join(f'`{name}`' for name in names)}.")
    about = " ".join([f"{role}, from `{entry.package}`.", *facts])
    return "\n\n".join(filter(None, [inspect.cleandoc(plugin.__doc__ or ""), about]))


def _page(entry: Entry) -> str:
    assert entry.plugin is not None
    return "\n\n".join([f"## `{entry.name}`", introduction(entry), parameter_table(entry.plugin)])


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = to_jsonable_python(field.get_default(call_default_factory=True), fallback=repr)
    text = json.dumps(value, ensure_ascii=False)
    return "" if value is None else f"`{text}`" if len(text) < 50 else "see text"


def _range(field: FieldInfo) -> str:
    options = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    limits = [
        f"{sign} {getattr(limit, key):.10g}"
        for key, sign in _LIMITS.items()
        for limit in field.metadata
        if isinstance(getattr(limit, key, None), int | float)
    ]
    return ", ".join([*limits, *(f"`{option}`" for option in options)])
