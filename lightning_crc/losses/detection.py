"""``task="detection"``: counting a detector's boxes, for the losses that otherwise count pixels.

A right box is a true positive, a false one a false positive, and an object a positive. From those counts on, all is as
for masks: curves, classes, units and weights.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from lightning_crc.arguments import check_choice, check_whole_number
from lightning_crc.functional.boxes import BOX_FORMATS, BoxFormat, to_xywh
from lightning_crc.functional.class_rows import cuts_that_flag
from lightning_crc.functional.limits import ACCELERATOR_CHUNK, ROUNDING, counting_type
from lightning_crc.functional.matching import match
from lightning_crc.losses import box_faults
from lightning_crc.losses.box_faults import count_by_image
from lightning_crc.losses.box_inputs import DetectionBatch, join_images, read_images
from lightning_crc.losses.counted import landmarks_of
from lightning_crc.losses.description import Description, Share
from lightning_crc.losses.gridded import Thresholds
from lightning_crc.losses.label_advice import BadLabels
from lightning_crc.losses.masks import SegmentationLoss
from lightning_crc.losses.table import Table

_USUAL_IOU = 0.5
_USUAL_FORMAT: BoxFormat = "xyxy"


class MaskOrBoxLoss(SegmentationLoss):
    """The base of the losses that serve detectors too. With any other task, it is a ``SegmentationLoss``.

    For boxes, a row of the state also has the image's number of ``boxes``, how many are ``kept`` at each threshold,
    crowds included, and the ``signs`` of ``box_faults.py``. An image is one item, so that it counts without any box.
    """

    _tasks = (*SegmentationLoss._tasks, "detection")
    _column_names = (*SegmentationLoss._column_names, "boxes", "kept", "signs")
    _box_share: ClassVar[Share | None] = None  # What the loss counts of boxes, in words.
    # Pickles of formats 1 and 2 lack these two attributes.
    iou_threshold = _USUAL_IOU
    box_format = _USUAL_FORMAT

    def __init__(
        self,
        task: str = "binary",
        *,
        num_classes: int | None = None,
        class_dim: int = 1,
        classes: Sequence[int] | None = None,
        per_class: bool = True,
        empty: Literal["zero", "skip"] = "zero",
        iou_threshold: float = 0.5,
        box_format: BoxFormat = "xyxy",
        thresholds: Thresholds = None,
        from_logits: bool = True,
        scale: Literal["raw"] | None = None,
        ignore_index: int | None = None,
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        check_choice("box_format", box_format, BOX_FORMATS)
        self.iou_threshold = _checked_iou(iou_threshold)
        self.box_format = box_format
        if task == "detection":
            _check_arguments_for_boxes(num_classes, classes, class_dim, ignore_index)
            self._own_settings = {"iou_threshold": self.iou_threshold, "box_format": box_format}
            from_logits = False
            self._has_coarse_grid = True  # An image has few boxes, and a detector many classes.
        elif self.iou_threshold != _USUAL_IOU or box_format != _USUAL_FORMAT:
            raise ValueError(f"`iou_threshold` and `box_format` need `task='detection'`, but the task is {task!r}.")
        super().__init__(
            task,
            num_classes=num_classes,
            class_dim=class_dim,
            classes=classes,
            per_class=per_class,
            empty=empty,
            thresholds=thresholds,
            from_logits=from_logits,
            scale=scale,
            ignore_index=ignore_index,
            validate_args=validate_args,
            **kwargs,
        )

    @property
    def _takes_boxes(self) -> bool:
        return self.task == "detection"

    @property
    def _has_classes(self) -> bool:
        if self._takes_boxes:
            return self.num_classes is not None
        return super()._has_classes

    def _checked_num_classes(self, num_classes: int | None) -> int | None:
        if not self._takes_boxes:
            return super()._checked_num_classes(num_classes)
        if num_classes is None:
            return None
        return check_whole_number("num_classes", num_classes, 1)

    def _describe(self) -> Description:
        description = super()._describe()
        if not self._takes_boxes:
            return description
        caveat = (
            f"A box is right if it has an IoU of at least {self.iou_threshold:g} with an object of its class that no "
            "higher-scoring box has taken. Boxes are kept or dropped, and never enlarged. The detector's own settings, "
            "such as its NMS and its lowest score, must stay as they were."
        )
        if not self._has_classes:
            caveat = f"All classes are counted together, so some can be higher. {caveat}"
        return replace(
            description,
            share=self._box_share,
            empty=description.empty.replace("flagged", "kept"),
            unit="image",
            verb="keep",
            caveat=caveat,
            if_empty=description.if_empty and 'Set `empty="skip"`, which leaves those out.',
            costs=tuple(cost for cost in description.costs if cost != "false_alarms"),
            triage=None,
            may_give_up=description.safe_end == "first",
        )

    def _check_layout(self, preds: object, target: object) -> None:
        if self._takes_boxes:
            read_images(preds, target, self.box_format)
        else:
            super()._check_layout(preds, target)

    def _add_batch(self, preds: object, target: object, unit: object, weight: object) -> None:
        if not self._takes_boxes:
            super()._add_batch(preds, target, unit, weight)
            return
        found, true = read_images(preds, target, self.box_format)
        images_at_once = max(1, ACCELERATOR_CHUNK // (self._channels * len(self._grid.cuts)))

        def tables() -> Iterator[Table]:
            for start in range(0, len(found), images_at_once):
                run = slice(start, start + images_at_once)
                yield self._measure_boxes(join_images(found[run], true[run]))

        self._add_rows(tables(), len(found), unit, weight)

    def _measure_boxes(self, batch: DetectionBatch) -> Table:
        boxes = batch.boxes._replace(coordinates=to_xywh(batch.boxes.coordinates, self.box_format))
        objects = batch.objects._replace(coordinates=to_xywh(batch.objects.coordinates, self.box_format))
        verdicts = match(boxes, objects, self.iou_threshold)

        shape = (batch.images, self._channels)
        box_cells = self._cells(boxes.image, boxes.labels)
        object_cells = self._cells(objects.image, objects.labels)
        all_boxes = count_by_image(box_cells, torch.ones_like(box_cells), shape[0] * shape[1]).view(shape)
        positives = count_by_image(object_cells, ~objects.is_crowd, all_boxes.numel()).view(shape)
        scores = boxes.scores.float()
        if self.scale != "raw":
            scores = scores.clamp(0, 1)
        places = cuts_that_flag(scores, self._grid)
        dtype = counting_type(int(all_boxes.max()))

        def kept(is_counted: Tensor) -> Tensor:
            """Count such boxes at each threshold. A box leaves the count at the first cut that does not keep it."""
            width = len(self._grid.cuts) + 1
            changes = places.new_zeros(all_boxes.numel() * width, dtype=dtype)
            changes.scatter_add_(0, box_cells * width, is_counted.to(dtype))
            changes.scatter_add_(0, box_cells * width + places, -is_counted.to(dtype))
            return changes.view(*shape, width)[..., :-1].cumsum(2, dtype=dtype)

        return self._checks_of(batch).plus(
            signs=box_faults.count_signs(batch, self.box_format),
            items=torch.ones_like(positives),
            positives=positives,
            true_positives=kept(verdicts.is_right),
            false_positives=kept(verdicts.is_false),
            boxes=all_boxes,
            kept=kept(torch.ones_like(verdicts.is_right)),
        )

    def _cells(self, image: Tensor, labels: Tensor) -> Tensor:
        """Give each box's place in a table of images by classes. A label out of range is refused by ``compute``."""
        return image * self._channels + labels.nan_to_num().clamp(0, self._channels - 1).long()

    def _checks_of(self, batch: DetectionBatch) -> Table:
        """Give the columns of ``CHECKS``."""
        boxes = batch.boxes
        image = torch.cat([boxes.image, batch.objects.image])
        labels = torch.cat([boxes.labels, batch.objects.labels])
        is_bad = labels != labels.round()
        if self.num_classes is not None:
            is_bad |= (labels < 0) | (labels >= self.num_classes)
        bad_label = labels.new_zeros(batch.images).index_copy_(0, image[is_bad], labels[is_bad])
        is_outside = (boxes.scores < -ROUNDING) | (boxes.scores > 1 + ROUNDING)
        ones = image.new_ones(batch.images)
        return Table(
            nan=count_by_image(boxes.image, boxes.scores.isnan(), batch.images),
            outside=count_by_image(boxes.image, is_outside, batch.images),
            bad_labels=count_by_image(image, is_bad, batch.images),
            bad_label=bad_label.float(),
            labelled=ones,
            width=ones * (self.num_classes or 0),
        )

    def _landmarks(self, counts: Table) -> dict[str, Tensor]:
        if not self._takes_boxes:
            return super()._landmarks(counts)
        # Among the boxes, the positives are those that are right, and the items all that count.
        right = counts["true_positives"][..., 0].long()
        landmarks = landmarks_of(counts.plus(positives=right, items=right + counts["false_positives"][..., 0]))
        landmarks["all_flagged_below"] = (counts["kept"] == counts["boxes"][..., None]).sum(2)
        return landmarks

    def _review(self, table: Table) -> list[str]:
        if not self._takes_boxes:
            return super()._review(table)
        outside = int(table["outside"].sum())
        if outside and self.scale != "raw":
            raise ValueError(
                f"The scores of boxes must be probabilities, but {outside:,} lie outside [0, 1]. Apply a sigmoid to "
                "logits, or set `scale='raw'` and give `thresholds` on the scores' own scale."
            )
        return self._review_values(table) + box_faults.review_boxes(table["signs"], self.box_format)

    def _label_error(self, bad: BadLabels) -> str:
        if self._takes_boxes:
            return box_faults.bad_labels_error(bad.count, bad.value, self.num_classes)
        return super()._label_error(bad)

    def _nothing_to_find_warning(self, classes: list[int] | None) -> str:
        if self._takes_boxes:
            return box_faults.no_objects_warning(classes)
        return super()._nothing_to_find_warning(classes)


def _checked_iou(iou_threshold: object) -> float:
    if isinstance(iou_threshold, bool) or not isinstance(iou_threshold, Real) or not 0 < float(iou_threshold) <= 1:
        raise ValueError(
            f"`iou_threshold` must be one number above 0 and at most 1, such as 0.5, but it is {iou_threshold!r}."
        )
    return float(iou_threshold)


def _check_arguments_for_boxes(num_classes: object, classes: object, class_dim: object, ignore_index: object) -> None:
    if classes is not None and num_classes is None:
        raise ValueError("`classes` needs `num_classes`, which is one more than the highest label.")
    if class_dim != 1:
        raise ValueError("`class_dim` is for masks, since each box has its label. Leave it out.")
    if ignore_index is not None:
        raise ValueError(
            "`ignore_index` is for masks. Mark an object that should not count with `iscrowd`, and leave out a whole "
            "class with `classes=`."
        )
