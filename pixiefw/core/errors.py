"""The errors that pixiefw raises on purpose."""

import difflib
from collections.abc import Iterable


class PixiefwError(Exception):
    """A failure whose message is all that a user needs."""


class ConfigError(PixiefwError, ValueError):
    """A config, or a file that it names, cannot be used."""


class PluginError(PixiefwError):
    """A plugin cannot be loaded, or failed while it ran."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence with the choices nearest to `word`, or else all of them."""
    by_lower = {choice.lower(): choice for choice in sorted(choices)}
    near = difflib.get_close_matches(word.lower(), by_lower)
    if near:
        return f"Did you mean {' or '.join(repr(by_lower[n]) for n in near)}?"
    return f"The choices are: {', '.join(by_lower.values()) or 'none'}."
