"""The joint fit of all `JointCorrection`s, by damped Gauss–Newton steps on folded strokes.

A pass gives the folded strokes twice: raw, and after all corrections with the parameters θ₀.
Let m(θ) be the nulls of the raw strokes once the joint corrections have acted on them. Correcting
a mean is not quite the mean of the corrected, so the fit minimises the whitened

    r(θ) = r_measured + m(θ) − m(θ₀)

which is exact at θ₀. It iterates in memory, and a further pass removes the small error of
m(θ) − m(θ₀). With J = ∂r/∂θ, and θ in units of each parameter's prior, a step is

    δθ = −N⁻¹ (JᵀWr + θ),      N = JᵀWJ + 1,      W = (1 + UUᵀ)⁻¹

where the columns of U are drifts of the detectors' gains. The covariance is N⁻¹ (S + 1) N⁻¹,
where S is the covariance of JᵀWr under the measured noise and the drifts. A drift is counted once
for each class of load, once for each state of the calibrator, and once more for all together, since
its slowest part is shared.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pixiefw.core.base.arrays import Bools, Floats
from pixiefw.core.design.mission import ScanPlan
from pixiefw.core.design.response import Channels
from pixiefw.core.design.setup import Setup
from pixiefw.core.engine.chain import Packages, blame, require_finite
from pixiefw.core.extend.correction import Measurement
from pixiefw.core.extend.joint import JointCorrection, Parameter
from pixiefw.core.reduce.folded_nulls import FoldedNulls
from pixiefw.core.reduce.observation import Observation

JOINT = "joint"
"""The label of the joint fit's own measurements and result."""
_DERIVATIVE_STEP = 1e-5
_MOST_STEPS = 40
_SETTLED_CHI2, _LINEAR_CHI2 = 1e-2, 1e4
_DETECTED_CHI2 = 50.0
_BAD_CHI2 = 1.5
"""Per degree of freedom, beyond its own scatter. The noise model is not better than this."""
log = logging.getLogger("pixiefw")
Fitted = dict[str, xr.Dataset | None]


class _Entry(NamedTuple):
    """Where one parameter of one correction lies in θ."""

    label: str
    name: str
    parameter: Parameter
    place: slice


class _Drifts(NamedTuple):
    """One state's U, with its singular vectors and values."""

    patterns: Floats
    """U, as (null, pattern)."""
    axes: Floats
    sizes: Floats

    def whiten(self, nulls: Floats) -> Floats:
        """Return √W times nulls, which run along the first axis."""
        lost = 1 - 1 / np.hypot(1, self.sizes)
        return np.asarray(nulls - self.axes @ (nulls.T @ self.axes * lost).T)


class _Linear(NamedTuple):
    """The problem, linearised at one θ."""

    drifts: list[_Drifts]
    slopes: Floats
    """√W J, as (parameter, null)."""
    normal: Floats
    held: Bools | None
    """The parameters that are not fitted."""


