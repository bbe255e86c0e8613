"""The CMB's anisotropy, drawn from power spectra."""

import re
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, field_validator, model_validator
from scipy.interpolate import PchipInterpolator

from pixiefw.api import (
    Component,
    Emission,
    Floats,
    InputFile,
    Random,
    Spectrum,
    alm_indices,
    blackbody_slope,
    gaussian_alm,
    read_table,
)

_PAIRS = ("tt", "ee", "bb", "te")
_K2 = {"K2": 1.0, "mK2": 1e-6, "uK2": 1e-12}
_MULTIPOLE = ("ell", "l", "ℓ", "multipole")


def _spelling(text: str) -> str:
    """Return ``Dl`` for D_ℓ, ``uK2`` for µK², and so on; other text as it is."""
    plain = re.sub(r"[\s_^*{}()$\\]|cmb", "", text.lower()).replace("²", "2")
    plain = re.sub(r"^(µ|μ|mu|micro)", "u", re.sub("ℓ|ell", "l", plain))
    return next((name for name in ("Dl", "Cl", *_K2) if name.lower() == plain), text)


def built_in_spectra(lmax: int, kind: Literal["lensed", "tensor"]) -> Floats:
    """Return C_ℓ in K² for TT, EE, BB and TE, from ℓ = 0. The tensor part is for r = 1."""
    table = read_table(Path(str(files("pixiefw") / "data" / "cmb_spectra.csv")))
    ell = np.arange(2, lmax + 1)
    d_ell = PchipInterpolator(table["ell"], [table[f"{kind}_{p}"] for p in _PAIRS], axis=1)(ell)
    return np.pad(d_ell * 1e-12 * 2 * np.pi / (ell * (ell + 1)), ((0, 0), (2, 0)))


class Cmb(Component):
    """A Gaussian draw of T, E and B, with the spectrum ∂B/∂T.

    The built-in power spectra are CAMB's for Planck 2018's ΛCDM, lensed. A table at `path`
    replaces them. It needs a column ell (or l) and TT, and may have EE, BB and TE; other
    columns are ignored. `quantity` and `unit` are needed unless the header gives them, as in
    `Dl_TT [uK^2]`, and must not contradict it. The sky ends where the table does,
    and ℓ < 2 is left out.
    """

    name = "cmb"

    r: NonNegativeFloat = Field(0.0, description="Tensor-to-scalar ratio; adds to any table.")
    polarized: bool = Field(True, description="If false, only T is drawn.")
    path: InputFile | None = Field(None, description="A table of power spectra.")
    quantity: Literal["Dl", "Cl"] | None = Field(
        None, description="What the table holds: `Dl`, which is ℓ(ℓ+1)C_ℓ/2π, or `Cl`."
    )
    unit: Literal["uK2", "mK2", "K2"] | None = Field(
        None, description="The table's unit: `uK2`, `mK2` or `K2`."
    )
    columns: tuple[str, ...] | None = Field(
        None, description="The names of all the table's columns, if it has no header."
    )

    @field_validator("quantity", "unit", mode="before")
    @classmethod
    def _usual_spellings(cls, value: Any) -> Any:
        return _spelling(value) if isinstance(value, str) else value

    @model_validator(mode="after")
    def _table_is_there(self) -> Self:
        if not self.path and (self.quantity or self.unit or self.columns):
            raise ValueError("quantity, unit and columns describe a table; add its path")
        return self

    def power_spectra(self, lmax: int) -> Floats:
        """Return C_ℓ in K² for TT, EE, BB and TE, from ℓ = 0."""
        scalar = self._read(self.path, lmax) if self.path else built_in_spectra(lmax, "lensed")
        return scalar + self.r * built_in_spectra(lmax, "tensor")

    def emissions(self, lmax: int, random: Random) -> Iterator[Emission]:
        """Yield the draw, in kelvin."""
        tt, ee, bb, te = self.power_spectra(lmax)[:, alm_indices(lmax)[0]]
        t, e, b = (gaussian_alm(lmax, random.constant(field)) for field in "TEB")
        shared = np.divide(te, np.sqrt(tt), out=np.zeros_like(te), where=tt > 0)
        own = np.sqrt(np.maximum(ee - shared**2, 0))
        alm = np.array([np.sqrt(tt) * t, shared * t + own * e, np.sqrt(bb) * b])
        yield Emission(Spectrum(blackbody_slope), alm if self.polarized else alm[0])

    def _read(self, path: Path, lmax: int) -> Floats:
        table = read_table(path, self.columns)
        ell = next((table[key] for key in _MULTIPOLE if key in table), None)
        names: dict[str, str] = {}
        quantities = set()
        for name in table:
            letters = re.sub(r"[\W_]", "", name)
            if match := re.fullmatch(r"(?:([dc])(?:ell|l|ℓ)?)?(tt|ee|bb|te)", letters):
                if names.setdefault(match[2], name) != name:
                    raise ValueError(f"{path}: has two columns of {match[2].upper()}; remove one")
                quantities |= {f"{match[1].upper()}l"} if match[1] else set()
        if ell is None or "tt" not in names:
            raise ValueError(
                f"{path}: needs columns ell and TT, but has {list(table)}; name them in `columns`"
            )
        units = {_spelling(table.units[name]) for name in names.values() if name in table.units}
        quantity = _settle(path, "quantity", self.quantity, quantities, ("Dl", "Cl"))
        unit = _settle(path, "unit", self.unit, units, tuple(_K2))
        order = np.argsort(ell)
        order = order[ell[order] >= 2]
        ell = ell[order]
        if not np.array_equal(ell, np.arange(2, 2 + max(ell.size, 1))):
            raise ValueError(f"{path}: needs one row for each multipole from ℓ = 2 to its last")
        values = np.array([table[names[p]][order] if p in names else 0 * ell for p in _PAIRS])
        tt, ee, _, te = values
        if (values[:3] < 0).any() or (te**2 > 1.001 * tt * ee).any():
            raise ValueError(
                f"{path}: TT, EE or BB is negative, or TE² exceeds TT·EE; check the column order"
            )
        values *= _K2[unit] * (2 * np.pi / ell / (ell + 1) if quantity == "Dl" else 1)
        return np.pad(values, ((0, 0), (2, lmax)))[:, : lmax + 1]


def _settle(
    path: Path, key: str, given: str | None, stated: set[str], choices: tuple[str, ...]
) -> str:
    """Return what the config and the header agree on."""
    stated = stated & set(choices)
    if len(stated) > 1:
        raise ValueError(f"{path}: its columns mix {' and '.join(sorted(stated))}; convert them")
    if given and stated - {given}:
        raise ValueError(f"{path}: {key} = {given!r} contradicts the header's {min(stated)!r}")
    if not given and not stated:
        options = " or ".join(f'"{choice}"' for choice in choices)
        raise ValueError(f"{path}: the header gives no {key}; add {key} = {options}")
    return given or min(stated)
