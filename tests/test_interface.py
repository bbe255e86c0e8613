"""Pins all that programs may rely on. A line of interface.txt is never changed or removed.

`python tests/test_interface.py` adds the lines that are new.
"""

import dataclasses
import enum
import inspect
import re
from pathlib import Path

import typer
from pydantic import BaseModel

import pixiefw
import pixiefw.api
import pixiefw.plot
import pixiefw.testing
from pixiefw import cli, hooks
from pixiefw.core.base.arrays import ArrayPool
from pixiefw.core.design.instrument import Instrument, Passband
from pixiefw.core.design.setup import MapOptions
from pixiefw.core.design.thermal import Thermal
from pixiefw.core.engine.cost import Estimate
from pixiefw.core.extend.registry import Entry
from pixiefw.core.reduce.ring import Stokes
from pixiefw.core.simulate.sky import View
from pixiefw.core.simulate.temperatures import Temperatures
from pixiefw.readers.healpix import SkyMap

PINNED = Path(__file__).with_name("interface.txt")
MODULES = (pixiefw, pixiefw.api, pixiefw.plot, pixiefw.testing, pixiefw.testing.strategies)
RETURNED = (Entry, Estimate, SkyMap)
"""Users get these from public functions, but need not import them."""
REACHED = (ArrayPool, Instrument, MapOptions, Passband, Stokes, Temperatures, Thermal, View)
"""Plugins reach these through `Scan`, `Sky`, `Ring` and `Setup`."""


def arguments(name, function):
    """A required argument is a line of its own, so that adding one changes what is pinned."""
    found = [
        p for k, p in inspect.signature(function).parameters.items() if k not in ("self", "cls")
    ]
    needed = [p for p in found if p.default is p.empty]
    yield f"{name}({', '.join(str(p.replace(annotation=p.empty)) for p in needed)})"
    for place, p in enumerate(found):
        if p not in needed:
            yield f"{name}({'*' if p.kind is p.KEYWORD_ONLY else place}: {p.name}={p.default!r})"


def keys(name, model, omit=()):
    for key, field in model.model_fields.items():
        if key in omit:
            continue
        if inspect.isclass(field.annotation) and issubclass(field.annotation, BaseModel):
            yield from keys(f"{name}.{key}", field.annotation)
        elif field.is_required() or field.default_factory:
            yield f"{name}.{key}"
        else:
            yield f"{name}.{key} = {field.default!r}"


def attributes(cls):
    own = {*vars(cls), *vars(cls).get("__annotations__", ())}
    start = vars(cls).get("__init__")
    if inspect.isfunction(start) and Path(start.__code__.co_filename).is_file():
        own |= set(re.findall(r"self\.(\w+)(?=[^=\n(]*= )", inspect.getsource(start)))
    return {key for key in own - {"model_config"} if not key.startswith("_")}


def construction(name, cls):
    """Yield the constructor's arguments, and the order in which fields are given or unpacked."""
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value!r}" for member in cls)
    elif issubclass(cls, BaseModel):
        yield from keys(f"{name} field", cls)
    elif issubclass(cls, tuple):
        # A longer tuple would break `a, b = value`, so the whole list is one line.
        yield f"{name} unpacks to {', '.join(cls._fields)}"
        yield from arguments(name, cls)
    elif dataclasses.is_dataclass(cls) or inspect.isfunction(cls.__init__):
        yield from arguments(name, cls)


def members(name, value):
    if inspect.isfunction(value):
        yield from arguments(name, value)
        return
    yield name
    bases = value.__mro__ if inspect.isclass(value) else ()
    if bases and value.__module__.startswith("pixiefw"):
        yield from construction(name, value)
    for key in {
        k for cls in bases if cls.__module__.startswith("pixiefw") for k in attributes(cls)
    }:
        member = inspect.getattr_static(value, key, None)
        member = getattr(member, "__func__", member)
        yield from members(f"{name}.{key}", member if inspect.isfunction(member) else None)


def import_path(plugin):
    """Classes that are made in a loop have no name in their module."""
    module = inspect.getmodule(plugin)
    named = getattr(module, plugin.__name__, None) is plugin
    return f"{module.__name__}:{plugin.__name__}" if named else "no module"


def interface():
    for module in MODULES:
        for name in module.__all__:
            yield from members(f"{module.__name__}.{name}", getattr(module, name))
    for cls in (*RETURNED, *REACHED):
        yield from members(f"returned {cls.__name__}", cls)
    yield from (f"hook {name}" for name in dir(hooks) if name.startswith("pixiefw_"))
    yield from keys("config", pixiefw.Config)
    shared = pixiefw.api.NullTest.model_fields
    yield from keys("jackknife *", pixiefw.api.NullTest)
    for entry in pixiefw.list_plugins():
        if entry.package == "pixiefw":
            name = f"{entry.kind} {entry.name}"
            yield name
            yield f"{name} is imported from {import_path(entry.plugin)}"
            yield from keys(name, entry.plugin, shared if entry.kind == "jackknife" else ["label"])
    for name, command in typer.main.get_command(cli.app).commands.items():
        for place, option in enumerate(p for p in command.params if p.param_type_name != "option"):
            yield f"command {name} {place}: {option.name}"
        for option in (p for p in command.params if p.param_type_name == "option"):
            default = "" if option.required else f" = {option.default}"
            yield from (f"command {name} {flag}{default}" for flag in option.opts)
            yield from (f"command {name} {flag}" for flag in option.secondary_opts)


def test_the_interface_keeps_all_that_is_pinned_and_all_of_it_is_pinned():
    pinned, now = set(PINNED.read_text("utf-8").splitlines()), set(interface())
    assert sorted(pinned - now) == [], "these are gone, which breaks users' programs"
    assert sorted(now - pinned) == [], "these are new; run python tests/test_interface.py"


def test_a_change_in_the_order_of_fields_is_noticed():
    before = dataclasses.make_dataclass("Light", [("intensity", float, 1.0), ("q", float, 0.0)])
    after = dataclasses.make_dataclass("Light", [("q", float, 0.0), ("intensity", float, 1.0)])
    assert set(construction("Light", before)) - set(construction("Light", after))


if __name__ == "__main__":
    lines = {*(PINNED.read_text("utf-8").splitlines() if PINNED.exists() else ()), *interface()}
    PINNED.write_text("".join(f"{line}\n" for line in sorted(lines)), "utf-8")
