"""The units in which sky maps come."""

import re
from typing import Literal, NamedTuple

Scale = Literal["K_CMB", "K_RJ", "Jy/sr", "K_RJ km/s", "K", "1"]

_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "m": 1e-3, "u": 1e-6, "n": 1e-9}
_SCALES: dict[str, Scale] = {
    r"k": "K",
    r"k(t?cmb|thermo(dynamic)?(temperature)?)": "K_CMB",
    r"k(t?rj|rayleigh-?jeans|t?b|(antenna|ant|brightness)(temperature)?)": "K_RJ",
    r"jy(/|per)(sr|ster|steradian)|jysr-1": "Jy/sr",
    r"k(rj)?km(/s|s-1)": "K_RJ km/s",
}


class Unit(NamedTuple):
    """A factor times a scale. The scale "K" does not say which kind of kelvin it is."""

    factor: float
    scale: Scale


def parse_unit(text: str) -> Unit | None:
    """Return the unit that a spelling such as ``uK_RJ`` or ``MJy sr^-1`` means, if any."""
    plain = re.sub(r"[\s_,.*^{}()\[\]$]|\\rm|\\mathrm", "", text)
    plain = re.sub(r"^(µ|μ|\\?mu|(?i:micro)-?)", "u", plain.replace("\u207b\u00b9", "-1"))
    plain = re.sub(r"(?i)kelvin", "K", re.sub(r"(?i)^milli-?", "m", plain))
    plain = re.sub(r"(?i)(?<=k)-(?=cmb|rj)", "", plain)
    if plain.startswith("mjy"):  # all in lower case, it may be mega or milli
        return None
    plain = re.sub(r"^U(?=K)", "u", plain)
    for prefix, factor in _PREFIXES.items():
        for pattern, scale in _SCALES.items():
            if plain.startswith(prefix) and re.fullmatch(pattern, plain[len(prefix) :].lower()):
                # In a header written in capitals, MK is milli, and no sky is in megakelvin.
                return None if prefix in ("M", "k") and scale != "Jy/sr" else Unit(factor, scale)
    return None
