"""Where a folder keeps its classes, and which of its files are masks and not photographs."""

import re
from collections import defaultdict
from pathlib import Path

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.folders import Example, Findings, list_files, subfolders
from lightning_crc.experiments.imaging.masks import looks_like_mask
from lightning_crc.experiments.inputs.names import Folders, find_splits, name_key, names_images, names_masks
from lightning_crc.experiments.inputs.paths import setting, stem


def class_examples(root: Path, found: Findings) -> tuple[list[Example], list[str]]:
    """Read ``<class>/<image>``, with folders of splits above or inside those of the classes."""
    files = list_files(root, found.notes)
    places = dict(zip(files, find_splits([file.relative_to(root).parts[:-1] for file in files]), strict=True))
    in_splits = any(split for split, _ in places.values())
    if in_splits:
        places = _labelled(root, places, found)
    if loose := [file for file, (_, folders) in places.items() if not folders]:
        raise InputError(f"{loose[0]} is in no class folder. Arrange the images as {loose[0].parent}/<class>/<image>.")
    owners = {folders[0] for _, folders in places.values()}
    classes = sorted(owners) if in_splits else [child.name for child in subfolders(root)]
    _check_classes(root, classes, places)
    if masks := masks_among(list(places), root):
        found.notes.append(
            f"{len(masks):,} files are masks and not photographs, and were left out: "
            f"{some(path.relative_to(root).as_posix() for path in sorted(masks))}. They suit experiment=segment."
        )
    examples = []
    for file, (split, (owner, *inner)) in places.items():
        name, below = file.relative_to(root), tuple(folder for folder in inner if folder != "images")
        if file not in masks:
            key = name_key(name.with_suffix("").as_posix())
            examples.append(Example(file, classes.index(owner), key, name.as_posix(), split, below))
    trained = {one.target for one in examples if one.split == "train"}
    if trained and (unseen := [name for index, name in enumerate(classes) if index not in trained]):
        found.notes.append(f"The training folder has no class {some(unseen)}. Check that the splits spell it alike.")
    return examples, classes


def masks_among(files: list[Path], root: Path) -> set[Path]:
    """Find the files that look like masks, and are named as masks or after a photograph beside them."""
    by_stem: dict[tuple[Path, str], list[Path]] = defaultdict(list)
    for file in files:
        by_stem[file.parent, name_key(stem(file))].append(file)
    masks = set()
    for file in files:
        pieces = re.findall(r"[0-9]+|[^\W\d_]+|.", name_key(stem(file)))
        shorter = {"".join(part) for cut in range(len(pieces)) for part in (pieces[cut:], pieces[: cut + 1])}
        beside = [other for name in shorter for other in by_stem.get((file.parent, name), ()) if other != file]
        named = any(map(names_masks, file.relative_to(root).parts))
        if (named or beside) and looks_like_mask(file) and (named or not all(map(looks_like_mask, beside))):
            masks.add(file)
    return masks if len(masks) < len(files) else set()


def _labelled(
    root: Path, places: dict[Path, tuple[str | None, Folders]], found: Findings
) -> dict[Path, tuple[str | None, Folders]]:
    """Leave out a test folder without classes, as competitions publish it."""
    tests = [file for file, (split, _) in places.items() if split == "test"]
    if tests and not any(places[file][1] for file in tests):
        found.facts["Unlabelled"] = f"{len(tests):,} test images are in no class folder, and are not read"
        places = {file: place for file, place in places.items() if place[0] != "test"}
    if outside := sorted({file.relative_to(root).parent.as_posix() for file in places if places[file][0] is None}):
        found.notes.append(f"Images outside the folders of the splits are unused: those in {some(outside)}.")
    return {file: place for file, place in places.items() if place[0] is not None}


def _check_classes(root: Path, classes: list[str], places: dict[Path, tuple[str | None, Folders]]) -> None:
    owners = {folders[0]: file for file, (_, folders) in places.items()}
    masks = [name for name, file in owners.items() if name == "masks" or (names_masks(name) and looks_like_mask(file))]
    if masks and any(map(names_images, classes)):
        raise InputError(f"{root} holds images and masks, not one folder for each class. Use experiment=segment.")
    if len(owners) < 2:
        inner = [root / name for name in owners if (root / name).is_dir() and subfolders(root / name)]
        advice = f" If they are further down, set {setting('path', inner[0])}" if inner else ""
        raise InputError(
            f"{root} must hold one folder for each of two or more classes, but it holds {classes}.{advice}"
        )
