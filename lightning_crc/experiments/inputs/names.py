"""What the names of folders and files say: a split, images or masks. The readers of folders go by this."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

Folders = tuple[str, ...]

SPLIT_WORDS = {
    **dict.fromkeys(("training", "train"), "train"),
    **dict.fromkeys(("validation", "validate", "valid", "val", "dev", "evaluation", "eval"), "val"),
    **dict.fromkeys(("calibration", "calib", "cal"), "calibration"),
    **dict.fromkeys(("testing", "test", "holdout"), "test"),
}
IMAGE_WORDS = {"image", "img", "photo", "picture", "input", "original", "scan", "volume", "frame", "raw", "rgb"}
MASK_WORDS = {"mask", "msk", "label", "lbl", "gt", "truth", "groundtruth", "manual", "target"}
MASK_WORDS |= {"seg", "segmentation", "annotation", "annot", "ann"}

# Words that may stand beside a split's without making it another name.
_FILLERS = {"set", "data", "dataset", "split"} | IMAGE_WORDS | MASK_WORDS
_NNUNET_SPLITS = {"tr": "train", "ts": "test"}
_SPLIT_JOINED_TO_FILLER = re.compile(
    rf"^({'|'.join(SPLIT_WORDS)})(?=(?:{'|'.join(sorted(_FILLERS))})s?$)", re.IGNORECASE
)
# Capitals, a word, a number, or letters of another script.
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+|[^\W\d_a-zA-Z]+")


class FolderName(NamedTuple):
    """The one split that a folder's name mentions, if any, and the rest of its words."""

    split: str | None
    other_words: list[str]


class Placement(NamedTuple):
    """The split whose folder a file is in, if any, and the other folders that hold it."""

    split: str | None
    folders: Folders


def name_key(name: str) -> str:
    """Spell a file's name alike on every system: macOS stores accents apart from their letters."""
    return unicodedata.normalize("NFC", name).casefold().replace("\\", "/")


def words(name: str) -> list[str]:
    """Cut a name into words, with those that we know in the singular.

    >>> words("labelsTr"), words("ISIC2018_Training_GroundTruth"), words("valannot")
    (['label', 'train'], ['isic', '2018', 'training', 'ground', 'truth'], ['val', 'annot'])
    """
    separated = _SPLIT_JOINED_TO_FILLER.sub(r"\1_", name)
    pieces = [_singular(piece.lower()) for piece in _WORD.findall(separated)]
    if len(pieces) == 2 and pieces[0] in _FILLERS:
        pieces[1] = _NNUNET_SPLITS.get(pieces[1], pieces[1])
    return pieces


def read_folder_name(name: str) -> FolderName:
    """Take the split out of a name. One that mentions several has none.

    >>> read_folder_name("val_masks")
    FolderName(split='val', other_words=['mask'])
    """
    pieces = words(name)
    splits = {SPLIT_WORDS[word] for word in pieces if word in SPLIT_WORDS}
    if len(splits) != 1:
        return FolderName(None, pieces)
    return FolderName(splits.pop(), [word for word in pieces if word not in SPLIT_WORDS])


def names_masks(name: str) -> bool:
    return not MASK_WORDS.isdisjoint(words(name))


def names_images(name: str) -> bool:
    return not IMAGE_WORDS.isdisjoint(words(name)) and not names_masks(name)


def find_splits(paths: Sequence[Folders]) -> list[Placement]:
    """Give each path's split and its other folders, from the first level whose folders are splits.

    >>> [tuple(path) for path in find_splits([("Training", "bus"), ("Training", "train"), ("val_set", "bus")])]
    [('train', ('bus',)), ('train', ('train',)), ('val', ('bus',))]
    >>> [tuple(path) for path in find_splits([("train",), ("test_tube",)])]
    [(None, ('train',)), (None, ('test_tube',))]
    """
    for depth in range(max(map(len, paths), default=0)):
        splits = _splits_among({_folder_at(path, depth) for path in paths})
        if splits:
            return _placements(paths, depth, splits)
    return [Placement(None, path) for path in paths]


def _singular(word: str) -> str:
    singular = word.removesuffix("s")
    return singular if singular in _FILLERS else word


def _folder_at(path: Folders, depth: int) -> str:
    """Give a folder's name, which is empty beyond the end of the path."""
    return path[depth] if depth < len(path) else ""


def _placements(paths: Sequence[Folders], depth: int, splits: dict[str, str]) -> list[Placement]:
    """Take the folders of ``splits``, which lie at ``depth``, out of the paths."""
    # An archive that is unpacked into a folder of its own name gives train/train/<class>.
    not_doubled = {_folder_at(path, depth) for path in paths if _folder_at(path, depth + 1) != _folder_at(path, depth)}
    placements = []
    for path in paths:
        name = _folder_at(path, depth)
        if name in splits:
            levels = 1 if name in not_doubled else 2
            placements.append(Placement(splits[name], path[:depth] + path[depth + levels :]))
        else:
            placements.append(Placement(None, path))
    return placements


def _splits_among(names: set[str]) -> dict[str, str]:
    """Give the split of each sibling folder that is one.

    A name is a split where a sibling differs only in being another, so that a class "train" stays a class.
    """
    by_other_words: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for name in names:
        split, other_words = read_folder_name(name)
        if split is not None:
            telling_words = tuple(word for word in other_words if word not in _FILLERS and not word.isdigit())
            by_other_words[telling_words][name] = split
    if len(names) == 1:
        return by_other_words[()]
    splits: dict[str, str] = {}
    for siblings in by_other_words.values():
        if len(set(siblings.values())) > 1:
            splits.update(siblings)
    return splits
