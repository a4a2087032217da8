"""Which mask goes with which image.

A pattern is ``<image>:<mask>``, where both sides hold ``{name}``, as in ``{name}_training:{name}_manual1``.
The image's side may be left out where it is just ``{name}``.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from functools import cache
from itertools import takewhile
from pathlib import Path

from lightning_crc.assumptions import scores
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.folders import MOST_PROBLEMS, Findings
from lightning_crc.experiments.imaging.images import SUFFIXES
from lightning_crc.experiments.inputs.names import IMAGE_WORDS, MASK_WORDS, SPLIT_WORDS, Folders, name_key, split_of
from lightning_crc.experiments.inputs.paths import setting, stem

Files = Mapping[Path, Folders]
Pairs = dict[Path, Path]

MASK_ENDINGS = ("", "_mask", "-mask", "_segmentation", "_seg", "_label", "_gt")
NAME, SPLIT = "{name}", "{split}"
_SPLIT_WORD = rf"(?<![a-z])(?:{'|'.join(SPLIT_WORDS)})(?![a-z])"
_EXTENSION = rf"(?i)(?:{'|'.join(map(re.escape, [*SUFFIXES, '.npy', '.nii', '.nii.gz']))})$"
_SAMPLES = 8


def pair(images: Files, masks: Files, pattern: str | None, found: Findings, *, prefer_usual: bool) -> Pairs:
    """Pair by the user's pattern, or by the only one that fits.

    Args:
        images: Each file with the folders that it must share with its mask.
        prefer_usual: Whether names with the usual endings win over a second set of masks, with a doubt.
    """
    matcher = _Matcher(images, masks)
    pattern, pairs = _choose(matcher, found, prefer_usual) if pattern is None else _follow(matcher, str(pattern))
    wanted = matcher.chosen(_sides(pattern)[0]) if pattern else images
    if missing := [path for path in wanted if path not in pairs]:
        image, mask = next(iter(pairs.items()))
        raise InputError(
            f"There is no mask for {some((path.name for path in missing), MOST_PROBLEMS)} in {missing[0].parent}, "
            f"though {image.name} has {mask.name}. Add them, or remove the files."
        )
    if len(wanted) < len(images):
        found.facts["Other images"] = f"{len(images) - len(wanted):,} do not fit data.mask_pattern, and are not read"
    # Masks of another annotator were passed over on purpose, or have their own doubt.
    known = set(pairs.values()).union(*(other.values() for other in matcher.options(matcher.shared()).values()))
    if spare := [path.name for path in masks if path not in known]:
        found.notes.append(f"Masks that match no image were passed over: {some(spare)}.")
    image, mask = next(iter(pairs.items()))
    how = f"By the pattern {pattern}" if pattern not in ("", NAME) else "By name"
    found.facts["Pairing"] = f"{how}, as {image.name} with {mask.name}"
    return pairs


def _follow(matcher: "_Matcher", pattern: str) -> tuple[str, Pairs]:
    if pattern.count(":") > 1 or any(side.count(NAME) != 1 for side in _sides(pattern)):
        raise InputError(
            f"data.mask_pattern must hold {NAME}, as in {NAME}_mask or {NAME}_image:{NAME}_mask, but it is {pattern!r}."
            f"{_advice(matcher.options(matcher.shared()))}"
        )
    if not (pairs := matcher.follow(pattern)):
        advice = _advice(matcher.options(matcher.shared()))
        raise InputError(f"{setting('mask_pattern', pattern)} pairs nothing. {matcher.sample()}{advice}")
    return pattern, pairs


def _choose(matcher: "_Matcher", found: Findings, prefer_usual: bool) -> tuple[str, Pairs]:
    options, usual = matcher.options(matcher.shared()), matcher.usual()
    rivals = {pattern: pairs for pattern, pairs in options.items() if not pairs.items() <= usual.items()}
    if len(usual) == len(matcher.images) and (prefer_usual or not rivals):
        if rivals:
            image, mask = next(iter(usual.items()))
            found.checks.append(scores.several_masks_for_an_image(mask.name, image.name, _advice(options).strip()))
        return "", usual
    if len(options) > 1:
        raise InputError(f"The images have several masks each, and their names do not say which.{_advice(options)}")
    if rivals:
        return next(iter(rivals.items()))
    if usual:
        return "", usual
    if parts := matcher.options(matcher.endings()):
        raise InputError(f"Several images share each mask, and only one of them can be read.{_advice(parts)}")
    raise InputError(
        f"No mask's name follows from its image's. {matcher.sample()} If both hold one id, show where, as in "
        f"data.mask_pattern=image_{NAME}:mask_{NAME}. Otherwise give each mask the name of its image."
    )


def _advice(options: Mapping[str, Pairs]) -> str:
    lines = [
        f"\n  {setting('mask_pattern', pattern)}  (pairs {image.name} with {mask.name})"
        for pattern, pairs in options.items()
        for image, mask in [next(iter(pairs.items()))]
    ]
    return " Add one of:" + "".join(lines[:MOST_PROBLEMS]) if lines else ""


def _sides(pattern: str) -> tuple[str, str]:
    image, _, mask = pattern.rpartition(":")
    return re.sub(_EXTENSION, "", image or NAME), re.sub(_EXTENSION, "", mask)


class _Matcher:
    """Finds the patterns that fit two sets of files, and follows them."""

    def __init__(self, images: Files, masks: Files) -> None:
        _by_name(images)
        self.masks = _by_name(masks)
        self.stems = {path: unicodedata.normalize("NFC", stem(path)) for path in (*images, *masks)}
        # Masks may lie in one folder while their images are sorted into several.
        flat = not any(masks.values())
        self.images = {path: () if flat else _place(folders) for path, folders in images.items()}
        self.unpadded: dict[tuple[Folders, str], list[Path]] = defaultdict(list)
        for (place, name), path in self.masks.items():
            self.unpadded[place, _unpadded(name)].append(path)

    def sample(self) -> str:
        return f"The first image is {next(iter(self.images))}, and the first mask {next(iter(self.masks.values()))}."

    def usual(self) -> Pairs:
        pairs, left = {}, dict(self.masks)
        for path, place in self.images.items():
            keys = [(place, name_key(self.stems[path]) + end) for end in MASK_ENDINGS]
            if key := next((key for key in keys if key in left), None):
                pairs[path] = left.pop(key)
        return pairs

    def chosen(self, side: str) -> dict[Path, dict[str, str]]:
        """Give the images that fit one side of a pattern, with what stands in its braces."""
        text = re.escape(side).replace(re.escape(NAME), "(?P<name>.*)")
        text = text.replace(re.escape(SPLIT), f"(?P<split>{_SPLIT_WORD})", 1)
        matches = {path: re.fullmatch(text, self.stems[path], re.IGNORECASE) for path in self.images}
        return {path: match.groupdict() for path, match in matches.items() if match}

    def follow(self, pattern: str) -> Pairs:
        image_side, mask_side = _sides(pattern)
        pairs = {}
        for path, parts in self.chosen(image_side).items():
            name = name_key(mask_side.replace(SPLIT, parts.get("split", "")).replace(NAME, parts["name"]))
            place = self.images[path]
            fitting = [self.masks[place, name]] if (place, name) in self.masks else None
            if len(fitting := fitting or self.unpadded.get((place, _unpadded(name)), [])) == 1:
                pairs[path] = fitting[0]
        uses = Counter(pairs.values())
        return {path: mask for path, mask in pairs.items() if uses[mask] == 1}

    def shared(self) -> list[str]:
        """Give sides that fit every image: its whole name, and that without the start and end that all share."""
        marked = [re.sub(_SPLIT_WORD, SPLIT, self.stems[path], count=1, flags=re.IGNORECASE) for path in self.images]
        pieces = [re.findall(r"\{split\}|[0-9]+|[^\W\d_]+|.", name) for name in marked]
        end = _shared_start([one[::-1] for one in pieces])[::-1]
        start = _shared_start([one[: len(one) - len(end)] for one in pieces])
        return list(dict.fromkeys([NAME, NAME + "".join(end), "".join([*start, NAME, *end])]))

    def endings(self) -> list[str]:
        """Give a side for each of a few endings, such as those of an MRI's sequences."""
        found = {"".join(re.findall(r"[-_. ]?[^-_. ]+$", self.stems[path])) for path in self.images}
        return [NAME + end for end in sorted(found)] if len(found) <= _SAMPLES else []

    def options(self, image_sides: Iterable[str]) -> dict[str, Pairs]:
        """Give each pattern that pairs most of its images, and does not just repeat another."""
        options: dict[str, Pairs] = {}
        for side in image_sides:
            chosen = self.chosen(side)
            for mask_side in self._mask_sides(chosen):
                pattern = mask_side if side == NAME else f"{side}:{mask_side}"
                if len(pairs := self.follow(pattern)) > len(chosen) / 2:
                    options[pattern] = pairs
        kept: dict[str, Pairs] = {}
        for pattern, pairs in sorted(options.items(), key=lambda option: -len(option[1])):
            if not any(pairs.items() <= other.items() for other in kept.values()):
                kept[pattern] = pairs
        return kept

    def _mask_sides(self, chosen: dict[Path, dict[str, str]]) -> list[str]:
        """Look for the names of a few images within those of the masks."""
        samples = list(chosen)[:: max(1, len(chosen) // _SAMPLES)]
        seen: Counter[str] = Counter()
        for path in samples:
            name, split = chosen[path]["name"], chosen[path].get("split")
            padded = re.sub(r"(?<![0-9])(?=[0-9])", "0*", re.escape(_unpadded(name)))
            search = re.compile(rf"(?<![0-9]){padded}(?![0-9])" if name else "$", re.IGNORECASE)
            for text in (self.stems[mask] for (place, _), mask in self.masks.items() if place == self.images[path]):
                sides = [text[: match.start()] + NAME + text[match.end() :] for match in search.finditer(text)]
                seen.update(side.replace(split, SPLIT) if split else side for side in sides)
        return sorted(side for side, count in seen.items() if count >= len(samples) / 2)


def _by_name(files: Files) -> dict[tuple[Folders, str], Path]:
    named: dict[tuple[Folders, str], Path] = {}
    for path, folders in files.items():
        if (other := named.setdefault((_place(folders), name_key(stem(path))), path)) != path:
            raise InputError(f"{other} and {path} share a name, so their pairing is unclear. Rename one.")
    return named


@cache
def _place(folders: Folders) -> Folders:
    """Spell folders so that ``Training_images`` and ``train_masks`` are the same place."""
    return tuple(
        "_".join([split, *(word for word in others if word not in IMAGE_WORDS | MASK_WORDS)])
        if split
        else name_key(name)
        for name, (split, others) in zip(folders, map(split_of, folders), strict=True)
    )


def _shared_start(names: list[list[str]]) -> list[str]:
    return [pieces[0] for pieces in takewhile(lambda pieces: len(set(pieces)) == 1, zip(*names, strict=False))]


def _unpadded(name: str) -> str:
    return re.sub(r"(?<![0-9])0+(?=[0-9])", "", name)
