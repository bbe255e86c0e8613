"""The error budget of a config (Kogut et al. 2023, §5). docs/budget.md gives the method."""

import math
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr
from threadpoolctl import threadpool_limits

from pixiefw.core.engine.executor import require_workers
from pixiefw.core.extend.registry import Registry
from pixiefw.core.storage.scratch import Scratch
from pixiefw.core.storage.study import produce
from pixiefw.readers.config import ConfigLike, load_config, naming
from pixiefw.schema.config import Config
from pixiefw.studies.budget import tables
from pixiefw.studies.budget.analysis import Analysis
from pixiefw.studies.budget.lines import Goal, Line, refine
from pixiefw.studies.budget.paired_runs import PairedRuns, Resources
from pixiefw.studies.budget.planning import baseline_of, plan, together


def budget(
    config: ConfigLike,
    out: str | Path | None = None,
    *,
    effects: Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Find what each effect, and all together, leave in the spectrum and in B modes.

    Parameters
    ----------
    config
        A preset's name, a file, a mapping or a `Config`.
    out
        A folder. The dataset also becomes the group ``budget`` of its ``results.zarr``, beside
        a run if one is there, and a stopped budget resumes.
    effects
        The labels of the effects to use. Default: all.
    workers, scheduler, overrides, overwrite, progress
        As for `run`.

    Returns
    -------
    xarray.Dataset
        `bias` and `added_error` on (term, state, parameter), the residual `spectrum` in Jy/sr
        and `bb` in µK², each with its error. An effect that fails is NaN, with its `status`
        and `message`.

    Examples
    --------
    >>> found = pixiefw.budget("quick", effects=["one_over_f"])  # doctest: +SKIP
    >>> (found.added_error / found.sigma).sel(state="corrected")  # doctest: +SKIP
    """
    loaded, only = load_config(config, overrides), labels(effects)

    def make(scratch: Scratch) -> xr.Dataset:
        with naming(config):
            return evaluate(loaded, only, resources(scratch, workers, scheduler), progress)

    return produce("budget", loaded, {"effects": only}, out, overwrite, make)


def evaluate(
    config: Config,
    only: Sequence[str] | None,
    at: Resources,
    progress: bool = False,
    goal: Goal | None = None,
) -> xr.Dataset:
    """Return a config's budget."""
    registry, options = Registry(config.plugins), config.budget
    baseline, goal = baseline_of(config, registry), goal or Goal(options.precision)
    planned = plan(config, baseline, only)

    def report(line: Line, step: str = "again") -> None:
        size = f"{line.scans} scans × {line.runs} runs, {line.seconds:.1f} s"
        if progress:
            result = f"failed: {line.failure}" if line.failure else size
            print(f"[{step}] {line.term.short_name}: {result}", file=sys.stderr)

    # With one BLAS thread the order of every sum is fixed.
    with threadpool_limits(1), PairedRuns(registry, baseline, at) as runs:
        analysis = Analysis(config, registry, runs)
        for changed, _ in planned:
            analysis.require_alike(changed)
        lines = [Line(term, own, analysis, goal) for own, terms in planned for term in terms]
        count = len(lines) + options.together
        for number, line in enumerate(lines, 1):
            line.measure(runs)
            report(line, f"{number}/{count}")
        working = [line.term for line in lines if line.term.effects and not line.failure]
        if options.together and working:
            lines.append(Line(together(config, working), config, analysis, goal))
            lines[-1].measure(runs)
            report(lines[-1], f"{count}/{count}")
        refine(lines, runs, math.inf if options.minutes is None else 60 * options.minutes, report)
        return tables.dataset(analysis, lines, baseline)


def labels(effects: Sequence[str] | None) -> list[str] | None:
    """Return chosen labels as a list; one may be given bare."""
    return [effects] if isinstance(effects, str) else list(effects or ()) or None


def resources(scratch: Scratch, workers: int | None, scheduler: str | None) -> Resources:
    """Return where to run."""
    require_workers(workers)
    return Resources(scratch, workers, scheduler)
