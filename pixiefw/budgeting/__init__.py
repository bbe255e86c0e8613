"""The error budget, and the sweeps and tolerances that are built on it."""

from pixiefw.budgeting.budgets import budget
from pixiefw.budgeting.sweeps import sweep
from pixiefw.budgeting.tolerances import tolerance

__all__ = ["budget", "sweep", "tolerance"]
