"""A line's difference between two runs, for each antithetic pair.

The second run of a pair has the Gaussian draws of the first, negated. With d₊ and d₋ the two
differences, the even part (d₊ + d₋)/2 holds what is coherent and has no first-order noise. The
odd part (d₊ − d₋)/2 is that noise alone.

Shot noise, such as what is left of cosmic rays, is the same in both runs and stays in the even
part. So a repeat may have a second pair, in which opposite detectors exchange all their noise.
That reverses its sign in I, Q and U, and it is split off in the same way.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from pixiefw.core.base.arrays import Floats
from pixiefw.core.design.mission import Mission
from pixiefw.core.extend.correction import IteratedCorrection
from pixiefw.studies.budget.coverage import Coverage
from pixiefw.studies.budget.planning import Term, needs_warm_scans
from pixiefw.studies.budget.statistics import Reshaping

Traces = Sequence[Sequence[xr.Dataset]]
"""`Tracer` datasets: for each repeat, the plain run and the negated one, and perhaps the same
two with the detectors exchanged."""
_SIGMAS = 4.0
_ROUNDING = 1e-6


class Fitting(NamedTuple):
    """What decides how the error of a run's fits shrinks in the whole mission."""

    alone: bool
    """True if the line is that error, and nothing else."""
    scans: float
    """The most scans of one mode that the fits may use."""
    warm: bool
    """True if they also use warm scans, of which the mission has no more than the run."""

    @classmethod
    def of(cls, term: Term, mission: Mission) -> "Fitting":
        """Return that of a line."""
        iterated = [step for step in term.corrections if isinstance(step, IteratedCorrection)]
        scans = max((step.fit_scans or np.inf for step in iterated), default=np.inf)
        warm = bool(mission.warm_calibrator_k) and needs_warm_scans(term.corrections)
        return cls(not term.effects, scans / len(mission.modes), warm)

    def shares(self, coverage: Coverage) -> tuple[float, float]:
        """Return the share of the fits' variance that the mission keeps, and the most it may be."""
        share = coverage.scans / min(coverage.full_scans, max(self.scans, coverage.scans))
        return share, max(share, self.warm)


@dataclass(frozen=True, eq=False)
class Residual:
    """The runs with a line's effects or corrections, and those without."""

    runs: Traces
    baselines: Traces
    fitting: Fitting | None = None
    """None unless a correction was fitted to the whole of each run."""
    seconds: float = 0.0
    """The time that all these runs took."""

    @property
    def of_fit(self) -> bool:
        """Whether the line is the error of a fit, which all the scans of a run share."""
        return bool(self.fitting and self.fitting.alone)

    @property
    def layout(self) -> xr.Dataset:
        """One of the datasets, for the strokes and sets that all of them have."""
        return self.runs[0][0]

    @property
    def warning(self) -> str:
        """The first warning of a fit in the runs with the line; empty if there is none."""
        warnings = (trace.attrs["warning"] for pair in self.runs for trace in pair)
        return next(filter(None, warnings), "")

    @property
    def exchanged(self) -> bool:
        """Whether each repeat has a second pair, with the detectors exchanged."""
        return len(self.runs[0]) == 4

    def parts(self, name: str) -> tuple[Floats, Floats, Floats]:
        """Return the even, the odd and the exchanged part of a variable, each as (repeat, …)."""
        runs = _values(self.runs, name) - _values(self.baselines, name)
        first, last = runs[:2].mean(axis=0), runs[-2:].mean(axis=0)
        return (first + last) / 2, (runs[0] - runs[1]) / 2, (first - last) / 2

    def reshaping(self, name: str, used: slice, shares: Floats) -> Reshaping | None:
        """Return how the detector noise changes, or None if the difference is independent of it.

        `name` is that of the draws, and `shares` has the (result, channel) share of each
        channel in the variance of each result.
        """
        if name not in self.layout:
            return None
        plus, minus = _values(self.baselines, name)[:2]
        noise = np.vstack(list(plus - minus))[:, used] / 2
        difference = np.vstack(list(self.parts(name)[1]))[:, used]
        level = np.mean(noise**2, axis=0)
        own, cross = difference**2 / level, 2 * noise * difference / level
        overall, root = cross.mean(axis=1), np.sqrt(len(noise))
        if abs(overall.mean()) <= _SIGMAS * overall.std() / root + _ROUNDING:
            return None
        # A change of gain alone scales every draw alike, and so is known exactly.
        errors = (
            np.std((growth - growth.mean(axis=0) * noise**2 / level) @ shares.T, axis=0) / root
            for growth in (cross, own + cross)
        )
        return Reshaping(shares @ own.mean(axis=0), shares @ cross.mean(axis=0), *errors)


def _values(traces: Traces, name: str) -> Floats:
    """Return a variable as (run, repeat, …)."""
    return np.array([[run[name].values for run in repeat] for repeat in traces], float).swapaxes(
        0, 1
    )
