"""Settings as they are typed, for the errors of ``tabular`` and ``tasks`` that say what to add to the command."""

import re
import shlex
from collections.abc import Sequence

# What Hydra reads back unchanged without quotes: a word that is none of its constants, or a plain whole number.
NEEDS_NO_QUOTES = re.compile(r"(?!(null|true|false|inf|nan)$)[a-z][a-z0-9_]*|0|-?[1-9][0-9]*", re.IGNORECASE)
QUOTE_OR_INTERPOLATION = re.compile(r'("|\$\{)')


def data_setting(key: str, value: str | Sequence[str]) -> str:
    """Write a setting under ``data`` that holds one name or several, quoted for Hydra and then for a shell.

    >>> print(data_setting("score", "xgb"), data_setting("target", ["Mass", "P(x), %"]))
    data.score=xgb 'data.target=[Mass,"P(x), %"]'
    """
    names = [value] if isinstance(value, str) else value
    text = ",".join(_quoted_for_hydra(name) for name in names)
    if len(names) != 1:
        text = f"[{text}]"
    return shlex.quote(f"data.{key}={text}")


def _quoted_for_hydra(name: str) -> str:
    if NEEDS_NO_QUOTES.fullmatch(name):
        return name
    escaped = QUOTE_OR_INTERPOLATION.sub(r"\\\1", name)
    return f'"{escaped}"'


def one_of(lines: Sequence[str]) -> str:
    """Offer lines of settings, of which the user adds one.

    >>> print(one_of(["data.score=xgb", "data.score=mlp"]))
    Add the line that is right:
      data.score=xgb
      data.score=mlp
    """
    heading = "Add this to the command:" if len(lines) == 1 else "Add the line that is right:"
    return "\n  ".join([heading, *lines])
