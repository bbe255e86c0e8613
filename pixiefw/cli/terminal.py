"""Output on terminals and in pipes whose encoding lacks the symbols of physics."""

import codecs
import io
import sys
import unicodedata

_SPELLED = {
    **{"−": "-", "–": "-", "—": "-", "×": "x", "·": "*", "±": "+-", "√": "sqrt", "∂": "d"},
    **{"≈": "~", "≤": "<=", "≥": ">=", "→": "->", "…": "...", "°": " deg", "§": "Sec. "},
    **{"ℓ": "l", "µ": "u", "²": "^2", "³": "^3", "⁴": "^4", "′": "'", "″": '"'},
}


def spell_what_cannot_be_shown() -> None:
    """Make standard output and error write ``sigma`` where they cannot write σ."""
    codecs.register_error("pixiefw", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="pixiefw")


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    if character in _SPELLED:
        return _SPELLED[character]
    match unicodedata.name(character, "").split():
        case ["GREEK", case, "LETTER", *_, letter]:
            return letter.lower() if case == "SMALL" else letter.capitalize()
    # An escape keeps a user's label or path recognisable, where "?" would lose it.
    plain = unicodedata.normalize("NFKD", character).replace("−", "-")
    return (plain if plain.isascii() else character).encode("ascii", "backslashreplace").decode()
