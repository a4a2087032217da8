"""The public losses of masks and boxes, each plain arithmetic on an image's true and false positives.

``masks.py`` counts pixels and ``detection.py`` boxes. Each loss here adds only its description and its fraction. Users'
pickles name these classes, so they stay in this module.
"""

from dataclasses import replace

from torch import Tensor

from lightning_crc.losses.counted import false_discoveries, misses
from lightning_crc.losses.description import Description, Share
from lightning_crc.losses.detection import MaskOrBoxLoss
from lightning_crc.losses.masks import SegmentationLoss as SegmentationLoss

_OVERLAP = Description(
    empty="flagged and nothing to find",
    sums_counts=True,
    costs=("flagged", "missed", "false_discoveries"),
    zero_one=False,
)


class FDRLoss(MaskOrBoxLoss):
    """The false discovery rate of a mask: the share of its flagged pixels that are false alarms.

    Use it to say "on average, at most 10% of what is flagged in a new image is false". For each example:

        loss = FP / (TP + FP), and 0 where nothing is flagged

    An example is one image or volume, and a pixel is flagged where its score is above the threshold. With ``unit=`` in
    ``update``, an example is a whole unit, such as a patient, whose counts are added up. For a classifier with one
    score for each example, use ``PrecisionLoss``.

    The guarantee of ``calibrate(loss, alpha)`` is an estimate by default. ``method="proved"`` gives a proved one.

    Shapes, for N examples and C classes, where ``...`` are the pixels:

    - ``"binary"``: ``preds`` and a 0/1 ``target`` are each ``(N, ...)`` or ``(N, 1, ...)``.
    - ``"multiclass"``: ``preds`` is ``(N, C, ...)``, and ``target`` has labels ``(N, ...)`` or is one-hot and shaped
      like ``preds``. The threshold is on each softmax probability.
    - ``"multilabel"``: ``preds`` and a 0/1 ``target`` are both ``(N, C, ...)``.
    - ``"detection"``: ``preds`` is a list with a dict of ``boxes`` ``(k, 4)``, ``scores`` and ``labels`` for each
      image, and ``target`` one of ``boxes``, ``labels`` and perhaps ``iscrowd``. Boxes are counted in place of
      pixels, by COCO's matching. Their scores are probabilities whatever ``from_logits`` says, or ``scale="raw"``.
    - ``compute`` gives ``LossCurves``, whose ``losses`` at m thresholds are ``(N, m)``, or ``(N, C, m)`` where each
      class has its own threshold.

    Args:
        task: ``"binary"``, ``"multiclass"`` for classes that exclude each other, ``"multilabel"`` or ``"detection"``.
        num_classes: C, which multiclass and multi-label tasks need. For detection it gives each label from 0 up its
            own threshold. Without it there is one, on the counts of all classes together.
        class_dim: Where C is, or the binary task's channel of size 1, in ``preds`` and in a ``target`` that has it.
            −1 takes channels-last images, or a token model's ``(N, T, C)`` with labels ``(N, T)``.
        classes: Those to control, such as all but the background. The others are never flagged, and their pixels
            still count as false alarms. A class that is ``ignore_index`` is never controlled.
        per_class: Whether each class gets its own threshold. If not, one threshold controls the mean over the
            classes, and promises nothing for any one of them.
        empty: ``"zero"`` counts an example with nothing flagged as a loss of 0, which for a rare class is nearly every
            example. ``"skip"`` leaves out such examples, or such classes of one, and the promise is then about those
            with flags. ``"crc-c"`` estimates that, and ``method="ltt"`` proves it.
        iou_threshold: For detection, the least IoU at which a box finds an object.
        box_format: For detection, that of ``preds`` and ``target``: ``"xyxy"``, ``"xywh"`` or ``"cxcywh"``.
        thresholds: The probabilities at which the loss is measured. None for a grid that resolves both tails, an int
            for that many even steps, or the values. Choose them before you see the calibration data.
        from_logits: Whether ``preds`` holds logits or probabilities. It is never guessed.
        scale: ``"raw"`` for scores that are neither. ``thresholds`` then lists values on their own scale.
        ignore_index: The label of pixels to leave out. In a one-hot target, those are the pixels of that class,
            and those that hold it in every channel.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    Examples:
        >>> import torch
        >>> from lightning_crc import FDRLoss
        >>> preds = torch.tensor([[[0.9, 0.6], [0.4, 0.3]]])  # One image of 2 × 2 probabilities.
        >>> target = torch.tensor([[[1, 0], [1, 0]]])
        >>> loss = FDRLoss(thresholds=[0.2, 0.5, 0.8], from_logits=False)
        >>> loss.update(preds, target)
        >>> curves = loss.compute()
        >>> curves.thresholds.tolist()  # The last is added: it flags nothing, so it is always safe.
        [0.2, 0.5, 0.8, 1.0]
        >>> curves.losses
        tensor([[0.5000, 0.5000, 0.0000, 0.0000]], dtype=torch.float64)
    """

    _description = Description(
        name="fdr",
        risk="false discovery rate",
        share=Share("what is flagged", "is false"),
        empty="flagged",
        empty_by_threshold=True,
        sums_counts=True,
        skippable=True,
        if_empty='Set `empty="skip"`, which leaves out what has no flags. For a classifier, use `PrecisionLoss`.',
        triage="rule-in",
        costs=("flagged", "missed"),
        label="False discovery rate",
        safe_end="last",
        zero_one=False,
        monotone=False,
    )

    _box_share = Share("the kept boxes", "are false")
    _fraction = staticmethod(false_discoveries)


