"""HEALPix FITS maps. What the header does not say must be given; nothing is guessed."""

import re
import warnings
from collections.abc import Sized
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

import ducc0
import numpy as np

from pixiefw.core.base.arrays import Floats
from pixiefw.core.base.errors import ConfigError
from pixiefw.core.base.harmonics import Frame
from pixiefw.core.engine.cost import require_memory
from pixiefw.readers.units import Unit, parse_unit

T = TypeVar("T")
Ordering = Literal["ring", "nested"]
Convention = Literal["COSMO", "IAU"]

MAX_NSIDE = 8192
_UNSEEN = -1.6375e30
_FRAMES: dict[str, Frame] = {
    **dict.fromkeys(("G", "GAL", "GALACTIC"), "galactic"),
    **dict.fromkeys(("E", "ECL", "ECLIPTIC"), "ecliptic"),
    **dict.fromkeys(("C", "Q", "EQU", "EQUATORIAL", "CELESTIAL", "ICRS", "FK5"), "equatorial"),
}
_ORDERINGS: dict[str, Ordering] = {"RING": "ring", "NEST": "nested", "NESTED": "nested"}
_CONVENTIONS: dict[str, Convention] = {"COSMO": "COSMO", "IAU": "IAU"}
_NOT_STOKES = re.compile(r"N_?OBS|HITS?|.*(COV|VAR|ERR|RMS|SIGMA|MASK|WEIGHT).*")
_UNIT_EXAMPLES = "K_CMB, mK_CMB, uK_RJ, MJy/sr or K km/s"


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
) -> SkyMap:
    """Read a map. An argument fills in for the header, and must not contradict it.

    A `unitless` map, such as a mask, keeps its values whatever unit the header gives.
    """
    try:
        header, table, units = _read(path)
        pixels = table.pop("PIXEL", None)
        names = _stokes_columns(list(table), columns)
        _check_frequency(header, frequency_ghz)
        stated_units = [units[name] or units[names[0]] for name in names]
        scales = [Unit(1.0, "1") if unitless else _unit(text, unit) for text in stated_units]
        if len({scale.scale for scale in scales}) > 1:
            raise ValueError("its columns have different kinds of unit; convert them to one")
        values = _whole_sky(np.array([table[name] for name in names], float), pixels, header)
        values *= np.array([[scale.factor] for scale in scales])
        frame = _settle("frame", frame, header, "COORDSYS", _FRAMES)
        if _settle("ordering", ordering, header, "ORDERING", _ORDERINGS) == "nested":
            values = _to_ring(values)
        if len(names) == 3:
            # HEALPix defines a file without the keyword to be in its own convention.
            stated = convention or (None if header.get("POLCCONV") else "COSMO")
            if _settle("convention", stated, header, "POLCCONV", _CONVENTIONS) == "IAU":
                values[2] *= -1
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None
    return SkyMap(values, Unit(1.0, scales[0].scale), frame)


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Any], dict[str, str]]:
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as file:
            hdu = next(hdu for hdu in file if isinstance(hdu, fits.BinTableHDU))
            header = dict(file[0].header) | dict(hdu.header)
            if "POLCONV" in header:  # a common misspelling
                header.setdefault("POLCCONV", header["POLCONV"])
            _check_size(float(header.get("NSIDE") or 0), hdu.size, hdu.columns)
            table = {c.name.upper(): np.ravel(hdu.data[c.name]) for c in hdu.columns}
            units = {c.name.upper(): c.unit or header.get("BUNIT", "") for c in hdu.columns}
    except StopIteration:
        raise ValueError("holds no table of HEALPix pixels; give a HEALPix FITS map") from None
    except ConfigError:
        raise
    except (OSError, EOFError, TypeError, ValueError) as error:
        raise ValueError(f"is not a whole FITS file ({error}); give a HEALPix FITS map") from None
    return header, table, units


def _check_size(nside: float, table_bytes: int, columns: Sized) -> None:
    remedy = "lower its NSIDE, with healpy.ud_grade for one"
    if nside > MAX_NSIDE:
        raise ConfigError(f"NSIDE {nside:.0f} is over the limit of {MAX_NSIDE}; {remedy}")
    require_memory(2 * table_bytes + 3 * 8 * min(len(columns), 3) * 12 * nside**2, remedy)


