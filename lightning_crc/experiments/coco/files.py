"""Opening the two JSON files of COCO's format and checking their entries. ``reading.py`` says what the numbers mean."""

import json
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from lightning_crc.experiments.errors import InputError, some

Entry = dict[str, object]

_HEAD_BYTES = 2**20
_KEYS_OF_A_RESULT = ('"image_id"', '"category_id"', '"(bbox|segmentation)"')
_LIST_OF_A_DATA_SET = re.compile(r'"(images|annotations|categories)"\s*:\s*\[\s*[{\]]')
_WHOLE_NUMBER = re.compile(r"-?[0-9]+(\.0)?")
_CROWD_MARKS = (None, 0, 1, "0", "1")


@dataclass(frozen=True)
class BoxEntries:
    """The columns of some entries. ``bboxes`` has shape ``(k, 4)``, with the numbers as they stand in the file."""

    image_ids: list[str]
    category_ids: list[str]
    bboxes: Tensor


@dataclass(frozen=True)
class Results:
    """A detector's boxes. ``document`` is the whole file, which is or holds the list ``entries``."""

    path: Path
    document: object
    entries: list[Entry]
    boxes: BoxEntries
    scores: Tensor


@dataclass(frozen=True)
class Annotations:
    """The truth.

    Attributes:
        images: Each image's entry by its id, in the order of the file.
        categories: Each category's name by its id, in the order of the ids. A class's number is its place here.
    """

    path: Path
    images: dict[str, Entry]
    categories: dict[str, str]
    boxes: BoxEntries
    is_crowd: Tensor

    def file_names(self) -> list[str]:
        """Give each image's file, or its id where it names none."""
        return [str(image.get("file_name") or key).replace("\\", "/") for key, image in self.images.items()]

    def sizes(self) -> Tensor:
        """Give each image's width and height, shape ``(n, 2)``, with NaN where they are not stated."""
        rows = [[_number(image.get("width")), _number(image.get("height"))] for image in self.images.values()]
        sizes = torch.tensor(rows, dtype=torch.float64)
        return sizes.where(sizes > 0, math.nan)


def is_coco(path: object) -> bool:
    """Tell from its beginning whether a setting names a file of COCO results or annotations."""
    file = Path(str(path)).expanduser()
    if file.suffix.lower() != ".json" or not file.is_file():
        return False
    with file.open("rb") as stream:
        # Without its zero bytes, UTF-16 shows its keys too.
        head = stream.read(_HEAD_BYTES).replace(b"\0", b"").decode("ascii", "ignore").lstrip()
    if head.startswith("{") and _LIST_OF_A_DATA_SET.search(head):
        return True
    return all(re.search(key, head) for key in _KEYS_OF_A_RESULT)


def as_id(value: object) -> str:
    """Spell an id alike whether it was written as a number or as text.

    >>> as_id(42), as_id("000042"), as_id(42.0), as_id("frame_042")
    ('42', '42', '42', 'frame_042')
    """
    text = str(value)
    if _WHOLE_NUMBER.fullmatch(text):
        return str(int(text.removesuffix(".0")))
    return text


def open_both(path: Path, labels: Path | None) -> tuple[Results, Annotations]:
    """Read ``data.path`` and ``data.labels``, and refuse one without the other or each in the other's place."""
    document = _load(path)
    if labels is None:
        if _holds_truth(document):
            raise InputError(
                f"{path} holds COCO annotations, which have no scores. Give it as data.labels, and the detector's "
                "results as data.path."
            )
        raise InputError(
            f"{path} holds a detector's COCO results, which need the truth beside them. Add "
            "data.labels=<annotations.json>. To filter them by a finished run's threshold, use experiment=apply."
        )
    truth = _load(labels)
    if _holds_truth(document) and _has_scores(truth):
        raise InputError(
            f"data.path and data.labels are swapped: {path} holds the annotations, and {labels} the detector's "
            "results. Exchange them."
        )
    return _results(path, document), _annotations(labels, truth)


def open_results(path: Path) -> Results:
    """Read results alone."""
    return _results(path, _load(path))


def _load(path: Path) -> object:
    try:
        return json.loads(path.read_bytes())
    except (ValueError, RecursionError, IsADirectoryError) as error:
        raise InputError(
            f"{path} must be one JSON document in COCO's format, but it cannot be read as one: {error}. Export it "
            "again, and check data.path and data.labels."
        ) from error


def _box_list(document: object) -> object:
    if isinstance(document, dict):
        return document.get("annotations")
    return document


def _has_scores(document: object) -> bool:
    entries = _box_list(document)
    if not isinstance(entries, list):
        return False
    return any(isinstance(entry, dict) and "score" in entry for entry in entries)


def _holds_truth(document: object) -> bool:
    return isinstance(document, dict) and bool(document.get("annotations")) and not _has_scores(document)


