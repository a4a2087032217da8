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
from lightning_crc.callbacks.joining import Measurement
from lightning_crc.callbacks.reporter import LoggedValues, logged_checks
from lightning_crc.callbacks.spec import CalibrationSpec, HeldOutResult, Solver
from lightning_crc.fits.multigroup import DebiasOptions, checked_columns, debias_quietly
from lightning_crc.functional.limits import in_float64
from lightning_crc.losses.groups import GroupRows, check_group_names
from lightning_crc.measure.batches import BatchKey, BatchReader, Extract


@dataclass(kw_only=True)
class _DebiasSpec(CalibrationSpec):
    group_names: tuple[str, ...] | None
    options: DebiasOptions

    def default_names(self) -> list[str]:
        with_link = f"{GroupRows.name}_{self.options.link}"
        kind = "conservative" if self.options.conservative else "plain"
        return [GroupRows.name, with_link, f"{with_link}_{kind}"]

    def new_metric(self, record: Record | None = None) -> GroupRows:
        if record is None:
            return GroupRows(self.group_names)
        if not isinstance(record, Debiasing) or (record.loss == "custom") != bool(self.options.loss):
            raise ValueError(f"The stored calibration {record.name!r} is not a debiasing with this callback's `loss`.")
        return GroupRows(record.group_names)

    def solver_for(self, measurement: Measurement) -> Solver:
        checked_columns(measurement.table, self.options)
        return partial(debias_quietly, measurement.table, measurement.group_names, self.options)

    def logged(self, record: Record) -> LoggedValues:
        assert isinstance(record, Debiasing)
        offsets = dict(zip(record.group_names, record.offsets, strict=True))
        return {"beta": record.beta, "offset": offsets, "checks": logged_checks(record)}

    def evaluate(self, record: Record, measurement: Measurement) -> HeldOutResult:
        assert isinstance(record, Debiasing)
        table = measurement.table
        _, target, members = checked_columns(table, DebiasOptions(link=record.link, from_logits=record.from_logits))
        corrected = record.predict(in_float64(table["preds"]), members)
        errors = corrected - target
        if self.options.loss is not None:
            with torch.inference_mode(False):
                errors = torch.func.vmap(torch.func.grad(self.options.loss))(corrected.clone(), target.clone())
        bias = {}
        stderr = {}
        messages = []
        for name, member, bound, noise in zip(
            record.group_names, members.T, record.bias_bound, record.bias_stderr, strict=True
        ):
            values = errors[member > 0]
            if len(values) < 2:
                continue
            bias[name] = float(values.mean())
            stderr[name] = float(values.std() / len(values) ** 0.5)
            if abs(bias[name]) > bound + CLEARLY * (stderr[name] ** 2 + noise**2) ** 0.5:
                messages.append(
                    f"The test bias of group {name!r}, {bias[name]:.4g} ± {stderr[name]:.2g}, is clearly above "
                    f"its bound of {bound:.4g}. The test data may differ from the calibration data."
                )
        return HeldOutResult({"bias": bias, "bias_stderr": stderr}, messages)


class MultigroupDebias(CalibrationCallback[Debiasing]):
    """Remove a model's bias in each of several groups, and store the correction in every checkpoint.

    It fits an offset θ_g for each group g, so that the mean of prediction + Σ_g θ_g member_g − outcome is about 0
    in every group at once. Groups may overlap.

    The values come from ``validation_step`` if it returns ``(preds, target, groups)`` or a dict with those keys.
    Otherwise they are the model's output for an ``(x, y, groups)`` batch. ``preds`` and ``target`` have shape ``(N,)``,
    and ``groups`` is ``(N, G)`` of 0 and 1, or a dict with one such column for each name.

    Args:
        group_names: The names of the columns of ``groups``.
        link: ``"identity"`` adds the offsets to the predictions, and ``"logistic"`` to their log-odds.
        from_logits: Whether ``preds`` holds logits.
        loss: Your own smooth convex loss of (corrected prediction, target), in place of the link's.
        ridge: Shrinks the offsets, as for ``debias``.
        conservative: Whether to lower the predictions until no group's expected bias is positive.
        beta: ``"bootstrap"``, or ``"bound"`` to skip the bootstrap.
        n_bootstrap: The number of bootstrap sets.
        seed: Of the bootstrap.
        name: The name in checkpoints and logs, by default ``"multigroup"``.
        dataloader: As for ``ConformalRiskControl``: a split kept for calibration alone.
        dataloader_idx: Without ``dataloader``, which validation loader to use.
        extract: A function of ``(pl_module, batch, outputs)`` that gives ``(preds, target, groups)``.
        target: The labels' key or index in a batch, or a function of the batch, where that is not plain.
        unit: Not supported, since a unit's examples may be in different groups.
        weights_only: Pass False to let the callback load a module's own pickled state from trusted checkpoints.

    What it logs:
        Under ``crc/<name>/`` and at the same times as ``ConformalRiskControl``, it logs ``beta``, ``offset/<group>``
        and ``checks/<check>``. ``test`` logs ``test_bias/<group>`` and ``test_bias_stderr/<group>``, for each group
        with two test examples or more.

    When it warns:
        ``fit`` and ``validate`` warn as with ``ConformalRiskControl``. ``test`` warns if no debiasing of the weights is
        loaded, if test examples were in the calibration data, if batch norm learns from them, and if the size of a
        group's bias is 2.5 standard errors above its ``bias_bound``, counting the calibration set's noise too.

    Examples:
        >>> import torch
        >>> from lightning.pytorch import LightningModule, Trainer
        >>> from lightning_crc import MultigroupDebias
        >>> class Model(LightningModule):
        ...     def validation_step(self, batch, batch_idx):
        ...         return batch
        >>> older = torch.arange(200) % 2 == 0
        >>> target = torch.linspace(0.3, 0.7, 200)
        >>> batch = (target - 0.2 * older, target, torch.stack([older, ~older], 1))
        >>> callback = MultigroupDebias(group_names=["older", "younger"])
        >>> trainer = Trainer(accelerator="cpu", callbacks=[callback], barebones=True)
        >>> _ = trainer.validate(Model(), torch.utils.data.DataLoader([batch], batch_size=None), verbose=False)
        >>> round(callback.calibration.offsets[0], 3)
        0.2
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
        spec = _DebiasSpec(
            reader=BatchReader(("preds", "target", "groups"), extract, target),
            group_names=check_group_names(group_names),
            given_name=name,
            dataloader=dataloader,
            dataloader_idx=dataloader_idx,
            weights_only=weights_only,
            options=options,
        )
        super().__init__(spec)
