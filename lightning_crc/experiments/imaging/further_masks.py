"""The masks of an image's further findings, as ``a_mask_2`` beside ``a_mask`` or ``a_mask_1``. ``pairing.py`` asks."""

import re
from collections.abc import Iterable
from pathlib import Path

from lightning_crc.experiments.imaging.formats import stem
from lightning_crc.experiments.imaging.mask_patterns import NAME, Pairs, pattern_sides
from lightning_crc.experiments.inputs.names import MASK_WORDS, name_key, words

FurtherMasks = dict[Path, list[Path]]
"""For each image that has any, its masks besides the one that it was paired with."""

# As in "_2", "2" after a letter, " (2)" and "_b".
_NUMBER = re.compile(r"(?:(?:[-_. ]|(?<=[a-z]))[0-9]{1,2}|[-_ ]?\([0-9]{1,2}\)|[-_ ][a-z])$")
# The number in "manual2" is an annotator's.
_WORDS_BEFORE_A_FINDING = MASK_WORDS - {"manual"}


def numbered_masks(pattern: str, pairs: Pairs, candidates: Iterable[Path]) -> FurtherMasks:
    """Give each image those of ``candidates`` whose names differ from its own mask's only in a number."""
    image_of = {(mask.parent, _name_of_series(mask, pattern)): image for image, mask in pairs.items()}
    paired = set(pairs.values())
    further: FurtherMasks = {}
    for path in candidates:
        name = name_key(stem(path))
        image = image_of.get((path.parent, name)) or image_of.get((path.parent, _NUMBER.sub("", name)))
        if image is not None and path not in paired:
            further.setdefault(image, []).append(path)
    return further


def plainly_further_masks(pattern: str, pairs: Pairs, candidates: Iterable[Path]) -> FurtherMasks:
    """Likewise where the number follows a word such as "mask". After any other, it may name a missing image."""
    named_as_masks = {}
    for image, mask in pairs.items():
        series = stem(mask)[: len(_name_of_series(mask, pattern))]  # Its capitals part the words of "aMask".
        last_word = words(series)[-1:]
        if _WORDS_BEFORE_A_FINDING.intersection(last_word):
            named_as_masks[image] = mask
    return numbered_masks(pattern, named_as_masks, candidates)


def _name_of_series(mask: Path, pattern: str) -> str:
    """Give a mask's name without a number that all first masks have. One that comes from the image's name stays.

    >>> _name_of_series(Path("a_mask_1.png"), "{name}_mask_1"), _name_of_series(Path("mask_1.png"), "mask_{name}")
    ('a_mask', 'mask_1')
    """
    name = name_key(stem(mask))
    # With a folder for each case, the pattern is like "mask_1{name}", and the name is empty.
    ending = name_key(pattern_sides(pattern).mask).removesuffix(NAME).rpartition(NAME)[2]
    if name.endswith(ending) and _NUMBER.search(ending):
        return _NUMBER.sub("", name)
    return name
