"""Finds plugins in entry points and in local files."""

import hashlib
import importlib.util
import inspect
import re
import sys
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType, SimpleNamespace

import cloudpickle
import pluggy

from pixiefw import hooks
from pixiefw.core.errors import PluginError, suggest
from pixiefw.core.plugin import (
    INTERFACE_VERSION,
    NAME_PATTERN,
    Component,
    Correction,
    Injector,
    Jackknife,
    Mapper,
    Plugin,
    Source,
    Transform,
)
from pixiefw.core.scan import Stage

HOOKS: dict[str, type[Plugin]] = {
    "pixiefw_sources": Source,
    "pixiefw_components": Component,
    "pixiefw_injectors": Injector,
    "pixiefw_transforms": Transform,
    "pixiefw_jackknives": Jackknife,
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
    """Every installed plugin, and those in the given files."""

    def __init__(self, files: Iterable[Path] = ()) -> None:
        self.files = tuple(files)
        self.entries: list[Entry] = []
        # Pluggy's own loader would skip a repeated name and stop at a broken import.
        points = sorted(entry_points(group="pixiefw"), key=lambda point: point.name)
        # Each look at a distribution's name parses its metadata again.
        packages = {dist: (dist.name, dist.version) for dist in {p.dist for p in points} if dist}
        for point in points:
            package = packages[point.dist] if point.dist else (point.module, "")
            self._load(point.name, *package, point.load)
        for path in self.files:
            digest = hashlib.sha256(path.read_bytes()).hexdigest()[:12]
            self._load(path.stem, str(path), digest, partial(_import_file, path, digest))

    def find(self, name: str, kind: str | None = None) -> Entry:
        """Return the one working plugin of this name, or raise `PluginError`."""
        named = [e for e in self.entries if e.name == name]
        matches = [e for e in named if kind is None or e.kind in (kind, "broken")]
        if len(matches) == 1 and matches[0].plugin:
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

    def origin(self, plugin: Plugin) -> tuple[str, str]:
        """Return the package and version of a plugin, registered or not."""
        found = (e for e in self.entries if e.plugin is type(plugin))
        entry = next(found, Entry(plugin.name, type(plugin).__module__, "unknown"))
        return entry.package, entry.version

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
    plugin.model_rebuild()
    for attribute in ("strength", "linear_in", "removes"):
        names = getattr(plugin, attribute, ())
        if isinstance(names, str):
            raise TypeError(f'{title}.{attribute} must be a tuple; write ("{names}",)')
        unknown = [name for name in names if name not in plugin.model_fields]
        if unknown and attribute != "removes":
            hint = suggest(unknown[0], plugin.model_fields.keys() - {"label"})
            raise TypeError(f"{title}.{attribute}: there is no parameter {unknown[0]!r}. {hint}")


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