class JointFit:
    """The fit to what one pass measured, while the fits `applied` were in use."""

    def __init__(
        self,
        steps: Sequence[JointCorrection],
        setup: Setup,
        packages: Packages,
        states: Mapping[ScanPlan, Measurement],
        applied: Fitted,
    ) -> None:
        self._steps, self._setup, self._packages, self._applied = steps, setup, packages, applied
        self._plan = next(iter(states))
        self._scans = int(sum(sums["scans"] for sums in states.values()))
        symmetries = {name for step in steps for name in step.symmetries}
        # A warm calibrator changes the load far more than the Galaxy does, and more cleanly.
        warm = any(plan.warm for plan in states)
        self._states = [
            FoldedNulls(setup, plan, sums, symmetries, warm) for plan, sums in states.items()
        ]
        drifts = [rms for step in steps if (rms := step.detector_gain_rms) is not None]
        self._gain_rms = max(drifts, default=None if "detectors" in symmetries else 0.0)
        self._entries = list(self._lay_out())
        self._scale = self._each([entry.parameter.scale for entry in self._entries])
        self._low, self._high = (
            self._each([entry.parameter.bounds[end] for entry in self._entries]) for end in (0, 1)
        )
        self._start = self._each([entry.parameter.start for entry in self._entries])
        self._trials = {step.key: self._fit(step.key, self._start) for step in steps}
        self._raw_w = np.concatenate([state.raw_w for state in self._states], axis=1)
        self._defects = [
            state.residual(state.corrected_w, state.channels) - state.residual(*corrected)
            for state, corrected in zip(self._states, self._corrected(applied), strict=True)
        ]

    def improve(self) -> Fitted:
        """Return each correction's fit, with the best values and their errors."""
        values = self._applied_values()
        last = [step for step in self._steps if step.fitted_last]
        others = [step for step in self._steps if not step.fitted_last]
        if any(fit is None for fit in self._applied.values()):
            values = self._guess(values, others)
            if last and others:
                held = self._each([e.label in [s.key for s in last] for e in self._entries]) > 0
                values, _ = self._minimise(values, self._linearise(values, held))
        if last:  # more scans may show what the first pass could not
            drifts, guess = self._drifts(values), self._guess(values, last)
            values = min(values, guess, key=lambda v: np.linalg.norm(self._residual(v, drifts)))
        values, linear = self._minimise(values, self._linearise(values))
        return self._with_errors(values, self._covariance(linear))

    def verify(self) -> Fitted:
        """Return the applied fits with new errors, and under `JOINT` how good they are."""
        values = self._applied_values()
        linear = self._linearise(values)
        covariance = self._covariance(linear)
        error = np.sqrt(np.diag(covariance))
        best, _ = self._minimise(values, linear)
        if (lost := self._undetected(best, linear.drifts)).any():
            # They only follow the noise, and must not drag the other parameters along.
            best = values if lost.all() else self._minimise(values, linear._replace(held=lost))[0]
        remaining = (best - values) / error
        residual = self._residual(values, linear.drifts)
        chi2, dof = float(residual @ residual), max(residual.size - values.size, 1)
        names = [name for entry in self._entries for name in _names(entry)]
        problems = []
        converged = bool(np.all(abs(remaining) < 1))
        # Neighbouring channels are correlated, which about doubles the variance of χ².
        good = bool(chi2 / dof < _BAD_CHI2 + 10 / np.sqrt(dof))
        noiseless = all(state.noiseless for state in self._states)
        if noiseless and not (converged and good):
            problems.append(
                "The run has no detector noise, so the joint fit's errors, χ² and convergence "
                "cannot be judged. Add the effect white_noise for that."
            )
        if not (converged or noiseless):
            worst = int(abs(remaining).argmax())
            problems.append(
                f"The joint fit has not converged: another pass would move {names[worst]} by "
                f"{abs(remaining[worst]):.3g} times its error. Raise `iterations`."
            )
        if not (good or noiseless):
            problems.append(
                f"The joint fit is bad: χ² is {chi2:.4g} for {dof} degrees of freedom, so its "
                "errors are too small. The data hold an effect that no correction describes, "
                "or a parameter lies out of range."
            )
        summary = xr.Dataset(
            {
                "value": ("parameter", values),
                "value_error": ("parameter", error),
                "covariance": (("parameter", "other"), covariance),
                "remaining_step": ("parameter", remaining, {"long_name": "in units of the error"}),
                "chi2": chi2,
                "dof": dof,
                "scans": self._scans,
                "converged": converged,
                "good_chi2": good,
            },
            {"parameter": names, "other": names},
            {"warning": " ".join(problems)} if problems else {},
        )
        for problem in problems:
            log.warning(problem)
        return self._with_errors(values, covariance) | {JOINT: summary}

    def _minimise(self, values: Floats, linear: _Linear) -> tuple[Floats, _Linear]:
        """Return the best values, by Levenberg–Marquardt steps from these."""

        def misfit(values: Floats) -> tuple[Floats, Floats, float]:
            residual = self._residual(values, linear.drifts)
            prior = (values - self._start) / self._scale
            return residual, prior, float(residual @ residual + prior @ prior)

        damping, free = 0.0, np.ones(values.size, bool) if linear.held is None else ~linear.held
        residual, prior, cost = misfit(values)
        for _ in range(_MOST_STEPS):
            gradient = linear.slopes @ residual + prior
            for _ in range(12):
                normal, trial = linear.normal[np.ix_(free, free)], values.copy()
                damped = normal + damping * np.diag(np.diag(normal))
                trial[free] -= _inverse(damped) @ gradient[free] * self._scale[free]
                trial = np.clip(trial, self._low, self._high)
                if (gain := cost - (tried := misfit(trial))[2]) > -_SETTLED_CHI2:
                    break
                damping = max(10 * damping, 1e-6)
            else:
                break
            values, (residual, prior, cost) = trial, tried
            if damping > 1e-6 and (lost := free & self._undetected(values, linear.drifts)).any():
                # Further steps would follow the noise, and drag the other parameters along.
                damping, free = 0.0, free & ~lost
                if not free.any():
                    break
            elif gain < max(_SETTLED_CHI2, 1e-7 * cost):
                break
            # The derivatives are the costly part, and a short step leaves them good enough.
            if gain > _LINEAR_CHI2 or damping > 1e-6:
                linear = self._linearise(values, linear.held)
                residual, prior, cost = misfit(values)
            damping /= 100
        return values, linear

    def _undetected(self, values: Floats, drifts: list[_Drifts]) -> Bools:
        """Return the parameters of effects that the data do not show, whose shape cannot converge.

        Only corrections that are fitted last can have them.
        """
        found = np.zeros(values.size, bool)
        for step in (step for step in self._steps if step.fitted_last):
            own = self._each([entry.label == step.key for entry in self._entries]) > 0
            without, fitted = (
                np.sum(self._residual(trial, drifts) ** 2)
                for trial in (np.where(own, self._start, values), values)
            )
            found |= own & (without - fitted < _DETECTED_CHI2)
        return found

    def _covariance(self, linear: _Linear) -> Floats:
        spread = np.eye(len(linear.normal))
        ends = np.cumsum([defect.size for defect in self._defects])[:-1]
        each = zip(self._states, np.split(linear.slopes.T, ends), linear.drifts, strict=True)
        shared: Any = 0.0
        for state, slopes, drift in each:
            moved = slopes.T @ drift.whiten(drift.patterns)
            spread += state.covariance(drift.whiten(slopes)) + moved @ moved.T
            shared = shared + moved[:, : len(self._raw_w)]
        if self._gain_rms:
            spread += shared @ shared.T
        inverse = _inverse(linear.normal) * self._scale[:, None]
        return np.asarray(inverse @ spread @ inverse.T)

    def _drifts(self, values: Floats) -> list[_Drifts]:
        """Return what likely errors of the detectors' gains would add to each state's nulls."""
        fits = self._trial(values)
        if self._gain_rms is None:
            each = zip(self._states, self._corrected(fits), strict=True)
            patterns = [state.unknown_gains(*corrected) for state, corrected in each]
        else:
            # A drift of the readout acts before the corrections, so it scales a nonlinearity too.
            count = len(self._raw_w)
            drifted = 1 + self._gain_rms * np.eye(count)[: count if self._gain_rms else 0]
            runs = [self._corrected(fits, gain) for gain in (np.ones(count), *drifted)]
            nulls = (
                np.array([state.residual(*corrected) for corrected in own])
                for state, *own in zip(self._states, *runs, strict=True)
            )
            whole = zip(self._states, ((own[1:] - own[0]).T for own in nulls), strict=True)
            patterns = [np.hstack([own, state.by_class(own)]) for state, own in whole]
        return [_Drifts(own, *np.linalg.svd(own, full_matrices=False)[:2]) for own in patterns]

    def _linearise(self, values: Floats, held: Bools | None = None) -> _Linear:
        """Return the derivatives at these values, by finite differences."""
        drifts = self._drifts(values)
        residual = self._residual(values, drifts)
        slopes = np.zeros((values.size, residual.size))
        for row, step in enumerate(np.diag(_DERIVATIVE_STEP * self._scale)):
            if held is None or not held[row]:
                slopes[row] = (self._residual(values + step, drifts) - residual) / _DERIVATIVE_STEP
        return _Linear(drifts, slopes, slopes @ slopes.T + np.eye(values.size), held)

    def _residual(self, values: Floats, drifts: list[_Drifts]) -> Floats:
        """Return √W r of all the states."""
        corrected = self._corrected(self._trial(values))
        each = zip(self._states, corrected, self._defects, drifts, strict=True)
        return np.concatenate(
            [drift.whiten(state.residual(*own) + defect) for state, own, defect, drift in each]
        )

    def _corrected(self, fits: Fitted, gain: Floats | None = None) -> list[tuple[Floats, Channels]]:
        """Return each state's raw strokes after the joint corrections, and their channels."""
        observation = self._observation(self._raw_w)
        if gain is not None:
            observation.power_w *= gain[:, None, None]
        for step in self._steps:
            self._apply(step, observation, fits[step.key])
        channels = Channels(self._setup, self._plan.mode, observation.zero_path_m)
        ends = np.cumsum([state.raw_w.shape[1] for state in self._states])[:-1]
        strokes_w = observation.power_w.reshape(self._raw_w.shape)
        return [(part_w, channels) for part_w in np.split(strokes_w, ends, axis=1)]

    def _guess(self, values: Floats, guessing: Sequence[JointCorrection]) -> Floats:
        """Return the values, with the first guesses of some of the corrections."""
        rings_w = [np.einsum("rc,dcks->drks", s.rings, s.raw_w) for s in self._states]
        observation, values = self._observation(np.concatenate(rings_w, axis=1)), values.copy()
        for step in self._steps:
            with blame(step, self._packages, "in its first guess"):
                own = {entry.name: entry for entry in self._entries if entry.label == step.key}
                guesses = step.first_guess(observation) if step in guessing else {}
                for name, guess in guesses.items():
                    values[own[name].place] = np.ravel(guess)
            self._apply(step, observation, self._trial(values)[step.key])
        return values

    def _observation(self, strokes_w: Floats) -> Observation:
        power_w = strokes_w.reshape(len(strokes_w), -1, strokes_w.shape[3]).copy()
        return Observation(self._setup, self._plan, power_w, {}, averaged=True)

    def _apply(self, step: JointCorrection, strokes: Observation, fit: xr.Dataset | None) -> None:
        with blame(step, self._packages, "on the joint fit's averaged strokes"):
            step.correct_samples(strokes, fit)
            require_finite("the observation", strokes.power_w, strokes.zero_path_m)

    def _lay_out(self) -> Iterator[_Entry]:
        start = 0
        for step in self._steps:
            with blame(step, self._packages, "in its fit"):
                parameters = step.fitted_parameters(self._setup)
            for name, parameter in parameters.items():
                size = int(np.prod(parameter.shape))
                yield _Entry(step.key, name, parameter, slice(start, start + size))
                start += size

    def _each(self, by_entry: Sequence[float]) -> Floats:
        return np.repeat(
            np.array(by_entry, float),
            [np.prod(e.parameter.shape, dtype=int) for e in self._entries],
        )

    def _applied_values(self) -> Floats:
        values = self._start.copy()
        for entry in self._entries:
            if (fit := self._applied[entry.label]) is not None:
                values[entry.place] = fit[entry.name].values.ravel()
        return values

    def _trial(self, values: Floats) -> Fitted:
        """Return the fits with these values, until the next call. New datasets would be slow."""
        for label, name, parameter, place in self._entries:
            self._trials[label].variables[name].values = values[place].reshape(parameter.shape)
        return dict(self._trials)

    def _fit(self, label: str, values: Floats, suffix: str = "") -> xr.Dataset:
        """Return a correction's applied fit, with these values of its parameters."""
        fit = self._applied[label]
        variables: dict[Any, Any] = {} if fit is None or suffix else dict(fit.data_vars.variables)
        coords: dict[Any, Any] = {} if fit is None else dict(fit.coords)
        for _, name, parameter, place in (e for e in self._entries if e.label == label):
            attrs = {"units": parameter.units} if parameter.units else {}
            own = values[place].reshape(parameter.shape)
            variables[name + suffix] = (tuple(parameter.coords), own, attrs)
            coords |= {dim: list(labels) for dim, labels in parameter.coords.items()}
        return xr.Dataset(variables, coords)

    def _with_errors(self, values: Floats, covariance: Floats) -> Fitted:
        fits: Fitted = {}
        for label in (step.key for step in self._steps):
            own = np.flatnonzero(self._each([entry.label == label for entry in self._entries]))
            errors = self._fit(label, np.sqrt(np.diag(covariance)), "_error")
            errors["_covariance"] = (("_row", "_column"), covariance[np.ix_(own, own)])
            fits[label] = self._fit(label, values).assign(errors.data_vars)
        return fits


def _names(entry: _Entry) -> Iterator[str]:
    """Yield names such as ``time_constant_fit.lag_s[Lx]``."""
    for labels in product(*entry.parameter.coords.values()):
        index = f"[{', '.join(map(str, labels))}]" if labels else ""
        yield f"{entry.label}.{entry.name}{index}"


def _inverse(normal: Floats) -> Floats:
    """Invert a matrix whose diagonal spans many orders of magnitude."""
    scale = np.outer(*[np.sqrt(abs(np.diag(normal)))] * 2)
    return np.asarray(np.linalg.pinv(normal / scale, rtol=1e-14, hermitian=True) / scale)
