"""Where a folder keeps its classes, and which of its files are masks and not photographs.

``class_folders`` gets its examples here, and ``apply`` leaves out the same masks.
"""

import re
from collections import defaultdict
from pathlib import Path

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.examples import Example, ReadingLog
from lightning_crc.experiments.imaging.folders import list_files, shown_from, subfolders
from lightning_crc.experiments.imaging.formats import image_suffixes, stem
from lightning_crc.experiments.imaging.masks import looks_like_mask
from lightning_crc.experiments.inputs.names import Placement, find_splits, name_key, names_images, names_masks
from lightning_crc.experiments.inputs.paths import setting

# A number, a run of letters, or any other character.
_PIECE = re.compile(r"[0-9]+|[^\W\d_]+|.")


def class_examples(root: Path, log: ReadingLog) -> tuple[list[Example[int]], list[str]]:
    """Read ``<class>/<image>``, with folders of splits above or inside those of the classes.

    Returns:
        The examples, and the names of the classes in the order of their numbers.
    """
    files = list_files(root, log.notes, image_suffixes())
    folders = [file.relative_to(root).parts[:-1] for file in files]
    placements = dict(zip(files, find_splits(folders), strict=True))
    has_splits = any(placement.split for placement in placements.values())
    if has_splits:
        placements = _without_unlabelled_tests(placements, log)
        placements = _only_within_splits(root, placements, log)
    for file, placement in placements.items():
        if not placement.folders:
            raise InputError(
                f"{file} is in no class folder. Arrange the images as {file.parent}/<class>/<image>, "
                "or name a table of their classes in data.labels."
            )
    file_of_class = {placement.folders[0]: file for file, placement in placements.items()}
    classes = sorted(file_of_class) if has_splits else [child.name for child in subfolders(root)]
    _check_classes(root, classes, file_of_class)

    masks = masks_among(list(placements), root)
    if masks:
        log.notes.append(
            f"{len(masks):,} files are masks and not photographs, and were left out: "
            f"{some(shown_from(root, path) for path in sorted(masks))}. They suit experiment=segment."
        )
    examples = [_example(root, file, placements[file], classes) for file in placements if file not in masks]
    _note_untrained_classes(examples, classes, log)
    return examples, classes


def masks_among(files: list[Path], root: Path) -> set[Path]:
    """Find the files that look like masks, and are named as masks or after a photograph beside them."""
    by_stem: dict[tuple[Path, str], list[Path]] = defaultdict(list)
    for file in files:
        by_stem[file.parent, name_key(stem(file))].append(file)
    masks = set()
    for file in files:
        if any(map(names_masks, file.relative_to(root).parts)):
            is_mask = looks_like_mask(file)
        else:
            is_mask = _is_mask_of_any(file, _namesakes(file, by_stem))
        if is_mask:
            masks.add(file)
    if len(masks) == len(files):
        # Where every file passes for a mask, they are the images.
        return set()
    return masks


def _namesakes(file: Path, by_stem: dict[tuple[Path, str], list[Path]]) -> list[Path]:
    """Give the other files of a folder with whose name this one's starts or ends."""
    pieces = _PIECE.findall(name_key(stem(file)))
    starts = {"".join(pieces[: cut + 1]) for cut in range(len(pieces))}
    ends = {"".join(pieces[cut:]) for cut in range(len(pieces))}
    return [other for name in starts | ends for other in by_stem.get((file.parent, name), ()) if other != file]


def _is_mask_of_any(file: Path, namesakes: list[Path]) -> bool:
    if not namesakes or not looks_like_mask(file):
        return False
    return not all(map(looks_like_mask, namesakes))


def _example(root: Path, file: Path, placement: Placement, classes: list[str]) -> Example[int]:
    class_name, *inner_folders = placement.folders
    name = file.relative_to(root)
    return Example(
        path=file,
        target=classes.index(class_name),
        key=name_key(name.with_name(stem(name)).as_posix()),
        name=name.as_posix(),
        split=placement.split,
        folders=tuple(folder for folder in inner_folders if folder != "images"),
    )


def _without_unlabelled_tests(placements: dict[Path, Placement], log: ReadingLog) -> dict[Path, Placement]:
    """Leave out a test folder without classes, as competitions publish it."""
    tests = [placement for placement in placements.values() if placement.split == "test"]
    if not tests or any(placement.folders for placement in tests):
        return placements
    log.facts["Unlabelled"] = f"{len(tests):,} test images are in no class folder, and are not read"
    return {file: placement for file, placement in placements.items() if placement.split != "test"}


def _only_within_splits(root: Path, placements: dict[Path, Placement], log: ReadingLog) -> dict[Path, Placement]:
    outside = {shown_from(root, file.parent) for file, placement in placements.items() if placement.split is None}
    if outside:
        log.notes.append(f"Images outside the folders of the splits are unused: those in {some(sorted(outside))}.")
    return {file: placement for file, placement in placements.items() if placement.split is not None}


def _check_classes(root: Path, classes: list[str], file_of_class: dict[str, Path]) -> None:
    """Refuse folders that are not classes. ``file_of_class`` has one file of each folder that holds any."""
    has_masks = any(_is_mask_folder(name, file) for name, file in file_of_class.items())
    if has_masks and any(map(names_images, classes)):
        raise InputError(f"{root} holds images and masks, not one folder for each class. Use experiment=segment.")
    if len(file_of_class) >= 2:
        return
    problem = f"{root} must hold one folder for each of two or more classes, but it holds {classes}."
    for name in file_of_class:
        if (root / name).is_dir() and subfolders(root / name):
            raise InputError(f"{problem} If they are further down, set {setting('path', root / name)}")
    raise InputError(problem)


def _is_mask_folder(name: str, file: Path) -> bool:
    return name == "masks" or (names_masks(name) and looks_like_mask(file))


def _note_untrained_classes(examples: list[Example[int]], classes: list[str], log: ReadingLog) -> None:
    trained = {example.target for example in examples if example.split == "train"}
    untrained = [name for index, name in enumerate(classes) if index not in trained]
    if trained and untrained:
        log.notes.append(f"The training folder has no class {some(untrained)}. Check that the splits spell it alike.")
