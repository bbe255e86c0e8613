"""One HTML page of all that a store holds, with its figures and tables as files."""

from pathlib import Path

from pixiefw.core.errors import ConfigError
from pixiefw.core.store import open_results


def report(out: str | Path, *, to: str | Path | None = None, title: str | None = None) -> Path:
    """Write a report on the results in the folder `out`, and return its HTML file.

    The page needs no other file and no network. It goes to the folder `to`, by default
    ``out/report``, with each figure as PNG and PDF and each table as CSV. An earlier
    report there is replaced.
    """
    # Matplotlib takes a second to import, which other uses of pixiefw need not wait for.
    from pixiefw.reporting.assembly import write_report

    results = open_results(out)
    run = Path(out).resolve()
    run = run.parent if run.suffix == ".zarr" else run
    folder = run / "report" if to is None else Path(to)
    try:
        return write_report(results, folder, title or f"PIXIE simulation: {run.name}")
    except OSError as error:
        raise ConfigError(f"cannot write to {folder}: {error.strerror or error}") from None
