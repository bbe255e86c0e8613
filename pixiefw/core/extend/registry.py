"""Finds plugins in entry points and in local files."""

import hashlib
import importlib.util
import inspect
import logging
import re
import sys
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType, SimpleNamespace

import cloudpickle
import pluggy

from pixiefw import hooks
from pixiefw.core.base.errors import PluginError, suggest
from pixiefw.core.extend.correction import Correction
from pixiefw.core.extend.estimator import Estimator
from pixiefw.core.extend.injector import Injector
from pixiefw.core.extend.plugin import INTERFACE_VERSION, NAME_PATTERN, Plugin, Transform
from pixiefw.core.extend.reducer import Jackknife, Mapper
from pixiefw.core.extend.sources import Component, Source
from pixiefw.core.simulate.scan import Stage

BUILT_IN = "pixiefw"
log = logging.getLogger("pixiefw")
HOOKS: dict[str, type[Plugin]] = {
    "pixiefw_sources": Source,
    "pixiefw_components": Component,
    "pixiefw_injectors": Injector,
    "pixiefw_transforms": Transform,
    "pixiefw_jackknives": Jackknife,
    "pixiefw_estimators": Estimator,
}


@dataclass(frozen=True)
class Entry:
    """A plugin and where it comes from; or, with `error`, one that did not load."""

    name: str
    package: str
    version: str
    plugin: type[Plugin] | None = None
    error: str = ""

    @property
    def kind(self) -> str:
        """The kind of plugin, or "broken"."""
        return self.plugin.kind if self.plugin else "broken"


class Registry:
    """Every installed plugin, and those in the given files.

    A third party's plugin replaces a built-in of the same kind and name, so that a new built-in
    never breaks a user's config.
    """

    def __init__(self, files: Iterable[Path] = ()) -> None:
        self.files = tuple(files)
        self.entries: list[Entry] = []
        # Pluggy's own loader would skip a repeated name and stop at a broken import.
        for point, package in _installed(_path_state()):
            self._load(point.name, *package, point.load)
        for path in self.files:
            digest = hashlib.sha256(path.read_bytes()).hexdigest()[:12]
            self._load(path.stem, str(path), digest, partial(_import_file, path, digest))
        foreign = {(e.kind, e.name) for e in self.entries if e.package != BUILT_IN}
        self.replaced = [
            e for e in self.entries if e.package == BUILT_IN and (e.kind, e.name) in foreign
        ]
        """The built-ins that are not in `entries`, because a third party has their name."""
        self.entries = [entry for entry in self.entries if entry not in self.replaced]

    def find(self, name: str, kind: str | None = None) -> Entry:
        """Return the one working plugin of this name, or raise `PluginError`."""
        named = [e for e in self.entries if e.name == name]
        matches = [e for e in named if kind is None or e.kind in (kind, "broken")]
        # A third party's that is broken comes first too: the built-in must not run in its place.
        matches = [e for e in matches if e.package != BUILT_IN] or matches
        if len(matches) == 1 and matches[0].plugin:
            if any((e.kind, e.name) == (matches[0].kind, name) for e in self.replaced):
                _announce(matches[0])
            return matches[0]
        if len(matches) > 1:
            raise PluginError(_clash(matches))
        if matches:
            raise PluginError(_broken(matches[0]))
        if named:
            raise PluginError(f"{name!r} is of kind {named[0].kind}, but this needs kind {kind}")
        choices = [e.name for e in self.entries if e.plugin and kind in (None, e.kind)]
        broken = [f" Also, {_broken(e)}" for e in self.entries if e.error]
        hint = suggest(name, choices) + "".join(broken)
        raise PluginError(f"there is no {kind or 'plugin'} {name!r}. {hint}")

    def built_in(self, name: str, kind: str) -> type[Plugin]:
        """Return one of pixiefw's own plugins, even if a third party's has taken its name."""
        for entry in (*self.replaced, *self.entries):
            if entry.plugin and (entry.package, entry.kind, entry.name) == (BUILT_IN, kind, name):
                return entry.plugin
        raise PluginError(f"the built-in {kind} {name!r} is missing; install pixiefw again")

    def origin(self, plugin: Plugin) -> tuple[str, str]:
        """Return the package and version of a plugin, registered or not."""
        found = (e for e in (*self.entries, *self.replaced) if e.plugin is type(plugin))
        entry = next(found, Entry(plugin.name, type(plugin).__module__, "unknown"))
        return entry.package, entry.version

    def packages(self, plugins: Iterable[Plugin]) -> dict[str, str]:
        """Return the package of each plugin, by ``kind/name``."""
        return {f"{p.kind}/{p.name}": self.origin(p)[0] for p in plugins}

    def problems(self) -> list[str]:
        """Return a line for each broken plugin and each name that is taken twice."""
        groups: dict[tuple[str, str], list[Entry]] = {}
        for entry in self.entries:
            groups.setdefault((entry.kind, entry.name), []).append(entry)
        clashes = [_clash(same) for same in groups.values() if len(same) > 1]
        return [_broken(entry) for entry in self.entries if entry.error] + clashes

    def _load(self, name: str, package: str, version: str, load: Callable[[], Hashable]) -> None:
        try:
            plugins = _collect(load())
        except (Exception, SystemExit) as error:
            self.entries.append(Entry(name, package, version, error=_cause(error)))
            return
        known = {entry.plugin for entry in self.entries}
        self.entries += [Entry(p.name, package, version, p) for p in plugins if p not in known]


