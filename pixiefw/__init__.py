"""Time-domain simulation of systematic errors in the PIXIE spectrometer.

This module runs missions and opens results; plugins are written against `pixiefw.api`.
"""

import importlib.util

import lazy_loader

# The names are those of __init__.pyi. They load on first use, so that the command starts quickly.
_exported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version(__name__)
    if (
        name not in __all__
        and name.isidentifier()
        and importlib.util.find_spec(f".{name}", __name__)
    ):
        return importlib.import_module(f".{name}", __name__)
    return _exported(name)
