"""The callback that puts a calibrated threshold into every checkpoint."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from typing_extensions import override

from lightning_crc.calibration.batches import BatchReader, Extract
from lightning_crc.calibration.calibrate import calibrate_quietly
from lightning_crc.calibration.options import Algorithm, Lipschitz, Options
from lightning_crc.calibration.record import Record, show
from lightning_crc.calibration.result import Calibration
from lightning_crc.calibration.sources import with_examples
from lightning_crc.callbacks.held_out import CLEARLY, CalibrationCallback
from lightning_crc.callbacks.ranks import Measurement
from lightning_crc.losses.base import Loss
from lightning_crc.losses.custom import fresh_loss
from lightning_crc.losses.gridded import GridLoss


class ConformalRiskControl(CalibrationCallback):
    """Calibrate a threshold for the weights in each checkpoint, and store it there.

    The outputs come from ``validation_step`` if it returns ``(preds, target)`` or a dict with those keys. Otherwise
    the model is called on the batch, which costs a second forward pass.

    Args:
        loss: A loss of this package, which is copied, or a function of ``(preds, target, thresholds)``.
        alpha: The risk to allow. It and the options up to ``reference`` are those of ``calibrate``.
        name: The name in checkpoints and logs. By default the loss's.
        dataloader: A split kept for calibration alone, run after training for the final weights and each kept
            checkpoint. Without it the validation set is used, and if that may also pick the best epoch, steer the
            learning rate or stop training, the guarantee is only ``"approximate"``.
        dataloader_idx: Which validation loader to use.
        extract: A function of ``(pl_module, batch, outputs)`` that gives ``(preds, target)``.
        weights_only: Pass False to let the callback add calibrations to trusted checkpoints that hold pickled objects.

    >>> from lightning_crc import FDRLoss
    >>> ConformalRiskControl(FDRLoss(), alpha=0.1).name
    'fdr'
    """

    def __init__(
        self,
        loss: Loss | Callable[..., Any],
        alpha: float | None = None,
        *,
        method: str | None = None,
        n_bootstrap: int = 1000,
        delta: float = 0.1,
        seed: int = 0,
        beta: float | str | Lipschitz = "bootstrap",
        procedure: str | None = None,
        p_value: str | None = None,
        algorithm: Algorithm | None = None,
        reference: Algorithm | None = None,
        name: str | None = None,
        dataloader: Any = None,
        dataloader_idx: int = 0,
        extract: Extract | None = None,
        weights_only: bool = True,
    ) -> None:
        self._loss = fresh_loss(loss)
        self._options = Options(
            alpha=alpha,
            method=method,
            n_bootstrap=n_bootstrap,
            delta=delta,
            seed=seed,
            beta=beta,
            procedure=procedure,
            p_value=p_value,
            algorithm=algorithm,
            reference=reference,
        ).resolve(self._loss._origin())
        super().__init__(BatchReader(("preds", "target"), extract), name, dataloader, dataloader_idx, weights_only)

    @override
    def _default_names(self) -> list[str]:
        alpha, name = self._options.alpha, self._loss.name
        with_alpha = name if alpha is None else f"{name}_{alpha:g}"
        return [name, with_alpha, f"{with_alpha}_{self._options.method}"]

    @override
    def _new_metric(self, record: Record | None = None) -> Loss:
        metric = fresh_loss(self._loss)
        if record is None:
            return metric
        origin = metric._origin()
        if not isinstance(record, Calibration) or (record.loss, record.rule, record.scale) != (
            origin.name,
            origin.rule,
            metric._scale,
        ):
            raise ValueError(
                f"The stored calibration {record.name!r} is for {getattr(record, 'loss_settings', 'another job')}, not "
                f"for {metric._settings}. Give the callback the loss that it was calibrated with."
            )
        if isinstance(metric, GridLoss):
            metric._keep_only(record.cut)
        return metric

    @override
    def _check(self, measurement: Measurement) -> None:
        self._loss._outcome(measurement.rows)

    @override
    def _solve(self, measurement: Measurement, progress: bool) -> Calibration:
        return calibrate_quietly(with_examples(self._loss._outcome(measurement.rows)), self._options, progress)

    @override
    def _adopt(self, record: Record) -> Record:
        if isinstance(record, Calibration):
            return dataclasses.replace(record, _decide=self._loss._origin().decide)
        return record

    @override
    def _logged(self, record: Calibration) -> dict[str, Any]:
        return {
            "threshold": record.threshold,
            "beta": record.beta,
            "risk": record.empirical_risk,
            "acceptance": record.acceptance,
        }

    @override
    def _evaluate(self, record: Calibration, measurement: Measurement) -> tuple[dict[str, Any], list[str]]:
        outcome = self._new_metric(record)._outcome(measurement.rows)
        met = record.evaluate(outcome)
        messages = list(outcome._origin.warnings)
        if record.alpha != self._options.alpha:
            messages.append(
                f"The rule tested is the stored one, for α = {record.alpha}, not this callback's {self._options.alpha}."
            )
        bound = record.alpha if record.risk_bound is None else record.risk_bound
        if bound is not None:
            # The bound holds on average over calibration sets, so the noise of this one counts beside the test's.
            # A loss in [0, 1] whose mean is at the bound has a variance of at most bound (1 − bound).
            tested = max(1, met.n * (1 if met.acceptance is None else met.acceptance))
            stderr = np.minimum(met.stderr, np.sqrt(np.multiply(bound, np.subtract(1, bound)) / tested))
            if np.any(np.subtract(met.risk, bound) > CLEARLY * stderr * np.sqrt(1 + met.n / record.n) + 1e-9):
                messages.append(
                    f"The test risk of {show(met.risk)} ± {show(met.stderr)} is clearly above the bound of "
                    f"{show(bound)}. The test data may differ from the calibration data. Calibrate on data like that "
                    "of deployment."
                )
        return {"risk": met.risk, "risk_stderr": met.stderr, "acceptance": met.acceptance}, messages
