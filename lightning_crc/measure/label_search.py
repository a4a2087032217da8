"""Looking for the labels in a batch that the usual keys and positions do not explain.

Nothing that is found here is used: it is offered in an error, as code for the user to choose from. ``batches.py`` and
``shape_advice.py`` word those errors.
"""

from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_crc.losses.inputs import as_tensor
from lightning_crc.measure.batch_parts import DEEPEST, direct_fields

INPUT_KEYS = ("image", "images", "img", "x", "input", "inputs", "pixel_values", "features", "data")
LABEL_KEYS = ("mask", "masks", "y", "target", "targets", "label", "labels")

Suits = Callable[[object], bool]
"""Tells whether the loss would take a value as the labels of the scores at hand."""

_Path = tuple[str | int, ...]
_CLASS_DIMS_OF_BATCH = (1, -1)
_CLASS_DIMS_OF_EXAMPLE = (0, -1)


class Candidate(NamedTuple):
    """An expression that may give the labels, its value, and the keys that lead to the part which it reads."""

    code: str
    value: Any
    path: _Path = ()


def target_options(batch: object, suits: Suits, reserved: Collection[object] = ()) -> list[str]:
    """Spell out a ``target=`` for each part of the batch that suits in some form, the likeliest first.

    ``reserved`` has the keys of parts that the user has named as something else.
    """
    by_path: dict[_Path, Candidate] = {}
    for candidate in _candidates(Candidate("batch", batch), _CLASS_DIMS_OF_BATCH):
        path = candidate.path
        if not path or _is_input(path):
            continue
        if path[0] in reserved or ".".join(map(str, path)) in reserved:
            continue
        if suits(candidate.value):
            by_path.setdefault(path, candidate)
    return [_as_option(candidate) for candidate in sorted(by_path.values(), key=_unlikeliness)]


def label_expressions(labels: object, suits: Suits) -> list[str]:
    """Spell out the expressions of ``target``, which holds ``labels``, that suit."""
    candidates = _candidates(Candidate("target", labels), _CLASS_DIMS_OF_BATCH)
    suiting = [candidate for candidate in candidates if suits(candidate.value)]
    return [f"`{candidate.code}`" for candidate in sorted(suiting, key=_unlikeliness)]


def is_list_of_records(value: object) -> bool:
    """Tell whether a value is a list with a dict or object for each example, all with the same fields."""
    if not isinstance(value, list | tuple) or hasattr(value, "_fields") or len(value) == 0:
        return False
    names = [{field.name for field in direct_fields(item)} for item in value]
    return bool(names[0]) and all(others == names[0] for others in names)


def has_numbers_in_rows(value: object) -> bool:
    """Tell whether a value could be labels at all, for when there are no scores to try it with."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(_numbers(item) is not None for item in value)
    numbers = _numbers(value)
    return numbers is not None and numbers.ndim > 0


def are_whole_numbers(value: object) -> bool:
    """Tell whether a tensor, an array or a list of them holds nothing but whole numbers."""
    if isinstance(value, list | tuple):
        return all(are_whole_numbers(item) for item in value)
    numbers = _numbers(value)
    return numbers is not None and torch.equal(numbers, numbers.round())


def _candidates(part: Candidate, class_dims: tuple[int, ...]) -> Iterator[Candidate]:
    """Yield each array within a part, as it is and then in its other forms."""
    if len(part.path) > DEEPEST:
        return
    if is_list_of_records(part.value):
        yield from _across_records(part)
        return
    is_sequence = isinstance(part.value, list | tuple) and not hasattr(part.value, "_fields")
    children = _children(part, is_sequence=is_sequence)
    if is_sequence or not children:
        yield part
    if not is_sequence and not children:
        yield from _other_forms(part, class_dims)
    for child in children:
        yield from _candidates(child, class_dims)


def _children(part: Candidate, *, is_sequence: bool) -> list[Candidate]:
    if not is_sequence:
        fields = direct_fields(part.value)
        return [Candidate(part.code + field.code, field.value, (*part.path, field.name)) for field in fields]
    if all(isinstance(item, int | float | str) for item in part.value):
        return []
    return [Candidate(f"{part.code}[{at}]", item, (*part.path, at)) for at, item in enumerate(part.value)]


def _across_records(records: Candidate) -> Iterator[Candidate]:
    """Yield, as lists, the expressions that every record of a list has."""
    by_record = []
    for record in records.value:
        candidates = _candidates(Candidate("item", record, records.path), _CLASS_DIMS_OF_EXAMPLE)
        by_record.append({candidate.code: candidate for candidate in candidates})
    for code, first in by_record[0].items():
        if all(code in candidates for candidates in by_record):
            values = [candidates[code].value for candidates in by_record]
            yield Candidate(f"[{code} for item in {records.code}]", values, first.path)


def _other_forms(part: Candidate, class_dims: tuple[int, ...]) -> Iterator[Candidate]:
    """Yield a single label with a batch dimension, and one-hot labels as class numbers."""
    numbers = _numbers(part.value)
    if numbers is None:
        return
    if not hasattr(part.value, "ndim"):
        yield Candidate(f"[{part.code}]", [part.value], part.path)
        return
    if numbers.ndim == 0:
        yield Candidate(f"{part.code}[None]", part.value[None], part.path)
    if numbers.ndim > class_dims[0]:
        # Torch has no argmax of bools.
        code = f"{part.code}.long()" if part.value.dtype is torch.bool else part.code
        for dim in class_dims:
            if _is_one_hot(numbers, dim):
                yield Candidate(f"{code}.argmax({dim})", numbers.argmax(dim), part.path)


def _is_one_hot(numbers: Tensor, dim: int) -> bool:
    is_zero_or_one = (numbers == 0) | (numbers == 1)
    return numbers.shape[dim] > 1 and bool(is_zero_or_one.all()) and bool((numbers.sum(dim) == 1).all())


def _numbers(value: object) -> Tensor | None:
    """Give a number or an array as floats on the host, and None for anything else."""
    if not isinstance(value, int | float) and not hasattr(value, "ndim"):
        return None
    try:
        return as_tensor(value, "target").cpu().to_dense().float()
    except (ValueError, RuntimeError):
        return None


def _is_input(path: _Path) -> bool:
    if any(key in LABEL_KEYS for key in path):
        return False
    # Within a field, "data" is its array, as in torchio.
    return path == (0,) or path[0] in INPUT_KEYS or (path[-1] in INPUT_KEYS and path[-1] != "data")


def _unlikeliness(candidate: Candidate) -> tuple[bool, bool]:
    has_usual_name = any(key in LABEL_KEYS for key in candidate.path)
    return not has_usual_name, not are_whole_numbers(candidate.value)


def _as_option(candidate: Candidate) -> str:
    """Write the argument, as a plain key where that is enough."""
    key = candidate.path[0]
    is_plain_key = candidate.code in (f"batch[{key!r}]", f"batch.{key}")
    if is_plain_key:
        return f"`target={key!r}`"
    return f"`target=lambda batch: {candidate.code}`"
