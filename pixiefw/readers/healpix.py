"""HEALPix FITS maps. What the header does not say must be given; nothing is guessed.

The layouts are those of "FITS file format specifications for HEALPix products" (Hivon et al.).
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import ducc0
import numpy as np

from pixiefw.core.base.arrays import Complexes, Floats, Ints
from pixiefw.core.base.errors import ConfigError
from pixiefw.core.base.harmonics import Frame
from pixiefw.core.engine.cost import require_memory
from pixiefw.readers import fits, map_columns
from pixiefw.readers.fits import Column, Extension
from pixiefw.readers.map_columns import Stokes
from pixiefw.readers.map_headers import (
    CONVENTION,
    FRAME,
    ORDERING,
    Convention,
    Ordering,
    check_frequency,
    settle_units,
)
from pixiefw.readers.units import Unit

log = logging.getLogger("pixiefw")

MAX_NSIDE = 8192
_WANTED = "a HEALPix FITS map"
_DEGRADE = "lower its NSIDE, for example with healpy.ud_grade"


@dataclass(frozen=True)
class SkyMap:
    """I or (I, Q, U) in RING order and the COSMO convention, NaN where there is no data."""

    values: Floats
    """In `unit.scale`, with the prefix taken out."""
    unit: Unit
    frame: Frame


def read_map(
    path: Path,
    *,
    unit: str | None = None,
    frame: Frame | None = None,
    ordering: Ordering | None = None,
    convention: Convention | None = None,
    columns: tuple[int | str, ...] | None = None,
    frequency_ghz: float | None = None,
    unitless: bool = False,
    lmax: int | None = None,
) -> SkyMap:
    """Read a HEALPix FITS file of pixels, or of spherical harmonic coefficients.

    An argument fills in for the header, and must not contradict it. What the file holds
    besides the map is named in a warning of the logger ``pixiefw``.

    Parameters
    ----------
    path
        The file, which may be compressed.
    unit
        K_CMB, K_RJ, Jy/sr or K km/s, with any prefix.
    frame
        ``"galactic"``, ``"ecliptic"`` or ``"equatorial"``.
    ordering
        ``"ring"`` or ``"nested"``.
    convention
        The sign of U, ``"COSMO"`` or ``"IAU"``. If the header has none either, it is COSMO.
    columns
        Those of I, or of Q and U, or of all three, by name or by number. The numbers start
        at 0, skip the pixel indices, and run on through the extensions.
    frequency_ghz
        The map's frequency, to check against the header.
    unitless
        For a map such as a mask, which keeps its values whatever unit the header gives.
    lmax
        For a file of coefficients, the highest multipole to keep. Default: all.

    Returns
    -------
    SkyMap
        Its ``values`` are (1 or 3, pixel); I is zero if the file has only Q and U.
        Coefficients come as a map whose NSIDE is at least half the highest multipole.

    Examples
    --------
    >>> sky = read_map("wmap_w.fits", unit="mK_CMB", frame="galactic")  # doctest: +SKIP
    >>> i, q, u = sky.values  # in K_CMB  # doctest: +SKIP
    """
    try:
        with fits.tables(Path(path), _WANTED) as tables:
            if harmonic := [table for table in tables if _holds_alm(table)]:
                maps = harmonic
                stokes = _alm_columns(maps, columns)
            else:
                maps = _map_tables(tables)
                stokes = _pixel_columns(path, maps, columns, unitless)
            if rest := [str(table) for table in tables if table not in maps and not columns]:
                log.warning("%s: not read, as it holds no map: %s", path, ", ".join(rest))
            used = list(dict.fromkeys(column.extension for column in stokes.values()))
            if frequency_ghz:
                for table in used:
                    check_frequency(table, frequency_ghz)
            units = [Unit(1.0, "1")] if unitless else settle_units(list(stokes.values()), unit)
            frame = FRAME.settle(frame, used, maps)
            # HEALPix defines a file without the keyword to be in its own convention.
            iau = "U" in stokes and CONVENTION.settle(convention, used, maps, "COSMO") == "IAU"
            factors = np.array([[found.factor] for found in units])
            if harmonic:
                values = _from_alm(used, factors, lmax, iau)
            else:
                values = _from_pixels(stokes, ORDERING.settle(ordering, used, maps))
                values[-len(stokes) :] *= factors
                values[2:] *= -1 if iau else 1
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None
    return SkyMap(values, Unit(1.0, units[0].scale), frame)


def _map_tables(tables: list[Extension]) -> list[Extension]:
    """Return the tables that hold pixels, and not a beam or a bandpass."""
    sizes, faults = {}, []
    for table in tables:
        try:
            sizes[table] = _nside(table)
        except ValueError as error:
            faults.append(error)
    if not sizes:
        raise faults[0]
    # A table without HEALPix's own cards is a map only if it has the size of one with them.
    marked = {nside for table, nside in sizes.items() if "NSIDE" in table.hdu.header}
    return [table for table, nside in sizes.items() if nside in marked or not marked]


def _nside(table: Extension) -> int:
    """Return the NSIDE, if the table's size fits it."""
    if table.word("ORDERING") == "NUNIQ" or table.word("INDXSCHM") in ("SPARSE", "LOCAL"):
        raise ValueError("is a multi-order or sparse map, which is not read; give it one NSIDE")
    if (fits.number(table.cards.get("GRAIN")) or 0) > 1:
        raise ValueError("has one index for several pixels (GRAIN > 1), which is not read")
    size = max((column.size for column in table.columns), default=0)
    stated = fits.number(table.cards.get("NSIDE")) or 0
    if stated > MAX_NSIDE:
        raise ValueError(f"NSIDE {stated:.0f} is over the limit of {MAX_NSIDE}; {_DEGRADE}")
    explicit = map_columns.index_column(table) is not None
    nside = int(stated) or (0 if explicit else math.isqrt(size // 12))
    if nside > 0 and (explicit or size == len(_implicit_pixels(table, nside))):
        return nside
    if stated:
        raise ValueError(f"its {size} pixels do not fit a HEALPix map of NSIDE {stated:g}")
    names = [column.name for column in table.columns]
    raise ValueError(f"has no NSIDE, and {size} values of {names} are not {_WANTED}")


def _implicit_pixels(table: Extension, nside: int) -> range:
    first, last = (fits.number(table.cards.get(key)) for key in ("FIRSTPIX", "LASTPIX"))
    if table.word("OBJECT") == "PARTIAL" and first is not None and last is not None:
        return range(12 * nside**2)[int(first) : int(last) + 1]
    return range(12 * nside**2)


def _pixel_columns(
    path: Path, maps: list[Extension], chosen: Sequence[int | str] | None, unitless: bool
) -> Stokes:
    columns = []
    for table in maps:
        index, size = map_columns.index_column(table), max(c.size for c in table.columns)
        columns += [column for column in table.columns if column != index and column.size == size]
    if not columns:
        raise ValueError("holds pixel numbers, but no values")
    stokes = map_columns.choose(columns, chosen, unitless)
    by_name = any(isinstance(key, str) for key in chosen or ())
    if (by_name or not chosen) and (rest := map_columns.left_out(columns, stokes, by_name)):
        log.warning(
            "%s: read %s, but not %s. `columns` chooses them, by name or number",
            path,
            *(map_columns.listed(columns, part) for part in (list(stokes.values()), rest)),
        )
    if not chosen and len(stokes) == 1 and map_columns.is_polarized(maps[0]):
        log.warning("%s: the header says POLAR, but no Q and U were found", path)
    return stokes


def _from_pixels(stokes: Stokes, ordering: Ordering) -> Floats:
    nside, *others = {_nside(column.extension) for column in stokes.values()}
    if others:
        raise ValueError("its I, Q and U differ in NSIDE; give them the same")
    if ordering == "nested" and nside & (nside - 1):
        raise ValueError(f"a NESTED map cannot have NSIDE {nside}")
    rows = 3 if "Q" in stokes else 1
    require_memory(8 * (rows + 4) * 12 * nside**2, _DEGRADE)
    values = np.zeros((rows, 12 * nside**2))
    for row, column in zip(values[-len(stokes) :], stokes.values(), strict=True):
        pixels = _pixels(column, nside)
        if ordering == "nested":
            pixels = ducc0.healpix.Healpix_Base(nside, "NEST").nest2ring(pixels)
        row[:] = np.nan
        row[pixels] = column.read()
    return values


def _pixels(column: Column, nside: int) -> Ints:
    """Return the number of the pixel that each value of a column belongs to."""
    if (index := map_columns.index_column(column.extension)) is None:
        span = _implicit_pixels(column.extension, nside)
        return np.arange(span.start, span.stop)
    numbers = index.read()
    if numbers.size != column.size or not (numbers % 1 == 0).all():
        raise ValueError(f"its column {index.name} does not hold a whole number for each value")
    if not 0 <= numbers.min() <= numbers.max() < 12 * nside**2:
        raise ValueError(
            f"its pixels, numbered {numbers.min():.0f} to {numbers.max():.0f}, do not fit a "
            f"HEALPix map of NSIDE {nside}"
        )
    pixels = numbers.astype(np.int64)
    if (counts := np.bincount(pixels)).max() > 1:
        raise ValueError(f"pixel {counts.argmax()} is listed more than once in {index.name}")
    return pixels


def _holds_alm(table: Extension) -> bool:
    starts = zip(table.columns, ("INDEX", "REAL", "IMAG"), strict=False)
    return sum(start in column.name for column, start in starts) == 3


def _alm_columns(tables: list[Extension], chosen: Sequence[int | str] | None) -> Stokes:
    """Return the columns that state the units of T, or of T, E and B."""
    if chosen:
        raise ValueError("holds spherical harmonic coefficients, so it has no `columns` to choose")
    if len(tables) not in (1, 3):
        raise ValueError(f"holds {len(tables)} sets of coefficients; give T, or T, E and B")
    return {letter: table.columns[1] for letter, table in zip("IQU", tables, strict=False)}


def _from_alm(tables: list[Extension], factors: Floats, lmax: int | None, iau: bool) -> Floats:
    import healpy

    if iau:
        raise ValueError("coefficients are read only in HEALPix's own convention, not in IAU's")
    parts: list[tuple[Complexes, int, int]] = []
    for table in tables:
        index, real, imag = (column.read() for column in table.columns[:3])
        if np.isnan([index, real, imag]).any() or index.min() < 1:
            raise ValueError(f"{table} holds coefficients that are missing or not finite")
        ell = np.floor(np.sqrt(index - 1))
        m = index - ell * (ell + 1) - 1
        own, size = int(ell.max()), healpy.Alm.getsize(int(ell.max()), int(max(m.max(), 0)))
        if m.min() < 0 or not np.unique(index).size == index.size == size:
            raise ValueError(f"{table} must list each (ℓ, m ≥ 0) once, from ℓ = 0 to its last")
        part, mmax = healpy.read_alm(table.hdu, return_mmax=True)
        parts.append((part, mmax, own))
    top = max(own for _, _, own in parts)
    top = max(2, top if lmax is None else min(top, lmax))
    nside = max(4, 2 ** math.ceil(math.log2(top / 2)))
    require_memory(8 * 2 * len(parts) * 12 * nside**2, "lower lmax")
    alm = factors * [
        healpy.resize_alm(part.astype(complex), own, mmax, top, top) for part, mmax, own in parts
    ]
    return np.atleast_2d(healpy.alm2map(alm if len(alm) == 3 else alm[0], nside, lmax=top))
