"""Pins all that programs may rely on. A line of interface.txt is never changed or removed.

`python tests/test_interface.py` adds the lines that are new.
"""

import inspect
from pathlib import Path

import typer
from pydantic import BaseModel

import pixiefw
import pixiefw.api
import pixiefw.testing
from pixiefw import cli, hooks

PINNED = Path(__file__).with_name("interface.txt")


def arguments(name, function):
    """A required argument is a line of its own, so that adding one changes what is pinned."""
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    needed = [p for p in found if p.default is p.empty]
    yield f"{name}({', '.join(str(p.replace(annotation=p.empty)) for p in needed)})"
    for place, p in enumerate(found):
        if p not in needed:
            yield f"{name}({'*' if p.kind is p.KEYWORD_ONLY else place}: {p.name}=)"


def keys(name, model):
    for key, field in model.model_fields.items():
        yield f"{name}.{key}"
        if inspect.isclass(field.annotation) and issubclass(field.annotation, BaseModel):
            yield from keys(f"{name}.{key}", field.annotation)


def members(name, value):
    if inspect.isfunction(value):
        yield from arguments(name, value)
        return
    yield name
    if inspect.isclass(value) and value.__module__.startswith("pixiefw"):
        own = {*vars(value), *vars(value).get("__annotations__", ())}
        for key in own - {"model_config"}:
            if not key.startswith("_"):
                member = vars(value).get(key)
                yield from members(f"{name}.{key}", member if inspect.isfunction(member) else None)


def interface():
    for module in (pixiefw, pixiefw.api, pixiefw.testing):
        for name in module.__all__:
            yield from members(f"{module.__name__}.{name}", getattr(module, name))
    yield from (f"hook {name}" for name in dir(hooks) if name.startswith("pixiefw_"))
    yield from keys("config", pixiefw.Config)
    for entry in pixiefw.list_plugins():
        if entry.package == "pixiefw":
            own = set(entry.plugin.model_fields) - set(pixiefw.api.NullTest.model_fields)
            yield " ".join([entry.kind, entry.name])
            yield from (f"{entry.kind} {entry.name}.{key}" for key in own)
    for name, command in typer.main.get_command(cli.app).commands.items():
        yield from (f"command {name} {flag}" for option in command.params for flag in option.opts)


def test_the_interface_keeps_all_that_is_pinned_and_all_of_it_is_pinned():
    pinned, now = set(PINNED.read_text().splitlines()), set(interface())
    assert sorted(pinned - now) == [], "these are gone, which breaks users' programs"
    assert sorted(now - pinned) == [], "these are new; run python tests/test_interface.py"


if __name__ == "__main__":
    lines = {*(PINNED.read_text().splitlines() if PINNED.exists() else ()), *interface()}
    PINNED.write_text("".join(f"{line}\n" for line in sorted(lines)))
