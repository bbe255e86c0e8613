"""The pluggy hooks through which a package adds plugins.

Each hook returns plugin classes and does nothing else: the order in which plugins
run comes from their stage. An entry point in the group ``pixiefw`` names either one
plugin class, or a module that implements these hooks with ``@hookimpl``.
"""

from collections.abc import Iterable

import pluggy

from pixiefw.core.extend.estimator import Estimator
from pixiefw.core.extend.injector import Injector
from pixiefw.core.extend.plugin import Transform
from pixiefw.core.extend.reducer import Jackknife
from pixiefw.core.extend.sources import Component, Source

hookspec = pluggy.HookspecMarker("pixiefw")
hookimpl = pluggy.HookimplMarker("pixiefw")


@hookspec
def pixiefw_sources() -> Iterable[type[Source]]:
    """Return sources of time-ordered data, for ``[source]``."""


@hookspec
def pixiefw_components() -> Iterable[type[Component]]:
    """Return sky components, for ``[[source.components]]``."""


@hookspec
def pixiefw_injectors() -> Iterable[type[Injector]]:
    """Return systematic effects, for ``[[effects]]``."""


@hookspec
def pixiefw_transforms() -> Iterable[type[Transform]]:
    """Return corrections and map makers, for ``[[transforms]]``."""


@hookspec
def pixiefw_jackknives() -> Iterable[type[Jackknife]]:
    """Return null tests, for ``[[jackknives]]``."""


@hookspec
def pixiefw_estimators() -> Iterable[type[Estimator]]:
    """Return estimators of parameters, for ``[[estimators]]``."""
