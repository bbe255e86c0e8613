import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from pixiefw import cli

settings.register_profile(
    "quick",
    max_examples=12,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """Start the longest files first, so that no worker is left alone with one at the end."""
    longest = {"test_end_to_end.py", "test_conformance.py", "test_docs.py", "test_closure.py"}
    items.sort(key=lambda item: item.path.name not in longest)


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("PIXIEFW_TEST_DATA")
    if not folder:
        pytest.skip("set PIXIEFW_TEST_DATA to the folder of public maps and spectra")
    return Path(folder)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder; return its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(line):
        monkeypatch.setattr(sys, "argv", ["pixiefw", *line.split()])
        with pytest.raises(SystemExit) as exit_:
            cli.main()
        return exit_.value.code, *capsys.readouterr()

    return call
