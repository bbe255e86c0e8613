"""Which scans each pass of a run simulates, and what they are used for."""

from collections.abc import Iterable, Sequence

from pixiefw.core.base.spectrum import REFERENCE_K
from pixiefw.core.design.mission import Mission, ScanPlan
from pixiefw.core.extend.correction import Correction, IteratedCorrection, Regression
from pixiefw.core.extend.joint import JointCorrection
from pixiefw.core.extend.reducer import Reducer

_SETTLING_SCANS = 32
"""Of each mode. They span the surfaces' setpoints, and are enough for the fits to converge."""
_OPENING_SCANS = 8
"""Those that the joint fit starts on, besides the warm ones."""
_WARM_K = REFERENCE_K + 0.1


def correction_order(corrections: Iterable[Correction]) -> list[Correction]:
    """Return corrections from the last stage back to the first, each after those it `follows`."""
    steps = sorted(corrections, key=lambda step: (-step.undoes, step.key))
    for step in list(steps):
        place = steps.index(step)
        last = max((i for i, other in enumerate(steps) if other.name in step.follows), default=0)
        if last > place:
            steps.insert(last, steps.pop(place))
    return steps


class Schedule:
    """The passes of a run: those that fit, then the one that makes the products.

    Every pass takes all scans, unless every fit sets `fit_scans` or is a plain `Regression`.
    The fits then converge on the first few scans, and their last pass adds those of the first
    `fit_scans` that have the calibrator in, or all of them if a fit `needs_stowed_scans`.
    Regressions take their last step in the final pass.

    If a joint correction is fitted beside any other, a short opening pass serves the joint fit
    alone. Otherwise the other fits would begin by absorbing a time constant or a zero path.
    """

    def __init__(
        self, mission: Mission, corrections: Sequence[Correction], reducers: Sequence[Reducer]
    ) -> None:
        self._folded_mode = mission.modes[0]
        fitted = [step for step in corrections if step.passes]
        regressions = [step for step in fitted if isinstance(step, Regression)]
        can_wait = all(reducer.takes_late_fits for reducer in reducers)
        early = [
            step
            for step in fitted
            if isinstance(step, IteratedCorrection) or not (can_wait and step in regressions)
        ]
        every = mission.scan_indices()
        wanted = [
            step.fit_scans if isinstance(step, IteratedCorrection) else None for step in early
        ]
        first = last = every
        if early and all(wanted) and (can_wait or not regressions):
            allowed = every[: max(filter(None, wanted))]
            first = allowed[: _SETTLING_SCANS * len(mission.modes)]
            rest = allowed[len(first) :]
            if all(isinstance(step, JointCorrection) for step in fitted):
                first = [i for i in first if mission.plan(i).mode == self._folded_mode] or first
            last = first + [i for i in rest if mission.plan(i).mode == self._folded_mode]
            if any(isinstance(s, IteratedCorrection) and s.needs_stowed_scans for s in early):
                last = allowed
        count = max((step.passes for step in fitted), default=0) if early else 0
        self.passes = [*[first] * (count - 1), *[last] * min(count, 1), every]
        """The scans of each pass."""
        self.opens = len(fitted) > 1 and any(isinstance(s, JointCorrection) for s in fitted)
        """Whether the first pass is the opening one."""
        if self.opens:
            plans = [plan for plan in map(mission.plan, first) if plan.mode == self._folded_mode]
            opening = plans[: _OPENING_SCANS + sum(plan.warm for plan in plans)]
            self.passes.insert(0, [plan.index for plan in opening] or first)
        self.late = regressions if not early or first != every else []
        self._folded = frozenset(last)
        calibrates = any(
            isinstance(step, JointCorrection) and step.detector_gain_rms is not None
            for step in corrections
        )
        self._spares_warm = calibrates and min(mission.calibrator_k) < _WARM_K

    @property
    def scans(self) -> int:
        """How many scans all the passes simulate together."""
        return sum(map(len, self.passes))

    def is_warm(self, plan: ScanPlan) -> bool:
        """Return whether a scan serves the joint corrections alone, and stays out of the maps.

        A small error of the gain, times a warm calibrator, would outshine the sky.
        """
        return plan.warm or (self._spares_warm and (plan.calibrator_setpoint_k or 0) > _WARM_K)

    def is_folded(self, plan: ScanPlan) -> bool:
        """Return whether the joint fit uses a scan. Stowed ones count only if there is no other."""
        return plan.mode == self._folded_mode and plan.index in self._folded
