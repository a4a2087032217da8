"""Finding the inputs and labels of a batch, and the values that a step or ``extract`` gives.

A batch may be a tuple, a dict or any object. The callbacks and ``calibrate_model`` put what the user said about it into
a ``BatchReader``, which follows that, falls back on the usual keys and positions, and refuses where it cannot tell.
"""

import copy
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor, nn

from lightning_crc.calibration.outputs import scores_in
from lightning_crc.measure.batch_parts import direct_fields, dotted_fields
from lightning_crc.measure.label_search import INPUT_KEYS as INPUT_KEYS
from lightning_crc.measure.label_search import (
    LABEL_KEYS,
    Suits,
    has_numbers_in_rows,
    is_list_of_records,
    target_options,
)

Extract = Callable[[Any, Any, Any], object]
"""The user's function of (model, batch, outputs), which gives the scores and the labels."""

BatchKey = str | int | Callable[[Any], object]
"""A key, attribute or index of the batch, or a function of it."""

_USUAL_KEYS = {"target": LABEL_KEYS, "groups": ("groups", "group")}
_NAMES_OF_A_WHOLE_BATCH = ("batch", "data", "graph", "g")
_MOST_SUGGESTIONS = 6
_ROW_EACH = "Each needs a row for each example, so for a single one write `value[None]`."

# The packages whose classes give the default hooks.
_FRAMEWORK_PACKAGES = (
    ("lightning", "pytorch", "core"),
    ("lightning", "pytorch", "callbacks"),
    ("pytorch_lightning", "core"),
    ("pytorch_lightning", "callbacks"),
    ("lightning_crc", "callbacks"),
)


class UnreadableBatchError(MisconfigurationException, ValueError):
    """Wrong wiring under a Trainer, and a bad value to ``calibrate_model``."""


class Arguments(NamedTuple):
    """What to call a model with."""

    args: tuple[object, ...]
    kwargs: dict[str, object]


def has_rows(value: object) -> bool:
    """Tell whether a value could hold a row for each example. A scalar, such as a mean loss, could not."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(isinstance(item, Tensor | np.ndarray | Mapping) for item in value)
    if isinstance(value, Tensor | np.ndarray):
        return value.ndim > 0
    return isinstance(value, Mapping)


def fields_of(batch: object) -> dict[str, object]:
    """Give the named fields of a dict, named tuple, dataclass or graph, and none for anything else. It never raises.

    >>> fields_of({"image": 1, "meta": {"patient": "Ann"}})
    {'image': 1, 'meta.patient': 'Ann'}
    """
    return dotted_fields(batch)


def check_batch_key(name: str, key: object) -> None:
    """Refuse a value of the argument ``name`` that is neither None nor a ``BatchKey``."""
    is_key = isinstance(key, str | int) and not isinstance(key, bool)
    if not (key is None or is_key or callable(key)):
        raise ValueError(f"`{name}` must be a key or index of the batch, or a function of it, but it is {key!r}.")


def item_of(batch: Any, name: str, key: BatchKey) -> Any:
    """Give the part of a batch that the user pointed at with the argument ``name``."""
    if callable(key):
        return key(batch)
    try:
        has_named_attributes = isinstance(batch, tuple) or not hasattr(batch, "__getitem__")
        if isinstance(key, str) and has_named_attributes:
            return getattr(batch, str(key))
        return batch[key]
    except (LookupError, TypeError, AttributeError):
        fields = fields_of(batch)
        if isinstance(key, str) and key in fields:
            return fields[key]
        raise UnreadableBatchError(f"`{name}={key!r}` is not in {_describe(batch)}.") from None


def either(suggestions: Sequence[str]) -> str:
    """Join the first few suggestions for an error."""
    return " or ".join(suggestions[:_MOST_SUGGESTIONS])


def _describe(batch: object) -> str:
    if isinstance(batch, Mapping):
        return f"a batch with the keys {list(batch)}"
    if isinstance(batch, list | tuple):
        return f"a batch that is a {type(batch).__name__} of {len(batch)} items"
    names = [field.name for field in direct_fields(batch)]
    if names:
        return f"a batch that is a {type(batch).__name__} with the fields {names}"
    return f"a batch that is a {type(batch).__name__}"


def _as_position(batch: object, key: BatchKey | None) -> BatchKey | None:
    """Turn a named tuple's field, or a negative index, into a position from 0. Any other key stays as it is."""
    field_names = getattr(batch, "_fields", ())
    if key in field_names:
        return field_names.index(key)
    if isinstance(key, int) and key < 0 and isinstance(batch, list | tuple):
        return key + len(batch)
    return key


