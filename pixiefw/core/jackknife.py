"""The jackknife kind of plugin."""

from pixiefw.core.plugin import Reducer


class Jackknife(Reducer):
    """A null test, summed in the same pass as the sky. Most derive from `Split` or `NullTest`.

    One that does its own statistics returns, as the dataset "", the scalars `statistic`,
    `dof` and `log10_p`; or no scalars, and the attribute `reason`.
    """

    kind = "jackknife"

    @property
    def group(self) -> str:
        """``jackknives/<label>``."""
        return f"jackknives/{self.key}"
