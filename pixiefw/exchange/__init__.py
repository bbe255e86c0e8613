"""Data in and out: time-ordered samples, measured interferograms and FITS maps."""

from pixiefw.exchange.exporting import export
from pixiefw.exchange.recording import record
from pixiefw.exchange.reducing import reduce

__all__ = ["export", "record", "reduce"]
