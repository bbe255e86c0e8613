"""The command as a new process: what it imports, lists and prints."""

import os
import subprocess
import sys

import pytest
import typer

from pixiefw import cli


def python(*arguments, **environment):
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, env=os.environ | environment, check=True)


@pytest.mark.parametrize("line", ["--help", "--version", "run --help"])
def test_help_imports_nothing_slow(line):
    report = python("-X", "importtime", "-m", "pixiefw", *line.split()).stderr.decode()
    imported = {row.split("|")[-1].strip() for row in report.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "xarray", "rich.console"}


def test_every_command_is_listed_in_the_order_of_work_with_its_whole_summary(command):
    _, text, _ = command("--help")
    words = " ".join(text.split())
    commands = typer.main.get_command(cli.app).commands
    assert sorted(commands) == sorted(name for names in cli.SECTIONS.values() for name in names)
    places = {
        name: words.index(f"{name} {' '.join(found.help.split(2 * chr(10))[0].split())}")
        for name, found in commands.items()
    }
    assert sorted(places, key=places.get)[:3] == ["init", "check", "run"]


def test_symbols_are_spelled_where_the_output_cannot_hold_them():
    text = python("-m", "pixiefw", "plugins", "distortion", PYTHONIOENCODING="cp1252").stdout
    assert "DeltaT" in text.decode("cp1252")
    code = "import pixiefw.cli.terminal as t; t.spell_what_cannot_be_shown(); print('χ² ≤ 3σ 空')"
    assert python("-c", code, PYTHONIOENCODING="ascii").stdout.split() == (
        rb"chi^2 <= 3sigma \u7a7a".split()
    )


def test_modules_are_reached_through_the_package():
    python("-c", "import pixiefw; pixiefw.api.Stage, pixiefw.plot.save, pixiefw.__version__")
