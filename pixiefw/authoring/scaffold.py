"""Renamed copies of the plugin template."""

import builtins
import re
from pathlib import Path
from typing import Literal

from pixiefw import api
from pixiefw.core.base.errors import ConfigError, suggest
from pixiefw.core.extend.registry import Registry

Kind = Literal["effect", "source", "transform", "jackknife", "estimator"]
_STEM = "crosstalk"
_MODULES = {
    "effect": "effect",
    "transform": "correction",
    "jackknife": "jackknife",
    "source": "source",
    "estimator": "estimator",
}
_ENDINGS = {
    "effect": "",
    "transform": "_fit",
    "jackknife": "_split",
    "source": "_lamp",
    "estimator": "_decay",
}
"""Of the template's plugin of each kind, after the stem."""
_TAKEN = {*api.__all__, *dir(builtins), "Any", "Field", "Glow", "Mapping", "Path"}
"""Class names that would hide one that the template uses."""
_PARTS = ("pyproject.toml", "README.md", "example.toml", "source.toml", "src/*/*.py", "tests/*.py")


def new_plugin(name: str, out: str | Path | None = None, *, kind: Kind | None = None) -> Path:
    """Write a plugin package with working code, tests and a config. Nothing is replaced.

    Parameters
    ----------
    name
        The plugin's name, such as ``bus_ripple``.
    out
        A new folder. Default: ``pixiefw-<name>``.
    kind
        The kind of plugin. A transform comes with an effect to correct. Default: an effect of
        this name, its correction, a jackknife, a source and an estimator.

    Returns
    -------
    Path
        The package's folder.

    Examples
    --------
    >>> pixiefw.new_plugin("bus_ripple", kind="effect")  # doctest: +SKIP
    PosixPath('pixiefw-bus-ripple')
    """
    names = _names(name, kind)
    folder = Path(out or f"pixiefw-{name.replace('_', '-')}")
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise ConfigError(f"{folder} exists; choose another name or folder")
    dropped = _MODULES.keys() - names.keys()
    stems = {_MODULES[key] for key in dropped} | ({"example"} if kind == "source" else set())
    template = _template()
    try:
        for path in (path for part in _PARTS for path in sorted(template.glob(part))):
            if path.stem.removeprefix("test_") not in stems:
                target = folder / path.relative_to(template).as_posix().replace(_STEM, name)
                target.parent.mkdir(parents=True, exist_ok=True)
                text = _without(path.read_text("utf-8"), stems, dropped)
                target.write_text(_renamed(text, name, names), "utf-8")
    except OSError as error:
        raise ConfigError(f"cannot write to {folder}: {error.strerror}") from None
    return folder


def _template() -> Path:
    package = Path(__file__).parents[1]
    # A wheel carries the template inside the package; a checkout has it alongside.
    inside = package / "plugin_template"
    return inside if inside.is_dir() else package.parent / "plugin_template"


def _names(name: str, kind: str | None) -> dict[str, str]:
    """Return the name of the new plugin of each kind that is kept."""
    if not re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", name):
        raise ConfigError(
            f"{name!r} cannot name a plugin; start with a letter, and use only lower-case "
            "letters, digits and underscores between them, as in bus_ripple"
        )
    if kind is not None and kind not in _MODULES:
        raise ConfigError(f"there is no kind {kind!r}. {suggest(kind, _MODULES)}")
    names = {kind: name} if kind else {key: name + ending for key, ending in _ENDINGS.items()}
    if kind == "transform":
        names["effect"] = f"{name}_effect"
    for entry in Registry().entries:
        if entry.name in names.values():
            raise ConfigError(f"{entry.package} has a plugin {entry.name!r}; choose another name")
    return names


def _without(text: str, stems: set[str], kinds: set[str]) -> str:
    """Drop the lines that name a file that is left out, and the config tables of some kinds."""
    for stem in stems:
        text = re.sub(rf"(?m)^.*(\.{stem}:|\b{stem}\.(py|toml)).*\n", "", text)
    if "estimator" in kinds:
        text = re.sub(r"(?m)^pixiefw estimate .*\n", "", text)
    for kind in kinds:
        text = re.sub(rf'(?m)\n^\[.*\]\ntype = "{_STEM}{_ENDINGS[kind]}"\n(.+\n)*', "", text)
    return text


def _renamed(text: str, name: str, names: dict[str, str]) -> str:
    words = {f"pixiefw_{_STEM}": f"pixiefw_{name}"}
    words[f"pixiefw-{_STEM}"] = f"pixiefw-{name.replace('_', '-')}"
    for kind, new in names.items():
        title = _camel(new)
        words[_STEM + _ENDINGS[kind]] = new
        words[_camel(_STEM + _ENDINGS[kind])] = f"{title}Plugin" if title in _TAKEN else title
    return re.sub(rf"\b({'|'.join(words)})\b", lambda match: words[match[0]], text)


def _camel(name: str) -> str:
    return name.title().replace("_", "")
