"""The header of a table: the names of its columns, and their units."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

_PREFIXES = {"": "", "centi": "c", "milli": "m", "micro": "u", "nano": "n", "pico": "p"}
_PREFIXES |= {"femto": "f", "kilo": "k", "mega": "M", "giga": "G", "tera": "T"}
_WORDS = {"met(er|re)": "m", "sec(ond)?": "s", "hertz": "Hz", "volt": "V", "watt": "W"}
_WORDS |= {"amp(ere)?": "A", "kelvin": "K"}
_SYMBOLS = {
    f"{prefix}[- ]?{word}s?": short + symbol
    for prefix, short in _PREFIXES.items()
    for word, symbol in _WORDS.items()
} | {
    r"microns?|(µ|μ|u|micro|\\?mu ?)m": "um",
    "inch(es)?|in": "inch",
    "psec": "ps",
    "fsec": "fs",
    "(laser[ _])?fringes?": "fringes",
    "(encoder[ _])?(counts?|cts|steps?|ticks?)": "counts",
    "deg(rees?)?": "deg",
    "rad(ians?)?": "rad",
    "arc ?min(utes?)?": "arcmin",
    "arc ?sec(onds?)?": "arcsec",
}
_SYMBOLS |= {symbol: symbol for symbol in "m cm mm nm ps fs kHz MHz GHz THz".split()}  # noqa: SIM905
_SYMBOL = re.compile("|".join(f"(?P<_{n}>{word})" for n, word in enumerate(_SYMBOLS)), re.I)
_UNIT = re.compile(
    r"(?i)\[.*\]|-*|a\.?u\.?|arb.*|none|adu|db|%|1/cm|wavenumbers?"
    r"|(mu|micro|[numµμckGT])?(K|m|s|Hz|V|W|A|Jy)([_ ]?(cmb|rj))?(\^?-?\d|\*\*2|²|⁻¹)?(/\w+)*"
)
_BRACKETED = re.compile(r"(.+?)[\s_]*(\[.*\]|\(.*\))")
_LAST_WORD = re.compile(r".+[\s_/,]([^\s_/,]+)")


class Label(NamedTuple):
    """What a header says of one column."""

    name: str
    unit: str
    """As it is written, or empty."""
    alias: str
    """Another name that finds it, such as the name with the unit left in."""


def unit_symbol(text: str) -> str | None:
    """Return the symbol of a simple unit in any usual spelling, such as "um" for "Microns"."""
    plain = re.sub(r"\\(math)?rm|[${}]|\bin\s+(?=\S)|\b(opd|optical)\b", "", text, flags=re.I)
    match = _SYMBOL.fullmatch(plain.strip(" ,.[]()"))
    return list(_SYMBOLS.values())[int(str(match.lastgroup)[1:])] if match else None


def is_unit(text: str) -> bool:
    """Return whether a cell, with or without parentheses, is a unit or marks the lack of one."""
    return bool(_UNIT.fullmatch(text.strip("()")) or unit_symbol(text))


def key_of(name: str) -> str:
    """Return a name in lower case, with _ for spaces."""
    return "_".join(name.lower().split())


def without_unit(name: str) -> str:
    """Return a name without what follows it in brackets."""
    return _BRACKETED.sub(r"\1", name)


def split_cells(line: str, delimiter: str | None) -> list[str]:
    """Return the cells of a line. With no `delimiter`, spaces separate them."""
    if '"' not in line:
        cells = line.split(" # ")[0].split(delimiter)
    elif delimiter is None:
        cells = re.findall(r'"[^"]*"|\S+', line.split(" # ")[0])
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip('"').strip() for cell in cells]


def read_header(
    lines: list[str], delimiter: str | None, used: list[int], columns: Sequence[str] | None
) -> list[Label]:
    """Return a label for each column in use, from the lines above the numbers or `columns`."""
    found = (_labels(line, delimiter, used) for line in reversed(lines))
    cells, above = (next(filter(None, found), []) for _ in range(2))
    units = [""] * len(cells)
    bare = [re.sub(r"^\((.*)\)$", r"[\1]", cell) for cell in cells]
    if above and all(cell == "1" or is_unit(cell) for cell in bare):
        cells, units = above, [cell.strip("[]-") for cell in bare]
    labels = [_label(cell, unit) for cell, unit in zip(cells, units, strict=True)]
    # Only their units may tell two columns apart, as in "x (mm)" and "x (inches)".
    counts = Counter(label.name for label in labels)
    labels = [own._replace(name=own.alias) if counts[own.name] > 1 else own for own in labels]
    names = _names([label.name for label in labels], columns, len(used))
    labels = labels or [Label("", "", "")] * len(used)
    return [label._replace(name=name) for label, name in zip(labels, names, strict=True)]


def _label(cell: str, unit: str) -> Label:
    name = alias = re.sub(r"^\d+:", "", cell)
    if unit and not _UNIT.fullmatch(unit):
        alias = unit  # the line "steps, volts" may have been the names, under a title
    if (match := _BRACKETED.fullmatch(name)) and is_unit(match[2]):
        name, unit = match[1], match[2][1:-1]
    elif not unit and (match := _LAST_WORD.fullmatch(name)):
        # The unit in "delay_mm" or "delay / mm" stays a part of the name.
        unit = match[1] if unit_symbol(match[1]) and match[1].lower() != "in" else ""
    return Label(key_of(name), unit, key_of(alias))


def _labels(line: str, delimiter: str | None, used: list[int]) -> list[str]:
    """Return a line's label for each column in use, if it can be their header."""
    text = re.sub(r'^(\s*"?)[#%!/]+ *', r"\1", line)
    if delimiter is not None and delimiter in text:
        cells = split_cells(text, delimiter)
        labels = [cells[index] if index < len(cells) else "" for index in used]
        filled = [cell for cell in cells if cell]
        only_units = all(map(is_unit, filled))
        if filled and (only_units or (len(cells) > used[-1] and all(labels[1:]))):
            return labels
        return filled if len(filled) == len(used) else []
    # A unit in brackets belongs to the word before it, unless the line is all units.
    brackets = r"\[[^]]*\]|\([^)]*\)"
    only_units = not re.sub(rf"{brackets}|[-\s]", "", text)
    word = rf"{brackets}|\S+" if only_units else rf'"[^"]*"|[^\s[(]+(?:\s*(?:{brackets}))?\S*'
    words = [found.strip('"') for found in re.findall(word, text)]
    return words if len(words) == len(used) else []


def _names(stated: list[str], columns: Sequence[str] | None, count: int) -> list[str]:
    names = [key_of(name) for name in columns or stated]
    if len(names) != count:
        found = f"`columns` names {len(names)}" if columns else "no header line names them"
        raise ValueError(f"has {count} columns, but {found}; list them all in `columns`")
    if twice := [name for name, times in Counter(names).items() if name and times > 1]:
        raise ValueError(f"two columns are called {twice[0]!r}; name them in `columns`")
    if any(name in stated and stated[place] != name for place, name in enumerate(names) if name):
        raise ValueError(f"its header is {stated}, which contradicts `columns`")
    return names
