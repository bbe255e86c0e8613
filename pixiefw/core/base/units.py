"""The unit of a parameter, which the end of its name states: ``knee_hz``, ``nep_w_rthz``."""

from pydantic import BaseModel

_PREFIXES = {"": "", "k": "k", "m": "m", "u": "µ", "n": "n", "p": "p", "f": "f"}
_BASES = {"m": "m", "s": "s", "k": "K", "w": "W", "j": "J", "v": "V", "rad": "rad", "ohm": "Ω"}
_WORDS = {
    **{p + b: prefix + base for p, prefix in _PREFIXES.items() for b, base in _BASES.items()},
    **{word: word for word in ("cm", "deg", "arcmin", "arcsec", "sr", "days", "orbits", "kg")},
    **{"hz": "Hz", "khz": "kHz", "ghz": "GHz", "thz": "THz", "rthz": "√Hz", "db": "dB"},
    **{"ev": "eV", "kev": "keV", "jy": "Jy", "m2": "m²", "cm2": "cm²", "sigma": "σ"},
    **{"hours": "h", "tesla": "T", "ampere": "A", "percent": "%", "ppm": "ppm"},
}
_PRODUCTS = {"cm2_sr": "cm² sr", "k_km_s": "K km/s"}


def unit_of(model: type[BaseModel], key: str) -> str:
    """Return a parameter's unit, such as ``W/√Hz``; empty for a pure number.

    A second unit in a name divides the first. ``Field(json_schema_extra={"units": ...})``
    states a unit that the name cannot.
    """
    extra = model.model_fields[key].json_schema_extra
    if isinstance(extra, dict) and "units" in extra:
        return str(extra["units"])
    for ending, unit in _PRODUCTS.items():
        if key.endswith(f"_{ending}"):
            return unit
    words = key.lower().split("_")[1:]
    units: list[str] = []
    while words and (words[-1] in _WORDS or (units and words[-1] == "per")):
        units.insert(0, _WORDS.get(words.pop(), "1"))
    return "/".join(units[:1] + [unit for unit in units[1:] if unit != "1"])