def _results(path: Path, document: object) -> Results:
    if _holds_truth(document):
        raise InputError(f"{path} holds COCO annotations, which have no scores. Set data.path to a detector's results.")
    entries = _entries(path, _box_list(document), "results", ("image_id", "category_id", "bbox", "score"))
    scores = torch.tensor([_number(entry["score"]) for entry in entries], dtype=torch.float64)
    _refuse_rows(path, entries, ~scores.isfinite(), "score", "a finite number")
    return Results(path, document, entries, _box_entries(path, entries), scores)


def _annotations(path: Path, document: object) -> Annotations:
    if not isinstance(document, dict) or not document.get("images"):
        raise InputError(
            f'data.labels must be COCO annotations, with the lists "images", "annotations" and "categories", but '
            f"{path} lists no images. Give the file that the results are evaluated against."
        )
    images = _by_id(path, _entries(path, document["images"], "images", ("id",)), "images")
    entries = _entries(path, document.get("annotations"), "annotations", ("image_id", "category_id", "bbox"))
    if not entries:
        raise InputError(f"{path} has no annotations, so every box would be false. Set data.labels to labelled images.")
    boxes = _box_entries(path, entries)
    marks = [entry.get("iscrowd") for entry in entries]
    is_unclear = torch.tensor([mark not in _CROWD_MARKS for mark in marks])
    _refuse_rows(path, entries, is_unclear, "iscrowd", "0 or 1")
    is_crowd = torch.tensor([mark in (1, "1") for mark in marks])
    return Annotations(path, images, _categories(path, document.get("categories"), boxes), boxes, is_crowd)


def _categories(path: Path, listed: object, boxes: BoxEntries) -> dict[str, str]:
    used = set(boxes.category_ids)
    names = {key: key for key in used}
    if listed:
        entries = _by_id(path, _entries(path, listed, "categories", ("id",)), "categories")
        names = {key: str(entry.get("name", key)) for key, entry in entries.items()}
    unlisted = used - set(names)
    if unlisted:
        raise InputError(
            f'{path} has objects with the category_id {some(sorted(unlisted))}, which its "categories" lack: they '
            f"have the ids {some(names, 10)}. Add them there, or correct the objects if they are off by one."
        )
    # Of whole numbers, the shorter is the lower.
    return {key: names[key] for key in sorted(names, key=lambda key: (len(key), key))}


def _entries(path: Path, listed: object, noun: str, keys: tuple[str, ...]) -> list[Entry]:
    rule = f"The {noun} in {path} must be a list of objects with {', '.join(keys)}"
    if not isinstance(listed, list):
        raise InputError(f"{rule}, but there is no such list. Export the file in COCO's format.")
    for number, entry in enumerate(listed):
        if not isinstance(entry, dict):
            raise InputError(f"{rule}, but entry {number} is {some([entry])}. Export the file in COCO's format.")
        missing = [key for key in keys if key not in entry]
        if missing:
            raise InputError(f"{rule}, but entry {number} has no {missing[0]}, only {some(entry, 10)}. Add it.")
    return listed


def _by_id(path: Path, entries: list[Entry], noun: str) -> dict[str, Entry]:
    ids = [as_id(entry["id"]) for entry in entries]
    repeated = [key for key, count in Counter(ids).items() if count > 1]
    if repeated:
        raise InputError(f"Several {noun} in {path} share the id {some(repeated)}. Give each an id of its own.")
    return dict(zip(ids, entries, strict=True))


def _box_entries(path: Path, entries: list[Entry]) -> BoxEntries:
    bboxes = torch.tensor([_four_numbers(entry["bbox"]) for entry in entries], dtype=torch.float64).reshape(-1, 4)
    _refuse_rows(path, entries, ~bboxes.isfinite().all(1), "bbox", "four numbers, none of them NaN or infinite")
    image_ids = [as_id(entry["image_id"]) for entry in entries]
    category_ids = [as_id(entry["category_id"]) for entry in entries]
    return BoxEntries(image_ids, category_ids, bboxes)


def _four_numbers(bbox: object) -> list[float]:
    if not isinstance(bbox, list) or len(bbox) != 4:
        return [math.nan] * 4
    return [_number(value) for value in bbox]


def _number(value: object) -> float:
    """Read a number, also from text. Anything else is NaN."""
    if not isinstance(value, int | float | str):
        return math.nan
    try:
        return float(value)
    except (ValueError, OverflowError):
        return math.nan


def _refuse_rows(path: Path, entries: list[Entry], is_bad: Tensor, key: str, rule: str) -> None:
    if not is_bad.any():
        return
    first = entries[int(is_bad.nonzero()[0])]
    raise InputError(
        f"Each {key} must be {rule}, but {int(is_bad.sum()):,} of the {len(entries):,} in {path} are not, such as "
        f"{some([first[key]])} for the image {first['image_id']}. Correct or remove those entries, or set data.path "
        "and data.labels to a fresh export."
    )
