"""Noticing a step that scores only some rows of its model's output, as ``out[mask]`` does for a graph's nodes.

``ScoreReader`` uses ``RowFollower`` where the step returns no scores, since all rows would then be calibrated.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode, _get_current_function_mode, _pop_mode_temporarily
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from lightning_crc.calibration.outputs import Place, members
from lightning_crc.measure.watch import is_compiled

# Operations, by name. These take only a shape or a type from their other arguments:
_FIRST_ARGUMENT_ONLY = {"to", "type_as", "view_as", "reshape_as", "expand_as"}
# These check or rescale values, as before an image is logged, and score nothing:
_INSPECTIONS = {"all", "any", "min", "max", "amin", "amax", "aminmax", "unique"}
# After these, the values cannot be followed:
_EXPORTS = {"numpy", "tolist", "__array__", "item"}


class Source(NamedTuple):
    """A member of the output of a watched module."""

    module: str
    place: Place


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows that one indexing operation took of a tensor.

    Attributes:
        shape: The tensor's leading dimensions, over which ``index`` runs.
    """

    index: Tensor | slice | list
    shape: tuple[int, ...]

    def kept(self) -> Tensor:
        """Give a flat mask of the rows, on the host."""
        kept = torch.zeros(self.shape, dtype=torch.bool, device="cpu")
        kept[self.index.cpu() if isinstance(self.index, Tensor) else self.index] = True
        return kept.flatten()


class _Lineage(NamedTuple):
    """That a tensor was computed from an output of ``rows`` rows: from all of them, or from a selection."""

    source: Source
    rows: int
    selection: Selection | None = None


@dataclass(frozen=True)
class ScoredRows:
    """The rows that a step scored, where it did so only through selections.

    Attributes:
        kept: A flat mask of the rows in any of them.
        is_slice: Whether they were taken as ``out[:n]``.
    """

    kept: Tensor
    is_slice: bool

    def leaves_out_only(self, ignore_index: int | None, target: object) -> bool:
        """Tell whether every row that was left out is one that the loss ignores too."""
        if ignore_index is None or not isinstance(target, Tensor):
            return False
        ignored = target.cpu().flatten() == ignore_index
        if len(ignored) % len(self.kept):  # The selection also ran over the classes.
            return bool((~self.kept).double().mean() <= ignored.double().mean() + 1e-9)
        return bool(ignored.view(len(self.kept), -1)[~self.kept].all())


