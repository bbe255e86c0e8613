"""From the cubes of a run to parameters."""

from pixiefw.studies.estimates.estimating import estimate

__all__ = ["estimate"]
