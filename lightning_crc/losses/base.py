"""The base of all losses: reading a batch, checking its values and building the outcome.

Each loss subclasses ``Loss``. The methods and the callbacks call the functions below it, so that they need not know
whether they were given a loss or what one has computed.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

from torch import Tensor

from lightning_crc.arguments import check_choice, check_whole_number
from lightning_crc.exceptions import warn
from lightning_crc.functional.fallback import attempt, run_on_host, to_host, with_host_fallback
from lightning_crc.functional.grid import Scale
from lightning_crc.losses import legacy
from lightning_crc.losses.description import BUILT_IN, Description
from lightning_crc.losses.inputs import Batch, Shape, read_batches
from lightning_crc.losses.label_advice import BadLabels, ignored_negatives_warnings
from lightning_crc.losses.metric import ExampleMetric, gather_any_shape, table_of
from lightning_crc.losses.outcomes import Outcome, describe_outcome
from lightning_crc.losses.table import Table
from lightning_crc.losses.units import read_units
from lightning_crc.losses.weights import check_weights, read_weights

_gather_any_shape = gather_any_shape  # Pickles of format 1 name it.

CHECKS = ("nan", "outside", "bad_labels", "bad_label", "labelled", "width")
"""The columns that every loss has. ``update`` fills them without waiting for the device, and ``compute`` reads them.

- ``nan``: how many of the example's outputs are NaN.
- ``outside``: how many lie outside [0, 1].
- ``bad_labels``: how many of its labels are not valid.
- ``bad_label``: one such label, for the error message.
- ``labelled``: how many of its items are not ignored.
- ``width``: the size of its class dimension, or 0 if it has none.
"""

LOSSES: dict[str, type["Loss"]] = {}
"""The first class of each name, which is the package's own."""

# A loss's settings name one of its states. So that saved losses still load, an argument that is newer than format 1 is
# left out of them while it has its default.
_UNSHOWN_DEFAULTS = {"class_dim": 1, "scale": None, "classes": None, "empty": "zero", "prevalence": None}

_FEWEST_CLASSES = {"multiclass": 2, "multilabel": 1}


def scale_of(from_logits: bool, scale: object) -> Scale:
    """Give the scale of ``preds`` that a loss's two arguments name. ``scale="raw"`` overrides ``from_logits``."""
    check_choice("scale", scale, (None, "raw"))
    if scale == "raw":
        return "raw"
    return "log-odds" if from_logits else "probability"


def check_num_classes(task: str, num_classes: object) -> int:
    """Give the number of classes of a multiclass or multi-label task as an int, or refuse it."""
    return check_whole_number("num_classes", num_classes, _FEWEST_CLASSES[task])


def checked_classes(
    classes: Iterable[int] | None, num_classes: int | None, ignored: int | None
) -> tuple[int, ...] | None:
    """Give the classes to control, less one whose label is ignored, or None for all."""
    if num_classes is None:
        if classes is not None:
            raise ValueError("`classes` needs several classes, so set `task='multiclass'` or `task='multilabel'`.")
        return None
    listed = _listed_classes(classes, num_classes)
    controlled = {check_whole_number("classes", index, 0, num_classes - 1) for index in listed} - {ignored}
    if not controlled:
        raise ValueError(f"`classes={classes!r}` leaves no class to control. List one that is not `ignore_index`.")
    if len(controlled) == num_classes:
        return None
    return tuple(sorted(controlled))


def _listed_classes(classes: Iterable[int] | None, num_classes: int) -> Iterable[object]:
    if classes is None:
        return range(num_classes)
    if isinstance(classes, str) or not hasattr(classes, "__iter__"):
        raise ValueError(f"`classes` must list the classes to control, such as [1, 2], but it is {classes!r}.")
    if hasattr(classes, "tolist"):
        return classes.tolist()
    return classes


