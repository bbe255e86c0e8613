"""Tools for testing plugins. They need the extra ``pixiefw[testing]``."""

from pixiefw.testing import strategies
from pixiefw.testing.fixtures import added_w, observe, tiny_config
from pixiefw.testing.suite import Outcome, check_plugin, conformance

__all__ = [
    "Outcome",
    "added_w",
    "check_plugin",
    "conformance",
    "observe",
    "strategies",
    "tiny_config",
]
