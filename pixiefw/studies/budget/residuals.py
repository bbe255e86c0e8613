"""A term's difference between two runs, once for each repeat."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pixiefw.core.base.arrays import Floats
from pixiefw.core.design.instrument import Mode
from pixiefw.studies.budget.tracing import NOISE

_SIGMAS = 4.0
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Residual:
    """Pairs of `Tracer` datasets: with the effect or the correction, and without."""

    pairs: Sequence[tuple[xr.Dataset, xr.Dataset]]
    """One pair if nothing in the term is random."""
    fitted: bool = False
    """True if a correction was fitted to the whole of each run."""
    of_fit: bool = False
    """True if the term is the error of that fit, which all the scans of a run share."""

    @property
    def layout(self) -> xr.Dataset:
        """One of the datasets, for the strokes and sets that all of them have."""
        return self.pairs[0][0]

    def sums(self, name: str) -> Floats:
        """Return the differences of a variable, with the repeats on the first axis."""
        return np.array([one[name].values - other[name].values for one, other in self.pairs])

    def added_noise(self, mode: Mode, used: slice) -> Floats | None:
        """Return the share by which white noise's variance grows in each channel, and its error.

        It is None unless the runs were mapped without noise, and the growth is significant.
        """
        if not all(NOISE + mode in trace for trace in self.pairs[0]):
            return None
        one, other = (trace[NOISE + mode].values[:, used] for trace in self.pairs[0])
        draws = (one - other) / other.mean(axis=0)
        overall = draws.mean(axis=1)
        if overall.mean() <= _SIGMAS * overall.std() / np.sqrt(len(draws)) + _ROUNDING:
            return None
        growth = draws.mean(axis=0)
        error = np.std(draws - growth * other / other.mean(axis=0), axis=0) / np.sqrt(len(draws))
        return np.array([np.maximum(growth, 0), error])
