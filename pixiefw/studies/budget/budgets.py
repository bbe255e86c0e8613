"""The error budget of a config (Kogut et al. 2023, §5). docs/budget.md gives the method."""

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from threadpoolctl import threadpool_limits

from pixiefw.core.base.errors import PluginError
from pixiefw.core.engine.executor import require_workers
from pixiefw.core.extend.registry import Registry
from pixiefw.core.storage.scratch import Scratch
from pixiefw.core.storage.study import produce
from pixiefw.readers.config import ConfigLike, load_config, naming
from pixiefw.schema.config import Config
from pixiefw.studies.budget import tables
from pixiefw.studies.budget.analysis import Analysis, Outcome, Reference, Splitter
from pixiefw.studies.budget.paired_runs import Bench, Resources
from pixiefw.studies.budget.planning import Term, noise_of, plan
from pixiefw.studies.budget.residuals import Residual
from pixiefw.studies.budget.tables import Line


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
    """Simulate each effect alone, and return what it leaves in the spectrum and in B modes.

    `effects` picks some by label. With `out`, the dataset also becomes the group ``budget``
    of ``out/results.zarr``, beside a run if one is there, and a stopped budget resumes.
    An effect that fails is NaN, with its `status` and `message`. The other arguments are as
    for `run`.
    """
    loaded, only = load_config(config, overrides), labels(effects)

    def make(scratch: Scratch) -> xr.Dataset:
        with naming(config):
            return evaluate(loaded, only, resources(scratch, workers, scheduler), progress)

    return produce("budget", loaded, {"effects": only}, out, overwrite, make)


def evaluate(
    config: Config, only: Sequence[str] | None, at: Resources, progress: bool = False
) -> xr.Dataset:
    """Return a config's budget."""
    registry = Registry(config.plugins)
    noise = noise_of(config, registry)
    planned = plan(config, noise, only)
    # With one BLAS thread the order of every sum is fixed.
    with threadpool_limits(1):
        analysis = Analysis(config, registry)
        splitters = [Splitter(analysis, changed) for changed, _ in planned]
        new_bench = partial(Bench, registry=registry, tracer=analysis.tracer, noise=noise, at=at)
        reference = analysis.reference(new_bench(config))
        lines: list[Line] = []
        count = sum(len(terms) for _, terms in planned)
        for (changed, terms), splitter in zip(planned, splitters, strict=True):
            bench = new_bench(changed)
            bench.perfect()  # if this fails the fault is no effect's, and the budget stops
            for term in terms:
                start = time.monotonic()
                lines.append(line := _line(term, bench, splitter, reference))
                if progress:
                    result = line.failure or f"{time.monotonic() - start:.1f} s"
                    print(f"[{len(lines)}/{count}] {term.name}: {result}", file=sys.stderr)
        return tables.dataset(analysis, reference, lines)


def labels(effects: Sequence[str] | None) -> list[str] | None:
    """Return chosen labels as a list; one may be given bare."""
    return [effects] if isinstance(effects, str) else list(effects or ()) or None


def resources(scratch: Scratch, workers: int | None, scheduler: str | None) -> Resources:
    """Return where to run."""
    require_workers(workers)
    return Resources(scratch, workers, scheduler)


def _line(term: Term, bench: Bench, splitter: Splitter, noise: Reference) -> Line:
    def attempt(residual: Callable[[], Residual]) -> Outcome | str:
        try:
            return splitter.split(residual(), noise)
        except PluginError as error:
            return str(error)

    before: Outcome | str
    if term.effect is None:
        before = splitter.split(Residual([(bench.perfect(), bench.perfect())]), noise)
    else:
        before = attempt(partial(bench.uncorrected, term.effect))
    after = before
    if term.corrections and not isinstance(before, str):
        after = attempt(partial(bench.corrected, term))
    return Line(term, splitter.scans, splitter.scaled, before, after)
