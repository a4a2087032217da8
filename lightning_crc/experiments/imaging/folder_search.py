"""Find which folders hold the images and which their masks. ``mask_folders`` starts with this."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from lightning_crc.assumptions import files as findings
from lightning_crc.assumptions import scores
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.examples import ReadingLog
from lightning_crc.experiments.imaging.folders import MOST_PROBLEMS, shown_from, subfolders, walk
from lightning_crc.experiments.imaging.formats import suffix
from lightning_crc.experiments.imaging.masks import looks_like_mask
from lightning_crc.experiments.inputs.names import Folders, name_key, names_images, names_masks, read_folder_name
from lightning_crc.experiments.inputs.paths import setting

_DEEPEST = 3
_FILES_TO_LOOK_AT = 3


@dataclass(frozen=True)
class FolderPair:
    """A folder of images and that of their masks, which may be the same.

    Attributes:
        place: The folders above them and their split, which tell this pair from the others.
    """

    images: Path
    masks: Path
    place: Folders = ()


def find_folder_pairs(
    root: Path, images: str | None, masks: str | None, suffixes: frozenset[str], log: ReadingLog
) -> list[FolderPair]:
    """Find the folders that the user named, or those with usual names. Without any, masks lie beside their images."""
    search = _FolderSearch(root, images, masks, suffixes, log)
    image_folder = search.as_path(images)
    mask_folder = search.as_path(masks)
    if image_folder and mask_folder:
        return [FolderPair(image_folder, mask_folder)]
    if mask_folder == root:
        return [FolderPair(root, root)]
    pairs = search.pairs_below(root)
    if not pairs:
        images_are_missing = images is not None and image_folder is None
        if masks is not None or images_are_missing:
            raise _no_such_folders(root, images, masks)
        shared_folder = image_folder or root
        pairs = [FolderPair(shared_folder, shared_folder)]
    read = {folder for pair in pairs for folder in (pair.images, pair.masks)}
    unread = {path.parent for path in search.files(root) if read.isdisjoint(path.parents)}
    if unread:
        log.facts["Not read"] = some(sorted(shown_from(root, folder) for folder in unread))
    return pairs


def _no_such_folders(root: Path, images: str | None, masks: str | None) -> InputError:
    contents = some(folder.name for folder in subfolders(root)) or "no folder"
    return InputError(
        f"{root} has no folders {images or 'of images'} and {masks or 'of masks'} side by side. It holds "
        f"{contents}. Name yours with data.images and data.masks."
    )


@dataclass(frozen=True)
class _FolderSearch:
    """One search below ``root``.

    Attributes:
        images: ``data.images``: a path, a name to look for in each split, or None for the usual names.
        masks: ``data.masks``, likewise.
    """

    root: Path
    images: str | None
    masks: str | None
    suffixes: frozenset[str]
    log: ReadingLog

    def as_path(self, name: str | None) -> Path | None:
        """Give the folder of a setting that is a path, and not a name to look for in each split."""
        if name is None:
            return None
        path = self.root / os.path.expanduser(str(name))
        return path if path.is_dir() else None

    def files(self, folder: Path) -> Iterator[Path]:
        return (path for path in walk(folder) if suffix(path) in self.suffixes)

    def pairs_below(self, folder: Path) -> list[FolderPair]:
        """Give the pairs among a folder's children, or else those further down."""
        place = folder.relative_to(self.root).parts
        children = [child for child in subfolders(folder) if any(self.files(child))]
        given = self.as_path(self.images) or self.as_path(self.masks)
        if given:
            return self._pair_for_split(folder, children, _split_of(given), place)
        if not place and {folder / "images", folder / "masks"} <= set(children):
            return self._pair_for_split(folder, children, None, place)
        pairs = self._pairs_by_split(folder, children, place)
        if pairs or len(place) == _DEEPEST:
            return pairs
        return [pair for child in children for pair in self.pairs_below(child)]

    def _pair_for_split(
        self, parent: Path, children: list[Path], split: str | None, place: Folders
    ) -> list[FolderPair]:
        """Give at most one pair, leaving aside the folders that are named for another split."""
        siblings = [child for child in children if _split_of(child) in (None, split)]
        pair = self._pair_among(parent, siblings, place)
        if pair is None:
            return []
        return [pair]

    def _pairs_by_split(self, parent: Path, children: list[Path], place: Folders) -> list[FolderPair]:
        """Give a pair for each split that has one, as in ``train_images`` and ``train_masks``."""
        by_split: dict[str | None, list[Path]] = {}
        for child in children:
            by_split.setdefault(_split_of(child), []).append(child)
        pairs = []
        for split, siblings in by_split.items():
            split_place = (*place, split) if split else place
            pair = self._pair_among(parent, siblings, split_place)
            if pair:
                pairs.append(pair)
        return pairs

    def _pair_among(self, parent: Path, siblings: list[Path], place: Folders) -> FolderPair | None:
        """Choose among siblings. Any that holds masks is a candidate, whatever its name."""
        images = self._named_as_images(siblings)
        others = [folder for folder in siblings if folder not in images]
        named_masks = self._named_as_masks(others)
        if not images and (self.images or not named_masks):
            return None
        unnamed = [folder for folder in others if folder not in named_masks]
        unnamed_masks = [folder for folder in unnamed if self._holds_masks(folder)]
        if not images:
            leftovers = [folder for folder in unnamed if folder not in unnamed_masks]
            images = self._images_by_elimination(parent, leftovers, named_masks[0])
        masks = list(named_masks)
        if not self.masks:
            masks += unnamed_masks
        if not images or not masks:
            return None
        image_folder = self._one_image_folder(parent, images)
        if len(masks) == 1 and named_masks:
            return FolderPair(image_folder, masks[0], place)
        return FolderPair(image_folder, self._usual_mask_folder(image_folder, masks), place)

    def _named_as_images(self, folders: list[Path]) -> list[Path]:
        if self.images:
            return self._called(self.images, folders)
        return [folder for folder in folders if names_images(folder.name)]

    def _named_as_masks(self, folders: list[Path]) -> list[Path]:
        if self.masks:
            return self._called(self.masks, folders)
        return [folder for folder in folders if names_masks(folder.name) or _is_lesion_of_case(folder)]

    def _called(self, name: str, folders: list[Path]) -> list[Path]:
        """Give the folders that a setting means."""
        path = self.as_path(name)
        if path:
            return [path]
        key = name_key(str(name))
        return [folder for folder in folders if key in (name_key(folder.name), _name_in_setting(folder))]

    def _images_by_elimination(self, parent: Path, leftovers: list[Path], mask_folder: Path) -> list[Path]:
        """Where no folder is named for images, take those that hold no masks, or else the parent itself."""
        if mask_folder.parent == parent:
            candidates = [folder for folder in leftovers if not names_masks(folder.name)]
            if candidates:
                return candidates
        if all(mask_folder in path.parents for path in self.files(parent)):
            return []
        has_loose_files = any(suffix(path) in self.suffixes for path in parent.iterdir())
        if has_loose_files or self.as_path(self.masks):
            return [parent]
        return []

    def _one_image_folder(self, parent: Path, candidates: list[Path]) -> Path:
        if len(candidates) == 1:
            return candidates[0]
        if parent / "images" in candidates:
            return parent / "images"
        raise InputError(f"{parent} has several folders that may hold the images.{self._advice('images', candidates)}")

    def _usual_mask_folder(self, images: Path, candidates: list[Path]) -> Path:
        """Where the names do not settle it, take ``masks`` beside ``images`` with a failed check, or else refuse."""
        advice = self._advice("masks", candidates)
        usual = self.root / "masks"
        if images == self.root / "images" and usual in candidates:
            self.log.checks.append(
                findings.with_cases(scores.several_mask_folders(), f"{usual} was taken", advice.strip())
            )
            return usual
        raise InputError(f"It is not plain which folder holds the true mask of {next(self.files(images))}.{advice}")

    def _holds_masks(self, folder: Path) -> bool:
        return all(map(looks_like_mask, islice(self.files(folder), _FILES_TO_LOOK_AT)))

    def _advice(self, key: str, folders: list[Path]) -> str:
        advice = " Add one of:"
        for folder in folders[:MOST_PROBLEMS]:
            first_file = next(self.files(folder))
            advice += f"\n  {setting(key, _name_in_setting(folder))}  (which holds {first_file.name})"
        return advice


def _split_of(folder: Path) -> str | None:
    return read_folder_name(folder.name).split


def _name_without_case(folder: Path) -> str | None:
    """Give what follows the parent's name in a folder's own, if it starts with that."""
    match = re.fullmatch(rf"{re.escape(folder.parent.name)}[-_. ]+(.+)", folder.name, re.IGNORECASE)
    if match is None or _split_of(folder):
        return None
    return name_key(match[1])


def _is_lesion_of_case(folder: Path) -> bool:
    """Tell PH2's folder of masks. Elsewhere "lesion" may be a class of photographs."""
    return _name_without_case(folder) == "lesion"


def _name_in_setting(folder: Path) -> str:
    """Name a folder so that one setting serves ``train_masks`` and ``val_masks``, or ``a/a_roi`` and ``b/b_roi``."""
    own_name = _name_without_case(folder)
    if own_name:
        return own_name
    split, other_words = read_folder_name(folder.name)
    if split and other_words:
        return "_".join(other_words)
    return folder.name
