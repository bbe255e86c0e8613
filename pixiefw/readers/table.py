"""Tables of numbers, as scripts and spreadsheets write them."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.errors import ConfigError, suggest
from pixiefw.readers.header import is_unit, key_of, read_header, split_cells, without_unit
from pixiefw.readers.text import odd_space, read_text

MAX_TABLE_BYTES = 100_000_000
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_GAP = re.compile(r"(?i)|[+-]?nan|#?n/?a|null|none|-+")
_ODD_VALUE = re.compile(r"(?i)\W*\d+[.,]\d+\W*|nan")
_BAD_VALUE = re.compile(r"(?i)\W*(\d+|inf|infinity)\W*|#.*|.*\s[-+]?\d+[.,]\d+")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# A spreadsheet's error, such as #DIV/0! or #N/A, is a value and not a comment.
_COMMENT = re.compile(r'[ \t"]*(#(?![A-Z/0]+[!?]|N/A|#*[,;\t] *[-+.\d])|[%!]|//)')
_SPACED_THOUSANDS = re.compile(r"(?<![\d.,])\d{1,3}[\xa0\u2009\u202f]\d{3}(?!\d)")
_PLAIN = str.maketrans(",dD", ".ee")
# The typeset minus, the zero-width space, and the full-width forms of East Asian keyboards.
_ASCII = {0x2212: "-", 0x200B: ""} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}


class _Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True, eq=False)
class Table(Mapping[str, Floats]):
    """The columns of a table, by name. `read_table` makes one.

    Names are in lower case, with _ for spaces and without a unit in brackets. A column is
    converted to numbers when it is asked for, so the table may also have columns of text.

    Examples
    --------
    >>> table = read_table(Path("scan.csv"))  # doctest: +SKIP
    >>> table["delay"], table.units.get("delay")  # doctest: +SKIP
    """

    path: Path
    units: dict[str, str]
    """Those that the header gives, as it spells them."""
    _lines: list[int]
    _cells: dict[str, list[str]]
    _aliases: dict[str, str] = field(default_factory=dict)
    _empty: frozenset[str] = frozenset()

    def __getitem__(self, name: str) -> Floats:
        return self.column(name)

    def __contains__(self, name: object) -> bool:
        return name in self._cells or name in self._aliases

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __len__(self) -> int:
        return len(self._cells)

    def find(self, name: str) -> str:
        """Return the key of a column that a user has named.

        Parameters
        ----------
        name
            In any letter case, with or without its unit.
        """
        for key in (key_of(name), key_of(without_unit(name))):
            if key in self:
                return key if key in self._cells else self._aliases[key]
            if key in self._empty:
                raise ConfigError(f"{self.path}: the column {name!r} is empty")
        raise ConfigError(f"{self.path}: has no column {name!r}. {suggest(name, self)}")

    def column(self, name: str, *, gaps: bool = False) -> Floats:
        """Return a column, with one number for each row.

        Parameters
        ----------
        name
            The column's key.
        gaps
            If true, a cell that is empty, NaN or n/a gives NaN. If false, it is refused.
        """
        cells = self._cells[name if name in self._cells else self._aliases[name]]
        values = np.full(len(self._lines), np.nan)
        for row, cell in enumerate(cells):
            if _NUMBER.fullmatch(cell) and abs(value := float(cell.translate(_PLAIN))) < np.inf:
                values[row] = value
            elif not (gaps and _GAP.fullmatch(cell)):
                fault = f"{cell!r} is not a number" if cell else "a value is missing"
                raise ConfigError(
                    f"{self.path}: line {self._lines[row]}: {fault}, in column {name!r}; "
                    f"correct or remove that line{odd_space(cell, self._lines[row])}"
                )
        return values


def read_table(path: Path, columns: Sequence[str] | None = None) -> Table:
    """Read a table of numbers, as a script or a spreadsheet writes it.

    Parameters
    ----------
    path
        A text file of at most 100 MB, which may be gzipped.
    columns
        A name for each column. By default, the names come from the last line above the numbers
        that has one for each column. A line of units may follow that line.

    Returns
    -------
    Table
        A mapping from names to arrays, with the units that the header gives.

    Examples
    --------
    >>> read_table(Path("cl.txt"), ["l", "tt", "ee"])["tt"]  # doctest: +SKIP
    """
    text = read_text(path, MAX_TABLE_BYTES, numbers_only=True)
    lines = _join_quoted(text if text.isascii() else text.translate(_ASCII))
    try:
        filled = [(n, line) for n, line in enumerate(lines, 1) if _holds_data(line)]
        delimiter = _delimiter([line for _, line in filled[-40:]])
        if delimiter is None:
            _refuse_spaced_thousands(filled)
        rows = _body([_Row(n, split_cells(line, delimiter)) for n, line in filled], delimiter)
        cells = [[row.cells[i] for row in rows] for i in range(len(rows[0].cells))]
        _refuse_unclear_commas(rows)
        used = [index for index, column in enumerate(cells) if any(column)]
        above = lines[: rows[0].line - 1]
        labels = read_header(above, delimiter, used, columns)
    except (ValueError, csv.Error) as error:
        raise ConfigError(f"{path}: {error}") from None
    uses = Counter(label.alias for label in labels)
    named: set[str] = set()
    with suppress(ValueError, csv.Error):  # empty columns need not have names
        named = {own.name for own in read_header(above, delimiter, [*range(len(cells))], None)}
    return Table(
        path,
        {label.name: label.unit for label in labels if label.name and label.unit},
        [row.line for row in rows],
        {label.name: cells[index] for label, index in zip(labels, used, strict=True) if label.name},
        {own.alias: own.name for own in labels if own.name and own.unit and uses[own.alias] == 1},
        frozenset(named - {label.name for label in labels} if len(used) < len(cells) else ()),
    )


def _join_quoted(text: str) -> list[str]:
    """Return the lines, with a cell that runs over several put on its first."""

    def join(match: re.Match[str]) -> str:
        return match[0].replace("\n", " ") + "\n" * match[0].count("\n")

    rows = r'(?m)^(?![#%!])(?:[^"\n]*[,;\t])?"[^"\n]*(?:\n[^"\n]*){1,5}"(?:[,;\t].*)?$'
    return (re.sub(rows, join, text) if '"' in text else text).split("\n")


def _holds_data(line: str) -> bool:
    return bool(line.strip(' \t\xa0,;|"')) and not _COMMENT.match(line)


def _delimiter(lines: list[str]) -> str | None:
    """Return the separator that makes most of the cells numbers; None for spaces."""

    def score(delimiter: str | None) -> tuple[float, int]:
        rows = [split_cells(line, delimiter) for line in lines]
        rows = [row for row in rows if len(row) > 1 and any(map(_NUMBER.fullmatch, row))]
        cells = [cell for row in rows for cell in row if cell]
        share = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) / max(len(cells), 1)
        alike = max(Counter(map(len, rows)).values(), default=0)
        # Spaces also split a cell such as "about 5", but then the rows differ in length.
        return share * (len(rows) + alike), alike

    return max((";", "\t", "|", ",", None), key=score)


def _body(rows: list[_Row], delimiter: str | None) -> list[_Row]:
    """Return the rows between titles and footnotes, all of one width."""
    # Rows that have their numbers in the same places share one set, which saves much memory.
    places: Callable[[tuple[int, ...]], frozenset[int]] = cache(frozenset)
    numbers = [
        places(tuple(i for i, cell in enumerate(row.cells) if _NUMBER.fullmatch(cell)))
        for row in rows
    ]
    if not any(numbers):
        raise ValueError("holds no rows of numbers")
    # Titles may hold numbers too, but the fullest pattern among the commonest is the data's.
    patterns = Counter(filter(None, numbers))
    numeric = max(patterns, key=lambda found: (patterns[found] * len(found), len(found)))
    first = next(i for i, found in enumerate(numbers) if 2 * len(found & numeric) > len(numeric))
    last = next(i for i in reversed(range(len(rows))) if numbers[i] & numeric)
    width = len(rows[numbers.index(numeric)].cells)
    # Nor is a line a title if it starts as the data do, unless it counts their rows.
    while first:
        cells = rows[first - 1].cells
        if min(numeric) not in numbers[first - 1]:
            if len(cells) != width or not _is_spoiled([cells[i] for i in numeric]):
                break
            first -= 1
            continue
        only_numbers = len(numbers[first - 1]) == sum(map(bool, cells))
        gaps = sum(bool(_GAP.fullmatch(cell)) for cell in cells)
        if cells[0] == str(last + 1 - first) and len(cells) < width:
            break
        if not only_numbers and (len(cells) != width or _is_title(cells, gaps, delimiter)):
            break
        first -= 1
    body = rows[first : last + 1]
    if delimiter is not None:
        width = max(width, Counter(len(row.cells) for row in body).most_common(1)[0][0])
    for line, cells in body:
        if any(cells[width:]) or (len(cells) < width and delimiter is None):
            raise ValueError(f"line {line} has {len(cells)} values, not {width} as the others")
        cells[:] = (cells + [""] * width)[:width]
    return body


def _is_spoiled(cells: list[str]) -> bool:
    """Tell a row whose first value is bad from a header, a title or a line of units."""
    if all(cell == "1" or is_unit(cell) for cell in cells):
        return False
    values = [_NUMBER.fullmatch(cell) or _ODD_VALUE.fullmatch(cell) for cell in cells]
    rest = (cell for cell, value in zip(cells, values, strict=True) if not value)
    return any(values) and all(_GAP.fullmatch(cell) or _BAD_VALUE.fullmatch(cell) for cell in rest)


def _is_title(cells: list[str], gaps: int, delimiter: str | None) -> bool:
    """Tell "2018 best fit" from a row with one bad value."""
    return delimiter is None and sum(cell.isalpha() for cell in cells) - gaps > 1


def _refuse_spaced_thousands(lines: list[tuple[int, str]]) -> None:
    """Refuse "1 016" with a no-break space among plain ones, which would be read as two values."""
    for number, line in lines:
        match = None if line.isascii() else _SPACED_THOUSANDS.search(line)
        if match and re.search(r"\S[ \t]+\S", line) and all(map(_NUMBER.fullmatch, line.split())):
            raise ValueError(f"remove the thousands mark in {match[0]!r}{odd_space(line, number)}")


def _refuse_unclear_commas(rows: list[_Row]) -> None:
    def numbers_with(mark: str) -> Iterator[tuple[int, str]]:
        marked = ((line, cell) for line, cells in rows for cell in cells if mark in cell)
        return (found for found in marked if _NUMBER.fullmatch(found[1]))

    commas = list(numbers_with(","))
    if commas and (any(numbers_with(".")) or all(_THOUSANDS.fullmatch(cell) for _, cell in commas)):
        raise ValueError(
            f"line {commas[0][0]}: the comma in {commas[0][1]!r} may mark decimals or "
            "thousands; save the table with decimal points and no thousands marks"
        )