class FNRLoss(MaskOrBoxLoss):
    """The false negative rate of a mask: the share of the true pixels that it misses, or 1 − recall.

    Use it to say "on average, at most 10% of what there is to find in a new image is missed". For each example:

        loss = FN / (TP + FN), and 0 where there is nothing to find

    An example is one image or volume, and a pixel is flagged where its score is above the threshold. With ``unit=`` in
    ``update``, an example is a whole unit, such as a patient, whose counts are added up. For a classifier with one
    score for each example, use ``SensitivityLoss``. To weigh small and large lesions alike, use ``LesionLoss``.

    The guarantee of ``calibrate(loss, alpha)`` is proved, for new examples that are like the calibration data. A
    detector may miss more than α with every box kept. The status is then ``"unreachable"``, and nothing is promised.

    Shapes, for N examples and C classes, where ``...`` are the pixels:

    - ``"binary"``: ``preds`` and a 0/1 ``target`` are each ``(N, ...)`` or ``(N, 1, ...)``.
    - ``"multiclass"``: ``preds`` is ``(N, C, ...)``, and ``target`` has labels ``(N, ...)`` or is one-hot and shaped
      like ``preds``. The threshold is on each softmax probability.
    - ``"multilabel"``: ``preds`` and a 0/1 ``target`` are both ``(N, C, ...)``.
    - ``"detection"``: ``preds`` is a list with a dict of ``boxes`` ``(k, 4)``, ``scores`` and ``labels`` for each
      image, and ``target`` one of ``boxes``, ``labels`` and perhaps ``iscrowd``. Boxes are counted in place of
      pixels, by COCO's matching. Their scores are probabilities whatever ``from_logits`` says, or ``scale="raw"``.
    - ``compute`` gives ``LossCurves``, whose ``losses`` at m thresholds are ``(N, m)``, or ``(N, C, m)`` where each
      class has its own threshold.

    Args:
        task: ``"binary"``, ``"multiclass"`` for classes that exclude each other, ``"multilabel"`` or ``"detection"``.
        num_classes: C, which multiclass and multi-label tasks need. For detection it gives each label from 0 up its
            own threshold. Without it there is one, on the counts of all classes together.
        class_dim: Where C is, or the binary task's channel of size 1, in ``preds`` and in a ``target`` that has it.
            −1 takes channels-last images, or a token model's ``(N, T, C)`` with labels ``(N, T)``.
        classes: Those to control, such as all but the background. The others are never flagged, and their pixels
            still count as false alarms. A class that is ``ignore_index`` is never controlled.
        per_class: Whether each class gets its own threshold. If not, one threshold controls the mean over the
            classes, and promises nothing for any one of them.
        empty: ``"zero"`` counts an example with nothing to find as a loss of 0, which dilutes the mean. ``"skip"``
            leaves out such examples, or such classes of one, and the promise is then about the rest.
        iou_threshold: For detection, the least IoU at which a box finds an object.
        box_format: For detection, that of ``preds`` and ``target``: ``"xyxy"``, ``"xywh"`` or ``"cxcywh"``.
        thresholds: The probabilities at which the loss is measured. None for a grid that resolves both tails, an int
            for that many even steps, or the values. Choose them before you see the calibration data.
        from_logits: Whether ``preds`` holds logits or probabilities. It is never guessed.
        scale: ``"raw"`` for scores that are neither. ``thresholds`` then lists values on their own scale.
        ignore_index: The label of pixels to leave out. In a one-hot target, those are the pixels of that class,
            and those that hold it in every channel.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    Examples:
        >>> import torch
        >>> from lightning_crc import FNRLoss
        >>> preds = torch.tensor([[[0.9, 0.6], [0.4, 0.3]]])  # One image of 2 × 2 probabilities.
        >>> target = torch.tensor([[[1, 0], [1, 0]]])
        >>> loss = FNRLoss(thresholds=[0.2, 0.5, 0.8], from_logits=False)
        >>> loss.update(preds, target)
        >>> curves = loss.compute()
        >>> curves.thresholds.tolist()  # The first is added: it flags everything, so it is always safe.
        [-inf, 0.2, 0.5, 0.8]
        >>> curves.losses
        tensor([[0.0000, 0.0000, 0.5000, 0.5000]], dtype=torch.float64)
    """

    _description = Description(
        name="fnr",
        risk="false negative rate",
        share=Share("what there is to find", "is missed"),
        empty="to find",
        sums_counts=True,
        if_empty='Set `empty="skip"`, which leaves out what has nothing to find.',
        triage="rule-out",
        skippable=True,
        costs=("flagged", "false_discoveries", "false_alarms"),
        label="False negative rate",
        safe_end="first",
        default_method="monotone",
        zero_one=False,
        monotone=True,
    )

    _box_share = Share("the objects", "are missed")
    _fraction = staticmethod(misses)


