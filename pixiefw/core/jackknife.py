"""The jackknife kind of plugin."""

from pixiefw.core.plugin import Reducer


class Jackknife(Reducer):
    """A null test, summed in the same pass as the sky."""

    kind = "jackknife"

    @property
    def group(self) -> str:
        """``jackknives/<label>``."""
        return f"jackknives/{self.key}"
