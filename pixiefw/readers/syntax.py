"""TOML, YAML and JSON as plain tables and lists, within limits on size, nesting and aliases."""

import re
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from textwrap import shorten
from typing import Any

from pixiefw.core.base.errors import ConfigError
from pixiefw.readers.text import odd_space, read_text

MAX_CONFIG_BYTES = 10_000_000
MAX_DEPTH = 32
"""Of tables and lists within each other."""
MAX_ALIASED_VALUES = 100_000
"""That the aliases of a YAML file may add when they are written out."""

_TOO_DEEP = f"tables and lists are nested over the limit of {MAX_DEPTH} deep; look for a stray ["
_FORMATS = {".toml": "TOML", ".yaml": "YAML", ".yml": "YAML", ".json": "JSON"}
# The time that tomllib takes grows as the square of the number of dots in a key.
_LONG_KEY = re.compile(
    r"""(?m)(?:^|[{,])[ \t]*+\[{0,2}+(?:[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.)"""
    f"{{{MAX_DEPTH}}}"
)
_HINTS = {
    r"^ *```": "remove the lines with ```",
    "[“”‘’]": 'write straight quotes, such as "this"',
    r'"[^"]*\\': "write a path with forward slashes",
    r"=\s*-?\d+,\d": "write numbers with a decimal point and no thousands marks",
    r"=\s*-?(\.\d|\d+\.(?!\d))": "write a digit on each side of the decimal point",
    r"=\s*(True|False|TRUE|FALSE)": "write true and false in lower case",
    r"=\s*[A-Za-z]": "put text in quotes",
    r"^ *\t.*:": "indent with spaces, not tabs",
}


def parse_file(path: Path) -> tuple[dict[str, Any], str]:
    """Return a config file's tables, and a remark to add to any fault that is found in them.

    YAML takes a no-break space for a letter. The fault then appears as an unknown key or a
    wrong type, and only the remark can name the cause.
    """
    if not (kind := _FORMATS.get(path.suffix.lower())):
        raise ConfigError(f"{path}: the name must end in .toml, .yaml, .yml or .json")
    text = read_text(path, MAX_CONFIG_BYTES)
    remark = odd_space(re.sub(r"""(?m)"[^"\n]*"|'[^'\n]*'|(^|[ \t])#.*""", "", text))
    try:
        data = copied(parse_toml(text) if kind == "TOML" else _parse_yaml(text))
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    except ValueError as error:
        cause = f"{shorten(str(error), 200)}{remark or _hint(text, error)}"
        raise ConfigError(f"{path}: is not valid {kind}: {cause}") from None
    if not isinstance(data, dict):
        remedy = remark or "; `pixiefw init` writes an example"
        raise ConfigError(f"{path}: must hold keys and values{remedy}")
    return data, remark


def parse_toml(text: str) -> dict[str, Any]:
    """Return the tables. Raise ConfigError past a limit, and ValueError for bad syntax."""
    if _LONG_KEY.search(text):
        raise ConfigError(_TOO_DEEP)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ConfigError(_TOO_DEEP) from None


def copied(value: Any, depth: int = 0) -> Any:
    """Copy tables and lists, so that overrides reach neither the caller's nor a YAML alias."""
    if depth > MAX_DEPTH:
        raise ConfigError(_TOO_DEEP)
    if isinstance(value, Mapping):
        return {key: copied(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [copied(item, depth + 1) for item in value]
    return value


def _parse_yaml(text: str) -> Any:
    """Read YAML 1.2, which takes 1e-4 for a number and refuses a key that is given twice."""
    from ruamel.yaml import YAML
    from ruamel.yaml.constructor import ConstructorError, SafeConstructor
    from ruamel.yaml.error import YAMLError
    from ruamel.yaml.reader import ReaderError

    class Constructor(SafeConstructor):
        """Gives a line to what Python's own types raise, as a date does for 2020-13-45."""

        def construct_object(self, node: Any, deep: bool = False) -> Any:
            try:
                return super().construct_object(node, deep=True)
            except (ValueError, TypeError, LookupError, AttributeError) as error:
                kind = node.tag.rpartition(":")[2]
                problem = f"this is read as a {kind}, but {error}; put text in quotes"
                raise ConstructorError(None, None, problem, node.start_mark) from None

    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = Constructor
    try:
        with warnings.catch_warnings(action="ignore"):
            _check_limits(YAML(typ="safe", pure=True).parse(text))
            return yaml.load(text)
    except ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ValueError(f"line {line}: {text[error.position]!r} is a control character") from None
    except (YAMLError, AssertionError, OverflowError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = f"line {mark.line + 1}: {getattr(error, 'problem', '')}" if mark else error
        raise ValueError(cause) from None


def _check_limits(events: Any) -> None:
    """Count nesting and aliases in the parser's events, before anything is built from them."""
    from ruamel.yaml.events import AliasEvent, CollectionEndEvent, CollectionStartEvent, ScalarEvent

    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []  # each anchor, and the count where it began
    count = aliased = 0
    for event in events:
        line = f"line {event.start_mark.line + 1}"
        if isinstance(event, AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise ConfigError(f"{line}: the alias *{event.anchor} is inside what it refers to")
            count += sizes.get(event.anchor, 0)
            aliased += sizes.get(event.anchor, 0)
            if aliased > MAX_ALIASED_VALUES:
                raise ConfigError(
                    f"{line}: aliases add over the limit of {MAX_ALIASED_VALUES:,} values"
                )
        elif isinstance(event, ScalarEvent):
            sizes[event.anchor] = 1
            count += 1
        elif isinstance(event, CollectionStartEvent):
            opened.append((event.anchor, count))
            count += 1
            if len(opened) > MAX_DEPTH:
                raise ConfigError(f"{line}: {_TOO_DEEP}")
        elif isinstance(event, CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = count - start


def _hint(text: str, error: object) -> str:
    """Return the likely cause of a syntax error, from the line that its message names."""
    if re.search(r"(?m)^[ \t]*//", text):
        return "; write comments with #, not //"
    match = re.search(r"line (\d+)", str(error))
    line = text.rstrip().split("\n")[: int(match[1]) if match else None][-1][:1000]
    return next((f"; {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
