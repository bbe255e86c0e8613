"""Numbers and users' text, for tables that people and spreadsheets read."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def number(value: float) -> str:
    """Return a number to three figures, with a short exponent where it needs one."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(value)
    if 1000 <= abs(rounded := float(f"{value:.3g}")) < 100_000:
        return f"{rounded:.0f}"
    text = f"{value:.2e}" if 0 < abs(rounded) < 1e-3 else f"{value:.3g}"
    return re.sub(r"(?:\.0*|(\.\d*[1-9])0*)?e\+?(-?)0*", r"\1e\2", text)


def with_error(value: float, sigma: float) -> str:
    """Return a value to the second figure of its error, as in (1.77 ± 0.12)e-6."""
    if not sigma:
        return f"{value:.6g} ± 0"
    power = math.floor(math.log10(max(abs(value), sigma)))
    digits = power - math.floor(math.log10(sigma)) + 1
    if -2 <= power <= 2 and digits >= power:
        return f"{value:.{digits - power}f} ± {sigma:.{digits - power}f}"
    return f"({value / 10**power:.{digits}f} ± {sigma / 10**power:.{digits}f})e{power}"


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table whose text no spreadsheet will run. Numbers keep all their digits."""
    with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        # Quoting keeps a semicolon or a tab in the text from starting a new cell.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([_cell(value) for value in row] for row in (header, *rows))


def _cell(value: object) -> object:
    if isinstance(value, Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, Integral) else float(value)
    text = "" if value is None else str(value)
    risky = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r", "\n"))
    return f"'{text}" if risky else text
