"""Tables of numbers, as scripts and spreadsheets write them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.errors import ConfigError, suggest
from pixiefw.readers.text import read_text

MAX_TABLE_BYTES = 100_000_000
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_GAP = re.compile(r"(?i)|[+-]?nan|#?n/?a|null|none|-+")
_ODD_VALUE = re.compile(r"(?i)\W*\d+[.,\uff0e]\d+\W*|nan")
_BAD_VALUE = re.compile(r"(?i)\W*(\d+|inf|infinity)\W*|#.*|.*\s[-+]?\d+[.,]\d+")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# A spreadsheet's error, such as #DIV/0! or #N/A, is a value and not a comment.
_COMMENT = re.compile(r'[ \t"]*(#(?![A-Z/0]+[!?]|N/A|#*[,;\t] *[-+.\d])|[%!]|//)')
_UNIT = re.compile(
    r"(?i)\[.*\]|-*|a\.?u\.?|arb.*|none|deg(rees?)?|rad|arc(min|sec)|counts?|adu|db|%"
    r"|(mu|[numµμckGT])?(K|m|s|Hz|V|W|A|Jy)(_?(cmb|rj))?(\^?-?\d|\*\*2|²)?(/\w+)*"
)
_WITH_UNIT = re.compile(r"(.+?)\s*(\[.*\]|\(.*\))")
_PLAIN = str.maketrans(",dD", ".ee")


class _Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True, eq=False)
class Table(Mapping[str, Floats]):
    """Columns by name, in lower case with _ for spaces. Each is read when it is asked for."""

    path: Path
    units: dict[str, str]
    """Those that the header gives."""
    _lines: list[int]
    _cells: dict[str, list[str]]

    def __getitem__(self, name: str) -> Floats:
        return self.column(name)

    def __contains__(self, name: object) -> bool:
        return name in self._cells

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __len__(self) -> int:
        return len(self._cells)

    def find(self, name: str) -> str:
        """Return the key of a column that a user has named."""
        if (key := _key(name)) not in self:
            key = _key(_WITH_UNIT.sub(r"\1", name))
        if key not in self:
            raise ConfigError(f"{self.path}: has no column {name!r}. {suggest(name, self)}")
        return key

    def column(self, name: str, *, gaps: bool = False) -> Floats:
        """Return a column. With `gaps`, a cell that is empty, NaN or n/a gives NaN."""
        values = np.full(len(self._lines), np.nan)
        for row, cell in enumerate(self._cells[name]):
            if _NUMBER.fullmatch(cell) and abs(value := float(cell.translate(_PLAIN))) < np.inf:
                values[row] = value
            elif not (gaps and _GAP.fullmatch(cell)):
                fault = f"{cell!r} is not a number" if cell else "a value is missing"
                raise ConfigError(
                    f"{self.path}: line {self._lines[row]}: {fault}, in column {name!r}; "
                    "mend or remove that line"
                )
        return values


def read_table(path: Path, columns: Sequence[str] | None = None) -> Table:
    """Return a table's columns.

    The names are `columns` if given, or else those of the last line above the numbers
    that has one for each column. A line of units may follow it.
    """
    text = read_text(path, MAX_TABLE_BYTES, numbers_only=True)
    lines = _join_quoted(text.replace("\u2212", "-").replace("\u200b", ""))
    try:
        filled = [(n, line) for n, line in enumerate(lines, 1) if _holds_data(line)]
        delimiter = _delimiter([line for _, line in filled[-40:]])
        rows = _body([_Row(n, _split(line, delimiter)) for n, line in filled], delimiter)
        cells = [list(column) for column in zip(*(row.cells for row in rows), strict=True)]
        _refuse_unclear_commas(rows)
        used = [index for index, column in enumerate(cells) if any(column)]
        stated, units = _header(lines[: rows[0].line - 1], delimiter, used)
        names = _names(stated, columns, len(used))
    except (ValueError, csv.Error) as error:
        raise ConfigError(f"{path}: {error}") from None
    return Table(
        path,
        {name: unit for name, unit in zip(names, units, strict=True) if name and unit},
        [row.line for row in rows],
        {name: cells[index] for name, index in zip(names, used, strict=True) if name},
    )


def _key(name: str) -> str:
    return "_".join(name.lower().split())


def _join_quoted(text: str) -> list[str]:
    """Return the lines, with a cell that runs over several put on its first."""

    def join(match: re.Match[str]) -> str:
        return match[0].replace("\n", " ") + "\n" * match[0].count("\n")

    rows = r'(?m)^(?![#%!])(?:[^"\n]*[,;\t])?"[^"\n]*(?:\n[^"\n]*){1,5}"(?:[,;\t].*)?$'
    return (re.sub(rows, join, text) if '"' in text else text).split("\n")


def _holds_data(line: str) -> bool:
    return bool(line.strip(' \t\xa0,;|"')) and not _COMMENT.match(line)


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        cells = line.split(" # ")[0].split(delimiter)
    elif delimiter is None:
        cells = re.findall(r'"[^"]*"|\S+', line.split(" # ")[0])
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip('"').strip() for cell in cells]


def _delimiter(lines: list[str]) -> str | None:
    """Return the separator that makes most of the cells numbers; None for spaces."""

    def score(delimiter: str | None) -> tuple[float, int]:
        rows = [_split(line, delimiter) for line in lines]
        rows = [row for row in rows if len(row) > 1 and any(map(_NUMBER.fullmatch, row))]
        cells = [cell for row in rows for cell in row if cell]
        share = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) / max(len(cells), 1)
        alike = max(Counter(map(len, rows)).values(), default=0)
        return share * len(rows), alike

    return max((";", "\t", "|", ",", None), key=score)


def _body(rows: list[_Row], delimiter: str | None) -> list[_Row]:
    """Return the rows between titles and footnotes, all of one width."""
    numbers = [{i for i, cell in enumerate(row.cells) if _NUMBER.fullmatch(cell)} for row in rows]
    if not any(numbers):
        raise ValueError("holds no rows of numbers")
    # Titles may hold numbers too, but the fullest pattern among the commonest is the data's.
    patterns = Counter(frozenset(found) for found in numbers if found)
    numeric = max(patterns, key=lambda found: (patterns[found] * len(found), len(found)))
    first = next(i for i, found in enumerate(numbers) if 2 * len(found & numeric) > len(numeric))
    last = max(i for i, found in enumerate(numbers) if len(found & numeric) > 0)
    width = len(rows[numbers.index(set(numeric))].cells)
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
    return [_Row(line, (cells + [""] * width)[:width]) for line, cells in body]


def _is_spoiled(cells: list[str]) -> bool:
    """Tell a row whose first value is bad from a header, a title or a line of units."""
    if all(cell == "1" or _UNIT.fullmatch(cell.strip("()")) for cell in cells):
        return False
    values = [_NUMBER.fullmatch(cell) or _ODD_VALUE.fullmatch(cell) for cell in cells]
    rest = (cell for cell, value in zip(cells, values, strict=True) if not value)
    return any(values) and all(_GAP.fullmatch(cell) or _BAD_VALUE.fullmatch(cell) for cell in rest)


def _is_title(cells: list[str], gaps: int, delimiter: str | None) -> bool:
    """Tell "2018 best fit" from a row with one bad value."""
    return delimiter is None and sum(cell.isalpha() for cell in cells) - gaps > 1


def _refuse_unclear_commas(rows: list[_Row]) -> None:
    numbers = [(line, cell) for line, cells in rows for cell in cells if _NUMBER.fullmatch(cell)]
    commas = [(line, cell) for line, cell in numbers if "," in cell]
    points = any("." in cell for _, cell in numbers)
    if commas and (points or all(_THOUSANDS.fullmatch(cell) for _, cell in commas)):
        raise ValueError(
            f"line {commas[0][0]}: the comma in {commas[0][1]!r} may mark decimals or "
            "thousands; save the table with decimal points and no thousands marks"
        )


def _header(
    lines: list[str], delimiter: str | None, used: list[int]
) -> tuple[list[str], list[str]]:
    """Return the name and the unit of each column in use; no names if no line has them."""
    found = (_labels(line, delimiter, used) for line in reversed(lines))
    labels, above = (next(filter(None, found), []) for _ in range(2))
    units = [""] * len(used)
    bare = [re.sub(r"^\((.*)\)$", r"[\1]", label) for label in labels]
    if above and all(label == "1" or _UNIT.fullmatch(label) for label in bare):
        labels, units = above, [label.strip("[]-") for label in bare]
    names = []
    for index, label in enumerate(labels):
        match = _WITH_UNIT.fullmatch(label)
        if match and (_UNIT.fullmatch(match[2]) or _UNIT.fullmatch(match[2][1:-1])):
            label, units[index] = match[1], match[2][1:-1]
        names.append(_key(re.sub(r"^\d+:", "", label)))
    return names, units


def _labels(line: str, delimiter: str | None, used: list[int]) -> list[str]:
    """Return a line's label for each column in use, if it can be their header."""
    text = re.sub(r'^(\s*"?)[#%!/]+ *', r"\1", line)
    if delimiter is not None and delimiter in text:
        cells = _split(text, delimiter)
        labels = [cells[index] if index < len(cells) else "" for index in used]
        filled = [cell for cell in cells if cell]
        is_unit = all(_UNIT.fullmatch(cell.strip("()")) for cell in filled)
        if filled and (is_unit or (len(cells) > used[-1] and all(labels[1:]))):
            return labels
        return filled if len(filled) == len(used) else []
    # A unit in brackets belongs to the word before it, unless the line is all units.
    brackets = r"\[[^]]*\]|\([^)]*\)"
    only_units = not re.sub(rf"{brackets}|[-\s]", "", text)
    word = rf"{brackets}|\S+" if only_units else rf'"[^"]*"|[^\s[(]+(?:\s*(?:{brackets}))?\S*'
    words = [found.strip('"') for found in re.findall(word, text)]
    return words if len(words) == len(used) else []


def _names(stated: list[str], columns: Sequence[str] | None, count: int) -> list[str]:
    names = [_key(name) for name in columns or stated]
    if len(names) != count:
        found = f"`columns` names {len(names)}" if columns else "no header line names them"
        raise ValueError(f"has {count} columns, but {found}; list them all in `columns`")
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise ValueError(f"two columns are called {twice[0]!r}; name them in `columns`")
    if any(name in stated and stated[place] != name for place, name in enumerate(names) if name):
        raise ValueError(f"its header is {stated}, which contradicts `columns`")
    return names
