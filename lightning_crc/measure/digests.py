"""A 64-bit digest of each example's input, by which the same example is known when it comes again.

A digest is the sum of at most about a thousand of the input's values, each read as an integer and multiplied by a
fixed odd number for its position. That is a few operations on the batch's own device, with no wait for it. Zeros add
nothing, so the padding of tokens does not matter. Digests stay in memory, and never go into a file.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lightning_crc.measure.batch_parts import lists_in
from lightning_crc.measure.batches import INPUT_KEYS

Digests = NDArray[np.uint64]
"""Digests on the host, mixed so that the smallest ones are a random sample."""

MOST_VALUES = 1024

_TOKEN_KEY = "input_ids"
_NOT_INPUTS = ("label", "target", "mask", "weight", "index", "idx", "id", "y", "seg", "gt")


def mixed(numbers: NDArray[np.int64]) -> Digests:
    """Spread whole numbers evenly over 64 bits, one to one. These are the last steps of SplitMix64."""
    bits = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


_MULTIPLIERS = torch.from_numpy((mixed(np.arange(MOST_VALUES)) | np.uint64(1)).view(np.int64))


@dataclass(frozen=True)
class SampledInput:
    """Evenly spread values of each example's input.

    Attributes:
        values: float32 of shape ``(N, k)``, on the batch's device.
        form: Equal for two batches whose examples can have the same digest.
    """

    values: Tensor
    form: Hashable

    def digests(self) -> Tensor:
        """Give an int64 for each example, on the same device."""
        multipliers = _MULTIPLIERS[: self.values.shape[1]].to(self.values.device, non_blocking=True)
        return (self.values.view(torch.int32) * multipliers).sum(1)


def sampled_input(batch: object) -> SampledInput | None:
    """Sample the largest input of a batch, or give None where it has none with a row for each example."""
    try:
        images = _listed_images(batch)
        if images:
            samples = [_spread_values(image.reshape(1, -1))[0] for image in images]
            return SampledInput(pad_sequence(samples, batch_first=True), form="listed images")
        inputs = [tensor for tensor in _inputs_in(batch, is_whole_batch=True) if _has_values(tensor)]
        if not inputs:
            return None
        largest = max(inputs, key=Tensor.numel)
        values = _spread_values(largest.reshape(len(largest), -1))
    except Exception:  # A batch may be of any kind, and no check may stop training.
        return None
    are_tokens = largest.ndim == 2 and not largest.is_floating_point()
    return SampledInput(values, form="tokens" if are_tokens else tuple(largest.shape[1:]))


def _spread_values(rows: Tensor) -> Tensor:
    stride = math.ceil(rows.shape[1] / MOST_VALUES) | 1  # An even one could stay in one column of an image.
    return rows.detach().as_subclass(Tensor)[:, ::stride].to(torch.float32).contiguous()


def _listed_images(batch: object) -> list[Tensor]:
    """Give the images of a detector's batch: a list of tensors beside an equally long list of dicts."""
    parts = lists_in(batch).values()
    lengths = {len(part) for part in parts if isinstance(part[0], Mapping)}
    for part in parts:
        if len(part) in lengths and all(isinstance(image, Tensor) and image.ndim > 1 for image in part):
            return list(part)
    return []


def _has_values(tensor: Tensor) -> bool:
    return tensor.ndim > 0 and tensor.numel() > 0 and tensor.layout == torch.strided and not tensor.is_complex()


def _inputs_in(value: object, *, is_whole_batch: bool = False) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, Mapping):
        return _inputs_by_key(value)
    if not isinstance(value, list | tuple):
        attributes = {key: getattr(value, key, None) for key in INPUT_KEYS}
        return [attribute for attribute in attributes.values() if isinstance(attribute, Tensor)]
    if not value or (not is_whole_batch and _may_list_examples(value)):
        return []
    return _inputs_in(value[0])


def _may_list_examples(items: list[object] | tuple[object, ...]) -> bool:
    """Tell whether the first dimension of a list's first tensor could be mistaken for the list's examples."""
    return isinstance(items[0], Tensor) and items[0].shape[:1] == (len(items),)


def _inputs_by_key(batch: Mapping[object, object]) -> list[Tensor]:
    tokens = batch.get(_TOKEN_KEY)
    attention = batch.get("attention_mask")
    if isinstance(tokens, Tensor) and not any(key in batch for key in INPUT_KEYS):
        if isinstance(attention, Tensor) and attention.shape == tokens.shape:
            return [tokens * attention.to(tokens.dtype)]  # Not every tokenizer pads with 0.
        return [tokens]
    keys: list[object] = [key for key in batch if key in INPUT_KEYS]
    if not keys:
        keys = [key for key in batch if not _names_no_input(key)]
    return [tensor for key in keys for tensor in _inputs_in(batch[key])]


def _names_no_input(key: object) -> bool:
    words = str(key).lower().split("_")
    return any(word.removesuffix("s") in _NOT_INPUTS for word in words)


class DigestSet:
    """The digests that were added, in bounded memory. Of too many, the smallest are kept, which is a random sample.

    Attributes:
        ceiling: Nothing is known of digests above it.
        saw_repeats: Whether most of some later addition was there already, as in a second epoch without augmentation.
    """

    CAPACITY = 1_310_720  # 10 MiB.
    _MOST_WAITING = 2**17
    _MOST_TENSORS = 256
    _FEWEST_REPEATS = 4

    def __init__(self) -> None:
        self.ceiling = np.uint64(np.iinfo(np.uint64).max)
        self.saw_repeats = False
        self._sorted: Digests = np.empty(0, np.uint64)
        self._waiting: list[Tensor] = []
        self._waiting_count = 0

    def add(self, numbers: Tensor) -> None:
        """Add int64 digests or ids. They wait on their device until there are many, or until they are asked for."""
        if self._waiting and self._waiting[0].device != numbers.device:
            self.bring_to_host()
        self._waiting.append(numbers)
        self._waiting_count += len(numbers)
        if len(self._waiting) >= self._MOST_TENSORS:
            self._waiting = [torch.cat(self._waiting)]
        if self._waiting_count >= self._MOST_WAITING:
            self.bring_to_host()

    def bring_to_host(self) -> None:
        if not self._waiting:
            return
        added = np.unique(mixed(torch.cat(self._waiting).cpu().numpy()))
        self._waiting = []
        self._waiting_count = 0
        added = added[added <= self.ceiling]
        is_known = self.contains(added)
        if is_known.sum() >= max(self._FEWEST_REPEATS, len(added) / 2):
            self.saw_repeats = True
        new = added[~is_known]
        self._sorted = np.insert(self._sorted, np.searchsorted(self._sorted, new), new)
        if len(self._sorted) > self.CAPACITY:
            self._sorted = self._sorted[: self.CAPACITY].copy()
            self.ceiling = self._sorted[-1]

    def contains(self, digests: Digests) -> NDArray[np.bool_]:
        self.bring_to_host()
        if not len(self._sorted):
            return np.zeros(len(digests), bool)
        places = np.searchsorted(self._sorted, digests).clip(max=len(self._sorted) - 1)
        return self._sorted[places] == digests

    def estimated_size(self) -> int:
        """Estimate how many distinct digests were added, those that were dropped included."""
        self.bring_to_host()
        return round(len(self._sorted) * 2**64 / (int(self.ceiling) + 1))
