"""A whole config: the tables of a run, and those that only the studies read."""

from pixiefw.core.extend.config import RunConfig
from pixiefw.schema.budget import BudgetOptions


class Config(RunConfig):
    """A whole run, with every default filled in. `pixiefw.load_config` makes one."""

    budget: BudgetOptions = BudgetOptions()
