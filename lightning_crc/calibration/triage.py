"""Yes, no or unsure, from two calibrations of the same scores."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import nn

from lightning_crc.calibration.evaluation import Evaluation
from lightning_crc.calibration.outputs import scores_in
from lightning_crc.calibration.result import Calibration, PerClass, check_deployment, rule_of
from lightning_crc.calibration.rule import CalibratedModel, TriageRule, decide
from lightning_crc.calibration.statement import Guarantee, percent
from lightning_crc.exceptions import warn
from lightning_crc.losses.base import LOSSES, Loss, describe
from lightning_crc.losses.gridded import measure_only_at
from lightning_crc.losses.outcomes import Outcome
from lightning_crc.losses.result import Result

_WEAKEST_FIRST: tuple[Guarantee, ...] = ("approximate", "estimated", "proved", "high-probability")
_SHARED = {"scale": "scales", "rule": "tasks", "num_classes": "classes", "classes": "classes", "class_dim": "layouts"}


@dataclass(frozen=True)
class TriageEvaluation:
    """The risk of the answers 0 and that of the answers 1, and the share of items that get neither."""

    rule_out: Evaluation
    rule_in: Evaluation
    unsure: PerClass


@dataclass(frozen=True, kw_only=True, repr=False)
class Triage:
    """Answer 1 where ``rule_in`` flags, 0 where neither flags, and −1, "unsure", elsewhere. Both promises then hold.

    Args:
        rule_out: A calibration of sensitivity, FNR or lesions, which bounds what the answer 0 misses.
        rule_in: One of specificity, precision or FDR, which bounds how often the answer 1 is false. It may come from
            the same calibration data.

    >>> import torch
    >>> from lightning_crc import SensitivityLoss, SpecificityLoss, calibrate
    >>> scores, labels = torch.cat([torch.linspace(-4, 2, 99), torch.linspace(-2, 4, 99)]), torch.arange(198) > 98
    >>> out, into = (calibrate(kind()(scores, labels), 0.1) for kind in (SensitivityLoss, SpecificityLoss))
    >>> Triage(rule_out=out, rule_in=into).predict(torch.tensor([-3.0, 0.0, 3.0])).tolist()
    [0, -1, 1]
    """

    rule_out: Calibration
    rule_in: Calibration

    def __post_init__(self) -> None:
        for name, role in (("rule_out", "rule-out"), ("rule_in", "rule-in")):
            record = getattr(self, name)
            if _loss_class(record) is None or LOSSES[record.loss]._description.triage != role:
                kinds = " or ".join(kind.__name__ for kind in LOSSES.values() if kind._description.triage == role)
                given = getattr(record, "loss_settings", None) or repr(record)
                raise ValueError(f"`{name}` must be a calibration of {kinds}, but it is of {given:.80}.")
        for field, what in _SHARED.items():
            if (first := getattr(self.rule_out, field)) != (second := getattr(self.rule_in, field)):
                raise ValueError(
                    f"The two rules are for different {what}: `{field}` is {first!r} and {second!r}. Calibrate both on "
                    "the same outputs, with the same settings."
                )
        if np.shape(self.rule_out.cut) != np.shape(self.rule_in.cut):
            raise ValueError(
                "One rule has a threshold for each class, and one has not. Give both the same `per_class`."
            )
        self._check_origins()

    def _check_origins(self) -> None:
        """Both rules are applied to one tensor of scores, so both must have been measured on it."""
        weights = {self.rule_out.fingerprint, self.rule_in.fingerprint}
        if len(weights - {None}) > 1:
            raise ValueError("The two rules were measured on different weights. Load both from one checkpoint.")
        if len(weights) > 1:
            warn("Only one of the two rules records its weights, so they may be of different models. Check that.")
        if len(places := self._known("scores_at")) > 1:
            raise ValueError(
                f"The two rules were measured on different outputs of the model, at {places[0]} and {places[1]}. "
                "Calibrate both on the same one."
            )
        if len(self._known("scores_from")) > 1:
            warn(
                "One rule was measured on the scores of `forward`, and one on those of a step or `extract`, which may "
                "not be the same scores. Calibrate both in the same way."
            )

    @property
    def guarantee(self) -> Guarantee:
        """The weaker of the two."""
        return min(self.rule_out.guarantee, self.rule_in.guarantee, key=_WEAKEST_FIRST.index)

    @property
    def statement(self) -> str:
        """Both promises, and then their conditions."""
        (out, _, out_conditions), (into, _, in_conditions) = (
            record.statement.partition("\n") for record in (self.rule_out, self.rule_in)
        )
        lines = [f'Counting only "no" as a miss: {out}', f'Counting only "yes" as flagged: {into}']
        if self.guarantee == "high-probability":
            share = percent(max(0.0, 1 - self.rule_out.delta - self.rule_in.delta))
            lines.append(f"Both hold together, for any one class, for at least {share} of calibration sets.")
        if self.rule_out.classes is not None:
            lines.append('For any other class the answer is always "no", which rules nothing out.')
        lines += ['Nothing is promised about "unsure".', *dict.fromkeys([out_conditions, in_conditions])]
        return "\n".join(filter(None, lines))

    def predict(self, outputs: Any) -> Any:
        """Give 1, 0 or −1 for each decision of the two rules, from what ``Calibration.predict`` takes."""
        return decide(self._rule(), outputs, self._scores_at())

    def wrap(self, model: nn.Module, *, scores: Callable[..., Any] | None = None) -> nn.Module:
        """Give a module that runs ``model`` and then answers, as ``Calibration.wrap`` does. It can be exported."""
        known = {name: next(iter(self._known(name)), None) for name in ("fingerprint", "precision")}
        known["scores_from"] = "step" if "step" in self._known("scores_from") else None
        check_deployment(replace(self.rule_out, **known), model, scores)  # type: ignore[arg-type]
        return CalibratedModel(model, self._rule(), scores, self._scores_at()).eval()

    def evaluate(self, outputs: Any, target: Any, *, unit: Any = None) -> TriageEvaluation:
        """Give both risks and the share unsure on other examples.

        Args:
            outputs: The model's outputs. For data that comes in batches, the updated loss of ``rule_out`` instead.
            target: The labels, or else the updated loss of ``rule_in``.
            unit: An id for each example, with outputs and labels.
        """
        # Where the cuts cross, the answer 0 is given below the lower one.
        lower: Any = [
            np.minimum(*(getattr(one, name) for one in self._both())).tolist() for name in ("cut", "threshold")
        ]
        cut, threshold = (tuple(value) if isinstance(value, list) else value for value in lower)
        records = replace(self.rule_out, cut=cut, threshold=threshold), self.rule_in
        sources: list[Loss | Outcome] = [outputs, target]
        if isinstance(outputs, Loss | Result):
            self._check_losses(sources, unit)
        else:
            scores = scores_in(outputs, self._scores_at())
            sources = [_measured(one, np.append(cut, self.rule_in.cut), scores, target, unit) for one in records]
        out, into = (record.evaluate(source) for record, source in zip(records, sources, strict=True))
        # Both shares are taken over the same examples, since a rule-out loss may skip some.
        wider = records[0].evaluate(sources[1]).cost
        if wider is None or into.cost is None:
            raise ValueError("These losses do not show what is flagged. Pass the model's outputs and the labels.")
        unsure = np.subtract(wider.flagged, into.cost.flagged).clip(0).tolist()  # type: ignore[arg-type]
        return TriageEvaluation(out, into, tuple(unsure) if isinstance(unsure, list) else unsure)

    def __repr__(self) -> str:
        return f"Triage(rule_out={self.rule_out.name!r}, rule_in={self.rule_in.name!r})\n{self.statement}"

    def _both(self) -> tuple[Calibration, Calibration]:
        return self.rule_out, self.rule_in

    def _known(self, field: str) -> list[Any]:
        """Give the distinct values that the two records have of a field."""
        return [value for value in dict.fromkeys(getattr(one, field) for one in self._both()) if value is not None]

    def _check_losses(self, sources: list[Loss | Outcome], unit: Any) -> None:
        given = [describe(one).name if isinstance(one, Loss | Result) else type(one).__name__ for one in sources]
        if given != [record.loss for record in self._both()]:
            first, second = (LOSSES[record.loss].__name__ for record in self._both())
            raise ValueError(
                f"`evaluate` takes outputs and labels, or a {first} and then a {second}, but it was given "
                f"{given[0]!r} and {given[1]!r}."
            )
        if unit is not None:
            raise ValueError("`unit` goes with outputs and labels. For losses, pass it to their `update`.")

    def _scores_at(self) -> Any:
        return next(iter(self._known("scores_at")), None)

    def _rule(self) -> TriageRule:
        return TriageRule(rule_of(self.rule_out), rule_of(self.rule_in))


def _loss_class(record: Any) -> type[Loss] | None:
    """Give the package's own loss behind a record. A user's loss of the same name is none."""
    kind = LOSSES.get(record.loss) if isinstance(record, Calibration) else None
    return kind if kind is not None and record.loss_settings.startswith(f"{kind.__name__}(task=") else None


def _measured(record: Calibration, cuts: Any, scores: Any, target: Any, unit: Any) -> Loss:
    """Measure a record's own loss, from the literals in its settings, at some cuts alone."""
    call: Any = ast.parse(record.loss_settings, mode="eval").body
    settings: Any = {
        one.arg: [0.5] if one.arg == "thresholds" else ast.literal_eval(one.value) for one in call.keywords
    }
    loss = LOSSES[record.loss](**settings)
    measure_only_at(loss, cuts)
    loss.update(scores, target, unit=unit)
    return loss
