"""A detector's COCO results as ``NewExamples``: the images of the annotations, or without those of the results."""

from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

from omegaconf import DictConfig
from torch import Tensor

from lightning_crc.experiments.arriving.examples import NewExamples, order_by_unit
from lightning_crc.experiments.coco.files import open_results
from lightning_crc.experiments.coco.reading import PlacedBoxes, Reading, by_image, look_up
from lightning_crc.experiments.datasets.saved_boxes import ImageBoxes, read_coco
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.finished_run import FinishedRun
from lightning_crc.experiments.imaging.examples import ReadingLog
from lightning_crc.experiments.inputs.module import digest
from lightning_crc.experiments.tasks.apply_boxes import class_places

T = TypeVar("T")

_BATCH_IMAGES = 256


def read_new_boxes(run: FinishedRun, source: Path, data_cfg: DictConfig) -> NewExamples:
    """Read results as the run read its own, with the annotations in ``data.labels`` if there are any."""
    unit = data_cfg.unit or run.data.get("unit")
    if data_cfg.labels is None:
        return _without_annotations(run, source, has_units=unit is not None)
    reading = {key: run.data.get(key) for key in Reading._fields}
    saved = read_coco(source, data_cfg.labels, reading, images=False, unit=unit, split={"calibration": 1.0}, seed=0)
    info = saved.info
    if info.class_names != run.class_names or info.reading["categories"] != run.reading["categories"]:
        raise InputError(
            f"The categories of {data_cfg.labels} must be the run's, with the same ids: {some(run.class_names, 20)}. "
            f"It has {some(info.class_names, 20)}. List them all in data.labels, also those without an object."
        )
    log = ReadingLog(notes=info.notes, facts={key: text for key, text in info.facts.items() if key != "Pictures"})
    return _examples(info.names, saved.found, saved.true, info.units, log)


def _without_annotations(run: FinishedRun, source: Path, *, has_units: bool) -> NewExamples:
    results = open_results(source)
    if not results.entries:
        raise InputError(f"{source} holds no results. Check the detector, and data.path.")
    log = ReadingLog(facts={"Truth": "none; data.labels names a file of annotations"})
    places = {key: place for place, key in enumerate(dict.fromkeys(results.boxes.image_ids))}
    labels = class_places(run, results, log.facts)
    # What is kept does not depend on where a box is, so its format does not matter.
    boxes = PlacedBoxes(look_up(results.boxes.image_ids, places), labels, results.boxes.bboxes)
    names = [f"image {key}" for key in places]
    if has_units:
        log.notes.append(
            f"Results alone do not tell each image's {run.unit_name}, so images count as independent, and a false "
            "alarm is more likely than monitor.delta."
        )
    units = names if has_units else []
    return _examples(names, by_image(boxes, len(names), scores=results.scores), None, units, log)


def _examples(
    names: Sequence[str], found: ImageBoxes, true: ImageBoxes | None, units: Sequence[str], log: ReadingLog
) -> NewExamples:
    order = order_by_unit(units, len(names))
    ordered_found = _at(found, order)
    ordered_true = _at(true, order) if true else []
    labels: list[str | None] = [_digest_of(image["boxes"], image["labels"]) for image in ordered_true]
    contents = [_digest_of(image["scores"], image["labels"]) for image in ordered_found]
    return NewExamples(
        names=_at(names, order),
        contents=contents,
        labels=labels or [None] * len(order),
        units=_at(units, order) if units else (),
        read_outputs=partial(_at, ordered_found),
        read_target=partial(_at, ordered_true),
        batch_size=_BATCH_IMAGES,
        log=log,
    )


def _at(items: Sequence[T], indices: Iterable[int]) -> list[T]:
    return [items[index] for index in indices]


def _digest_of(*columns: Tensor) -> str:
    return digest(b"".join(column.numpy().tobytes() for column in columns))
