"""Plugins for pixiefw."""

from pixiefw.api import require_interface

require_interface(2)
