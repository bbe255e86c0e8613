"""The error budget, and the sweeps, tolerances and requirements that are built on it."""

from pixiefw.studies.budget.budgets import budget
from pixiefw.studies.budget.requirement_tables import requirements
from pixiefw.studies.budget.sweeps import sweep
from pixiefw.studies.budget.tolerances import tolerance

__all__ = ["budget", "requirements", "sweep", "tolerance"]
