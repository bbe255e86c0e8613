"""Runs the chosen claims and figures, and writes what they give."""

import sys
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import pandas as pd
import xarray as xr

from pixiefw import drawing
from pixiefw.core.base.errors import ConfigError
from pixiefw.core.engine.executor import require_workers
from pixiefw.core.storage.store import open_results
from pixiefw.studies.budget import budget
from pixiefw.studies.paper import missions, table
from pixiefw.studies.paper.claims import CLAIMS, budgets
from pixiefw.studies.paper.figures import FIGURES
from pixiefw.text import write_csv


class Reproduction:
    """One request. All that can be wrong with it is refused before any simulation."""

    def __init__(self, claims: Iterable[int] | None, out: Path | None, budget: Path | None) -> None:
        chosen = set(CLAIMS if claims is None else claims)
        if (unknown := chosen - set(CLAIMS)) or not chosen:
            what = f"there is no claim {unknown.pop()!r}" if unknown else "no claim is chosen"
            raise ConfigError(f"{what}; they are numbered 1 to {len(CLAIMS)}")
        self.claims = [CLAIMS[number] for number in sorted(chosen)]
        self.out, self.progress = out, False
        self.stored = None if budget is None else _stored_budget(budget, chosen)
        try:
            if out is not None:
                out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ConfigError(f"cannot write to {out}: {error.strerror}") from None

    def run(self, *, figures: bool, workers: int | None, progress: bool) -> pd.DataFrame:
        """Return the findings, having written them and then the figures."""
        require_workers(workers)
        self.progress = progress
        token = missions.WORKERS.set(workers)
        try:
            found = self._measure()
            if figures and self.out is not None:
                self._draw(self.out / "figures")
        finally:
            missions.WORKERS.reset(token)
        return found

    @cached_property
    def _budget(self) -> xr.Dataset:
        if self.stored is not None:
            return self.stored
        return budget("quick", workers=missions.WORKERS.get(), progress=self.progress)

    def _inputs(self, claim: int) -> list[xr.Dataset]:
        return [self._budget] if claim in budgets.NEEDS else []

    def _say(self, text: str) -> None:
        if self.progress:
            print(text, file=sys.stderr)

    def _measure(self) -> pd.DataFrame:
        findings = {}
        for claim in self.claims:
            self._say(f"Claim {claim.number}: {claim.title}")
            findings[claim] = claim.measure(*self._inputs(claim.number))
        used = any(claim.number in budgets.NEEDS for claim in self.claims)
        frame = table.as_frame(findings)
        text = table.as_markdown(findings, budgets.describe(self._budget) if used else "")
        if self.out is not None:
            (self.out / "claims.md").write_text(text, encoding="utf-8")
            write_csv(self.out / "claims.csv", list(frame), frame.itertuples(index=False))
        return frame

    def _draw(self, folder: Path) -> None:
        for figure in FIGURES:
            if CLAIMS[figure.claim] in self.claims:
                self._say(f"Figure {figure.number}: {figure.name}")
                drawn = figure.draw(*self._inputs(figure.claim))
                drawing.save(drawn, folder, f"{figure.number:02d}_{figure.name}")


def _stored_budget(folder: Path, claims: set[int]) -> xr.Dataset:
    results = open_results(folder)
    if "budget" not in results.children:
        raise ConfigError(
            f"{folder} holds no budget; make one with: pixiefw budget paper -o {folder}"
        )
    data = results["budget"].to_dataset().load()
    for claim in sorted(claims & set(budgets.NEEDS)):
        if lacking := budgets.lacking(data, claim):
            raise ConfigError(f"claim {claim} needs {lacking}, which the budget in {folder} lacks")
    return data
