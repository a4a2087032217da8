"""From folders of images and masks to examples. The data sets of images, volumes and score maps all list theirs so."""

from collections.abc import Iterable
from pathlib import Path

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.examples import Example, ReadingLog
from lightning_crc.experiments.imaging.folder_search import FolderPair
from lightning_crc.experiments.imaging.folders import list_files, shown_from
from lightning_crc.experiments.imaging.formats import stem
from lightning_crc.experiments.imaging.masks import looks_like_mask
from lightning_crc.experiments.imaging.nnunet_channels import FIRST_CHANNEL_PATTERN, count_channel_files, first_channels
from lightning_crc.experiments.imaging.pairing import pair_files
from lightning_crc.experiments.inputs.names import MASK_WORDS, Folders, find_splits, name_key, read_folder_name, words


def paired_examples(
    root: Path,
    folder_pairs: list[FolderPair],
    pattern: str | None,
    suffixes: frozenset[str],
    log: ReadingLog,
    *,
    join_channels: bool = False,
) -> list[Example[Path]]:
    """Give each image with its mask, in the order of their names. ``join_channels`` allows a file a channel."""
    images: dict[Path, Folders] = {}
    masks: dict[Path, Folders] = {}
    for folders in folder_pairs:
        image_files, mask_files = _list_images_and_masks(folders, suffixes, log)
        images |= _with_folders(image_files, folders.images, folders.place)
        masks |= _with_folders(mask_files, folders.masks, folders.place)
    keys = {path: name_key("/".join([*folders, stem(path)])) for path, folders in images.items()}
    placements = dict(zip(images, find_splits(list(images.values())), strict=True))

    tests = {path for path in images if placements[path].split == "test"}
    if tests and _only_other_splits_have_masks(masks.values()):
        log.facts["Unlabelled"] = f"{len(tests):,} test images have no masks, and are not read"
        images = {path: folders for path, folders in images.items() if path not in tests}

    channels = 1
    if join_channels and pattern is None:
        channels = count_channel_files(images, masks)
    if channels > 1:
        images = {path: images[path] for path in first_channels(images, channels)}
        pattern = FIRST_CHANNEL_PATTERN
        log.facts["Channels"] = f"{channels} files for each case"

    is_one_pair = len(folder_pairs) == 1
    masks_lie_apart = is_one_pair and folder_pairs[0].images != folder_pairs[0].masks
    ordered = {path: images[path] for path in sorted(images, key=lambda path: keys[path])}
    masks_of = pair_files(ordered, masks, pattern, log, prefer_usual=masks_lie_apart)
    log.facts["Folders"] = some(
        f"{shown_from(root, folders.images)} with masks in {shown_from(root, folders.masks)}"
        for folders in folder_pairs
    )
    base = folder_pairs[0].images if is_one_pair else root
    return [
        Example(
            path,
            mask,
            key=keys[path],
            name=shown_from(base, path),
            split=placements[path].split,
            folders=placements[path].folders,
            further_masks=tuple(further),
            channel_files=channels,
        )
        for path, (mask, *further) in masks_of.items()
    ]


def _only_other_splits_have_masks(mask_folders: Iterable[Folders]) -> bool:
    """Tell whether the masks are sorted into splits and the test split has none, as competitions publish them."""
    splits = {read_folder_name(name).split for folders in set(mask_folders) for name in folders} - {None}
    return bool(splits) and "test" not in splits


def _list_images_and_masks(
    folders: FolderPair, suffixes: frozenset[str], log: ReadingLog
) -> tuple[list[Path], list[Path]]:
    images = list_files(folders.images, log.notes, suffixes)
    if folders.images.resolve() == folders.masks.resolve():
        return _tell_apart(images, folders.images)
    masks = list_files(folders.masks, log.notes, suffixes)
    # One of the two folders may lie inside the other.
    if folders.masks in folders.images.parents:
        masks = [path for path in masks if folders.images not in path.parents]
    else:
        images = [path for path in images if folders.masks not in path.parents]
    if not images or not masks:
        raise InputError(f"One of {folders.images} and {folders.masks} has no files of its own. Check data.masks.")
    # Collections such as PraNet's test sets keep <set>/images beside <set>/masks.
    in_mask_folders = [path for path in masks if "masks" in path.relative_to(folders.masks).parts]
    return images, in_mask_folders or masks


def _tell_apart(files: list[Path], folder: Path) -> tuple[list[Path], list[Path]]:
    """Sort one folder into images and masks, by a word in the name or else by the content."""
    mask_words = {path: MASK_WORDS.intersection(words(stem(path))) for path in files}
    in_every_name = set.intersection(*mask_words.values())
    masks = {path for path in files if mask_words[path] - in_every_name}
    if 2 * len(masks) != len(files):
        masks |= {path for path in files if looks_like_mask(path)}
    if len(masks) in (0, len(files)):
        missing = "images" if masks else "masks"
        raise InputError(
            f"{folder} seems to hold no {missing}, but only files such as "
            f"{shown_from(folder, files[0])}. Name the two folders with data.images and data.masks."
        )
    return [path for path in files if path not in masks], [path for path in files if path in masks]


def _with_folders(files: list[Path], base: Path, place: Folders) -> dict[Path, Folders]:
    """Give each file the folders that an image and its mask have in common."""
    folders = {}
    for path in files:
        below = [name for name in path.relative_to(base).parts[:-1] if name not in ("images", "masks")]
        folders[path] = (*place, *below)
    return folders
