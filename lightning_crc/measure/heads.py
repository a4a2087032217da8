"""Choosing among the heads of a model's output, by ``output=`` or else by their names, for ``locating.py``."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from lightning_crc.calibration.outputs import NAMED, Place, is_float, key_of, members, members_under, show_place
from lightning_crc.measure.batches import BatchReader, UnreadableBatchError
from lightning_crc.measure.replay import agree, tensors_in

_MOST_SUGGESTIONS = 4

# Outputs that serve training or another network, and answer no question of their own.
_BY_PRODUCTS = re.compile("aux|hidden|embed|feat|pool|latent|attention|past_key")
_WORDS_FOR_ANY_HEAD = {"", "label", "labels", "logits", "mask", "masks", "out", "target", "targets", "y"}


@dataclass(frozen=True)
class Heads:
    """What the user's ``output=``, or the lack of it, means for an output."""

    reader: BatchReader

    def candidates(self, output: object) -> dict[Place, Any]:
        """Give the float members that may be the scores. There is at least one."""
        key = self.reader.output
        within = members(output) if key is None else members_under(output, key)
        floats = _floats(within)
        outer = () if key is None else next(iter(within), ())[:1]
        for name in NAMED:
            place = (*outer, *name)
            if place in floats:
                return {place: floats[place]}
        if floats:
            return floats
        if key is None:
            raise self.reader.unreadable(f"The model returned a {type(output).__name__} without float scores.")
        raise UnreadableBatchError(f"`output={key!r}` names no float scores in {_describe(output)}")

    def in_returned(self, returned: object) -> object:
        """Give what a step or ``extract`` returned, with the named head in the place of several."""
        heads = self.returned_heads(returned)
        if heads is None or self.reader.output is None:
            return returned
        candidates = self.candidates(heads)
        place, *others = candidates
        if others and not isinstance(candidates[place], list):
            raise self.which(heads, list(candidates))
        if isinstance(returned, Mapping):
            return {**returned, self.reader.fields[0]: candidates[place]}
        assert isinstance(returned, list | tuple)
        return candidates[place], *returned[1:]

    def returned_heads(self, returned: object) -> object:
        """Give the heads that stand in the scores' place in what was returned, if any. A list is of examples."""
        scores = None
        if isinstance(returned, Mapping):
            scores = returned.get(self.reader.fields[0])
        elif isinstance(returned, list | tuple) and len(returned) == len(self.reader.fields):
            scores = returned[0]
        if isinstance(scores, Tensor | np.ndarray | list) or not members(scores):
            return None
        return scores

    def which(self, output: object, fitting: list[Place]) -> UnreadableBatchError:
        """Make the error for several members that could be the scores."""
        places = " and ".join(f"`{show_place('output', place)}`" for place in fitting[:_MOST_SUGGESTIONS])
        problem = f"Cannot tell the scores in the model's output: {places} fit the labels."
        outer_keys = [place[:1] for place in fitting]
        apart = [place for place in fitting if outer_keys.count(place[:1]) == 1]
        if apart:
            return self.reader.unreadable(f"{problem} Say which, with {_options(output, apart)}. Or else:")
        return self.reader.unreadable(f"{problem} They lie too deep for `output=` to tell them apart.")

    def conflict(self, output: object) -> UnreadableBatchError:
        """Make the error for scores that were handed over, and are not the named head of ``output``."""
        giver = "the step" if self.reader.extract is None else "`extract`"
        return UnreadableBatchError(
            f"`output={self.reader.output!r}` conflicts with {giver}, which returns other scores than that head of "
            f"{_describe(output)} Let {giver} return that head or a dict of all heads as the scores, or leave out "
            "`output=` to calibrate what it returns."
        )


def _floats(by_place: Mapping[Place, Any]) -> dict[Place, Any]:
    return {place: member for place, member in by_place.items() if is_float(member)}


def _options(output: object, places: Iterable[Place]) -> str:
    keys = dict.fromkeys(key_of(output, place) for place in places)
    return " or ".join(f"`output={key!r}`" for key in keys)


def _describe(output: object) -> str:
    """End a sentence with what there is to choose from."""
    places = [place for place in _floats(members(output)) if place]
    if not places:
        return f"the model's output, a {type(output).__name__} without heads, which needs no `output=`."
    return f"the model's output, a {type(output).__name__} that offers {_options(output, places)}."


def is_a_form_of(scores: object, logits: object) -> bool:
    """Tell whether scores are these logits, or the probabilities that they stand for."""
    return agree(scores, logits) or any(agree(scores, form) for form in _usual_forms(logits))


def _usual_forms(output: object) -> Iterator[Tensor]:
    for tensor in tensors_in(output):
        logits = tensor.detach().cpu().float()
        yield logits
        yield logits.sigmoid()
        for class_dim in {min(1, logits.ndim - 1), logits.ndim - 1}:
            yield logits.softmax(class_dim)
            yield logits.log_softmax(class_dim)
            yield logits.softmax(class_dim).select(class_dim, -1)


@dataclass(frozen=True, kw_only=True)
class TakenHead:
    """A head that was taken for its name or position, with the labels that ``target=`` names."""

    scores: object
    target: object
    target_key: object
    batch: object

    def has_rival(self, place: Place, other: object) -> bool:
        """Tell whether the labels may be meant for another member of the output, whose shape fits them."""
        if not isinstance(other, Tensor) or not isinstance(self.scores, Tensor):
            return False
        if is_a_form_of(other, self.scores) or _holds_decisions(other):
            return False
        if _words(place) & _words([self.target_key]):
            return True
        has_labels_of_its_own = isinstance(self.batch, Mapping) and place[-1] in self.batch
        if has_labels_of_its_own or _BY_PRODUCTS.search(show_place("", place).lower()):
            return False
        return other.shape == self.scores.shape or self._has_just_enough_classes(other, self.scores)

    def _has_just_enough_classes(self, other: Tensor, scores: Tensor) -> bool:
        """Any embedding fits class labels by its shape, but a head of theirs is no wider than the one taken."""
        if other.numel() > scores.numel():
            return False
        classes = max(2, other.shape[1]) if other.ndim > 1 else 2
        return all(bool((labels.cpu() < classes).all()) for labels in tensors_in(self.target))


def _holds_decisions(tensor: Tensor) -> bool:
    return bool((tensor.cpu().double() % 1 == 0).all())


def _words(keys: Iterable[object]) -> set[str]:
    names = " ".join(key for key in keys if isinstance(key, str))
    return set(re.split(r"[\W_]+", names.lower())) - _WORDS_FOR_ANY_HEAD
