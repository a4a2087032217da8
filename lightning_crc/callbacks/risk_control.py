"""The callback that puts a calibrated threshold into every checkpoint."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

from lightning_crc.calibration.evaluation import clearly_above
from lightning_crc.calibration.options import Lipschitz
from lightning_crc.calibration.record import Record, show
from lightning_crc.calibration.result import Calibration
from lightning_crc.callbacks.base import CalibrationCallback
from lightning_crc.callbacks.job import Job, Solver
from lightning_crc.callbacks.joining import Measurement
from lightning_crc.losses.base import Loss, build_outcome, describe
from lightning_crc.losses.cost import figures_of
from lightning_crc.losses.custom import fresh_loss
from lightning_crc.losses.gridded import measure_only_at
from lightning_crc.losses.outcomes import Outcome
from lightning_crc.measure.batches import BatchKey, BatchReader, Extract
from lightning_crc.measure.scores import Findings
from lightning_crc.methods.calibrate import calibrate_quietly, rehearse
from lightning_crc.methods.options import Algorithm, Options
from lightning_crc.methods.registry import method_for


def _of_controlled(record: Calibration, values: dict[str, Any]) -> dict[str, Any]:
    classes = record.classes
    return {
        key: {k: one[k] for k in classes} if classes and isinstance(one, tuple) else one for key, one in values.items()
    }


@dataclasses.dataclass(kw_only=True)
class _ThresholdJob(Job):
    loss: Loss
    options: Options
    method: str

    def default_names(self) -> list[str]:
        alpha, name = self.options.alpha, self.loss.name
        with_alpha = name if alpha is None else f"{name}_{alpha:g}"
        return [name, with_alpha, f"{with_alpha}_{self.method}"]

    def new_metric(self, record: Record | None = None) -> Loss:
        metric = fresh_loss(self.loss)
        if record is None:
            return metric
        loss = describe(metric)
        wanted = (loss.name, loss.rule, loss.scale)
        if not isinstance(record, Calibration) or (record.loss, record.rule, record.scale) != wanted:
            raise ValueError(
                f"The stored calibration {record.name!r} is for {getattr(record, 'loss_settings', 'another job')}, not "
                f"for {loss.settings}. Give the callback the loss that it was calibrated with."
            )
        measure_only_at(metric, record.cut)
        return metric

    def check(self, measurement: Measurement) -> Solver:
        return partial(self._solve, build_outcome(self.loss, measurement.table), measurement.findings)

    def _solve(self, outcome: Outcome, findings: Findings, progress: bool) -> Calibration:
        return findings.stamp(calibrate_quietly(outcome, self.options, progress))

    def rehearse(self, measurement: Measurement) -> None:
        rehearse(build_outcome(self.loss, measurement.table), self.options)

    def adopt(self, record: Record) -> Record:
        if isinstance(record, Calibration):
            return dataclasses.replace(record, _decide=describe(self.loss).decide)
        return record

    def logged(self, record: Calibration) -> dict[str, Any]:
        values = {
            "threshold": record.threshold,
            "beta": record.beta,
            "risk": record.empirical_risk,
        }
        return _of_controlled(record, values | figures_of(record.cost))

    def evaluate(self, record: Calibration, measurement: Measurement) -> tuple[dict[str, Any], list[str]]:
        outcome = build_outcome(self.new_metric(record), measurement.table)
        met = record.evaluate(outcome)
        messages = list(describe(outcome).warnings)
        if measurement.findings.doubts or (record.scores_from, measurement.findings.scores_from) == ("step", "forward"):
            why = next(
                iter(measurement.findings.doubts),
                "`test_step` gives the scores of `forward`, and others were calibrated",
            )
            messages.append(f"The test risk may not be that of your pipeline, because {why}.")
        if record.alpha != self.options.alpha:
            messages.append(
                f"The rule tested is the stored one, for α = {record.alpha}, not this callback's {self.options.alpha}."
            )
        bound = record.alpha if record.risk_bound is None else record.risk_bound
        if bound is not None and clearly_above(met, bound, record.n, record.class_n, describe(outcome)).any():
            messages.append(
                f"The test risk of {show(met.risk)} ± {show(met.stderr)} is clearly above the bound of "
                f"{show(bound)}. The test data may differ from the calibration data. Calibrate on data like that "
                "of deployment."
            )
        return _of_controlled(record, {"risk": met.risk, "risk_stderr": met.stderr, **figures_of(met.cost)}), messages


class ConformalRiskControl(CalibrationCallback[Calibration]):
    """Calibrate a threshold for the weights in each checkpoint, and store it there.

    The outputs come from ``validation_step`` if it returns ``(preds, target)`` or a dict with those keys. Otherwise
    they are those of the step's own call of the model, and only where it makes none is the model called on the batch.

    Args:
        loss: A loss of this package, which is copied, or a function of ``(preds, target, thresholds)``.
        alpha: The risk to allow. It and the options up to ``reference`` are those of ``calibrate``.
        name: The name in checkpoints and logs. By default the loss's.
        dataloader: A split kept for calibration alone, or the name of the data module's method that gives it. It is
            run after training for the final weights and each kept checkpoint. Without it the validation set is used,
            and if that may also pick the best epoch, steer the learning rate or stop training, the guarantee is only
            ``"approximate"``.
        dataloader_idx: Which validation loader to use.
        extract: A function of ``(pl_module, batch, outputs)`` that gives ``(preds, target)``.
        target: The labels' key or index in a batch, or a function of the batch, where that is not plain.
        unit: The same for the id of each example's unit, such as its patient. The promise is then about a new unit.
        weights_only: Pass False to let the callback load a module's own pickled state from trusted checkpoints.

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
        target: BatchKey | None = None,
        unit: BatchKey | None = None,
        weights_only: bool = True,
    ) -> None:
        options = Options(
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
        )
        metric = fresh_loss(loss)
        method = method_for(describe(metric) if unit is None else describe(metric).by_unit(), options).name
        reader = BatchReader(("preds", "target"), extract, target, unit)
        super().__init__(
            _ThresholdJob(
                reader, name, dataloader, dataloader_idx, weights_only, loss=metric, options=options, method=method
            )
        )
