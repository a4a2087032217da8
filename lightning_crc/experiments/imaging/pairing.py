"""Decide which mask goes with which image, or refuse with the settings that would decide it.

``mask_layout.py`` calls this. ``mask_patterns.py`` finds the ways in which the names fit.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from lightning_crc.assumptions import files as findings
from lightning_crc.assumptions import scores
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.examples import ReadingLog
from lightning_crc.experiments.imaging.folders import MOST_PROBLEMS
from lightning_crc.experiments.imaging.further_masks import FurtherMasks, numbered_masks, plainly_further_masks
from lightning_crc.experiments.imaging.mask_patterns import NAME, Files, NameMatcher, Pairs, pattern_sides
from lightning_crc.experiments.inputs.paths import setting

_JOIN = "*"  # At the end of a pattern.


@dataclass(frozen=True)
class _Pairing:
    """The pairs that were chosen.

    Attributes:
        pattern: What they follow. ``{name}`` also stands for names with a usual ending.
        images: Those that the pattern covers, each of which needs a mask.
    """

    pattern: str
    pairs: Pairs
    images: Collection[Path]


def pair_files(
    images: Files, masks: Files, pattern: str | None, log: ReadingLog, *, prefer_usual: bool
) -> dict[Path, list[Path]]:
    """Give each image's mask and any further ones, by the user's pattern or by the only one that fits.

    Args:
        images: Each file with the folders that it must share with its mask.
        prefer_usual: Whether names with the usual endings win over a second set of masks, with a failed check.
    """
    matcher = NameMatcher(images, masks)
    joins_all = str(pattern).endswith(_JOIN)
    if joins_all:
        pattern = str(pattern).removesuffix(_JOIN)
    pairing = _choose_pairing(matcher, pattern, log, prefer_usual)
    first_image, first_mask = _first_pair(pairing.pairs)
    missing = [path for path in pairing.images if path not in pairing.pairs]
    if missing:
        raise InputError(
            f"There is no mask for {some((path.name for path in missing), MOST_PROBLEMS)} in {missing[0].parent}, "
            f"though {first_image.name} has {first_mask.name}. Add them, or remove the files."
        )
    uncovered = len(images) - len(pairing.images)
    if uncovered:
        log.facts["Other images"] = f"{uncovered:,} do not fit data.mask_pattern, and are not read"
    how = "By name" if pairing.pattern == NAME else f"By the pattern {pairing.pattern}"
    log.facts["Pairing"] = f"{how}, as {first_image.name} with {first_mask.name}"

    spare = _spare_masks(masks, pairing.pairs, matcher)
    if joins_all:
        further = numbered_masks(pairing.pattern, pairing.pairs, masks)
    else:
        further = plainly_further_masks(pairing.pattern, pairing.pairs, spare)
    _note_further_masks(further, pairing, spare, log)
    return {image: [mask, *further.get(image, ())] for image, mask in pairing.pairs.items()}


def _follow_setting(matcher: NameMatcher, pattern: str) -> _Pairing:
    has_name_on_each_side = all(side.count(NAME) == 1 for side in pattern_sides(pattern))
    if pattern.count(":") > 1 or not has_name_on_each_side:
        raise InputError(
            f"data.mask_pattern must hold {NAME}, as in {NAME}_mask or {NAME}_image:{NAME}_mask, but it is {pattern!r}."
            f"{_advice(matcher.patterns_for_all_images)}"
        )
    pairs = matcher.follow(pattern)
    if not pairs:
        advice = _advice(matcher.patterns_for_all_images)
        raise InputError(f"{setting('mask_pattern', pattern)} pairs nothing. {matcher.name_first_files()}{advice}")
    return _by_pattern(matcher, pattern, pairs)


def _choose_pairing(matcher: NameMatcher, user_pattern: str | None, log: ReadingLog, prefer_usual: bool) -> _Pairing:
    """Take the user's pattern, or else the usual names, or else the one pattern that fits."""
    if user_pattern is not None:
        return _follow_setting(matcher, str(user_pattern))
    patterns = matcher.patterns_for_all_images
    usual = _Pairing(NAME, matcher.usual_pairs(), matcher.images)
    rivals = [pattern for pattern, pairs in patterns.items() if not pairs.items() <= usual.pairs.items()]
    usual_pairs_all = len(usual.pairs) == len(matcher.images)
    if usual_pairs_all and not rivals:
        return usual
    if usual_pairs_all and prefer_usual:
        image, mask = _first_pair(usual.pairs)
        cases = f"{mask.name} was taken for {image.name}"
        log.checks.append(findings.with_cases(scores.several_masks_for_an_image(), cases, _advice(patterns).strip()))
        return usual
    if len(patterns) > 1:
        raise InputError(f"The images have several masks each, and their names do not say which.{_advice(patterns)}")
    if rivals:
        return _by_pattern(matcher, rivals[0], patterns[rivals[0]])
    if usual.pairs:
        return usual
    by_ending = matcher.patterns_for_each_ending()
    if by_ending:
        raise InputError(f"Several images share each mask, and only one of them can be read.{_advice(by_ending)}")
    raise InputError(
        f"No mask's name follows from its image's. {matcher.name_first_files()} If both hold one id, show where, as in "
        f"data.mask_pattern=image_{NAME}:mask_{NAME}. Otherwise give each mask the name of its image."
    )


def _by_pattern(matcher: NameMatcher, pattern: str, pairs: Pairs) -> _Pairing:
    return _Pairing(pattern, pairs, matcher.images_fitting(pattern_sides(pattern).image))


def _spare_masks(masks: Files, pairs: Pairs, matcher: NameMatcher) -> list[Path]:
    # Masks of another annotator were passed over on purpose, or have a failed check of their own.
    matched = set(pairs.values())
    for other_pairs in matcher.patterns_for_all_images.values():
        matched.update(other_pairs.values())
    return [path for path in masks if path not in matched]


def _note_further_masks(further: FurtherMasks, pairing: _Pairing, spare: list[Path], log: ReadingLog) -> None:
    if further:
        image, masks = next(iter(further.items()))
        first_mask = pairing.pairs[image].name
        log.facts["Joined masks"] = (
            f"For {len(further):,} of the images, as {first_mask} with {some(mask.name for mask in masks)}"
        )
    joined = {mask for masks in further.values() for mask in masks}
    unused = [path for path in spare if path not in joined]
    if not unused:
        return
    note = f"Masks that match no image were passed over: {some(path.name for path in unused)}."
    joinable = numbered_masks(pairing.pattern, pairing.pairs, unused)
    if joinable:
        note += (
            f" If they hold further findings of images such as {next(iter(joinable)).name}, those count as background. "
            f"To join them, add {setting('mask_pattern', pairing.pattern + _JOIN)}"
        )
    log.notes.append(note)


def _first_pair(pairs: Pairs) -> tuple[Path, Path]:
    return next(iter(pairs.items()))


def _advice(patterns: Mapping[str, Pairs]) -> str:
    """Offer each pattern as a setting, in text to append to an error."""
    if not patterns:
        return ""
    advice = " Add one of:"
    for pattern, pairs in islice(patterns.items(), MOST_PROBLEMS):
        image, mask = _first_pair(pairs)
        advice += f"\n  {setting('mask_pattern', pattern)}  (pairs {image.name} with {mask.name})"
    all_masks = [mask for pairs in patterns.values() for mask in pairs.values()]
    for pattern, pairs in patterns.items():
        if numbered_masks(pattern, pairs, all_masks):
            advice += f"\n  {setting('mask_pattern', pattern + _JOIN)}  (joins the numbered masks of each image)"
            break
    return advice