def _check_frequency(header: dict[str, Any], given_ghz: float | None) -> None:
    """Allow for a band's nominal centre, and for a header in GHz, MHz or Hz."""
    match = re.match(r"\s*\d+\.?\d*(e\+?\d+)?", str(header.get("FREQ", "")), re.IGNORECASE)
    if given_ghz and match and (stated := float(match[0])):
        ratios = stated / given_ghz * np.array([1, 1e-3, 1e-9])
        if abs(np.log(ratios)).min() > 0.15:
            raise ValueError(
                f"frequency_ghz = {given_ghz:g} contradicts FREQ = {header['FREQ']!r}; mend one"
            )


def _stokes_columns(names: list[str], chosen: tuple[int | str, ...] | None) -> list[str]:
    if chosen:
        known: dict[Any, str] = {**dict(enumerate(names)), **{name: name for name in names}}
        keys = [column.upper() if isinstance(column, str) else column for column in chosen]
        if len(keys) not in (1, 3) or not known.keys() >= set(keys):
            raise ValueError(f"`columns` must be one or three of {names}, by name or from 0")
        return [known[key] for key in keys]
    data = [name for name in names if not _NOT_STOKES.fullmatch(name)] or names
    letters = [re.sub(r"[_-]?(STOKES|POLARI[SZ]ATION|POL)[_-]?", "", name) for name in data]
    if len(data) == 1:
        return data
    intensity = [i for i, letter in enumerate(letters) if re.fullmatch("I|T|TEMP.*|INT.*", letter)]
    if intensity and {"Q", "U"} <= set(letters):
        return [data[intensity[0]], data[letters.index("Q")], data[letters.index("U")]]
    raise ValueError(f"cannot tell which of {names} are I, Q and U; add columns = [...]")


def _unit(stated: str, given: str | None) -> Unit:
    from_header = parse_unit(stated)
    if given is None:
        if from_header is None:
            found = f"the unit {stated!r} is unknown" if stated else "the header gives no unit"
            raise ValueError(f'{found}; add unit = "…", such as {_UNIT_EXAMPLES}')
        unit = from_header
    elif (parsed := parse_unit(given)) is None:
        raise ValueError(f"unit = {given!r} is unknown; use one such as {_UNIT_EXAMPLES}")
    else:
        unit = parsed
        vague = unit.scale.startswith("K") and from_header == Unit(unit.factor, "K")
        if from_header not in (None, unit) and not vague:
            raise ValueError(f"unit = {given!r} contradicts the header's {stated!r}; mend one")
    if unit.scale == "K":
        text = given or stated
        raise ValueError(f'{text!r} is ambiguous; add unit = "{text}_CMB" or "{text}_RJ"')
    return unit


def _settle(key: str, given: T | None, header: dict[str, Any], card: str, known: dict[str, T]) -> T:
    stated = known.get(str(header.get(card, "")).strip().upper())
    if given is not None and stated not in (None, given):
        raise ValueError(f"{key} = {given!r} contradicts {card} = {header[card]!r}; mend one")
    if (value := given or stated) is None:
        choices = " or ".join(f'"{choice}"' for choice in dict.fromkeys(known.values()))
        found = f"{card} = {header[card]!r} is unknown" if card in header else f"it has no {card}"
        raise ValueError(f"{found}; add {key} = {choices}")
    return value


def _whole_sky(values: Floats, pixels: Any, header: dict[str, Any]) -> Floats:
    bad = ~np.isfinite(values) | np.isclose(values, _UNSEEN, rtol=1e-5)
    if isinstance(marker := header.get("BAD_DATA"), int | float):
        bad |= np.isclose(values, marker, rtol=1e-6, atol=0)
    values[bad] = np.nan
    nside = int(header.get("NSIDE") or (0 if pixels is not None else np.sqrt(values.shape[1] / 12)))
    size = 12 * nside**2
    if pixels is None and values.shape[1] == size:
        return values
    if pixels is None or not 0 <= pixels.min() <= pixels.max() < size:
        raise ValueError(f"its {values.shape[1]} pixels do not fit a HEALPix map of NSIDE {nside}")
    whole = np.full((len(values), size), np.nan)
    whole[:, pixels] = values
    return whole


def _to_ring(values: Floats) -> Floats:
    nside = round(np.sqrt(values.shape[1] / 12))
    if nside & (nside - 1):
        raise ValueError(f"a NESTED map cannot have NSIDE {nside}")
    return values[
        :, ducc0.healpix.Healpix_Base(nside, "RING").ring2nest(np.arange(values.shape[1]))
    ]
