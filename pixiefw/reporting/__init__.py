"""One HTML page of all that a store holds, with its figures and tables as files."""

from pathlib import Path

from pixiefw.core.base.errors import ConfigError
from pixiefw.core.storage.store import folder_of, open_results


def report(results: str | Path, out: str | Path | None = None, *, title: str | None = None) -> Path:
    """Write a report on the folder `results`, and return its HTML file.

    The page needs no other file and no network. Each figure is also saved as PNG and PDF, and
    each table as CSV.

    Parameters
    ----------
    results
        The folder that holds ``results.zarr``.
    out
        The report's folder, by default ``results/report``. An earlier report there is replaced.
    title
        The page's title. By default it is made from the name of `results`.

    Examples
    --------
    >>> pixiefw.report("out", title="Second review")  # doctest: +SKIP
    """
    # Matplotlib takes a second to import, which other uses of pixiefw need not wait for.
    from pixiefw.reporting.assembly import write_report

    tree, run = open_results(results), folder_of(results).resolve()
    folder = run / "report" if out is None else Path(out)
    try:
        return write_report(tree, folder, title or f"PIXIE simulation: {run.name}")
    except OSError as error:
        raise ConfigError(f"cannot write to {folder}: {error.strerror or error}") from None
