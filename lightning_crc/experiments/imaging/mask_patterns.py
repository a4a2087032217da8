"""Find the patterns by which the names of masks follow from those of images. ``pairing.py`` chooses among them.

A pattern is ``<image>:<mask>``, where both sides hold ``{name}``, as in ``{name}_training:{name}_manual1``.
The image's side may be left out where it is just ``{name}``. ``{split}`` stands for a word such as "training".
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.formats import all_suffixes, stem
from lightning_crc.experiments.inputs.names import (
    IMAGE_WORDS,
    MASK_WORDS,
    SPLIT_WORDS,
    Folders,
    name_key,
    read_folder_name,
)

Files = Mapping[Path, Folders]
"""Each file with the folders that an image and its mask must share."""
Pairs = dict[Path, Path]
"""Each image with its mask."""

NAME = "{name}"
SPLIT = "{split}"
_USUAL_ENDINGS = ("", "_mask", "-mask", "_segmentation", "_seg", "_label", "_gt")
_SPLIT_WORD = rf"(?<![a-z])(?:{'|'.join(SPLIT_WORDS)})(?![a-z])"
# The mark of a split, a number, a run of letters, or any other character.
_PIECE = re.compile(r"\{split\}|[0-9]+|[^\W\d_]+|.")
_LAST_WORD = re.compile(r"[-_. ]?[^-_. ]+$")
_SAMPLED_IMAGES = 8
_MOST_ENDINGS = 8


class PatternSides(NamedTuple):
    """The two sides of a pattern, without extensions."""

    image: str
    mask: str


class NameParts(NamedTuple):
    """What ``{name}`` and ``{split}`` stand for in one image's name. The latter is empty for a side without it."""

    name: str
    split: str


def pattern_sides(pattern: str) -> PatternSides:
    """Take a pattern apart.

    >>> pattern_sides("{name}_mask.png")
    PatternSides(image='{name}', mask='{name}_mask')
    """
    extension = re.compile(rf"(?i)(?:{'|'.join(map(re.escape, all_suffixes()))})$")
    image, _, mask = pattern.rpartition(":")
    return PatternSides(extension.sub("", image or NAME), extension.sub("", mask))


