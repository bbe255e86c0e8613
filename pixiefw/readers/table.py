"""Tables of numbers, as scripts and spreadsheets write them."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pixiefw.core.arrays import Floats
from pixiefw.core.errors import ConfigError
from pixiefw.readers.text import read_text

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COMMENTS = ("#", "%", "!", "//")


def read_table(path: Path, columns: Sequence[str] | None = None) -> dict[str, Floats]:
    """Return a table's columns by name, in lower case.

    The names are `columns` if given, or else those of the last line above the numbers
    that has one for each column.
    """
    lines = read_text(path, numbers_only=True).replace("\u2212", "-").split("\n")
    rows = [(n, line.split(" #")[0]) for n, line in enumerate(lines, 1) if _holds_data(line)]
    if not rows:
        raise ConfigError(f"{path}: holds no rows of numbers")
    delimiter = _delimiter([line for _, line in rows])
    cells = [(number, _split(line, delimiter)) for number, line in rows]
    numeric = [all(_NUMBER.fullmatch(cell) for cell in row) for _, row in cells]
    # A title may start with a number, but only data is mostly numbers.
    mostly = [2 * sum(bool(_NUMBER.fullmatch(c)) for c in row) > len(row) for _, row in cells]
    if not any(numeric):
        raise ConfigError(f"{path}: no line holds only numbers; the last is {rows[-1][1]!r}")
    first = mostly.index(True)
    # Nor is a line a title if it starts with a number and has the table's width.
    while first and len(row := cells[first - 1][1]) == len(cells[first][1]):
        if not _NUMBER.fullmatch(row[0]):
            break
        first -= 1
    cells = cells[first:]
    values = _numbers(path, cells)
    above = [_split(line.lstrip("#%!/ "), delimiter) for line in lines[: cells[0][0] - 1]]
    header = next((row for row in reversed(above) if len(row) == values.shape[1]), None)
    names = [name.lower() for name in columns or header or ()]
    if len(names) != values.shape[1]:
        found = f"`columns` names {len(names)}" if columns else "no header line names them"
        raise ConfigError(
            f"{path}: has {values.shape[1]} columns, but {found}; list them all in `columns`"
        )
    if len(set(names)) < len(names):
        raise ConfigError(f"{path}: two columns have the same name; name them in `columns`")
    if columns and header and names != (stated := [name.lower() for name in header]):
        moved = [name for name in names if name in stated and stated[names.index(name)] != name]
        if moved:
            raise ConfigError(f"{path}: its header is {header}, which contradicts `columns`")
    return dict(zip(names, values.T, strict=True))


def _holds_data(line: str) -> bool:
    return bool(line.strip(' \t\xa0,;|"')) and not line.lstrip(' "').startswith(_COMMENTS)


def _delimiter(lines: list[str]) -> str | None:
    """Return the separator that makes most of the last rows numbers; None for spaces."""

    def score(delimiter: str | None) -> int:
        rows = [_split(line, delimiter) for line in lines[-20:]]
        return sum(len(row) > 1 and all(map(_NUMBER.fullmatch, row)) for row in rows)

    return max((";", "\t", "|", ",", None), key=score)


def _split(line: str, delimiter: str | None) -> list[str]:
    cells = line.split() if delimiter is None else next(csv.reader([line], delimiter=delimiter), [])
    cells = [cell.strip().strip('"') for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers(path: Path, cells: list[tuple[int, list[str]]]) -> Floats:
    width = len(cells[0][1])
    for number, row in cells:
        if bad := [cell for cell in row if not _NUMBER.fullmatch(cell)]:
            raise ConfigError(
                f"{path}: line {number}: {bad[0]!r} is not a number; mend or remove it"
            )
        if len(row) != width:
            raise ConfigError(f"{path}: line {number} has {len(row)} values, not {width} as above")
    commas = [(number, cell) for number, row in cells for cell in row if "," in cell]
    points = any("." in cell for _, row in cells for cell in row)
    if commas and (points or all(_THOUSANDS.fullmatch(cell) for _, cell in commas)):
        raise ConfigError(
            f"{path}: line {commas[0][0]}: the comma in {commas[0][1]!r} may mark decimals or "
            "thousands; save the table with decimal points and no thousands marks"
        )
    plain = str.maketrans(",dD", ".ee")
    return np.array([[float(cell.translate(plain)) for cell in row] for _, row in cells])
