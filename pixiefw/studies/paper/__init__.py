"""The claims and figures of Kogut et al. 2023, made again by simulation."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd


def reproduce(
    out: str | Path | None = None,
    *,
    claims: Iterable[int] | None = None,
    budget: str | Path | None = None,
    figures: bool = True,
    workers: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Check the paper's claims, by default all 25, and return a row for each of their numbers.

    `verdict` is "agrees", "differs" (with a `reason`), "unexplained" or "not in the paper".
    With `out`, that folder gets ``claims.md``, ``claims.csv`` and, unless `figures` is false,
    the figures that go with the claims. Claims 24 and 25 read the finished budget in the
    folder `budget`, or else run the preset ``quick``.
    """
    # Matplotlib takes a second to import, which other uses of pixiefw need not wait for.
    from pixiefw.studies.paper.runner import Reproduction

    work = Reproduction(claims, *(None if p is None else Path(p) for p in (out, budget)))
    return work.run(figures=figures, workers=workers, progress=progress)