@dataclass(frozen=True)
class BatchReader:
    """What the user said about where the values that a loss needs are.

    Attributes:
        fields: The names of those values in order: the scores, the labels, and then any others.
        extract: A function that gives them all.
        target: Where the labels are in the batch.
        unit: Where each example's unit, such as its patient, is in the batch.
        output: The key or index of the scores in the model's output.
        weight: Where each example's weight is in the batch.
        needs_weight: Whether a batch that lacks it is refused. Test data may be like that in use, and have none.
    """

    fields: tuple[str, ...]
    extract: Extract | None = None
    target: BatchKey | None = None
    unit: BatchKey | None = None
    output: str | int | None = None
    weight: BatchKey | None = None
    needs_weight: bool = True

    def __post_init__(self) -> None:
        if self.extract is not None and not callable(self.extract):
            raise ValueError(
                f"`extract` must be a function of (pl_module, batch, outputs), but it is {self.extract!r}."
            )
        check_batch_key("target", self.target)
        check_batch_key("unit", self.unit)
        check_batch_key("weight", self.weight)
        if isinstance(self.output, bool) or not isinstance(self.output, str | int | None):
            raise ValueError(
                f"`output` must be a key or index of the model's output, but it is {self.output!r}. For a function of "
                "it, pass `extract=`."
            )

    def returned(self, outputs: object, batch: object) -> tuple[Any, ...] | None:
        """Give the fields' values if a step's ``outputs`` holds them all, with a row for each example."""
        if isinstance(outputs, Mapping):
            if self.target is not None and "preds" in outputs:
                outputs = {**outputs, "target": item_of(batch, "target", self.target)}
            outputs = [outputs.get(name) for name in self.fields]
        if not isinstance(outputs, list | tuple) or len(outputs) != len(self.fields):
            return None
        scores, target, *others = outputs
        if not all(has_rows(value) for value in (scores, *others)):
            return None
        if not has_rows(target) and not self._is_the_only_label(target, batch):
            return None
        if self.target is not None:
            target = item_of(batch, "target", self.target)
        if isinstance(scores, Mapping):
            scores = scores_in(scores, None)
        return scores, target, *others

    def extracted(self, model: nn.Module, batch: object, outputs: object) -> tuple[Any, ...]:
        """Give the fields' values from the user's ``extract``."""
        assert self.extract is not None
        extracted = self.extract(model, batch, outputs)
        values = self.returned(extracted, batch)
        if values is None:
            raise UnreadableBatchError(
                f"`extract` must return {self._field_list} as tensors, but it returned {extracted!r:.80}. {_ROW_EACH}"
            )
        return values

    def targets(self, batch: object, suits: Suits = has_numbers_in_rows) -> dict[BatchKey, Any]:
        """Give each part of the batch that may be the labels, by its key or index. There is at least one.

        Where there is none, the error suggests the parts that ``suits`` accepts.
        """
        if self.target is not None:
            return {self.target: item_of(batch, "target", self.target)}
        usual = self._usual_targets(batch)
        reserved = self.reserved(batch)
        candidates = {key: value for key, value in usual.items() if key not in reserved}
        if not candidates:
            raise self._where_are_the_labels(batch, suits)
        return candidates

    def weights(self, batch: object) -> object | None:
        """Give the weights of a batch as it holds them, or None if there are none."""
        if self.weight is None:
            return None
        try:
            weights = item_of(batch, "weight", self.weight)
        except (UnreadableBatchError, LookupError):
            if self.needs_weight:
                raise
            return None
        if weights is None and self.needs_weight:
            raise UnreadableBatchError("`weight` gives None for a batch. It must give a number for each example.")
        return weights

    def reserved(self, batch: object) -> list[BatchKey]:
        """Give the keys or positions of the unit and the weight, which are neither inputs nor labels."""
        named = [_as_position(batch, self.unit), _as_position(batch, self.weight)]
        return [key for key in named if key is not None]

    def others(self, batch: object) -> list[object]:
        """Give the values of the fields after the labels."""
        values = []
        for position, name in enumerate(self.fields[2:], start=2):
            keys: list[str | int] = []
            if not isinstance(batch, list | tuple):
                keys = [field.name for field in direct_fields(batch) if field.name in _USUAL_KEYS[name]]
            elif len(batch) == len(self.fields):
                keys = [position]
            if len(keys) != 1:
                raise self.unreadable(f"Cannot tell the inputs and {name} in {_describe(batch)}.")
            values.append(item_of(batch, name, keys[0]))
        return values

    def inputs(self, model: nn.Module, batch: object) -> Arguments:
        """Give the arguments with which to call the model on a batch ourselves."""
        if isinstance(batch, Mapping):
            return self._inputs_by_key(model, batch, whole=batch)
        if self.target is None and is_list_of_records(batch):
            raise self._where_are_the_labels(batch)
        if isinstance(batch, list | tuple) and len(batch) > 1:
            return self._inputs_by_position(model, batch)
        return self._inputs_of_object(model, batch)

    def unreadable(self, problem: str) -> UnreadableBatchError:
        """Make the error for ``problem``, with the two fixes that always work."""
        return UnreadableBatchError(
            f"{problem} Return {self._field_list}, or a dict with those keys, from the validation and test steps, or "
            f"pass `extract=`, a function of (model, batch, outputs) that does. {_ROW_EACH}"
        )

    def which_target(self, batch: object, keys: Iterable[object]) -> UnreadableBatchError:
        """Make the error that asks for ``target=``, and suggests ``keys``."""
        return self._asking_for_target(batch, [f"`target={key!r}`" for key in dict.fromkeys(keys)])

    def _where_are_the_labels(self, batch: object, suits: Suits = has_numbers_in_rows) -> UnreadableBatchError:
        return self._asking_for_target(batch, target_options(batch, suits, self.reserved(batch)))

    def _asking_for_target(self, batch: object, options: Sequence[str]) -> UnreadableBatchError:
        problem = f"Cannot tell the inputs and labels in {_describe(batch)}."
        if options:
            problem += f" Name the labels, as with {either(options)}. Or else:"
        return self.unreadable(problem)

    def _is_the_only_label(self, value: object, batch: object) -> bool:
        """Tell a step's 0-d label, to which ``target=`` gives a batch dimension, from a scalar such as its loss."""
        if self.target is None or not isinstance(value, Tensor):
            return False
        labels = item_of(batch, "target", self.target)
        return isinstance(labels, Tensor) and labels.shape == (1,) and labels.item() == value.item()

    @property
    def _field_list(self) -> str:
        return f"({', '.join(self.fields)})"

    def _usual_targets(self, batch: object) -> dict[BatchKey, object]:
        if isinstance(batch, Mapping):
            return {key: batch[key] for key in _USUAL_KEYS["target"] if key in batch}
        if not isinstance(batch, list | tuple) or len(batch) < len(self.fields) or is_list_of_records(batch):
            return {}
        if len(self.fields) > 2:  # The later positions belong to the other fields.
            return {1: batch[1]}
        return dict(enumerate(batch[1:], start=1))

    def _inputs_by_key(self, model: nn.Module, batch: Mapping[str, object], whole: object) -> Arguments:
        parameters = _forward_parameters(model)
        takes_only_kwargs = _takes_only_kwargs(parameters)
        input_keys = [key for key in INPUT_KEYS if key in batch]
        if len(input_keys) == 1 and _count_required(parameters) <= 1 and not takes_only_kwargs:
            return Arguments((batch[input_keys[0]],), {})

        withheld = {*self.targets(whole), *_USUAL_KEYS["groups"], *self.reserved(whole)}
        offered = [key for key in batch if key not in withheld]
        if takes_only_kwargs:
            taken = [key for key in offered if isinstance(batch[key], Tensor)]
        else:
            taken = [key for key in offered if key in parameters]
        if not taken:
            raise self.which_target(whole, [])
        return Arguments((), {key: batch[key] for key in taken})

    def _inputs_of_object(self, model: nn.Module, batch: object) -> Arguments:
        """Give a graph or dataclass to a ``forward`` that asks for a whole batch, and its fields to any other."""
        fields = {field.name: field.value for field in direct_fields(batch)}
        if self.target is None:
            raise self._where_are_the_labels(batch)
        if not fields:
            raise self.which_target(batch, [])
        parameters = _forward_parameters(model)
        if _count_required(parameters) == 1 and next(iter(parameters)) in _NAMES_OF_A_WHOLE_BATCH:
            return Arguments((copy.copy(batch),), {})  # The model may set its attributes.
        return self._inputs_by_key(model, fields, whole=batch)

    def _inputs_by_position(self, model: nn.Module, batch: Sequence[object]) -> Arguments:
        withheld = (self._target_position(batch), *self.reserved(batch))
        offered = [item for position, item in enumerate(batch) if position not in withheld]
        # The input stands in the scores' place, so a batch without surplus has an item for each field.
        has_no_surplus = len(offered) + 1 == len(self.fields)
        if self.target is None and not has_no_surplus:
            raise self._where_are_the_labels(batch)
        required = _count_required(_forward_parameters(model))
        return Arguments(tuple(offered[: max(1, required)]), {})

    def _target_position(self, batch: Sequence[object]) -> int:
        """Give the position that the user named, or else the first after the input that is not reserved."""
        named = _as_position(batch, self.target)
        if isinstance(named, int):
            return named
        position = 1
        while position in self.reserved(batch):
            position += 1
        return position


