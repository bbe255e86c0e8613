from .authoring.scaffold import new_plugin
from .authoring.schema import config_schema
from .authoring.starter import init
from .catalogue import describe, list_plugins
from .core.base.errors import ConfigError, PixiefwError, PluginError
from .core.storage.store import open_results
from .exchange import export, record, reduce
from .readers.config import load_config
from .reporting import report
from .running import channels, check, run
from .schema.config import Config
from .studies.budget import budget, requirements, sweep, tolerance
from .studies.diagnosis import detection_matrix, diagnose, false_alarms, jackknife_table
from .studies.estimates import estimate
from .studies.paper import reproduce

__version__: str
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
    "estimate",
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
    "requirements",
    "run",
    "sweep",
    "tolerance",
]
