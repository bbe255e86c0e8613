"""Measures each line, and gives it more scans or repeats until it is precise enough."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pixiefw.core.base.errors import PluginError
from pixiefw.core.design.mission import Mission
from pixiefw.schema.config import Config
from pixiefw.studies.budget.analysis import Analysis, Outcome
from pixiefw.studies.budget.paired_runs import PairedRuns
from pixiefw.studies.budget.planning import Term, is_fitted, needs_warm_scans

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
    warning = ""
    """What its fits said of themselves, such as that they have not converged."""

    def __init__(self, term: Term, config: Config, analysis: Analysis, goal: Goal) -> None:
        self.term, self._config, self._analysis, self._goal = term, config, analysis, goal
        self.repeats = config.budget.repeats
        self._exchanged = False
        self.seconds = 0.0
        """The time of the runs that its result rests on, shared or not."""
        self._sampling = analysis.sampling(config)
        self._portions = 1
        while self._can_grow and (2**self._portions < 2 * self.repeats or not self._is_enough()):
            self._portions += 1
        self._earlier: list[Outcome] = []

    @property
    def failure(self) -> str:
        """What went wrong, if anything did."""
        return self.after if isinstance(self.after, str) else ""

    @property
    def mission(self) -> Mission:
        """The config's mission, with only the scans that the line maps."""
        return self._sampling.only(self._sampling.portions[: self._portions])

    @property
    def _can_grow(self) -> bool:
        return self._portions < len(self._sampling.portions)

    @property
    def runs(self) -> int:
        """How many runs the line's effects are in, for each state."""
        return self.repeats * (4 if self._exchanged else 2)

    @property
    def scans(self) -> int:
        """Those of each run."""
        return len(self.mission.scan_indices())

    def measure(self, runs: PairedRuns) -> None:
        """Make the runs that the line's present scans and repeats need."""
        analysis, sampling, mission = self._analysis, self._sampling, self.mission
        self.seconds = 0.0

        def attempt(before: Outcome | None) -> Outcome | str:
            term = self.term if before else replace(self.term, corrections=(), subtracted=())
            tracer = analysis.tracer(sampling)
            try:
                found = runs.residual(
                    self._config,
                    tracer,
                    term,
                    sampling,
                    self._portions,
                    self.repeats,
                    self._exchanged,
                )
            except PluginError as error:
                return str(error)
            self.seconds, self.warning = self.seconds + found.seconds, found.warning
            outcome = analysis.split(found, mission, before)
            if before and found.fitting and analysis.coverage(mission, analysis.map_mode).unseen:
                # A fit to a few rings takes some sky for the instrument, alike in all of them.
                # So what the fit changed is doubted, until twice the rings give the same.
                outcome = outcome.doubting([before, *self._earlier])
            return outcome

        self.after = self.before = attempt(None)
        if self.term.corrections and isinstance(self.before, Outcome):
            self.after = attempt(self.before)

    @property
    def precise(self) -> bool:
        """Whether the line has a result that meets its goal."""
        return not self.failure and max(self._shortfalls()) <= 1

    def _shortfalls(self) -> tuple[float, float, float]:
        """Return errors over their goals: of a bias, of its part from noise, of an added error."""
        goal, sigmas = self._goal, self._analysis.columns.sigma
        outcome = self.after if goal.corrected else self.before
        if isinstance(outcome, str):
            return 0.0, 0.0, 0.0
        parts, sigma = self._analysis.on_parameters(outcome), np.array(list(sigmas.values()))
        chosen = np.isin(list(sigmas), goal.parameters or list(sigmas))
        allowed = np.maximum(goal.sigmas * sigma, goal.share * abs(parts.coherent))
        added, most = np.sqrt([parts.variance, parts.variance + parts.variance_error])
        random = (most > goal.notable * sigma) * (most - added)
        random /= _SHARE_OF_ADDED * np.maximum(added, goal.notable * sigma)
        ratios = np.array([parts.coherent_error / allowed, parts.coherent_noise / allowed, random])
        return tuple(ratios[:, chosen].max(axis=1, initial=0).tolist())

    def next_step(self) -> tuple[Callable[[], None], float] | None:
        """Return what doubles the line's work, and about how many seconds that takes.

        None means that the line is precise, or that nothing would help.
        """
        if self.precise or not isinstance(self.after, Outcome):
            return None
        bias, bias_noise, added = self._shortfalls()
        # With no time given, the work ends at the whole mission, and depends on no clock.
        timed, single = self._config.budget.minutes is not None, self.repeats == 1
        # One pair cannot tell whether its error is shot noise, which the exchange cancels.
        if timed and not self._exchanged and (bias if single else bias_noise) > 1:
            return self._exchange, self.seconds
        noise, per_run = max(bias_noise, added), self._analysis.on_parameters(self.after).per_run
        only_repeats_help = (single and bias_noise > 1) or (per_run and noise >= bias)
        if noise > 1 and self.repeats < _MOST_REPEATS and (only_repeats_help or not self._can_grow):
            return (self._double_repeats, self.seconds) if timed else None
        if not self._can_grow:
            return None
        # A fit starts again. Without one, the runs that were made are kept.
        growth = len(
            self._sampling.only(self._sampling.portions[: self._portions + 1]).scan_indices()
        )
        growth_s = self.seconds * (growth / self.scans - (not is_fitted(self.term.corrections)))
        return self._double_scans, growth_s

    def _exchange(self) -> None:
        self._exchanged = True

    def _double_repeats(self) -> None:
        self.repeats *= 2

    def _double_scans(self) -> None:
        self._earlier = [self.after] if isinstance(self.after, Outcome) else []
        self._portions += 1

    def _is_enough(self) -> bool:
        """Return whether the line's fits accept its scans."""
        steps, portions = self.term.corrections, self._sampling.portions[: self._portions]
        mission = self._sampling.only(portions, needs_warm_scans(steps))
        setup = self._config.model_copy(update={"mission": mission}).setup()
        try:
            for step in (step for step in steps if step.passes):
                step.check(setup)
        except Exception:  # if no choice of scans helps, the run reports it
            return False
        return True


def refine(
    lines: Sequence[Line], runs: PairedRuns, seconds: float, report: Callable[[Line], None]
) -> None:
    """Double the work of one line after another, while the runs take less than `seconds` in all.

    The line that has taken the least time goes first, so that one costly line starves no other.
    """
    waiting = list(lines)
    while waiting:
        line = min(waiting, key=lambda line: line.seconds)
        step, step_s = line.next_step() or (None, 0.0)
        if step is None or runs.seconds + step_s >= seconds:
            waiting.remove(line)
            continue
        step()
        line.measure(runs)
        report(line)
