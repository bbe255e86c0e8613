"""The errors that pixiefw raises on purpose."""

import difflib
from collections.abc import Iterable


class PixiefwError(Exception):
    """A failure whose message is all that a user needs."""


class ConfigError(PixiefwError, ValueError):
    """A config, or a file that it names, cannot be used."""


class PluginError(PixiefwError):
    """A plugin cannot be loaded, or failed while it ran."""


class Interrupted(PixiefwError):
    """A run lost its disk or its cluster. It can be resumed."""

    def __str__(self) -> str:
        return f"{super().__str__()}. Mend that, and the same command resumes the run"


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence with the choices nearest to `word`, or else all of them."""
    by_lower = {choice.lower(): choice for choice in sorted(choices)}
    near = difflib.get_close_matches(word.lower(), by_lower)
    if near:
        return f"Did you mean {' or '.join(repr(by_lower[n]) for n in near)}?"
    return f"The choices are: {', '.join(by_lower.values()) or 'none'}."
