"""Public results hold a number where there is one threshold, and a tuple where each class has its own.

The code that builds or checks those results converts here. To read one, use ``calibration/per_class.py``.
"""

from collections.abc import Sequence

PerClass = float | tuple[float, ...]


def join_classes(values: Sequence[float], by_class: bool) -> PerClass:
    """Give the public form of a value for each threshold."""
    if by_class:
        return tuple(values)
    return values[0]


def split_classes(value: PerClass) -> tuple[float, ...]:
    """Give a value for each threshold, from the public form."""
    if isinstance(value, tuple):
        return value
    return (value,)