class NameMatcher:
    """Finds the patterns that fit two sets of files, and follows them.

    Attributes:
        images: Each image with the place in which its mask is looked for.
    """

    def __init__(self, images: Files, masks: Files) -> None:
        _index_by_name(images)  # Refuses two images of one name.
        self._masks = _index_by_name(masks)
        self._stems = {path: unicodedata.normalize("NFC", stem(path)) for path in (*images, *masks)}
        self.images: dict[Path, Folders]
        if any(masks.values()):
            self.images = {path: _place(folders) for path, folders in images.items()}
        else:
            # Masks may lie in one folder while their images are sorted into several.
            self.images = dict.fromkeys(images, ())
        self._masks_by_unpadded_name: dict[tuple[Folders, str], list[Path]] = defaultdict(list)
        for (place, name), path in self._masks.items():
            self._masks_by_unpadded_name[place, _unpadded(name)].append(path)

    def name_first_files(self) -> str:
        """Give a sentence that shows the user what the names look like."""
        return f"The first image is {next(iter(self.images))}, and the first mask {next(iter(self._masks.values()))}."

    def usual_pairs(self) -> Pairs:
        """Pair images with masks of the same name, or of that name with a usual ending."""
        pairs = {}
        unpaired = dict(self._masks)
        for image, place in self.images.items():
            name = name_key(self._stems[image])
            for ending in _USUAL_ENDINGS:
                if (place, name + ending) in unpaired:
                    pairs[image] = unpaired.pop((place, name + ending))
                    break
        return pairs

    def images_fitting(self, image_side: str) -> dict[Path, NameParts]:
        """Give the images that fit one side of a pattern, with what stands in its braces."""
        text = re.escape(image_side).replace(re.escape(NAME), "(?P<name>.*)")
        text = text.replace(re.escape(SPLIT), f"(?P<split>{_SPLIT_WORD})", 1)
        fitting = {}
        for image in self.images:
            match = re.fullmatch(text, self._stems[image], re.IGNORECASE)
            if match:
                fitting[image] = NameParts(match["name"], match.groupdict().get("split", ""))
        return fitting

    def follow(self, pattern: str) -> Pairs:
        """Give the pairs in which a pattern leads to one mask, and to that from no other image."""
        sides = pattern_sides(pattern)
        pairs = {}
        for image, parts in self.images_fitting(sides.image).items():
            mask_name = name_key(sides.mask.replace(SPLIT, parts.split).replace(NAME, parts.name))
            masks = self._masks_called(mask_name, self.images[image])
            if len(masks) == 1:
                pairs[image] = masks[0]
        uses = Counter(pairs.values())
        return {image: mask for image, mask in pairs.items() if uses[mask] == 1}

    @cached_property
    def patterns_for_all_images(self) -> dict[str, Pairs]:
        """The patterns whose ``{name}`` is an image's whole name, or that without the start and end that all share."""
        marked = [re.sub(_SPLIT_WORD, SPLIT, self._stems[image], count=1, flags=re.IGNORECASE) for image in self.images]
        names = [_PIECE.findall(name) for name in marked]
        end = _shared_start([pieces[::-1] for pieces in names])[::-1]
        start = _shared_start([pieces[: len(pieces) - len(end)] for pieces in names])
        image_sides = [NAME, "".join([NAME, *end]), "".join([*start, NAME, *end])]
        return self._fitting_patterns(dict.fromkeys(image_sides))

    def patterns_for_each_ending(self) -> dict[str, Pairs]:
        """Give the patterns that pair the images with one of a few endings, such as those of an MRI's sequences."""
        endings = {"".join(_LAST_WORD.findall(self._stems[image])) for image in self.images}
        if len(endings) > _MOST_ENDINGS:
            return {}
        return self._fitting_patterns(NAME + ending for ending in sorted(endings))

    def _masks_called(self, name: str, place: Folders) -> list[Path]:
        """Give the mask of this very name, or else those that differ from it in leading zeros."""
        if (place, name) in self._masks:
            return [self._masks[place, name]]
        return self._masks_by_unpadded_name.get((place, _unpadded(name)), [])

    def _fitting_patterns(self, image_sides: Iterable[str]) -> dict[str, Pairs]:
        """Give each pattern that pairs most of its images, and does not just repeat another."""
        patterns: dict[str, Pairs] = {}
        for image_side in image_sides:
            images = self.images_fitting(image_side)
            for mask_side in self._mask_sides(images):
                pattern = mask_side if image_side == NAME else f"{image_side}:{mask_side}"
                pairs = self.follow(pattern)
                if len(pairs) > len(images) / 2:
                    patterns[pattern] = pairs
        return _without_repeats(patterns)

    def _mask_sides(self, images: dict[Path, NameParts]) -> list[str]:
        """Look for the names of a few images within those of the masks."""
        step = max(1, len(images) // _SAMPLED_IMAGES)
        samples = list(images)[::step]
        counts: Counter[str] = Counter()
        for image in samples:
            counts.update(self._mask_sides_for(images[image], self.images[image]))
        return sorted(side for side, count in counts.items() if count >= len(samples) / 2)

    def _mask_sides_for(self, parts: NameParts, place: Folders) -> list[str]:
        """Give a side for each time that one image's ``{name}`` occurs in the name of a mask."""
        expression = _finding_name(parts.name)
        sides = []
        for (mask_place, _), mask in self._masks.items():
            if mask_place != place:
                continue
            mask_name = self._stems[mask]
            for match in expression.finditer(mask_name):
                side = mask_name[: match.start()] + NAME + mask_name[match.end() :]
                if parts.split:
                    side = side.replace(parts.split, SPLIT)
                sides.append(side)
        return sides


def _finding_name(name: str) -> re.Pattern[str]:
    """Give an expression for a name with any leading zeros, but not within a longer number."""
    if not name:
        return re.compile("$")
    padded = re.sub(r"(?<![0-9])(?=[0-9])", "0*", re.escape(_unpadded(name)))
    return re.compile(rf"(?<![0-9]){padded}(?![0-9])", re.IGNORECASE)


def _without_repeats(patterns: dict[str, Pairs]) -> dict[str, Pairs]:
    """Order patterns by how much they pair, and drop each whose pairs an earlier one has too."""
    kept: dict[str, Pairs] = {}
    for pattern in sorted(patterns, key=lambda pattern: -len(patterns[pattern])):
        pairs = patterns[pattern]
        if not any(pairs.items() <= other.items() for other in kept.values()):
            kept[pattern] = pairs
    return kept


def _index_by_name(files: Files) -> dict[tuple[Folders, str], Path]:
    index: dict[tuple[Folders, str], Path] = {}
    for path, folders in files.items():
        key = (_place(folders), name_key(stem(path)))
        if key in index:
            raise InputError(f"{index[key]} and {path} share a name, so their pairing is unclear. Rename one.")
        index[key] = path
    return index


@cache
def _place(folders: Folders) -> Folders:
    """Spell folders so that ``Training_images`` and ``train_masks`` are the same place."""
    return tuple(map(_common_spelling, folders))


def _common_spelling(folder: str) -> str:
    split, other_words = read_folder_name(folder)
    if split is None:
        return name_key(folder)
    telling_words = [word for word in other_words if word not in IMAGE_WORDS | MASK_WORDS]
    return "_".join([split, *telling_words])


def _shared_start(names: list[list[str]]) -> list[str]:
    """Give the pieces with which all names begin."""
    shared = []
    for pieces in zip(*names, strict=False):
        if len(set(pieces)) > 1:
            break
        shared.append(pieces[0])
    return shared


def _unpadded(name: str) -> str:
    """Drop the leading zeros of each number."""
    return re.sub(r"(?<![0-9])0+(?=[0-9])", "", name)
