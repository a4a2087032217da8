"""How the command words a mistake in its input. Every reader raises ``InputError``, and ``cli`` prints it."""

from collections.abc import Iterable

_LONGEST_ITEM = 200


class InputError(ValueError):
    """A file or a setting cannot be used. The message gives the cause and the fix."""


def some(items: Iterable[object], most: int = 5) -> str:
    """List the first few items, and count the rest.

    >>> some(range(8), most=3)
    '0, 1, 2 and 5 more'
    """
    texts = [str(item) for item in items]
    shown = ", ".join(_shortened(text) for text in texts[:most])
    if len(texts) <= most:
        return shown
    return f"{shown} and {len(texts) - most} more"


def _shortened(text: str) -> str:
    if len(text) <= _LONGEST_ITEM:
        return text
    return text[:_LONGEST_ITEM] + "..."