class IoULoss(SegmentationLoss):
    """1 − the intersection over union of a mask and its target, which counts both misses and false alarms.

    Use it to choose the threshold with the best overlap. For each example:

        loss = 1 − TP / (TP + FP + FN), and 0 where both masks are empty

    An example is one image or volume, and a pixel is flagged where its score is above the threshold. With ``unit=`` in
    ``update``, an example is a whole unit, such as a patient, whose counts are added up.

    No threshold makes this loss 0 for every image, so no level can be promised. ``calibrate(loss)`` takes no ``alpha``,
    and gives the threshold with the best mean IoU, with an estimate of how far it may fall short, on average, of the
    grid's best on new images.

    Shapes, for N examples and C classes, where ``...`` are the pixels:

    - ``"binary"``: ``preds`` and a 0/1 ``target`` are each ``(N, ...)`` or ``(N, 1, ...)``.
    - ``"multiclass"``: ``preds`` is ``(N, C, ...)``, and ``target`` has labels ``(N, ...)`` or is one-hot and shaped
      like ``preds``. The threshold is on each softmax probability.
    - ``"multilabel"``: ``preds`` and a 0/1 ``target`` are both ``(N, C, ...)``.
    - ``compute`` gives ``LossCurves``, whose ``losses`` at m thresholds are ``(N, m)``, or ``(N, C, m)`` where each
      class has its own threshold.

    Args:
        task: ``"binary"``, ``"multiclass"`` for classes that exclude each other, or ``"multilabel"``.
        num_classes: C, which the last two tasks need.
        class_dim: Where C is, or the binary task's channel of size 1, in ``preds`` and in a ``target`` that has it.
            −1 takes channels-last images, or a token model's ``(N, T, C)`` with labels ``(N, T)``.
        classes: Those to control, such as all but the background. The others are never flagged, and their pixels
            still count as false alarms. A class that is ``ignore_index`` is never controlled.
        per_class: Whether each class gets its own threshold. If not, one threshold controls the mean over the
            classes, and promises nothing for any one of them.
        empty: Only ``"zero"``. An example with nothing to find can still have false alarms, so it cannot be skipped.
        thresholds: The probabilities at which the loss is measured. None for a grid that resolves both tails, an int
            for that many even steps, or the values. Choose them before you see the calibration data.
        from_logits: Whether ``preds`` holds logits or probabilities. It is never guessed.
        scale: ``"raw"`` for scores that are neither. ``thresholds`` then lists values on their own scale.
        ignore_index: The label of pixels to leave out. In a one-hot target, those are the pixels of that class,
            and those that hold it in every channel.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    Examples:
        >>> import torch
        >>> from lightning_crc import IoULoss
        >>> preds = torch.tensor([[[0.9, 0.6], [0.4, 0.3]]])  # One image of 2 × 2 probabilities.
        >>> target = torch.tensor([[[1, 0], [1, 0]]])
        >>> loss = IoULoss(thresholds=[0.2, 0.5, 0.8], from_logits=False)
        >>> loss.update(preds, target)
        >>> curves = loss.compute()
        >>> curves.thresholds.tolist()
        [0.2, 0.5, 0.8]
        >>> curves.losses
        tensor([[0.5000, 0.6667, 0.5000]], dtype=torch.float64)
    """

    _description = replace(_OVERLAP, name="iou", risk="IoU loss", label="1 − IoU")

    @staticmethod
    def _fraction(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
        union = positives + false_positives
        return union - true_positives, union


class DiceLoss(MaskOrBoxLoss):
    """1 − the Dice score of a mask and its target, which counts both misses and false alarms.

    Use it to choose the threshold with the best overlap. It has no gradient, so it is not for training. For each
    example:

        loss = 1 − 2 TP / (2 TP + FP + FN), and 0 where both masks are empty

    An example is one image or volume, and a pixel is flagged where its score is above the threshold. With ``unit=`` in
    ``update``, an example is a whole unit, such as a patient, whose counts are added up.

    No threshold makes this loss 0 for every image, so no level can be promised. ``calibrate(loss)`` takes no ``alpha``,
    and gives the threshold with the best mean Dice, with an estimate of how far it may fall short, on average, of the
    grid's best on new images.

    Shapes, for N examples and C classes, where ``...`` are the pixels:

    - ``"binary"``: ``preds`` and a 0/1 ``target`` are each ``(N, ...)`` or ``(N, 1, ...)``.
    - ``"multiclass"``: ``preds`` is ``(N, C, ...)``, and ``target`` has labels ``(N, ...)`` or is one-hot and shaped
      like ``preds``. The threshold is on each softmax probability.
    - ``"multilabel"``: ``preds`` and a 0/1 ``target`` are both ``(N, C, ...)``.
    - ``"detection"``: ``preds`` is a list with a dict of ``boxes`` ``(k, 4)``, ``scores`` and ``labels`` for each
      image, and ``target`` one of ``boxes``, ``labels`` and perhaps ``iscrowd``. Boxes are counted in place of
      pixels, by COCO's matching. Their scores are probabilities whatever ``from_logits`` says, or ``scale="raw"``.
    - ``compute`` gives ``LossCurves``, whose ``losses`` at m thresholds are ``(N, m)``, or ``(N, C, m)`` where each
      class has its own threshold.

    Args:
        task: ``"binary"``, ``"multiclass"`` for classes that exclude each other, ``"multilabel"`` or ``"detection"``.
        num_classes: C, which multiclass and multi-label tasks need. For detection it gives each label from 0 up its
            own threshold. Without it there is one, on the counts of all classes together.
        class_dim: Where C is, or the binary task's channel of size 1, in ``preds`` and in a ``target`` that has it.
            −1 takes channels-last images, or a token model's ``(N, T, C)`` with labels ``(N, T)``.
        classes: Those to control, such as all but the background. The others are never flagged, and their pixels
            still count as false alarms. A class that is ``ignore_index`` is never controlled.
        per_class: Whether each class gets its own threshold. If not, one threshold controls the mean over the
            classes, and promises nothing for any one of them.
        empty: Only ``"zero"``. An example with nothing to find can still have false alarms, so it cannot be skipped.
        iou_threshold: For detection, the least IoU at which a box finds an object.
        box_format: For detection, that of ``preds`` and ``target``: ``"xyxy"``, ``"xywh"`` or ``"cxcywh"``.
        thresholds: The probabilities at which the loss is measured. None for a grid that resolves both tails, an int
            for that many even steps, or the values. Choose them before you see the calibration data.
        from_logits: Whether ``preds`` holds logits or probabilities. It is never guessed.
        scale: ``"raw"`` for scores that are neither. ``thresholds`` then lists values on their own scale.
        ignore_index: The label of pixels to leave out. In a one-hot target, those are the pixels of that class,
            and those that hold it in every channel.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    Examples:
        >>> import torch
        >>> from lightning_crc import DiceLoss
        >>> preds = torch.tensor([[[0.9, 0.6], [0.4, 0.3]]])  # One image of 2 × 2 probabilities.
        >>> target = torch.tensor([[[1, 0], [1, 0]]])
        >>> loss = DiceLoss(thresholds=[0.2, 0.5, 0.8], from_logits=False)
        >>> loss.update(preds, target)
        >>> curves = loss.compute()
        >>> curves.thresholds.tolist()
        [0.2, 0.5, 0.8]
        >>> curves.losses
        tensor([[0.3333, 0.5000, 0.3333]], dtype=torch.float64)
    """

    _description = replace(_OVERLAP, name="dice", risk="Dice loss", label="1 − Dice")

    @staticmethod
    def _fraction(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
        sizes = positives + true_positives + false_positives
        return sizes - 2 * true_positives, sizes
