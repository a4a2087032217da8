"""The callback that puts group offsets into every checkpoint."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from lightning_crc.calibration.debiasing import Debiasing, Link
from lightning_crc.calibration.evaluation import CLEARLY
from lightning_crc.calibration.record import Record
from lightning_crc.callbacks.base import CalibrationCallback
from lightning_crc.callbacks.job import Job, Solver
from lightning_crc.callbacks.joining import Measurement
from lightning_crc.fits.multigroup import DebiasOptions, checked_columns, debias_quietly
from lightning_crc.functional.limits import in_float64
from lightning_crc.losses.groups import GroupRows, check_group_names
from lightning_crc.measure.batches import BatchKey, BatchReader, Extract


@dataclass(kw_only=True)
class _DebiasJob(Job):
    group_names: tuple[str, ...] | None
    options: DebiasOptions

    def default_names(self) -> list[str]:
        with_link = f"{GroupRows.name}_{self.options.link}"
        return [GroupRows.name, with_link, f"{with_link}_{'conservative' if self.options.conservative else 'plain'}"]

    def new_metric(self, record: Record | None = None) -> GroupRows:
        if record is not None and (
            not isinstance(record, Debiasing) or (record.loss == "custom") != bool(self.options.loss)
        ):
            raise ValueError(f"The stored calibration {record.name!r} is not a debiasing with this callback's `loss`.")
        return GroupRows(self.group_names if record is None else record.group_names)

    def check(self, measurement: Measurement) -> Solver:
        checked_columns(measurement.table, self.options)
        return partial(debias_quietly, measurement.table, measurement.group_names, self.options)

    def logged(self, record: Debiasing) -> dict[str, Any]:
        return {"beta": record.beta, "offset": dict(zip(record.group_names, record.offsets, strict=True))}

    def evaluate(self, record: Debiasing, measurement: Measurement) -> tuple[dict[str, Any], list[str]]:
        table = measurement.table
        _, target, members = checked_columns(table, DebiasOptions(link=record.link, from_logits=record.from_logits))
        corrected = record.predict(in_float64(table["preds"]), members)
        errors = corrected - target
        if self.options.loss is not None:
            with torch.inference_mode(False):
                errors = torch.func.vmap(torch.func.grad(self.options.loss))(corrected.clone(), target.clone())
        bias, stderr, messages = {}, {}, []
        for name, member, bound, noise in zip(
            record.group_names, members.T, record.bias_bound, record.bias_stderr, strict=True
        ):
            values = errors[member > 0]
            if len(values) < 2:
                continue
            bias[name], stderr[name] = float(values.mean()), float(values.std() / len(values) ** 0.5)
            if abs(bias[name]) > bound + CLEARLY * (stderr[name] ** 2 + noise**2) ** 0.5:
                messages.append(
                    f"The test bias of group {name!r}, {bias[name]:.4g} ± {stderr[name]:.2g}, is clearly above "
                    f"its bound of {bound:.4g}. The test data may differ from the calibration data."
                )
        return {"bias": bias, "bias_stderr": stderr}, messages


class MultigroupDebias(CalibrationCallback[Debiasing]):
    """Fit group offsets for the weights in each checkpoint, and store them there.

    The values come from ``validation_step`` if it returns ``(preds, target, groups)`` or a dict with those keys.
    Otherwise they are the model's output for an ``(x, y, groups)`` batch. The options up to ``seed`` are those of
    ``debias``, and the rest those of ``ConformalRiskControl``.

    >>> MultigroupDebias(group_names=["female", "male"]).name
    'multigroup'
    """

    def __init__(
        self,
        *,
        group_names: Sequence[str] | None = None,
        link: str = "identity",
        from_logits: bool = False,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        ridge: float = 0.0,
        conservative: bool = False,
        beta: str = "bootstrap",
        n_bootstrap: int = 100,
        seed: int = 0,
        name: str | None = None,
        dataloader: Any = None,
        dataloader_idx: int = 0,
        extract: Extract | None = None,
        target: BatchKey | None = None,
        unit: None = None,
        weights_only: bool = True,
    ) -> None:
        if unit is not None:
            raise ValueError(
                "`MultigroupDebias` takes no `unit`: its bound is for exchangeable examples, and a unit's examples may "
                "be in different groups. Calibrate on one example of each unit."
            )
        options = DebiasOptions(
            link=cast(Link, link),
            from_logits=from_logits,
            loss=loss,
            ridge=ridge,
            conservative=conservative,
            beta=beta,
            n_bootstrap=n_bootstrap,
            seed=seed,
        )
        reader = BatchReader(("preds", "target", "groups"), extract, target)
        names = check_group_names(group_names)
        super().__init__(
            _DebiasJob(reader, name, dataloader, dataloader_idx, weights_only, group_names=names, options=options)
        )
