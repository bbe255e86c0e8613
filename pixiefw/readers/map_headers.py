"""What a map's header states. A config may fill in for it, and must not contradict it."""

import re
from collections.abc import Mapping, Sequence
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np

from pixiefw.core.base.harmonics import Frame
from pixiefw.readers.fits import Column, Extension
from pixiefw.readers.units import Scale, Unit, parse_unit

T = TypeVar("T")
Ordering = Literal["ring", "nested"]
Convention = Literal["COSMO", "IAU"]

_UNIT_EXAMPLES = "K_CMB, mK_CMB, uK_RJ, MJy/sr or K km/s"
_KELVINS: dict[str, Scale] = {"THERMO": "K_CMB", "ANTENN": "K_RJ"}
_GHZ = {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1.0, "thz": 1e3}
_FREQUENCY_CARDS = ("FREQ", "FREQUENC", "FREQUENCY", "FREQ_GHZ", "NU_REF", "RESTFREQ", "RESTFRQ")
_BAND_CENTRE_SLACK = 0.15


class Property(NamedTuple, Generic[T]):
    """A key of the config, the cards that may state it, and their words."""

    key: str
    cards: tuple[str, ...]
    words: Mapping[str, T]

    def settle(
        self,
        given: T | None,
        used: Sequence[Extension],
        others: Sequence[Extension] = (),
        default: T | None = None,
    ) -> T:
        """Return the one value. The `others` tables count if the `used` ones have no card."""
        cards = self._cards(used) or self._cards(others)
        stated = {self.words[word]: card for card, word in cards.items() if word in self.words}
        if len(stated) > 1:
            raise ValueError(f"its header has both {' and '.join(stated.values())}; mend one")
        for value, card in stated.items():
            if given not in (None, value):
                raise ValueError(f"{self.key} = {given!r} contradicts {card}; mend one")
            return value
        if (found := given or (None if cards else default)) is None:
            choices = " or ".join(f'"{choice}"' for choice in dict.fromkeys(self.words.values()))
            fault = f"{min(cards)} is unknown" if cards else f"it has no {self.cards[0]}"
            raise ValueError(f"{fault}; add {self.key} = {choices}")
        return found

    def _cards(self, tables: Sequence[Extension]) -> dict[str, str]:
        return {
            f"{card} = {table.cards[card]!r}": table.word(card)
            for table in tables
            for card in self.cards
            if table.word(card)
        }


FRAME: Property[Frame] = Property(
    "frame",
    ("COORDSYS", "SKYCOORD", "COORD", "COORDS", "COORDTYP"),
    {
        **dict.fromkeys(("G", "GAL", "GALACTIC"), "galactic"),
        **dict.fromkeys(("E", "ECL", "ECLIPTIC"), "ecliptic"),
        **dict.fromkeys(("C", "Q", "CEL", "EQU", "EQUATORIAL", "CELESTIAL"), "equatorial"),
        **dict.fromkeys(("ICRS", "FK5", "J2000"), "equatorial"),
    },
)
ORDERING: Property[Ordering] = Property(
    "ordering",
    ("ORDERING", "PIXORDER", "SCHEME", "ORDER"),
    {"RING": "ring", "NEST": "nested", "NESTED": "nested"},
)
CONVENTION: Property[Convention] = Property(
    "convention",
    ("POLCCONV", "POLCONV", "POL_CONV"),
    {"COSMO": "COSMO", "HEALPIX": "COSMO", "IAU": "IAU"},
)


def check_frequency(table: Extension, given_ghz: float) -> None:
    """Refuse a frequency that is not the header's, allowing for a band's nominal centre."""
    for card in _FREQUENCY_CARDS:
        text = table.word(card).lower()
        match = re.match(r"[~+ ]*(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", text)
        if not match or not (stated := float(match[0].lstrip("~+ "))):
            continue
        named = re.search(r"[kmgt]?hz", f"{text} {card} {table.comments[card]}".lower())
        units = [named[0]] if named else ["ghz", "mhz", "hz"]
        if min(abs(np.log(stated * _GHZ[u] / given_ghz)) for u in units) > _BAND_CENTRE_SLACK:
            raise ValueError(
                f"the frequency {given_ghz:g} GHz contradicts {card} = {table.cards[card]!r}; "
                "mend one"
            )


def settle_units(columns: Sequence[Column], given: str | None) -> list[Unit]:
    """Return the unit of each column. One that states none has that of the first."""
    units = [_unit(c.unit or columns[0].unit, c.extension, given) for c in columns]
    if len({unit.scale for unit in units}) > 1:
        raise ValueError("its columns have different kinds of unit; convert them to one")
    return units


def _unit(stated: str, table: Extension, given: str | None) -> Unit:
    if re.search(r"(?i)(/|per)\s*(beam|pix)|(beam|pix(el)?)\W*-1", stated):
        raise ValueError(f"the unit {stated!r} is not a surface brightness; convert it to Jy/sr")
    from_header = parse_unit(stated)
    unit = from_header if given is None else parse_unit(given)
    if unit is None and given is not None:
        raise ValueError(f"unit = {given!r} is unknown; use one such as {_UNIT_EXAMPLES}")
    if unit is None:
        found = f"the unit {stated!r} is unknown" if stated else "the header gives no unit"
        raise ValueError(f'{found}; add unit = "…", such as {_UNIT_EXAMPLES}')
    vague = unit.scale.startswith("K") and from_header == Unit(unit.factor, "K")
    if from_header not in (None, unit) and not vague:
        raise ValueError(f"unit = {given!r} contradicts the header's {stated!r}; mend one")
    # HEALPix says in a card of its own which kind a bare kelvin is.
    kelvin = _KELVINS.get(table.word("TEMPTYPE")[:6])
    if kelvin and unit.scale == "K":
        return Unit(unit.factor, kelvin)
    if kelvin and unit != from_header and unit.scale in {*_KELVINS.values()} - {kelvin}:
        raise ValueError(f"unit = {given!r} contradicts TEMPTYPE = {table.word('TEMPTYPE')!r}")
    if unit.scale == "K":
        text = given or stated
        raise ValueError(f'{text!r} is ambiguous; add unit = "{text}_CMB" or "{text}_RJ"')
    return unit
