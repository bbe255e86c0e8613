"""The tables of a FITS file, once the file is known to be whole."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.core.engine.cost import require_memory
from pixiefw.readers.text import format_of, gzip_fault

_UNSEEN = -1.6375e30
_INTEGER_UNSEEN = -1_637_500_000
_CHUNK_BYTES = 2**24
_UNPACKING_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_BLOCK_BYTES = 2880


@dataclass(frozen=True, eq=False)
class Extension:
    """One table of a FITS file."""

    number: int
    hdu: Any
    cards: dict[str, Any]
    """Its own header, on top of the primary one."""
    comments: dict[str, str]

    def __str__(self) -> str:
        return f"extension {self.number}"

    @property
    def columns(self) -> list["Column"]:
        """Those that hold numbers."""
        found = [Column(self, place) for place in range(len(self.hdu.columns))]
        return [column for column in found if column.kind in "biuf"]

    def word(self, key: str) -> str:
        """Return a card's value in capitals; empty if there is none."""
        return str(self.cards.get(key, "")).strip().upper()


@dataclass(frozen=True)
class Column:
    """One column of a table. Its cells may be vectors, which are read one after another."""

    extension: Extension
    place: int

    @property
    def name(self) -> str:
        """Its name, in capitals."""
        return str(self.extension.hdu.columns[self.place].name).strip().upper()

    @property
    def unit(self) -> str:
        """The unit that the header gives it, or else the whole table."""
        shared = (self.extension.cards.get(key) for key in ("BUNIT", "TUNIT", "UNITS", "UNIT"))
        return str(next(filter(None, (self.extension.hdu.columns[self.place].unit, *shared)), ""))

    @property
    def kind(self) -> str:
        """NumPy's letter for the type of its values."""
        return str(self._cells.dtype.kind)

    @property
    def size(self) -> int:
        """The number of its values."""
        return int(self._cells.size)

    @property
    def _cells(self) -> Any:
        return self.extension.hdu.data.field(self.place)

    def read(self) -> Floats:
        """Return the values, with NaN for every kind of mark that stands for no data."""
        values = np.array(self._cells, float).reshape(-1)
        column = self.extension.hdu.columns[self.place]
        scale, zero = column.bscale or 1, column.bzero or 0
        # Marks of integers are those that are stored, before TSCAL and TZERO.
        whole = [mark for mark in (column.null, _INTEGER_UNSEEN) if isinstance(mark, int)]
        marks: list[tuple[float, float]] = [
            (mark * scale + zero, 1e-3 * abs(scale)) for mark in whole
        ]
        marks.append((_UNSEEN, 1e-5 * -_UNSEEN))
        if (stated := number(self.extension.cards.get("BAD_DATA"))) is not None:
            marks.append((stated, 1e-6 * abs(stated)))
        bad = ~np.isfinite(values)
        for mark, margin in marks:
            bad |= (values >= mark - margin) & (values <= mark + margin)
        values[bad] = np.nan
        return values


def number(value: Any) -> float | None:
    """Return a card's value as a number, even if it was written as text."""
    try:
        return None if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return None


def is_fits(path: Path) -> bool:
    """Return whether a file, which may be compressed, starts as a FITS file does."""
    try:
        with path.open("rb") as file:
            return bool(_unpacking(file).read(6) == b"SIMPLE")
    except _UNPACKING_ERRORS:  # the reader that comes next says why
        return False


@contextmanager
def tables(path: Path, wanted: str) -> Iterator[list[Extension]]:
    """Open a file, and give its tables. `wanted` tells the user what it should have been.

    Raises ValueError with the cause, to which the caller adds the path.
    """
    from astropy.io import fits

    # Astropy warns of untidy cards, which do no harm, and of a short file, which is checked here.
    with warnings.catch_warnings(action="ignore"), _opened(path) as file:
        if not (head := file.read(4096)).startswith(b"SIMPLE"):
            kind = format_of(head) or ("not a FITS file" if head else "empty")
            raise ValueError(f"is {kind}; give {wanted}")
        size = file.seek(0, io.SEEK_END)
        file.seek(0)
        with ExitStack() as stack:
            try:
                hdus = stack.enter_context(fits.open(file))
                # A negative size would send astropy round the same headers for ever.
                if any(hdu.size < 0 for hdu in hdus):
                    raise ValueError("the size of its data is negative")
                last = hdus[-1].fileinfo()
                file.seek(last["datLoc"] + last["datSpan"])
                # Astropy leaves out an extension whose header is cut, without an error.
                after = file.read(8)
                if last["datLoc"] + hdus[-1].size > size or (after and after in b"XTENSION"):
                    raise EOFError
                found = [
                    Extension(place, hdu, *_cards(hdus[0].header, hdu.header))
                    for place, hdu in enumerate(hdus)
                    if isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and len(hdu.data)
                ]
            except Exception as error:  # astropy raises all kinds for a bad header
                cut = isinstance(error, EOFError) or size % _BLOCK_BYTES
                fault = "it is cut short" if cut else f"a header is damaged ({error!r})"
                raise ValueError(
                    f"is not a whole FITS file: {fault}; copy or download it again"
                ) from None
            if not found:
                images = any(hdu.size and hdu.is_image for hdu in hdus)
                raise ValueError(f"holds {'an image, but ' * images}no table; give {wanted}")
            yield found


def _cards(*headers: Any) -> tuple[dict[str, Any], dict[str, str]]:
    values, comments = {}, {}
    for card in (card for header in headers for card in header.cards):
        card.verify("silentfix+ignore")
        if isinstance(card.value, str | int | float):
            values[card.keyword.upper()], comments[card.keyword.upper()] = card.value, card.comment
    return values, comments


def _unpacking(file: io.BufferedReader) -> Any:
    """Return a stream of what a compressed file holds, or else the file itself."""
    head = file.peek(6)
    if head.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if head.startswith(b"BZh"):
        return bz2.BZ2File(file)
    if head.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(file)
    if head.startswith(b"PK\x03\x04") and len((archive := zipfile.ZipFile(file)).filelist) == 1:
        return archive.open(archive.filelist[0])
    file.seek(0)
    return file


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Give the file; a compressed one is unpacked to its end first, which checks its sum."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None
    with file:
        stream, unpacked = None, io.BytesIO()
        try:
            stream = _unpacking(file)
            while stream is not file and unpacked.write(stream.read(_CHUNK_BYTES)):
                require_memory(2 * unpacked.tell(), "unpack the file first")
        except _UNPACKING_ERRORS as error:
            if isinstance(stream, gzip.GzipFile):
                raise ValueError(gzip_fault(error)) from None
            raise ValueError(f"cannot be unpacked ({error}); copy or download it again") from None
        unpacked.seek(0)
        yield file if stream is file else unpacked
