"""What all kinds of plugin share. A plugin is an immutable table of parameters with a few methods.

Several scans run at once in threads, so a plugin keeps no state between calls. What is
costly to build goes through `Setup.once`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from pixiefw.core.base.errors import PluginError
from pixiefw.core.base.model import Model
from pixiefw.core.design.setup import Setup

INTERFACE_VERSION = 2
"""Rises whenever `pixiefw.api` gains something that a plugin could come to need."""
NAME_PATTERN = r"^[A-Za-z][A-Za-z0-9_-]*$"


class NotFiniteError(ArithmeticError):
    """A plugin gave NaN or infinity. It reaches users as the cause of a `PluginError`."""


def require_interface(version: int) -> None:
    """Refuse to load in a pixiefw that is too old. Call it first in a plugin package.

    Parameters
    ----------
    version
        The `INTERFACE_VERSION` of the pixiefw that the package was written for.

    Examples
    --------
    >>> require_interface(2)
    """
    if version > INTERFACE_VERSION:
        raise PluginError(
            f"it was built for plugin interface {version}, and this pixiefw has interface "
            f"{INTERFACE_VERSION}; upgrade pixiefw"
        )


class Plugin(Model):
    """What all kinds share."""

    name: ClassVar[str]
    """The ``type`` that selects this plugin in a config."""
    kind: ClassVar[str]

    label: str | None = Field(
        None,
        pattern=NAME_PATTERN,
        description="Names this entry's results and random streams. Default: its type.",
    )

    @property
    def key(self) -> str:
        """The label, or else the name."""
        return self.label or self.name

    def check(self, setup: Setup) -> None:
        """Raise ValueError, before any work, if the plugin cannot be used in this run."""

    @classmethod
    def example(cls, folder: Path) -> dict[str, Any]:
        """Return what the conformance suite's tiny config needs for this plugin to work.

        It has the shape of a config, and ``"parameters"`` holds the plugin's own.
        Input files go in `folder`, where a `recorded` source finds a ``samples.zarr``.
        """
        return {}

    @model_serializer(mode="wrap")
    def _with_type(self, handler: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {"type": self.name, **handler(self)}


class Transform(Plugin):
    """A step of the pipeline: a `Correction` or a `Mapper`."""

    kind = "transform"


def nested(plugins: Sequence[Plugin]) -> list[Plugin]:
    """Return these plugins and all that they hold."""
    found = []
    for plugin in plugins:
        values = [v for _, value in plugin for v in (value if type(value) is tuple else [value])]
        found += [plugin, *nested([value for value in values if isinstance(value, Plugin)])]
    return found
