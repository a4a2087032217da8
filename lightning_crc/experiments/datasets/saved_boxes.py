"""A detector's saved boxes with their truth. This joins the steps of ``coco``, for ``saved``."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from lightning_crc.experiments.coco import reading as readings
from lightning_crc.experiments.coco.files import Annotations, Results, is_coco, open_both
from lightning_crc.experiments.coco.images import image_folder, image_units
from lightning_crc.experiments.coco.mistakes import checked_reading
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.examples import ReadingLog
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.inputs.splits import Sizes, Splits, random_splits

ImageBoxes = list[dict[str, Tensor]]
"""A dict for each image, as a detection loss takes them, with the boxes as xywh."""

_BATCH_IMAGES = 256


@dataclass(frozen=True)
class SavedBoxes:
    """The boxes and objects of each annotated image.

    Attributes:
        sizes: Each image's width and height, or NaN.
        folder: Where the images are, if they are at hand.
    """

    info: DataInfo
    splits: Splits
    found: ImageBoxes
    true: ImageBoxes
    sizes: Tensor
    folder: Path | None

    def batches(self, part: str) -> Iterator[tuple[ImageBoxes, ImageBoxes]]:
        """Give the boxes and the objects of one split."""
        indices = self.splits[part]
        for start in range(0, len(indices), _BATCH_IMAGES):
            batch = indices[start : start + _BATCH_IMAGES]
            yield [self.found[index] for index in batch], [self.true[index] for index in batch]


def are_coco_files(path: object, labels: object, target: object) -> bool:
    """Tell it from these settings. A file whose column of the truth is named is a table, whatever else it holds."""
    return is_coco(labels) or (target is None and is_coco(path))


def read_coco(
    path: Path,
    labels: str | None,
    reading_settings: Mapping[str, str | None],
    *,
    images: str | bool | None,
    unit: str | None,
    split: Sizes,
    seed: int,
) -> SavedBoxes:
    """Read results and annotations. ``reading_settings`` has the fields of a ``Reading``, each of which may be None."""
    results, annotations = open_both(path, None if labels is None else existing(labels))
    if not results.entries:
        raise InputError(f"{path} holds no results. Lower the detector's own threshold, and export them again.")
    log = ReadingLog()
    reading = checked_reading(results, annotations, reading_settings, log.notes)
    boxes = readings.place_results(results.boxes, annotations, reading)
    objects = readings.place_objects(annotations, reading.labels_box_format)
    count = len(annotations.images)
    found = readings.by_image(boxes, count, scores=results.scores)
    true = readings.by_image(objects, count, iscrowd=annotations.is_crowd)

    _describe(results, annotations, found, true, log)
    log.facts["Read as"] = " ".join(f"data.{key}={value}" for key, value in reading._asdict().items())
    folder = image_folder(annotations, images)
    log.facts["Pictures"] = "none; data.images=<folder> draws a few" if folder is None else f"from {folder}"
    units, unit_name = image_units(annotations, unit, log)
    info = DataInfo(
        description=f"Boxes in {path}",
        task="detection",
        from_logits=False,
        class_names=tuple(annotations.categories.values()),
        notes=log.notes,
        facts=log.facts,
        checks=log.checks,
        names=annotations.file_names(),
        units=units,
        unit_name=unit_name,
        reading={
            "categories": readings.class_places(annotations, reading.class_numbers),
            "leaves_out_other_categories": bool((boxes.labels == readings.UNKNOWN).any()),
        },
    )
    splits = random_splits(count, split, seed, log.notes, units)
    return SavedBoxes(info, splits, found, true, annotations.sizes(), folder)


def _describe(results: Results, annotations: Annotations, found: ImageBoxes, true: ImageBoxes, log: ReadingLog) -> None:
    without_boxes = sum(not len(image["boxes"]) for image in found)
    without_objects = sum(not len(image["boxes"]) for image in true)
    boxes = sum(len(image["boxes"]) for image in found)
    crowds = sum(int(image["iscrowd"].sum()) for image in true)
    labels = [label for image in true for label in image["labels"][~image["iscrowd"]].tolist()]
    classes = [f"{name}: {labels.count(place):,}" for place, name in enumerate(annotations.categories.values())]
    log.facts["File"] = f"{results.path}, with the annotations in {annotations.path}"
    log.facts["Images"] = f"{len(found):,}, of which {without_boxes:,} have no box and {without_objects:,} no object"
    log.facts["Boxes"] = f"{boxes:,}, with scores from {results.scores.min():.3g} to {results.scores.max():.3g}"
    log.facts["Objects"] = f"{len(labels):,}, and {crowds:,} crowd regions"
    log.facts["Classes"] = some(classes, 20)
    unanswered = sum(
        not len(boxes["boxes"]) and len(truth["boxes"]) > 0 for boxes, truth in zip(found, true, strict=True)
    )
    if 4 * unanswered > len(found):
        log.notes.append(
            f"{unanswered:,} of the {len(found):,} images have objects but no result, and count as images in which "
            "nothing was found. If the detector was not run on them, that makes false boxes look rarer and misses more "
            "common than they are: give data.labels with only the images that it was run on."
        )
