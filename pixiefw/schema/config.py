"""A whole config: the tables of a run, and those that only the studies read."""

from pydantic import Field

from pixiefw.core.extend.config import Estimators, RunConfig
from pixiefw.schema.budget import BudgetOptions


class Config(RunConfig):
    """A whole run, with every default filled in. `pixiefw.load_config` makes one.

    Its attributes are the tables and keys of a config file. It cannot be changed.

    Examples
    --------
    >>> pixiefw.load_config("demo").map.nside
    16
    """

    budget: BudgetOptions = BudgetOptions()
    estimators: Estimators = Field(
        (), description="What `pixiefw estimate` fits. Default: `distortions` and `b_modes`."
    )
