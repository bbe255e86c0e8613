"""Text files, in the encodings that editors and spreadsheets save."""

import codecs
import gzip
import re
import unicodedata
import zlib
from itertools import islice
from pathlib import Path

from pixiefw.core.base.errors import ConfigError

_BLOCK_BYTES = 65_536
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNATURES = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a spreadsheet or an archive",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "compressed, but not with gzip",
    rb"SIMPLE  = {20}T": "a FITS file",
    rb"\x89HDF|CDF[\x01\x02\x05]": "an HDF5 or netCDF file",
    rb"\x93NUMPY": "a NumPy file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"MATLAB \d.\d MAT-file": "a MATLAB file",
    rb"%PDF-": "a PDF file",
    rb"version https://git-lfs": "a Git LFS pointer to a file that was not fetched",
    rb"(?i)\s*<(!doctype html|html)": "a web page, perhaps from a failed download",
    rb"(?s).*\n##XYDATA= *\(X\+\+": "a packed JCAMP-DX spectrum",
    # A grid's header ends with ++++ and its type. A cut has a title, seven parameters, of which
    # the third and the last three are integers, and then two or three complex numbers a line.
    rb"(?s)(.*\n)?\+{4}\s*\n *1\s*\n": "a GRASP grid (.grd)",
    rb".*\n *\S+ +\S+ +\d+ +\S+ +-?\d +\d +[23] *\r?\n *(\S+ +){3}(\S+ +\S+ +)?\S+ *\r?\n": (
        "a GRASP cut (.cut)"
    ),
}
_ODD_SPACE = re.compile("[\xa0\u2000-\u200d\u202f\u2060\u3000]")


def format_of(data: bytes) -> str | None:
    """Return what a file is, from its first bytes, if it is in a format other than plain text."""
    return next((kind for mark, kind in _SIGNATURES.items() if re.match(mark, data[:4096])), None)


def gzip_fault(error: Exception) -> str:
    """Return what an error in unpacking a gzip file means for the user."""
    fault = "cut short" if isinstance(error, EOFError) else "damaged"
    return f"this gzip file is {fault}; copy or download it again"


def odd_space(text: str, first_line: int = 1) -> str:
    """Return a remark for a message, if the text holds a space that only looks like one."""
    if not (match := _ODD_SPACE.search(text)):
        return ""
    line = first_line + text.count("\n", 0, match.start())
    name = unicodedata.name(match[0]).lower()
    return f"; line {line} holds an invisible character ({name}), so type it again"


def read_text(path: Path, max_bytes: int, *, numbers_only: bool = False) -> str:
    """Return a file's text with plain newlines.

    With `numbers_only`, bytes of an unknown code page are let through, since they can
    only be in titles.
    """
    try:
        with path.open("rb") as file:
            zipped = file.peek(2).startswith(b"\x1f\x8b")
            stream = gzip.GzipFile(fileobj=file) if zipped else file
            # One read up to the limit would reserve that much memory, whatever the file's size.
            blocks = iter(lambda: stream.read(_BLOCK_BYTES), b"")
            data = b"".join(islice(blocks, max_bytes // _BLOCK_BYTES + 1))
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ConfigError(f"{path}: {gzip_fault(error)}") from None
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > max_bytes:
        raise ConfigError(f"{path}: is over the limit of {max_bytes / 1e6:g} MB; shorten it")
    if kind := format_of(data):
        raise ConfigError(f"{path}: is {kind}; pixiefw needs plain text here")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding, "replace" if numbers_only else "strict")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    if "\0" in text[:1000].rstrip("\0"):
        raise ConfigError(f"{path}: is a binary file; pixiefw needs plain text here")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
