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
    """Check the claims of Kogut et al. 2023 by simulation, and redraw its figures.

    Parameters
    ----------
    out
        A folder for ``claims.md``, ``claims.csv`` and ``figures/``. Default: write nothing.
    claims
        Their numbers, from 1 to 25. Default: all.
    budget
        The folder of a finished budget, which claims 24 and 25 read. Default: run the preset
        ``quick``, whose instrument is coarser than the paper's.
    figures
        Whether to draw the figures of the chosen claims into `out`.
    workers, progress
        As for `run`.

    Returns
    -------
    pandas.DataFrame
        A row for each number, with the value of the `paper`, `ours`, its `error` and the
        `verdict`. That is "agrees", "differs" (the `reason` has `predicted` our value),
        "undecided" (our error is too large), "unexplained" or "not in the paper". If a row
        agrees only in an ideal case, `only` names that case and `realistic` is the value
        without it.

    Raises
    ------
    ConfigError
        If there is no such claim, or the budget lacks an effect that a claim needs.

    Examples
    --------
    >>> pixiefw.reproduce(claims=[9]).verdict.tolist()
    ['agrees']
    """
    # Matplotlib takes a second to import, which other uses of pixiefw need not wait for.
    from pixiefw.studies.paper.runner import Reproduction

    work = Reproduction(claims, *(None if p is None else Path(p) for p in (out, budget)))
    return work.run(figures=figures, workers=workers, progress=progress)
