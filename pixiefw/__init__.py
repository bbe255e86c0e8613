"""Time-domain simulation of systematic errors in the PIXIE spectrometer.

This module runs missions and opens results; plugins are written against `pixiefw.api`.
"""

from importlib.metadata import version

from pixiefw.authoring.scaffold import new_plugin
from pixiefw.authoring.schema import config_schema
from pixiefw.authoring.starter import init
from pixiefw.catalogue import describe, list_plugins
from pixiefw.core.base.errors import ConfigError, PixiefwError, PluginError
from pixiefw.core.storage.store import open_results
from pixiefw.exchange import export, record, reduce
from pixiefw.readers.config import load_config
from pixiefw.reporting import report
from pixiefw.running import channels, check, run
from pixiefw.schema.config import Config
from pixiefw.studies.budget import budget, sweep, tolerance
from pixiefw.studies.diagnosis import detection_matrix, diagnose, false_alarms, jackknife_table
from pixiefw.studies.paper import reproduce

__version__ = version("pixiefw")
__all__ = [
    "Config",
    "ConfigError",
    "PixiefwError",
    "PluginError",
    "budget",
    "channels",
    "check",
    "config_schema",
    "describe",
    "detection_matrix",
    "diagnose",
    "export",
    "false_alarms",
    "init",
    "jackknife_table",
    "list_plugins",
    "load_config",
    "new_plugin",
    "open_results",
    "record",
    "reduce",
    "report",
    "reproduce",
    "run",
    "sweep",
    "tolerance",
]
