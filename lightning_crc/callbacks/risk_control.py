"""The callback that puts a calibrated threshold into every checkpoint."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

from lightning_crc.calibration.checks import failures
from lightning_crc.calibration.excess import clearly_above
from lightning_crc.calibration.options import Lipschitz
from lightning_crc.calibration.record import Record, show
from lightning_crc.calibration.result import Calibration
from lightning_crc.callbacks.base import CalibrationCallback
from lightning_crc.callbacks.joining import Measurement
from lightning_crc.callbacks.reporter import LoggedValues, logged_checks
from lightning_crc.callbacks.spec import CalibrationSpec, HeldOutResult, Solver
from lightning_crc.losses.base import Loss, build_outcome, describe
from lightning_crc.losses.cost import figures_of
from lightning_crc.losses.custom import fresh_loss
from lightning_crc.losses.gridded import measure_only_at
from lightning_crc.losses.outcomes import Outcome
from lightning_crc.measure.batches import BatchKey, BatchReader, Extract
from lightning_crc.measure.findings import ScoreOrigin
from lightning_crc.methods.calibrate import calibrate_quietly, rehearse
from lightning_crc.methods.options import Algorithm, Options
from lightning_crc.methods.registry import method_for

_TESTED_WITHOUT_WEIGHTS = (
    "The promise is about the weighted risk, but no weights were found in the test batches, so each test example "
    "counts alike. That is right only for test data like that in use: give those a weight of 1 each to say so. Give "
    "any other the weights of calibration, where the callback's `weight=` names them."
)


def _of_controlled(record: Calibration, figures: LoggedValues) -> LoggedValues:
    """Leave out the values of classes that are not controlled."""
    if not record.classes:
        return figures
    controlled = dict(figures)
    for key, figure in figures.items():
        if isinstance(figure, tuple):
            controlled[key] = {index: figure[index] for index in record.classes}
    return controlled


@dataclasses.dataclass(kw_only=True)
class _ThresholdSpec(CalibrationSpec):
    loss: Loss
    options: Options
    method: str

    def default_names(self) -> list[str]:
        with_alpha = self.loss.name
        if self.options.alpha is not None:
            with_alpha += f"_{self.options.alpha:g}"
        return [self.loss.name, with_alpha, f"{with_alpha}_{self.method}"]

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

    def solver_for(self, measurement: Measurement) -> Solver:
        return partial(self._solve, build_outcome(self.loss, measurement.table), measurement.origin)

    def _solve(self, outcome: Outcome, origin: ScoreOrigin, progress: bool) -> Calibration:
        return origin.stamp(calibrate_quietly(outcome, self.options, progress))

    def rehearse(self, measurement: Measurement) -> None:
        rehearse(build_outcome(self.loss, measurement.table), self.options)

    def adopt(self, record: Record) -> Record:
        if isinstance(record, Calibration):
            return dataclasses.replace(record, _decide=describe(self.loss).decide)
        return record

    def logged(self, record: Record) -> LoggedValues:
        assert isinstance(record, Calibration)
        figures = {"threshold": record.threshold, "beta": record.beta, "risk": record.empirical_risk}
        return _of_controlled(record, {**figures, **figures_of(record.cost), "checks": logged_checks(record)})

    def evaluate(self, record: Record, measurement: Measurement) -> HeldOutResult:
        assert isinstance(record, Calibration)
        outcome = build_outcome(self.new_metric(record), measurement.table)
        met = record.evaluate(outcome)
        warnings = list(describe(outcome).warnings)
        reasons = [check.reason for check in failures(measurement.checks)]
        if record.scores_from == "step" and measurement.origin.scores_from == "forward":
            reasons.append("`test_step` gives the scores of `forward`, and others were calibrated")
        if reasons:
            warnings.append(f"The test risk may not be that of your pipeline, because {reasons[0]}.")
        was_weighted = record.mean_weight is not None or self.reader.weight is not None
        if was_weighted and "weight" not in measurement.table:
            warnings.append(_TESTED_WITHOUT_WEIGHTS)
        if record.alpha != self.options.alpha:
            warnings.append(
                f"The rule tested is the stored one, for α = {record.alpha}, not this callback's {self.options.alpha}."
            )
        bound = record.alpha if record.risk_bound is None else record.risk_bound
        if bound is not None and clearly_above(met, record, describe(outcome)).any():
            warnings.append(
                f"The test risk of {show(met.risk)} ± {show(met.stderr)} is clearly above the bound of "
                f"{show(bound)}. The test data may differ from the calibration data. Calibrate on data like that "
                "of deployment."
            )
        figures = {"risk": met.risk, "risk_stderr": met.stderr, **figures_of(met.cost)}
        return HeldOutResult(_of_controlled(record, figures), warnings)


class ConformalRiskControl(CalibrationCallback[Calibration]):
    """Calibrate a threshold for the weights in each checkpoint, and store it there.

    The threshold t is the most useful one that the method can show to have E loss(t) ≤ α, where the mean is over a
    new example and the calibration data. ``calibration`` has the result, and ``load_calibration`` reads it from a file.

    The scores come from ``validation_step`` if it returns ``(preds, target)`` or a dict with those keys. Otherwise
    they are those of the step's own call of the model, and only where it makes none is the model called on the batch.
    They must have the shapes that ``loss`` takes, with a row for each example.

    Args:
        loss: A loss of this package, which is copied, or a function of ``(preds, target, thresholds)``.
        alpha: The risk to allow.
        method: How the threshold is chosen, such as ``"proved"`` or ``"ltt"``. By default the loss's own.
        n_bootstrap: The number of bootstrap sets, for a method that estimates its stability β.
        delta: For ``ltt``, the share of calibration sets that may miss the target.
        seed: Of the bootstrap. The global random state is neither read nor changed.
        beta: Where β comes from, as for ``calibrate``.
        procedure: For ``ltt``, the order of its tests, as for ``calibrate``.
        p_value: For ``ltt``, its test, as for ``calibrate``.
        algorithm: Your own rule for ``crc`` and ``crc-c``, as for ``calibrate``.
        reference: The rule that ``algorithm`` is compared with, as for ``calibrate``.
        name: The name in checkpoints and logs. By default the loss's, such as ``"fdr"``, with α and then the method
            appended where two callbacks would share it.
        dataloader: A split kept for calibration alone, or the name of the method that gives it, of the data module or
            else the model. It is run after training for the final weights and each kept checkpoint. Without it the
            validation set is used, and if that may also pick the best epoch, steer the learning rate or stop training,
            the guarantee is only ``"approximate"``.
        dataloader_idx: Without ``dataloader``, which validation loader to use.
        extract: A function of ``(pl_module, batch, outputs)`` that gives ``(preds, target)``.
        target: The labels' key or index in a batch, or a function of the batch, where that is not plain. A nested
            key is written with dots, as ``"label.data"``.
        unit: The same for the id of each example's unit, such as its patient. The promise is then about a new unit.
        weight: The same for each example's weight in [0, 1], in proportion to how much more common such an example is
            in use than in these data. The promise is then about the weighted mean, and takes the weights on trust.
        output: The key, attribute or index of the scores in the model's output, where it has several heads, or in the
            heads that the step or ``extract`` returns as ``preds``. ``predict`` and ``wrap`` follow it.
        weights_only: Pass False to let the callback load a module's own pickled state from trusted checkpoints.

    What it logs:
        Every key starts with ``crc/<name>/``. Where each class has its own threshold, its values end in ``/<class>``.

        | Key | Value |
        |---|---|
        | ``threshold``, ``beta`` | Those of the calibration |
        | ``risk`` | Its ``empirical_risk`` |
        | ``flagged``, ``missed`` and so on | The fields of its ``cost`` that the loss measures |
        | ``checks/<check>`` | 1 if the check passed, 0 if it failed, and absent if it was not made |
        | ``test_risk``, ``test_risk_stderr``, ``test_<cost>`` | In ``test``, what the stored rule meets |

        All but the last row are logged at the end of ``fit`` and ``validate``. Without ``dataloader`` they are also
        logged for each set of validated weights that is saved, and after every validation if there are several
        processes or one of the keys is monitored or part of a file name. A monitored key is NaN where calibration
        fails. With ``dataloader`` nothing is logged during training, so no key can be monitored. With several test
        loaders, ``/dataloader_idx_<i>`` follows each test key, before the class.

    When it warns:
        Each warning is a ``CalibrationWarning`` on rank 0, and may hold several messages. A call of the Trainer does
        not repeat a message, except that a failure during training is reported again if it lasts to the end. So the
        last warning need not be the whole story: ``calibration.warnings`` has all that concerns the result.

        - **As ``fit`` starts**, of the checks that have failed already, such as a validation set that also picks the
          best checkpoint. With ``dataloader``, also if the checkpoints will need ``weights_only=False``.
        - **During training**, only if calibration fails, as on NaN scores. Training goes on, and a checkpoint of those
          weights holds the reason in place of a threshold.
        - **As ``fit`` ends**, up to twice. The first warning is of what went wrong, such as a file that got no
          calibration. The second has those of the final result's ``warnings`` that were not given at the start, and
          the first new one of each other kept checkpoint.
        - **As ``validate`` ends**, of the result's ``warnings``. A calibration that fails is an error here.
        - **In ``save_checkpoint`` after a run**, if the file fails a check, as when it lacks some of the model's state.

        ``test`` warns in these cases:

        - No calibration of the weights is loaded. Nothing is then logged.
        - The risk is clearly above ``risk_bound``, or above α where there is no bound: by 2.5 standard errors, which
          count the calibration set's noise too. For an operating point and for selective loss with one label for each
          example, the count of errors is tested at the same level. Several classes share that level.
        - Units or examples of the test data were in the data that this callback calibrated on. No id is stored, so a
          rule that was only loaded gets no such check.
        - The test step may give other scores than were calibrated, or its batch norm learns from the test data.
        - The promise is about a weighted risk, and the test batches have no weights.
        - The stored rule has another α than the callback.
        - The loss finds the test scores or labels suspect, such as logits that all lie in [0, 1].

    Examples:
        >>> import torch
        >>> from lightning.pytorch import LightningModule, Trainer
        >>> from torch.utils.data import DataLoader, TensorDataset
        >>> from lightning_crc import ConformalRiskControl, SensitivityLoss
        >>> class Model(LightningModule):
        ...     def forward(self, x):
        ...         return 2 * x
        ...     def validation_step(self, batch, batch_idx):
        ...         return self(batch[0]), batch[1]
        >>> x = torch.linspace(-2, 2, 200)
        >>> callback = ConformalRiskControl(SensitivityLoss(), alpha=0.1)
        >>> trainer = Trainer(accelerator="cpu", callbacks=[callback], barebones=True)
        >>> _ = trainer.validate(Model(), DataLoader(TensorDataset(x, x > -0.5), 50), verbose=False)
        >>> callback.calibration.guarantee, round(callback.calibration.threshold, 2)
        ('proved', 0.37)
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
        weight: BatchKey | None = None,
        output: str | int | None = None,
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
        description = describe(metric).given(units=unit is not None, weights=weight is not None)
        spec = _ThresholdSpec(
            method=method_for(description, options).name,
            reader=BatchReader(("preds", "target"), extract, target, unit, output, weight),
            given_name=name,
            dataloader=dataloader,
            dataloader_idx=dataloader_idx,
            weights_only=weights_only,
            loss=metric,
            options=options,
        )
        super().__init__(spec)
