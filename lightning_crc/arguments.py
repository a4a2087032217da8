"""Refusing a wrong argument, with an error that gives the rule and what came."""

import math
from collections.abc import Iterable
from numbers import Integral, Real


def check_whole_number(name: str, value: object, lowest: float, highest: float = float("inf")) -> int:
    """Give ``value`` as an int, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        span = f" from {lowest:,} to {highest:,}" if highest < float("inf") else f" from {lowest:,} up"
        fix = " Lower it." if isinstance(value, Integral) and int(value) > highest else ""
        raise ValueError(
            f"`{name}` must be a whole number{span if lowest > -math.inf else ''}, but it is {value!r}.{fix}"
        )
    return int(value)


def check_number(name: str, value: object, *, positive: bool = False) -> float:
    """Give a finite number that is not negative as a float, or refuse it."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not 0 <= float(value) < math.inf
        or (positive and not value)
    ):
        raise ValueError(
            f"`{name}` must be a finite number {'above 0' if positive else 'from 0 up'}, but it is {value!r}."
        )
    return float(value)


def check_fraction(name: str, value: object) -> float:
    """Give a number strictly between 0 and 1 as a float, or refuse it."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"`{name}` must lie strictly between 0 and 1, such as 0.1 for 10%, but it is {value!r}.")
    return float(value)


def check_choice(name: str, value: object, allowed: Iterable[object]) -> None:
    """Refuse a value that is not among ``allowed``."""
    if not any(isinstance(value, type(option)) and value == option for option in allowed):
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, allowed))}, but it is {value!r}.")


def check_name(name: object) -> str:
    if not isinstance(name, str) or not name:
        raise ValueError(f"`name` must be a string that is not empty, but it is {name!r}.")
    return "".join(name)  # A subclass of str would be pickled as an object.
