"""Which columns of a HEALPix file hold the pixel numbers, and which hold I, Q and U."""

import re
from collections.abc import Sequence

import numpy as np

from pixiefw.readers.fits import Column, Extension

Stokes = dict[str, Column]
"""Columns under the keys I, or Q and U, or all three, in that order."""

_LETTERS = {1: "I", 2: "QU", 3: "IQU"}
_INDEX = re.compile(r"(I|HP|HPX|HEAL)?_?PIX(EL)?S?_?(ID|IDX|INDEX|NUM|NUMBER|NO)?")
_NOT_SIGNAL = re.compile(
    r"N_?OBS|N?_?HITS?|[IQU]{2}|.*(COV|VAR|ERR|RMS|SIGMA|STDDEV|MASK|WEIGHT).*"
)
_FILLER = re.compile(r"STOKES|POLARI[SZ]ATION|POL|MAP|SIGNAL|[\W_]")


def index_column(table: Extension) -> Column | None:
    """Return the column of pixel numbers, if the rows are not simply the pixels in order."""
    scheme = table.word("INDXSCHM")
    explicit = scheme == "EXPLICIT" or (table.word("OBJECT") == "PARTIAL" and not scheme)
    columns = table.columns
    named = next((column for column in columns if _INDEX.fullmatch(column.name)), None)
    if named or not explicit:
        return named
    # The specification puts it first. If it is not there, it must be the only one that fits.
    possible = [column for column in columns if _counts_pixels(column)]
    if possible and (possible[0] == columns[0] or len(possible) == 1):
        return possible[0]
    raise ValueError(
        f"{table} has explicit indices, but no column clearly holds them, with each pixel once; "
        "name that column PIXEL"
    )


def _counts_pixels(column: Column) -> bool:
    values = np.sort(column.read())
    return bool(values[0] >= 0 and (values % 1 == 0).all() and np.diff(values).all())


def choose(columns: list[Column], chosen: Sequence[int | str] | None, unitless: bool) -> Stokes:
    """Return the columns that the user has chosen, or else those that the names point to."""
    if not chosen:
        return _by_name(columns, unitless)
    known: dict[int | str, Column] = {column.name: column for column in reversed(columns)}
    known |= dict(enumerate(columns))
    keys = [key.strip().upper() if isinstance(key, str) else key for key in chosen]
    if len(keys) not in _LETTERS or not known.keys() >= set(keys):
        raise ValueError(
            f"`columns` must give I, or Q and U, or all three, by name or number: {listed(columns)}"
        )
    stokes = {letter: known[key] for letter, key in zip(_LETTERS[len(keys)], keys, strict=True)}
    for letter, column in () if unitless else stokes.items():
        named = _letter(column)
        if named not in (None, letter) and (named != "I" or len(keys) == 2):
            raise ValueError(
                f"`columns` takes {column.name} for {letter}, but the file calls it {named}; "
                "give I, or Q and U, or I, Q and U in that order"
            )
    return stokes


def _by_name(columns: list[Column], unitless: bool) -> Stokes:
    signals = [column for column in columns if not _NOT_SIGNAL.fullmatch(column.name)] or columns
    if unitless and len(signals) == 1:
        return {"I": signals[0]}
    first = {_letter(column): column for column in reversed(signals)}
    stokes = {letter: first[letter] for letter in "IQU" if letter in first}
    if ("Q" in stokes) != ("U" in stokes):
        (letter,) = stokes.keys() & {"Q", "U"}
        raise ValueError(
            f"holds {letter} but no {'QU'.replace(letter, '')}; put both in one file"
            + (", or add columns = [...] to read I alone" if len(signals) > 1 else "")
        )
    if "Q" in stokes and ("I" in stokes or len(signals) == 2):
        return stokes
    tables = list(dict.fromkeys(column.extension for column in signals))
    # HEALPix's cut-sky format has I, Q and U in three extensions, each as SIGNAL.
    if len(signals) == len(tables) == 3 and "Q" not in stokes and is_polarized(tables[0]):
        return dict(zip("IQU", signals, strict=True))
    leading = [column for column in signals if column.extension is tables[0]]
    if len(leading) == 1 and "Q" not in stokes:
        return {"I": leading[0]}
    raise ValueError(f"cannot tell which of {listed(columns)} to read; add columns = [...]")


def _letter(column: Column) -> str | None:
    """Return I, Q or U, if the name of the column or of its extension says so."""
    if _NOT_SIGNAL.fullmatch(column.name):
        return None
    own, outer = (_named(name) for name in (column.name, column.extension.word("EXTNAME")))
    return own if own in ("Q", "U") else outer if outer in ("Q", "U") else own


def _named(name: str) -> str | None:
    plain = _FILLER.sub("", name)
    # WMAP has a Q band.
    words = {plain, *re.split(r"[\W_]", re.sub(r"Q[\W_]*BAND", "", name))}
    if len(letters := words & {"I", "Q", "U"}) == 1:
        return letters.pop()
    return "I" if name == "SIGNAL" or re.fullmatch("T|TEMP.*|INT.*", plain) else None


def is_polarized(table: Extension) -> bool:
    """Return whether the header says that the file holds Q and U."""
    return table.word("POLAR").strip(".") in ("T", "TRUE", "1")


def left_out(columns: list[Column], stokes: Stokes, chosen: bool) -> list[Column]:
    """Return the columns to tell the user of. Having chosen, they hear only of namesakes."""
    names = {column.name for column in stokes.values()}
    rest = [column for column in columns if column not in stokes.values()]
    return [column for column in rest if not chosen or column.name in names]


def listed(columns: list[Column], only: Sequence[Column] | None = None) -> str:
    """Return columns with the numbers by which `columns` chooses them."""
    several = len({column.extension for column in columns}) > 1
    return ", ".join(
        f"{place} {column.name}" + f" ({column.extension})" * several
        for place, column in enumerate(columns)
        if only is None or column in only
    )
