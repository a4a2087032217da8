"""How the command words a mistake in its input."""

from collections.abc import Iterable


class InputError(ValueError):
    """A file or a setting cannot be used. The message gives the cause and the fix."""


def some(items: Iterable[object], most: int = 5) -> str:
    """List the first few items, and count the rest.

    >>> some(range(8), most=3)
    '0, 1, 2 and 5 more'
    """
    texts = [str(item) for item in items]
    shown = ", ".join(text if len(text) <= 200 else text[:200] + "..." for text in texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most} more"
