"""What the names of folders and files say: a split, images or masks."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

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

_FILLERS = {"set", "data", "dataset", "split"} | IMAGE_WORDS | MASK_WORDS
_NNUNET = {"tr": "train", "ts": "test"}
_JOINED = re.compile(rf"^({'|'.join(SPLIT_WORDS)})(?=(?:{'|'.join(sorted(_FILLERS))})s?$)", re.IGNORECASE)


def name_key(name: str) -> str:
    """Spell a file's name alike on every system: macOS stores accents apart from their letters."""
    return unicodedata.normalize("NFC", name).casefold().replace("\\", "/")


def words(name: str) -> list[str]:
    """Cut a name into words, with those that we know in the singular.

    >>> words("labelsTr"), words("ISIC2018_Training_GroundTruth"), words("valannot")
    (['label', 'train'], ['isic', '2018', 'training', 'ground', 'truth'], ['val', 'annot'])
    """
    pieces = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+|[^\W\d_a-zA-Z]+", _JOINED.sub(r"\1_", name))
    found = [one[:-1] if one.endswith("s") and one[:-1] in _FILLERS else one for one in map(str.lower, pieces)]
    if len(found) == 2 and found[0] in _FILLERS:
        found[1] = _NNUNET.get(found[1], found[1])
    return found


def split_of(name: str) -> tuple[str | None, list[str]]:
    """Give the one split that a folder's name mentions, and its other words."""
    found = words(name)
    splits = {SPLIT_WORDS[word] for word in found if word in SPLIT_WORDS}
    return (splits.pop(), [word for word in found if word not in SPLIT_WORDS]) if len(splits) == 1 else (None, found)


def names_masks(name: str) -> bool:
    return not MASK_WORDS.isdisjoint(words(name))


def names_images(name: str) -> bool:
    return not IMAGE_WORDS.isdisjoint(words(name)) and not names_masks(name)


def find_splits(paths: Sequence[Folders]) -> list[tuple[str | None, Folders]]:
    """Give each path's split and its other folders, from the first level whose folders are splits.

    >>> find_splits([("Training", "bus"), ("Training", "train"), ("val_set", "bus")])
    [('train', ('bus',)), ('train', ('train',)), ('val', ('bus',))]
    >>> find_splits([("train",), ("test_tube",)])
    [(None, ('train',)), (None, ('test_tube',))]
    """
    for depth in range(max(map(len, paths), default=0)):
        names = ["".join(path[depth : depth + 1]) for path in paths]
        if splits := _splits_among(set(names)):
            # An archive that is unpacked into a folder of its own name gives train/train/<class>.
            single = {name for name, path in zip(names, paths, strict=True) if path[depth + 1 : depth + 2] != (name,)}
            return [
                (splits[name], path[:depth] + path[depth + (1 if name in single else 2) :])
                if name in splits
                else (None, path)
                for name, path in zip(names, paths, strict=True)
            ]
    return [(None, path) for path in paths]


def _splits_among(names: set[str]) -> dict[str, str]:
    """A name is a split where a sibling differs only in being another, so that a class "train" stays a class."""
    alike: dict[Folders, dict[str, str]] = defaultdict(dict)
    for name in names:
        split, others = split_of(name)
        if split is not None:
            alike[tuple(word for word in others if word not in _FILLERS and not word.isdigit())][name] = split
    if len(names) == 1:
        return alike[()]
    return {name: split for group in alike.values() if len(set(group.values())) > 1 for name, split in group.items()}