def check_class(plugin: type[Plugin]) -> None:
    """Raise TypeError if a plugin class lacks what its kind needs."""
    title = plugin.__name__
    if not re.match(NAME_PATTERN, str(getattr(plugin, "name", ""))):
        raise TypeError(f'{title} needs a line such as name = "my_plugin"')
    if inspect.isabstract(plugin):
        raise TypeError(f"{title} must define {', '.join(sorted(plugin.__abstractmethods__))}")
    if issubclass(plugin, Transform) and not issubclass(plugin, Correction | Mapper):
        raise TypeError(f"{title} must derive from Correction or Mapper")
    for kind, attribute in ((Injector, "stage"), (Correction, "undoes")):
        if issubclass(plugin, kind) and not isinstance(getattr(plugin, attribute, None), Stage):
            raise TypeError(f"{title} needs a line such as {attribute} = Stage.READOUT")
    if issubclass(plugin, Estimator) and plugin.stokes not in ("I", "QU", "IQU"):
        raise TypeError(f'{title}.stokes must be "I", "QU" or "IQU"')
    plugin.model_rebuild()
    for attribute in ("strength", "linear_in", "removes"):
        names = getattr(plugin, attribute, ())
        if isinstance(names, str):
            raise TypeError(f'{title}.{attribute} must be a tuple; write ("{names}",)')
        unknown = [name for name in names if name not in plugin.model_fields]
        if unknown and attribute != "removes":
            hint = suggest(unknown[0], plugin.model_fields.keys() - {"label"})
            raise TypeError(f"{title}.{attribute}: there is no parameter {unknown[0]!r}. {hint}")


@cache
def _announce(entry: Entry) -> None:
    """Say, once, that a built-in is replaced."""
    log.warning(
        "Using the %s %r from %s, not the built-in one", entry.kind, entry.name, entry.package
    )


def _cause(error: BaseException) -> str:
    if isinstance(error, PluginError):
        return str(error)
    cause = f"{type(error).__name__}: {error}"
    if isinstance(error, ImportError) and (error.name or "").split(".")[0] == "pixiefw":
        cause += f". It may be built for a plugin interface newer than {INTERFACE_VERSION}"
    return cause


def _clash(entries: list[Entry]) -> str:
    packages = " and ".join(entry.package for entry in entries)
    return f"{entries[0].name!r} is registered by both {packages}; rename or remove one"


def _broken(entry: Entry) -> str:
    return f"{entry.name!r} from {entry.package} cannot be loaded: {entry.error}"


def _path_state() -> Hashable:
    """Return what changes when a package is installed or removed."""
    state = []
    for entry in sys.path:
        with suppress(OSError):
            folder = Path(entry).stat()
            state.append((entry, folder.st_ino, folder.st_mtime_ns))
    return tuple(state)


@lru_cache(maxsize=1)
def _installed(_state: Hashable) -> list[tuple[EntryPoint, tuple[str, str]]]:
    """Return the entry points, with the name and version of their package.

    That reads every installed package, so it is kept until a folder on the path changes.
    """
    points = sorted(entry_points(group="pixiefw"), key=lambda point: point.name)
    # Each look at a distribution's name parses its metadata again.
    packages = {dist: (dist.name, dist.version) for dist in {p.dist for p in points} if dist}
    return [(p, packages[p.dist] if p.dist else (p.module, "")) for p in points]


@cache
def _collect(provider: Hashable) -> list[type[Plugin]]:
    """Return the plugins of a class, of a module with hooks, or of a plain module."""
    manager = pluggy.PluginManager("pixiefw")
    manager.add_hookspecs(hooks)
    hooked: object = provider
    if inspect.isclass(provider):
        hooked = _as_hooks([provider])
    elif isinstance(provider, ModuleType) and not any(
        n.startswith("pixiefw_") for n in dir(provider)
    ):
        own = [c for _, c in inspect.getmembers(provider, inspect.isclass) if issubclass(c, Plugin)]
        own = [c for c in own if c.__module__ == provider.__name__]
        hooked = _as_hooks([c for c in own if "name" in vars(c) or not c.__subclasses__()])
    manager.register(hooked)
    manager.check_pending()
    plugins = []
    for hook, kind in HOOKS.items():
        for plugin in (p for result in getattr(manager.hook, hook)() for p in result):
            if not (inspect.isclass(plugin) and issubclass(plugin, kind)):
                raise TypeError(f"{hook} returned {plugin!r}, not a subclass of {kind.__name__}")
            check_class(plugin)
            plugins.append(plugin)
    if not plugins:
        raise TypeError("it holds no plugin class, and no function marked @hookimpl")
    return plugins


def _as_hooks(classes: list[type]) -> object:
    def implementation(kind: type) -> Callable[[], list[type]]:
        return hooks.hookimpl(lambda: [cls for cls in classes if issubclass(cls, kind)])

    return SimpleNamespace(**{hook: implementation(kind) for hook, kind in HOOKS.items()})


def _import_file(path: Path, digest: str) -> ModuleType:
    name = f"pixiefw_local_{digest}"
    if name not in sys.modules:
        module = importlib.util.module_from_spec(importlib.util.spec_from_loader(name, None))  # type: ignore[arg-type]
        module.__file__ = str(path)
        sys.modules[name] = module
        try:
            # Compiled here, since a cached .pyc misses an edit made within the same second.
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        # Workers on other machines cannot import it.
        cloudpickle.register_pickle_by_value(module)
    return sys.modules[name]