def _checked_class_dim(given: object) -> int:
    class_dim = check_whole_number("class_dim", given, -math.inf)
    if class_dim == 0:
        raise ValueError(
            "`class_dim` cannot be 0, where the examples are. Use 1 for (N, C, ...) or -1 for (N, ..., C)."
        )
    return class_dim


def _as_literals(settings: dict[str, object]) -> dict[str, object]:
    """Make an Enum's member or NumPy's string plain text, so that the loss can be made again from a record."""
    return settings | {name: "".join(value) for name, value in settings.items() if isinstance(value, str)}


def _as_call(class_name: str, settings: dict[str, object]) -> str:
    """Write a loss's settings as the call that makes it, such as ``FDRLoss(task='binary', ...)``."""
    arguments = []
    for name, value in settings.items():
        is_unshown = name in _UNSHOWN_DEFAULTS and value == _UNSHOWN_DEFAULTS[name]
        if not is_unshown:
            arguments.append(f"{name}={value!r}")
    return f"{class_name}({', '.join(arguments)})"


class Loss(ExampleMetric):
    """A loss of model outputs and labels, whose bad values are counted in ``update`` and raised by ``compute``.

    A subclass states its ``_description`` and ``_column_names``. It refuses shapes in ``_check_shapes``, fills the
    columns in ``_measure``, and turns them into an outcome in ``_build``.
    """

    _description: ClassVar[Description] = Description()
    # Pickles of format 1 lack these two attributes.
    class_dim = 1
    scale: str | None = None
    _is_on_host = False  # Whether the device has refused some work, so that the host measures and keeps the rows.

    def __init_subclass__(cls) -> None:
        """List a class that describes itself under its name, and give every loss the columns for units and weights."""
        if "_description" in vars(cls):
            cls.name = cls._description.name
            BUILT_IN.setdefault(cls.name, cls._description)
            LOSSES.setdefault(cls.name, cls)
        if hasattr(cls, "_column_names") and "unit" not in cls._column_names:
            cls._column_names += ("unit", "weight")

    def __init__(
        self,
        settings: dict[str, object],
        from_logits: bool,
        ignore_index: int | None,
        validate_args: bool,
        **kwargs: Any,
    ) -> None:
        """Check the arguments that all losses share. ``settings`` has the subclass's own, in the order to show them."""
        check_choice("from_logits", from_logits, (True, False))
        if ignore_index is not None:
            ignore_index = check_whole_number("ignore_index", ignore_index, -math.inf)
        class_dim = _checked_class_dim(settings.get("class_dim", 1))
        scale = scale_of(from_logits, settings.get("scale"))
        shared = {"from_logits": from_logits, "ignore_index": ignore_index, "class_dim": class_dim}
        arguments = {**settings, **shared}
        call = _as_call(type(self).__name__, arguments)
        super().__init__(call, **kwargs)
        self.class_dim = class_dim
        self.scale = "raw" if scale == "raw" else None
        self.from_logits = scale == "log-odds"
        self.ignore_index = ignore_index
        self.validate_args = validate_args
        # The first names a state, and so a key of saved state dicts. The second goes into records.
        self._settings = call
        self._literal_settings = _as_call(type(self).__name__, _as_literals(arguments))

    def update(self, preds: object, target: object, *, unit: object = None, weight: object = None) -> None:
        """Add a batch of model outputs and labels. Without units, lesions or boxes, it never waits for the device.

        Wrong shapes are refused at once, and the batch is then not added. Wrong values are raised by ``compute``.

        Args:
            preds: The model's outputs, before any threshold or argmax, in the shape that the loss's class gives. A
                tensor or an array, or a list or tuple of them with an item for each example. Items may differ in size.
                They have no batch dimension, but one of size 1 is dropped where the shapes would not suit otherwise.
                For detection, a list with a dict for each image.
            target: The labels, in any of the same forms.
            unit: A whole number or a string for each example, such as its patient's id, where examples of one unit
                depend on each other. The guarantee is then about a new unit. Give it with every batch or with none.
            weight: A number in [0, 1] for each example, in proportion to how much more common such an example is in
                use than here. 1 is the most that any new example can have. The guarantee is then about the weighted
                mean. Fix the weights without looking at the calibration data, give all examples of a unit the same,
                and give them with every batch or with none. Selective loss, precision and NPV take none.

        Examples:
            >>> import torch
            >>> from lightning_crc import FNRLoss
            >>> loss = FNRLoss(thresholds=[0.5])
            >>> loss.update(torch.tensor([[2.0, 1.0], [3.0, -1.0]]), torch.ones(2, 2), unit=["Ann", "Ann"])
            >>> loss.compute().losses.tolist()  # One row, in which one of Ann's four pixels is missed at 0.5.
            [[0.0, 0.25]]
        """
        if self._is_on_host:
            run_on_host(self._add_batch, preds, target, unit, weight)
            return
        # The lists are copied, since adding rows may join or pool the earlier ones in place.
        earlier_runs = {name: list(runs) for name, runs in self._runs_by_column().items()}
        earlier_rows = self._seen

        def again_on_host() -> None:
            self._set_runs(earlier_runs)
            self._seen = earlier_rows
            with self._undone_on_error():
                self._set_runs(to_host(earlier_runs))
                run_on_host(self._add_batch, preds, target, unit, weight)
            self._is_on_host = True

        attempt(lambda: self._add_batch(preds, target, unit, weight), again_on_host)

    def _add_batch(self, preds: object, target: object, unit: object, weight: object) -> None:
        batches = [batch for batch in self._read(preds, target) if len(batch[0])]

        def tables() -> Iterator[Table]:
            for scores, labels in batches:
                yield from self._measure(scores, labels.to(scores.device))

        self._add_rows(tables(), sum(len(scores) for scores, _ in batches), unit, weight)

    def _add_rows(self, tables: Iterator[Table], examples: int, unit: object, weight: object) -> None:
        """Add the rows of a batch, which are measured only once all else has been checked."""
        given = self._given_columns(unit, weight, examples)
        self._check_size(self._seen + examples)
        kept: list[Table] = []
        start = 0
        for table in tables:
            for name, column in given.items():
                table.columns[name] = column[start : start + len(table)].to(table["labelled"].device)
            start += len(table)
            kept.append(self._to_keep(table))
        self._append(kept)

    def _given_columns(self, unit: object, weight: object, examples: int) -> dict[str, Tensor]:
        """Read what the user says of each example, beside its outputs and labels."""
        columns = {}
        if unit is not None:
            columns["unit"] = read_units(unit, examples)
        if weight is not None:
            if self._description.ranked:
                self._describe().with_weights()  # It refuses.
            columns["weight"] = read_weights(weight, examples)
        return columns

    def _keep_on_host(self, runs_by_column: dict[str, list[Tensor]]) -> None:
        """Hold these rows on the host, and all later ones until the loss is moved."""
        self._set_runs(to_host(runs_by_column))
        self._is_on_host = True

    def _append(self, tables: Sequence[Table]) -> None:
        if self._is_on_host:  # `forward` and `merge_state` bring rows that may still be on the device.
            self._keep_on_host(self._runs_by_column())
            tables = [to_host(table) for table in tables]
        super()._append(tables)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> "Loss":
        """Follow a move, but leave the rows on the host if the new device cannot hold them as they are."""
        runs = self._runs_by_column()
        move = super()._apply
        self._forward_cache = None  # The last batch's outcome, which the device may not be able to hold either.

        def with_rows() -> None:
            move(fn, *args, **kwargs)
            self._is_on_host = self._is_on_host and all(run.is_cpu for run in self.rows)

        def without_rows() -> None:
            self._set_runs({})
            move(fn, *args, **kwargs)
            self._keep_on_host(runs)

        attempt(with_rows, without_rows)
        return self

    def compute(self) -> Any:
        """Give the results of all examples so far. An example whose every item is ignored is left out.

        Returns:
            Not one number, as other metrics give, but each example's results, from which ``calibrate`` chooses a
            threshold: ``LossCurves``, ``SelectiveOutcomes``, or for an operating point the ``scores`` and ``labels``.

        Raises:
            ValueError: If there are no examples, or with ``validate_args`` for NaN outputs, bad labels or a wrong
                scale.

        Examples:
            >>> import torch
            >>> from lightning_crc import FDRLoss
            >>> loss = FDRLoss()
            >>> loss.update(torch.linspace(-3, 3, 128).reshape(2, 8, 8), torch.ones(2, 8, 8))
            >>> loss.compute().losses.shape  # Examples, and thresholds of the default grid.
            torch.Size([2, 1027])
        """
        outcome = _outcome_so_far(self)
        for message in describe_outcome(outcome).warnings:
            warn(message)
        return outcome

    def plot(self, val: Outcome | None = None, ax: Any = None) -> Any:
        """Draw the risk, which is the mean loss, against the threshold. Needs matplotlib.

        Args:
            val: A result of ``compute``. By default, that of all examples so far.
            ax: The matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The figure and the axes.
        """
        if val is None:
            return self.compute().plot(ax=ax)
        return val.plot(ax=ax)

    def _describe(self) -> Description:
        """Say what is known of this loss before any data is seen."""
        scale = scale_of(self.from_logits, self.scale)
        return replace(
            self._description,
            name=self.name,
            scale=scale,
            settings=getattr(self, "_literal_settings", self._settings),  # Earlier pickles lack the first.
            class_dim=self.class_dim,
            ignores_labels=self.ignore_index is not None,
        )

    def _read(self, preds: object, target: object) -> list[Batch]:
        return read_batches(preds, target, self._check_batch)

    def _check_batch(self, preds: Shape, target: Shape) -> None:
        if preds[0] > 0:  # An empty batch adds nothing, so its other sizes do not matter.
            self._check_shapes(preds, target)

    def _check_shapes(self, preds: Shape, target: Shape) -> None:
        """Raise a ``ShapeError`` for shapes that ``_measure`` cannot take."""

    def _measure(self, preds: Tensor, target: Tensor) -> Iterable[Table]:
        """Yield the columns of consecutive runs of examples."""
        raise NotImplementedError

    def _to_keep(self, table: Table) -> Table:
        """Give the form in which the state holds new rows."""
        return table

    def _build(self, table: Table, description: Description) -> Outcome:
        """Turn the checked rows of all examples into the outcome. It may add warnings to ``description``."""
        raise NotImplementedError

    def _count_valid_labels(self, width: int) -> int:
        """Say how many labels are valid, where ``preds`` has ``width`` classes."""
        return max(width, 2)

    def _counted_as(self, table: Table) -> dict[int, int]:
        """Count the items with the label 0, and with two classes those with 1, as far as the rows tell."""
        return {}

    def _label_error(self, bad: BadLabels) -> str:
        """Word the error for labels that are not valid."""
        return bad.error()

    def _review(self, table: Table) -> list[str]:
        """Raise for the bad values that ``update`` counted, and give warnings about those that are only suspect."""
        return self._review_values(table)

    def _review_values(self, table: Table) -> list[str]:
        """Do that for the columns of ``CHECKS``."""
        checks = {name: table[name].cpu() for name in CHECKS}
        _refuse_nan(checks["nan"])

        widths = checks["width"]
        bad_count = int(checks["bad_labels"].sum())
        if bad_count:
            values = checks["bad_label"][checks["bad_labels"] > 0].float()
            bad = BadLabels(
                count=bad_count,
                values=tuple(dict.fromkeys([float(values[0]), *values.unique().tolist()])),
                classes=self._count_valid_labels(int(widths[0])),
                ignore_index=self.ignore_index,
                counted_as=self._counted_as(table),
            )
            raise ValueError(self._label_error(bad))
        if (widths != widths[0]).any():
            raise ValueError(f"Every batch must have the same number of classes, but got {widths.unique().tolist()}.")

        warnings = _review_scale(scale_of(self.from_logits, self.scale), outside=int(checks["outside"].sum()))
        if self.ignore_index == -1 and self._count_valid_labels(int(widths[0])) == 2:
            warnings += ignored_negatives_warnings(self._counted_as(table))
        return warnings

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. Format 1 kept all columns in one state, ``rows``."""
        rows = state.pop("rows", None)
        if rows is None:
            super().__setstate__(state)
            self._add_missing_columns()
            return
        if "_columns" in state:
            state["_curves_per_example"] = state.pop("_columns")
        super().__setstate__(state)
        was_persistent = self._remove_state("rows")
        self._add_columns(was_persistent)
        self._take_format_1(rows)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}rows" in state_dict:
            self._take_format_1(state_dict.pop(f"{prefix}rows"))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _take_format_1(self, rows: list[Tensor]) -> None:
        self._replace_rows(legacy.unpack_rows(self, rows))


def _refuse_nan(nan_per_example: Tensor) -> None:
    count = int(nan_per_example.sum())
    if count:
        raise ValueError(
            f"`preds` holds {count:,} NaN values, in {int(nan_per_example.count_nonzero()):,} of "
            f"{len(nan_per_example):,} examples. Check the model for divergence or overflow, and its inputs for NaN."
        )


def _review_scale(scale: Scale, outside: int) -> list[str]:
    """Hold the stated scale against the number of outputs that lie outside [0, 1]."""
    if scale == "probability" and outside:
        raise ValueError(
            f"With `from_logits=False`, `preds` must hold probabilities, but {outside:,} values lie outside "
            "[0, 1]. If they are logits, set `from_logits=True`; if they are neither, `scale='raw'`."
        )
    if scale == "log-odds" and not outside:
        return [
            "No value of `preds` lies outside [0, 1], so they look like probabilities, but they are read as "
            "logits. If they are probabilities, set `from_logits=False`."
        ]
    return []


def describe(source: Loss | Outcome) -> Description:
    """Give the description of a loss, or of the loss behind an outcome."""
    if isinstance(source, Loss):
        return source._describe()
    return describe_outcome(source)


def _outcome_so_far(loss: Loss) -> Outcome:
    """Build the outcome of all the rows that a loss holds."""

    def on_host() -> Outcome:
        return run_on_host(lambda: build_outcome(loss, to_host(table_of(loss))))

    return attempt(lambda: build_outcome(loss, table_of(loss)), on_host)


@with_host_fallback
def build_outcome(loss: Loss, table: Table) -> Outcome:
    """Check the rows of all examples and build their result, with its warnings recorded and not yet raised."""
    warnings = loss._review(table) if loss.validate_args else []
    if "weight" in table:
        check_weights(table["weight"])
    num_classes = int(table["width"][0]) or None
    if not table["labelled"].all():
        table = table.select(table["labelled"] > 0)
    if len(table) == 0:
        warnings.append(f"Every label equals `ignore_index={loss.ignore_index}`, so no example is left.")
    description = replace(loss._describe(), num_classes=num_classes, warnings=tuple(warnings))
    return loss._build(table, description)


def outcome_of(source: Loss | Outcome) -> Outcome:
    """Give the outcomes of a loss, or check again those that were passed, since they can be changed in place."""
    if isinstance(source, Loss):
        with source.sync_context(dist_sync_fn=source.dist_sync_fn, should_sync=source.sync_on_compute):
            return _outcome_so_far(source)
    if not isinstance(source, Outcome):
        raise ValueError(
            "`source` must be an updated loss, a `LossCurves` or a `SelectiveOutcomes`, but it is a "
            f"{type(source).__name__}. For model outputs, pass for example `FDRLoss()(outputs, target)`, and "
            "for a table of losses, `LossCurves(thresholds, losses)`."
        )
    return replace(source)
