"""The errors that pixiefw raises on purpose."""

import difflib
from collections.abc import Iterable


class PixiefwError(Exception):
    """A failure whose message is all that a user needs.

    Examples
    --------
    >>> issubclass(ConfigError, PixiefwError) and issubclass(PluginError, PixiefwError)
    True
    """


class ConfigError(PixiefwError, ValueError):
    """A config, or a file that it names, cannot be used.

    The command line prints its message, and exits with status 2.

    Examples
    --------
    >>> raise ConfigError("pitch_mm must be shorter than the stroke")  # doctest: +SKIP
    """


class PluginError(PixiefwError):
    """A plugin cannot be loaded, or failed while it ran.

    The message names the plugin, its package and the scan. The plugin's own exception is the cause.

    Examples
    --------
    >>> try:  # doctest: +SKIP
    ...     pixiefw.run("my.toml")
    ... except pixiefw.PluginError as error:
    ...     print(error.__cause__)
    """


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
