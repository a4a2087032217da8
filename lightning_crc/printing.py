"""Readable text on a stream that lacks some characters, as cp1252 on Windows lacks Greek letters.

Records, warnings and the command use this for text that may hold any character: a user's names, and what earlier
releases stored.
"""

import codecs
import unicodedata

SPELL_OUT = "lightning_crc.spell_out"
"""The name of a codec error handler, to pass as ``errors=``."""

_SPELLINGS = {
    "α": "alpha",
    "β": "beta",
    "γ": "gamma",
    "δ": "delta",
    "θ": "theta",
    "λ": "lambda",
    "μ": "mu",
    "ρ": "rho",
    "−": "-",
    "–": "-",
    "±": "+/-",
    "≤": "<=",
    "≥": ">=",
}


def printable(text: str, stream: object) -> str:
    """Spell out the characters that a stream cannot encode, and keep all others.

    >>> import io
    >>> printable("β ≤ 1 − α, région", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    'beta <= 1 - alpha, région'
    """
    encoding = getattr(stream, "encoding", None)
    if not isinstance(encoding, str):
        return text
    return text.encode(encoding, SPELL_OUT).decode(encoding)


def _in_ascii(character: str) -> str:
    """Give a symbol's name, a letter without its accent, or else an escape."""
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    base = unicodedata.normalize("NFD", character)[0]
    if base.isascii() and base.isalpha():
        return base
    return character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL_OUT, _spell_out)
