"""A line's difference between two runs, for each antithetic pair.

The second run of a pair has the Gaussian draws of the first, negated. With d₊ and d₋ the two
differences, the even part (d₊ + d₋)/2 holds what is coherent and has no first-order noise. The
odd part (d₊ − d₋)/2 is that noise alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pixiefw.core.base.arrays import Floats
from pixiefw.studies.budget.statistics import Reshaping

Traces = Sequence[tuple[xr.Dataset, xr.Dataset]]
"""`Tracer` datasets: for each repeat, the plain run and the negated one."""
_SIGMAS = 4.0
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Residual:
    """The runs with a line's effects or corrections, and those without."""

    runs: Traces
    baselines: Traces
    fitted: bool = False
    """True if a correction was fitted to the whole of each run."""
    of_fit: bool = False
    """True if the line is the error of that fit, which all the scans of a run share."""

    @property
    def layout(self) -> xr.Dataset:
        """One of the datasets, for the strokes and sets that all of them have."""
        return self.runs[0][0]

    def parts(self, name: str) -> tuple[Floats, Floats]:
        """Return the even and the odd part of a variable, with the repeats on the first axis."""
        plus, minus = _values(self.runs, name) - _values(self.baselines, name)
        return (plus + minus) / 2, (plus - minus) / 2

    def reshaping(self, name: str, used: slice, shares: Floats) -> Reshaping | None:
        """Return how the detector noise changes, or None if the difference is independent of it.

        `name` is that of the draws, and `shares` has the (result, channel) share of each
        channel in the variance of each result.
        """
        if name not in self.layout:
            return None
        plus, minus = _values(self.baselines, name)
        noise = np.vstack(list(plus - minus))[:, used] / 2
        difference = np.vstack(list(self.parts(name)[1]))[:, used]
        level = np.mean(noise**2, axis=0)
        own, cross = difference**2 / level, 2 * noise * difference / level
        overall, root = cross.mean(axis=1), np.sqrt(len(noise))
        if abs(overall.mean()) <= _SIGMAS * overall.std() / root + _ROUNDING:
            return None
        growth = own + cross
        # A change of gain alone scales every draw alike, and so is known exactly.
        error = np.std((growth - growth.mean(axis=0) * noise**2 / level) @ shares.T, axis=0) / root
        return Reshaping(shares @ own.mean(axis=0), shares @ cross.mean(axis=0), error)


def _values(traces: Traces, name: str) -> Floats:
    """Return a variable as (sign, repeat, …)."""
    return np.array([[pair[sign][name].values for pair in traces] for sign in (0, 1)], float)