def _forward_parameters(model: nn.Module) -> Mapping[str, inspect.Parameter]:
    """Give the parameters of ``forward``. That of a scripted or traced model has a schema in place of a signature."""
    schema = getattr(model.forward, "schema", None)
    if schema is None:
        try:
            return inspect.signature(model.forward).parameters
        except ValueError:  # A function that is written in C, which is then given the one input.
            return {}
    parameters = {}
    for argument in schema.arguments[1:]:  # The first is the module itself.
        default = argument.default_value if argument.has_default_value() else inspect.Parameter.empty
        kind = inspect.Parameter.KEYWORD_ONLY if argument.kwarg_only else inspect.Parameter.POSITIONAL_OR_KEYWORD
        parameters[argument.name] = inspect.Parameter(argument.name, kind, default=default)
    return parameters


def _count_required(parameters: Mapping[str, inspect.Parameter]) -> int:
    """Count the positional parameters that have no default."""
    positional = [parameter for parameter in parameters.values() if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD]
    return sum(parameter.default is parameter.empty for parameter in positional)


def _takes_only_kwargs(parameters: Mapping[str, inspect.Parameter]) -> bool:
    return [parameter.kind for parameter in parameters.values()] == [inspect.Parameter.VAR_KEYWORD]


def overrides(instance: object, hook: str) -> bool:
    """Tell whether user code defines a hook, for classes of ``lightning`` and ``pytorch_lightning`` alike."""
    if hook in getattr(instance, "__dict__", ()):
        return True
    for cls in type(instance).__mro__:
        if hook in vars(cls):
            return not _is_framework_module(cls.__module__)
    return False


def _is_framework_module(module_name: str) -> bool:
    parts = tuple(module_name.split("."))
    return any(parts[: len(package)] == package for package in _FRAMEWORK_PACKAGES)