class RowFollower(TorchFunctionMode):
    """Follow the outputs of watched calls through one step, and note which rows it reduces or keeps for later.

    It reads no value while the step runs, and holds no output.
    """

    def __init__(self) -> None:
        super().__init__()
        self._lineages = WeakIdKeyDictionary()
        self._used: set[_Lineage] = set()
        self._other_selections: list[Selection] = []  # Of tensors that no output went into, such as the labels.

    @contextmanager
    def following(self) -> Iterator[None]:
        """Enclose the step. What outlives it was returned, or kept for the end of the epoch."""
        with self:
            yield
        for lineages in list(self._lineages.values()):
            self._note_handed_on(lineages)

    def paused(self) -> AbstractContextManager[object]:
        """Enclose a call of the model. Under any mode, torch's attention layers would leave their fast path."""
        if _get_current_function_mode() is self:
            return _pop_mode_temporarily()
        return nullcontext()

    def follow(self, module: str, inputs: object, output: object) -> None:
        """Start following the output of a call."""
        inherited = self._lineages_in(inputs)
        for tensor in _tensors(output):
            self._pass_on(inherited, "forward", tensor)
        for place, member in members(output).items():
            if isinstance(member, Tensor) and member.is_floating_point() and not member.is_nested:
                self._lineages[member] = inherited | {_Lineage(Source(module, place), len(member))}

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        result = func(*args, **(kwargs or {}))
        if not torch.compiler.is_compiling() and self._lineages:
            self._note_operation(getattr(func, "__name__", ""), args, kwargs, result)
        return result

    def _note_operation(self, name: str, args: Sequence[Any], kwargs: object, result: object) -> None:
        if name.startswith("new_") or name.endswith("_like"):
            return
        lineages = self._lineages_in(args[:1] if name in _FIRST_ARGUMENT_ONLY else (args, kwargs))
        selection = _selection_by(name, args)
        if selection is not None and not lineages:
            self._other_selections.append(selection)
        # Rows that are chosen by their own scores have all been looked at.
        if selection is not None and not self._lineages_in(args[1:]):
            lineages = {lineage._replace(selection=lineage.selection or selection) for lineage in lineages}
        if name in _EXPORTS:
            self._note_handed_on(lineages)
        for tensor in _tensors(args[0] if name == "__setitem__" else result):
            self._pass_on(lineages, name, tensor)

    def _pass_on(self, lineages: set[_Lineage], name: str, result: Tensor) -> None:
        reduced = {lineage for lineage in lineages if _is_reduced(lineage, name, result)}
        if name not in _INSPECTIONS:
            self._used |= reduced
        if lineages - reduced:
            self._lineages[result] = lineages - reduced

    def _note_handed_on(self, lineages: set[_Lineage]) -> None:
        """Count rows as used that go where they cannot be followed. A slice may be just a few images to log."""
        for lineage in lineages:
            if lineage.selection is None or not isinstance(lineage.selection.index, slice):
                self._used.add(lineage)

    def _lineages_in(self, value: object) -> set[_Lineage]:
        return {lineage for tensor in _tensors(value) for lineage in self._lineages.get(tensor, ())}

    def scored_rows(self, source: Source) -> ScoredRows | None:
        """Give the rows of an output that the step selected along with their labels, unless it also used the whole."""
        used = [lineage.selection for lineage in self._used if lineage.source == source]
        selections = [selection for selection in used if selection is not None]
        if len(selections) < len(used) or not any(map(self._is_also_taken_of_others, selections)):
            return None
        masks = [selection.kept() for selection in selections]
        finest = max(map(len, masks))
        if any(len(mask) == 0 or finest % len(mask) for mask in masks):
            return None
        kept = torch.stack([mask.repeat_interleave(finest // len(mask)) for mask in masks]).any(0)
        return ScoredRows(kept, is_slice=all(isinstance(selection.index, slice) for selection in selections))

    def _is_also_taken_of_others(self, selection: Selection) -> bool:
        kept = selection.kept()
        alike = [other for other in self._other_selections if math.prod(other.shape) == len(kept)]
        return any(torch.equal(other.kept(), kept) for other in alike)


def _tensors(value: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]


def _is_reduced(lineage: _Lineage, name: str, result: Tensor) -> bool:
    if result.ndim == 0 or name == "bincount":
        return True
    return lineage.selection is None and name != "__getitem__" and result.numel() < lineage.rows


def _selection_by(name: str, args: Sequence[Any]) -> Selection | None:
    """Give the rows that an operation takes. One row, as in ``out[i]``, is part of a loop and no selection."""
    if name in ("__getitem__", "masked_select") and len(args) == 2:
        tensor, index = args
    elif name == "index_select" and len(args) == 3 and args[1] == 0:
        tensor, _, index = args
    else:
        return None
    if isinstance(index, tuple) and index:
        index = index[0]
    if tensor.ndim == 0 or tensor.is_nested:
        return None
    if isinstance(index, Tensor) and index.dtype in (torch.bool, torch.uint8):
        return Selection(index.bool(), tuple(index.shape))
    is_positions = isinstance(index, list) or (isinstance(index, Tensor) and index.ndim > 0)
    is_range = isinstance(index, slice) and index != slice(None)
    if is_positions or is_range:
        return Selection(index, (len(tensor),))
    return None


def can_be_followed(model: nn.Module) -> bool:
    """Tell whether the step is plain Python. A compiled one would be compiled again under a mode."""
    step = getattr(model, "validation_step", None)
    if is_compiled(model) or hasattr(step, "_torchdynamo_orig_callable"):
        return False
    # The recorder stands in front of a module that `torch.compile` wrapped, but inside one that compiled itself.
    return all(hasattr(module, "_orig_mod") for module in model.modules() if is_compiled(module))
