"""Refusing a wrong argument, with an error that gives the rule and what came. Every layer checks its own with these."""

import math
from collections.abc import Iterable
from numbers import Integral, Real


def check_whole_number(name: str, value: object, lowest: float, highest: float = math.inf) -> int:
    """Give a whole number from ``lowest`` to ``highest`` as an int, or refuse it. A bool is not one."""
    if isinstance(value, Integral) and not isinstance(value, bool) and lowest <= int(value) <= highest:
        return int(value)
    message = f"`{name}` must be {_whole_numbers_in_words(lowest, highest)}, but it is {value!r}."
    if isinstance(value, Integral) and int(value) > highest:
        message += " Lower it."
    raise ValueError(message)


def _whole_numbers_in_words(lowest: float, highest: float) -> str:
    if lowest == -math.inf:
        return "a whole number"
    if highest == math.inf:
        return f"a whole number from {lowest:,} up"
    return f"a whole number from {lowest:,} to {highest:,}"


def check_number(name: str, value: object, *, positive: bool = False) -> float:
    """Give a finite number from 0 up, or if ``positive`` above 0, as a float, or refuse it. A bool is not one."""
    if isinstance(value, Real) and not isinstance(value, bool):
        is_forbidden_zero = positive and not value
        if 0 <= float(value) < math.inf and not is_forbidden_zero:
            return float(value)
    allowed = "above 0" if positive else "from 0 up"
    raise ValueError(f"`{name}` must be a finite number {allowed}, but it is {value!r}.")


def check_fraction(name: str, value: object) -> float:
    """Give a number strictly between 0 and 1 as a float, or refuse it."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"`{name}` must lie strictly between 0 and 1, such as 0.1 for 10%, but it is {value!r}.")
    return float(value)


def check_choice(name: str, value: object, allowed: Iterable[object]) -> None:
    """Refuse a value that is not among ``allowed``. Its type must match too, so 1 is not True."""
    if not any(isinstance(value, type(option)) and value == option for option in allowed):
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, allowed))}, but it is {value!r}.")


def check_name(name: object) -> str:
    """Give the name under which a result is logged and stored as a plain str, or refuse it."""
    if not isinstance(name, str) or not name:
        raise ValueError(f"`name` must be a string that is not empty, but it is {name!r}.")
    return "".join(name)  # A subclass of str would be pickled as an object.
