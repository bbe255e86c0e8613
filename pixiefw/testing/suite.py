"""The conformance suite: which checks a plugin gets, and the two ways to run them."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from pixiefw.catalogue import registry_with
from pixiefw.core.base.errors import PixiefwError, PluginError
from pixiefw.core.extend.estimator import Estimator
from pixiefw.core.extend.plugin import Plugin
from pixiefw.core.extend.reducer import Jackknife
from pixiefw.core.extend.registry import Registry
from pixiefw.core.simulate.scan import Stage
from pixiefw.testing import checks, declared, estimators, static
from pixiefw.testing.example_runs import Fault, Trial, Untested

Check = Callable[[Trial], None]
Subject = str | type[Plugin] | Plugin
ALWAYS: tuple[Check, ...] = (
    static.documented,
    checks.runs,
    static.config,
    checks.output,
    checks.acts,
    checks.deterministic,
    checks.scan_order,
    checks.workers,
    checks.detectors,
    checks.inputs,
    checks.pickles,
    checks.parameters,
)
DECLARED: tuple[Check, ...] = (
    declared.strength,
    declared.linear_in,
    declared.additive,
    declared.vanishes_without,
    declared.removes,
)
"""Each is made if the plugin sets the attribute of its name."""
FOR_LIGHT: tuple[Check, ...] = (checks.resolved,)
"""For effects that act before the mirror, where amplitudes are given on nodes."""
FOR_JACKKNIVES: tuple[Check, ...] = (checks.null,)
FOR_ESTIMATORS: tuple[Check, ...] = (
    estimators.estimates,
    estimators.repeatable,
    estimators.reads,
    estimators.errors,
    estimators.refuses,
    estimators.shifts,
    estimators.options,
)
"""An estimator sees no scans, so these take the place of the checks that run a plugin."""
_NEEDS = {
    estimators.repeatable: estimators.estimates,
    **dict.fromkeys(FOR_ESTIMATORS[2:], estimators.repeatable),
    checks.null: checks.acts,
    **dict.fromkeys((*ALWAYS[6:], *FOR_LIGHT, *DECLARED), checks.deterministic),
    **dict.fromkeys(ALWAYS[2:6], checks.runs),
}
"""One fault is reported once: a check is not made if the one that it rests on has failed."""


class Outcome(NamedTuple):
    """What one check found. `check_plugin` yields these.

    Parameters
    ----------
    plugin, check
        Their names.
    status
        A check is skipped if one that it rests on has failed, or if it does not apply.
    message
        What broke and how to mend it, or why the check was skipped.
    error
        The exception behind a failure, for its traceback.

    Examples
    --------
    >>> next(check_plugin("spin_gain")).status
    'passed'
    """

    plugin: str
    check: str
    status: Literal["passed", "failed", "skipped"]
    message: str = ""
    error: BaseException | None = None


def check_plugin(*plugins: Subject, files: Iterable[str | Path] = ()) -> Iterator[Outcome]:
    """Run the conformance suite.

    Parameters
    ----------
    *plugins
        Each is a class, an instance with the parameters to test, or a name. The name of a
        package, or a path that is also in `files`, stands for all its plugins.
    files
        Python files with plugins that are not installed.

    Yields
    ------
    Outcome
        Of each check, as soon as it is made.

    Examples
    --------
    >>> [found.message for found in check_plugin("spin_gain") if found.status == "failed"]
    []
    """
    for examination in _examinations(plugins, files):
        yield from map(examination.outcome, examination.checks)


def conformance(*plugins: Subject, files: Iterable[str | Path] = ()) -> Callable[..., None]:
    """Return the conformance suite as a pytest test, with a case for each check.

    Parameters
    ----------
    *plugins, files
        As for `check_plugin`.

    Returns
    -------
    callable
        Give it a name that starts with ``test_``, so that pytest finds it.

    Examples
    --------
    >>> test_conformance = conformance("spin_gain")
    """
    import pytest

    cases = [
        pytest.param(examination, check, id=f"{examination.name}-{check.__name__}")
        for examination in _examinations(plugins, files)
        for check in examination.checks
    ]

    @pytest.mark.parametrize(("examination", "check"), cases)
    def test(examination: _Examination, check: Check) -> None:
        __tracebackhide__ = True
        outcome = examination.outcome(check)
        if outcome.status == "skipped":
            pytest.skip(outcome.message)
        if outcome.status == "failed":
            raise AssertionError(outcome.message) from outcome.error

    return test


class _Examination:
    """One plugin's checks, each made once, on a trial that is let go after the last."""

    def __init__(self, plugin: type[Plugin] | Plugin, registry: Registry) -> None:
        self.name = str(getattr(plugin, "name", plugin))
        self.checks = list(ALWAYS)
        if getattr(plugin, "stage", None) in (Stage.BEAM, Stage.OPTICS):
            self.checks += FOR_LIGHT
        self.checks += [check for check in DECLARED if getattr(plugin, check.__name__, None)]
        self.checks += FOR_JACKKNIVES if plugin.kind == Jackknife.kind else ()
        if plugin.kind == Estimator.kind:
            self.checks = [static.documented, static.config, *FOR_ESTIMATORS]
        self._plugin, self._registry = plugin, registry
        self._outcomes: dict[Check, Outcome] = {}
        self._trial: Trial | None = None

    def outcome(self, check: Check) -> Outcome:
        if check not in self._outcomes:
            self._outcomes[check] = self._make(check)
            if check is self.checks[-1]:
                self._trial = None
        return self._outcomes[check]

    def _make(self, check: Check) -> Outcome:
        name, needed = check.__name__, _NEEDS.get(check)
        if needed and (earlier := self.outcome(needed)).status != "passed":
            cause = earlier.message if earlier.status == "skipped" else ""
            return Outcome(self.name, name, "skipped", cause or f"{earlier.check} must pass first")
        self._trial = self._trial or Trial(self._plugin, self._registry)
        try:
            # NaN is looked for in the results, whatever the caller makes of numpy's warnings.
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                check(self._trial)
        except Untested as reason:
            return Outcome(self.name, name, "skipped", str(reason))
        except Fault as fault:
            return Outcome(self.name, name, "failed", str(fault), fault.__cause__)
        except Exception as error:
            kind = "" if isinstance(error, PixiefwError) else f"{type(error).__name__}: "
            message = str(Fault(f"{kind}{error}", checks.FOLLOW_TRACEBACK))
            return Outcome(self.name, name, "failed", message, error)
        return Outcome(self.name, name, "passed")


def _examinations(plugins: Iterable[Subject], files: Iterable[str | Path]) -> list[_Examination]:
    registry = registry_with(files)
    found: list[type[Plugin] | Plugin] = []
    for plugin in plugins:
        found += _named(plugin, registry) if isinstance(plugin, str) else [plugin]
    if not found:
        raise PluginError("name at least one plugin to check")
    return [_Examination(plugin, registry) for plugin in found]


def _named(name: str, registry: Registry) -> list[type[Plugin]]:
    packages = {name, name.replace("_", "-"), str(Path(name).resolve())}
    entries = [entry for entry in registry.entries if entry.name == name]
    entries = entries or [entry for entry in registry.entries if entry.package in packages]
    # A lookup by name is what says why a plugin is missing, broken or ambiguous.
    wanted = [(e.name, e.kind if e.plugin else None) for e in entries] or [(name, None)]
    return [plugin for key in wanted if (plugin := registry.find(*key).plugin)]
