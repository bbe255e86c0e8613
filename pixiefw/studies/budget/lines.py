"""Measures each line, and gives it more scans or repeats until it is precise enough."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pixiefw.core.base.errors import PluginError
from pixiefw.core.base.randomness import Random
from pixiefw.schema.config import Config
from pixiefw.studies.budget.analysis import Analysis, Outcome
from pixiefw.studies.budget.coverage import choices
from pixiefw.studies.budget.paired_runs import PairedRuns
from pixiefw.studies.budget.planning import Term

_NOTABLE, _SHARE_OF_ADDED = 0.1, 0.25
"""An added error over this many σ is wanted to this share of itself."""
_MOST_REPEATS = 16


@dataclass(frozen=True)
class Goal:
    """How well a line must be known."""

    sigmas: float
    """The error of a bias, in units of its parameter's σ."""
    share: float = 0.0
    """Or as a share of the bias itself, if that is larger."""
    parameters: tuple[str, ...] | None = None
    """Default: all."""
    corrected: bool = True
    notable: float = _NOTABLE


class Line:
    """A term's results so far. Each state has its outcome, or the reason why it has none."""

    before: Outcome | str
    after: Outcome | str

    def __init__(self, term: Term, config: Config, analysis: Analysis, goal: Goal) -> None:
        self.term, self._config, self._analysis, self._goal = term, config, analysis, goal
        self.repeats, self.seconds = config.budget.repeats, 0.0
        # Another seed or repeat takes other rings, so that the errors can be checked by scatter.
        turn = Random(config.seed, "budget", repeat=config.repeat).stream().random()
        self.mission, *self._larger = choices(config.mission, 2 * self.repeats, turn)
        self._earlier: list[Outcome] = []

    @property
    def failure(self) -> str:
        """What went wrong, if anything did."""
        return self.after if isinstance(self.after, str) else ""

    @property
    def scans(self) -> int:
        """Those of each run."""
        return len(self.mission.scan_indices())

    def measure(self, runs: PairedRuns) -> None:
        """Make the runs that the line's present scans and repeats need."""
        analysis, start = self._analysis, runs.seconds
        config = self._config.model_copy(update={"mission": self.mission})

        def attempt(before: Outcome | None) -> Outcome | str:
            # Runs with no pipeline are cheap, and a second pair turns a limit into a value.
            repeats = self.repeats if before else max(self.repeats, 2)
            try:
                found = runs.residual(config, analysis.tracer, self.term, repeats, bool(before))
            except PluginError as error:
                return str(error)
            outcome = analysis.split(found, self.mission, before)
            if (
                before
                and found.fitted
                and analysis.coverage(self.mission, analysis.map_mode).unseen
            ):
                # A fit to a few rings takes some sky for the instrument, alike in all of them.
                # So what the fit changed is doubted, until twice the rings give the same.
                outcome = outcome.doubting([before, *self._earlier])
            return outcome

        self.after = self.before = attempt(None)
        if self.term.corrections and isinstance(self.before, Outcome):
            self.after = attempt(self.before)
        self.seconds = max(self.seconds, runs.seconds - start)

    def shortfall(self) -> tuple[float, float]:
        """Return the worst error over its goal, and the worst of those that repeats would lower."""
        goal, sigmas = self._goal, self._analysis.columns.sigma
        outcome = self.after if goal.corrected else self.before
        if isinstance(outcome, str):
            return 0.0, 0.0
        parts, sigma = self._analysis.on_parameters(outcome), np.array(list(sigmas.values()))
        chosen = np.isin(list(sigmas), goal.parameters or list(sigmas))
        allowed = np.maximum(goal.sigmas * sigma, goal.share * abs(parts.coherent))
        added, most = np.sqrt([parts.variance, parts.variance + parts.variance_error])
        random = (most > goal.notable * sigma) * (most - added)
        random /= _SHARE_OF_ADDED * np.maximum(added, goal.notable * sigma)
        worst, of_noise = (
            float(np.maximum(error / allowed, random)[chosen].max(initial=0))
            for error in (parts.coherent_error, parts.coherent_noise)
        )
        return worst, of_noise

    def next_step(self) -> Callable[[], None] | None:
        """Return what doubles the line's work, or None if it is precise or nothing would help."""
        worst, of_noise = self.shortfall()
        if worst <= 1 or not isinstance(self.after, Outcome):
            return None
        per_run = self._analysis.on_parameters(self.after).per_run
        can_repeat = of_noise > 1 and self.repeats < _MOST_REPEATS
        only_repeats_help = self.repeats == 1 or (per_run and of_noise == worst)
        if can_repeat and (only_repeats_help or not self._larger):
            return self._double_repeats
        return self._double_scans if self._larger else None

    def _double_repeats(self) -> None:
        self.repeats *= 2

    def _double_scans(self) -> None:
        self._earlier = [self.after] if isinstance(self.after, Outcome) else []
        self.mission = self._larger.pop(0)


def refine(
    lines: Sequence[Line], runs: PairedRuns, seconds: float, report: Callable[[Line], None]
) -> None:
    """Double the work of one line after another, while the runs take less than `seconds` in all.

    The line that has taken the least time goes first, so that one costly line starves no other.
    """
    waiting = list(lines)
    while waiting:
        line = min(waiting, key=lambda line: line.seconds)
        step = line.next_step()
        if step is None or runs.seconds + 2 * line.seconds >= seconds:
            waiting.remove(line)
            continue
        step()
        line.measure(runs)
        report(line)
