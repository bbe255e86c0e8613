"""The CMB's power spectra, from a table of text or a HEALPix FITS file."""

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pixiefw.core.base.arrays import Bools, Floats
from pixiefw.core.base.errors import ConfigError
from pixiefw.readers import fits
from pixiefw.readers.table import MAX_TABLE_BYTES, read_table
from pixiefw.readers.text import read_text

log = logging.getLogger("pixiefw")

_PAIRS = ("tt", "ee", "bb", "te")
# Dimensionless spectra are those of ΔT/T, with the temperature that CLASS and CAMB assume.
_K2 = {"uK2": 1e-12, "mK2": 1e-6, "K2": 1.0, "dimensionless": 2.7255**2}
_QUANTITIES = ("Dl", "Cl")
_MULTIPOLE = ("ell", "l", "ℓ", "multipole")
_COLUMN = re.compile(r"(?:([dc])(?:ell|l|ℓ)?)?(tt|ee|bb|te|tb|eb)")
_HEALPIX_NAMES = {
    **{"temperature": "tt", "gradient": "ee", "grad": "ee", "curl": "bb"},
    **{"gt": "te", "ct": "tb", "cg": "eb"},
    **{"temperaturecl": "cl_tt", "emodecl": "cl_ee", "bmodecl": "cl_bb"},
    **{f"{pair}crosscorr": pair for pair in ("te", "tb", "eb")},
}
"""Those of healpy and the Fortran library, then those of the C++ library."""
_SMOOTH_RUN, _LOW_ELL = 20, 100


class _Found(NamedTuple):
    """A file's columns and their units, and what else it says of them."""

    columns: Mapping[str, Floats]
    units: Mapping[str, str]
    title: str = ""
    default_quantity: str | None = None


def read_power_spectra(
    path: Path,
    lmax: int,
    *,
    quantity: str | None = None,
    unit: str | None = None,
    columns: Sequence[str] | None = None,
) -> Floats:
    """Read the CMB's power spectra, as CAMB, CLASS, HEALPix or a measurement gives them.

    An argument fills in for the header, and must not contradict it. Where noise has made a
    spectrum impossible, it is set to the nearest possible value, with a warning.

    Parameters
    ----------
    path
        A table of text, or a FITS file. It needs TT, and may have EE, BB and TE.
    lmax
        The highest multipole to return.
    quantity
        ``"Dl"``, which is ℓ(ℓ+1)C_ℓ/2π, or ``"Cl"``.
    unit
        ``"uK2"``, ``"mK2"``, ``"K2"`` or ``"dimensionless"``.
    columns
        The names of all the columns, if the file has none that tell.

    Returns
    -------
    numpy.ndarray
        C_ℓ in K² as (4, lmax + 1), for TT, EE, BB and TE. It is zero for ℓ < 2, and past
        the end of the file.

    Examples
    --------
    >>> tt, ee, bb, te = read_power_spectra("class_cl.dat", 383)  # doctest: +SKIP
    """
    path = Path(path)
    try:
        found = _from_fits(path, columns) if fits.is_fits(path) else _from_text(path, columns)
        ell, values = _spectra(path, found, quantity, unit)
        _make_possible(path, ell, values, lmax)
    except ValueError as error:
        raise ConfigError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    return np.pad(values, ((0, 0), (2, lmax)))[:, : lmax + 1]


def _from_text(path: Path, columns: Sequence[str] | None) -> _Found:
    table = read_table(path, columns)
    # CLASS states the quantity and the unit in its first line.
    text = read_text(path, MAX_TABLE_BYTES, numbers_only=True)
    title = re.search(r"(?im)^\W*(dimensionless\b.*C_l.*|.*\[l\(l\+1\)/2pi\] C_l.*)", text[:4000])
    return _Found(table, table.units, title[1] if title else "")


def _from_fits(path: Path, names: Sequence[str] | None) -> _Found:
    import healpy

    with fits.tables(path, "a table of power spectra") as (table, *others):
        if "ORDERING" in table.cards and "GRADIENT" not in [c.name for c in table.columns]:
            raise ValueError('is a map, not a power spectrum; give it to type = "map"')
        columns = table.columns
        if [column.size for column in columns] != [len(table.hdu.data)] * len(table.hdu.columns):
            raise ValueError("must have one number in each column for each multipole")
        if names and len(names) != len(columns):
            raise ValueError(f"has {len(columns)} columns, but `columns` names {len(names)}")
        stated = [_letters(column.name) for column in columns]
        keys = [_HEALPIX_NAMES.get(name, name) for name in stated]
        given = [_letters(name) for name in names or keys]
        for key, name in zip(keys, given, strict=True):
            if _COLUMN.fullmatch(key) and key[-2:] != _HEALPIX_NAMES.get(name, name)[-2:]:
                raise ValueError(f"its columns are {stated}, which contradicts `columns`")
        keys = [k if _COLUMN.fullmatch(k) else name for k, name in zip(keys, given, strict=True)]
        if len(set(keys)) < len(keys):
            raise ValueError(f"two of its columns {stated} are the same spectrum; remove one")
        rows = np.atleast_2d(healpy.read_cl(table.hdu)).astype(float)
        units = {key: column.unit for key, column in zip(keys, columns, strict=True)}
    if others:
        log.warning("%s: read %s, but not %s", path, table, ", ".join(map(str, others)))
    found = dict(zip(keys, rows, strict=True))
    if found.keys() & _MULTIPOLE:
        return _Found(found, units)
    # HEALPix defines its files to hold C_ℓ, with a row for each multipole from 0.
    return _Found(found | {"ell": np.arange(rows.shape[1], dtype=float)}, units, "", "Cl")


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _spectra(
    path: Path, found: _Found, quantity: str | None, unit: str | None
) -> tuple[Floats, Floats]:
    """Return ℓ from 2, and the four C_ℓ in K²."""
    table = found.columns
    ell = next((table[key] for key in _MULTIPOLE if key in table), None)
    names: dict[str, str] = {}
    quantities = {"Dl"} if "l(l+1)/2pi" in found.title else set()
    for name in table:
        if match := _COLUMN.fullmatch(_letters(name)):
            if names.setdefault(match[2], name) != name:
                raise ValueError(f"has two columns of {match[2].upper()}; remove one")
            quantities |= {f"{match[1].upper()}l"} if match[1] else set()
    if ell is None or "tt" not in names:
        raise ValueError(f"needs columns ell and TT, but has {list(table)}; name them in `columns`")
    if odd := sorted(pair.upper() for pair in names.keys() - _PAIRS):
        log.warning("%s: %s not used; the sky is drawn without", path, " and ".join(odd))
    units = {found.units.get(names[pair], "") for pair in names.keys() & _PAIRS}
    units |= set(re.findall(r"(?i)^dimensionless|(?<=units: ).*\^2", found.title))
    quantity = _settle("quantity", quantity, quantities, _QUANTITIES, found.default_quantity)
    unit = _settle("unit", unit, units, tuple(_K2))
    order = np.argsort(ell)
    order = order[ell[order] >= 2]
    ell = ell[order]
    if not np.array_equal(ell, np.arange(2, 2 + max(ell.size, 1))):
        raise ValueError("needs one row for each multipole from ℓ = 2 to its last")
    values = np.array([table[names[p]][order] if p in names else 0 * ell for p in _PAIRS])
    if not (usable := (abs(values) < 1e30).all(axis=0)).all():
        raise ValueError(f"has no value at ℓ = {ell[~usable][0]:.0f}")
    values *= _K2[unit] * (2 * np.pi / ell / (ell + 1) if quantity == "Dl" else 1)
    return ell, values


def _spelling(text: str) -> str:
    """Return ``Dl`` for D_ℓ, ``uK2`` for µK², and so on; other text as it is."""
    plain = re.sub(r"[\s_^*{}()\[\]$\\-]|cmb|thermodynamic|,", "", text.lower())
    plain = re.sub("²|squared", "2", plain.replace("kelvin", "k").replace("milli", "m"))
    plain = re.sub(r"^(µ|μ|mu|micro)", "u", re.sub("ℓ|ell", "l", plain))
    return next((name for name in (*_QUANTITIES, *_K2) if name.lower() == plain), text)


def _settle(
    key: str,
    given: str | None,
    texts: set[str],
    choices: tuple[str, ...],
    default: str | None = None,
) -> str:
    """Return what the config and the header agree on."""
    stated = {_spelling(text) for text in texts} & set(choices)
    options = " or ".join(f'"{choice}"' for choice in choices)
    if given and (given := _spelling(given)) not in choices:
        raise ValueError(f"{key} = {given!r} is unknown; use {options}")
    if len(stated) > 1:
        raise ValueError(f"its columns mix {' and '.join(sorted(stated))}; convert them")
    if given and stated - {given}:
        raise ValueError(f"{key} = {given!r} contradicts the header's {min(stated)!r}")
    if not (found := given or min(stated, default=default)):
        raise ValueError(f"the header gives no {key}; add {key} = {options}")
    return found


def _make_possible(path: Path, ell: Floats, values: Floats, lmax: int) -> None:
    """Set negative powers to zero, and bring TE within √(TT·EE).

    Noise does this to a measured spectrum. So does a wrong order of the columns, but that
    shows as a smooth curve on the wrong side from low ℓ on, and is refused.
    """
    tt, ee, _, te = values
    limit = np.sqrt(np.maximum(tt, 0) * np.maximum(ee, 0))
    # The margin is for the rounding of a table in which T and E are fully correlated.
    impossible = np.array([*(values[:3] < 0), te**2 > 1.001 * limit**2])
    for pair, curve, wrong in zip(_PAIRS, values * ell * (ell + 1), impossible, strict=True):
        if _is_smooth_at_low_ell(curve, wrong):
            fault = "TE² exceeds TT·EE" if pair == "te" else f"{pair.upper()} is negative"
            raise ValueError(f"{fault}, and not as noise would make it; check the column order")
    values[:3] = np.maximum(values[:3], 0)
    values[3] = np.where(impossible[3], np.clip(te, -limit, limit), te)
    if (mended := ell[impossible.any(axis=0) & (ell <= lmax)]).size:
        log.warning(
            "%s: at %d multipoles from ℓ = %d on, a power is negative or TE² exceeds TT·EE. "
            "The nearest possible values are used, which adds power",
            path,
            mended.size,
            mended[0],
        )


def _is_smooth_at_low_ell(curve: Floats, wrong: Bools) -> bool:
    """Return whether a long, smooth run of wrong values starts at a low multipole."""
    length = min(_SMOOTH_RUN, curve.size)
    for start in range(min(_LOW_ELL, curve.size - length + 1)):
        run = curve[start : start + length]
        if wrong[start : start + length].all() and abs(np.diff(run, 2)).sum() < abs(run).sum() / 10:
            return True
    return False
