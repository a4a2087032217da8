"""Yes, no or unsure, from two calibrations of the same scores.

One threshold cannot keep both the misses and the false alarms low. Two can, if the cases between them are left to a
person. Users make a ``Triage`` themselves, and the module that applies it is ``TriageRule`` in ``rule.py``.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import nn

from lightning_crc.calibration.checks import checks_in_words, checks_of_both
from lightning_crc.calibration.evaluation import Evaluation
from lightning_crc.calibration.outputs import Place, scores_in
from lightning_crc.calibration.own_loss import built_in_class, loss_arguments
from lightning_crc.calibration.result import Calibration, PerClass, check_deployment, item_rule_of
from lightning_crc.calibration.rule import CalibratedModel, TriageRule, decide
from lightning_crc.calibration.statement import Guarantee, percent
from lightning_crc.exceptions import warn
from lightning_crc.losses.base import LOSSES, Loss, describe
from lightning_crc.losses.gridded import measure_only_at
from lightning_crc.losses.outcomes import Outcome
from lightning_crc.printing import printable

T = TypeVar("T")

_WEAKEST_FIRST: tuple[Guarantee, ...] = ("approximate", "estimated", "proved", "high-probability")

# The fields in which the two calibrations must agree, each with the word that an error uses for it.
_SHARED_FIELDS = {
    "scale": "scales",
    "rule": "tasks",
    "num_classes": "classes",
    "classes": "classes",
    "class_dim": "layouts",
}


@dataclass(frozen=True)
class TriageEvaluation:
    """How a ``Triage`` does on other examples, from ``Triage.evaluate``.

    Attributes:
        rule_out: The risk of the answers 0, such as the share of positives that get one.
        rule_in: The risk of the answers 1, such as the share of negatives that get one.
        unsure: The share of items that get neither, or one for each class.

    Examples:
        >>> import torch
        >>> from lightning_crc import SensitivityLoss, SpecificityLoss, Triage, calibrate
        >>> logits = torch.cat([torch.linspace(-4, 2, 99), torch.linspace(-2, 4, 99)])
        >>> labels = torch.arange(198) >= 99
        >>> rule_out = calibrate(SensitivityLoss()(logits, labels), 0.1)
        >>> rule_in = calibrate(SpecificityLoss()(logits, labels), 0.1)
        >>> Triage(rule_out=rule_out, rule_in=rule_in).evaluate(torch.tensor([0.0, 3.0]), torch.tensor([0, 1])).unsure
        0.5
    """

    rule_out: Evaluation
    rule_in: Evaluation
    unsure: PerClass


@dataclass(frozen=True, kw_only=True, repr=False)
class Triage:
    """Answer yes, no or unsure, with one promise about the noes and one about the yeses.

    The answer is 1 where ``rule_in`` flags, 0 where neither rule flags, and −1, "unsure", elsewhere. Both promises
    then hold. Nothing is promised about how often the answer is unsure.

    It is not stored: store its two calibrations, such as those of two callbacks, and join them after loading. Both
    arguments are attributes too.

    Args:
        rule_out: A calibration of sensitivity, FNR or lesions, which bounds what the answer 0 misses.
        rule_in: One of specificity, precision or FDR, which bounds how often the answer 1 is false. It may come from
            the same calibration data, and must come from the same scores.

    Examples:
        >>> import torch
        >>> from lightning_crc import SensitivityLoss, SpecificityLoss, Triage, calibrate
        >>> logits = torch.cat([torch.linspace(-4, 2, 99), torch.linspace(-2, 4, 99)])
        >>> labels = torch.arange(198) >= 99
        >>> triage = Triage(
        ...     rule_out=calibrate(SensitivityLoss()(logits, labels), 0.1),
        ...     rule_in=calibrate(SpecificityLoss()(logits, labels), 0.1),
        ... )
        >>> triage.predict(torch.tensor([-3.0, 0.0, 3.0]))
        tensor([ 0, -1,  1])
        >>> triage.wrap(torch.nn.Identity())(torch.tensor([-3.0, 0.0, 3.0]))
        tensor([ 0, -1,  1])
        >>> new_logits = torch.tensor([-3.0, -3.0, 0.0, 3.0, -3.0, 0.0, 3.0, 3.0])
        >>> result = triage.evaluate(new_logits, torch.tensor([0, 0, 0, 0, 1, 1, 1, 1]))
        >>> result.rule_out.risk, result.rule_in.risk, result.unsure
        (0.25, 0.25, 0.25)
    """

    rule_out: Calibration
    rule_in: Calibration

    def __post_init__(self) -> None:
        _check_role("rule_out", self.rule_out, "rule-out")
        _check_role("rule_in", self.rule_in, "rule-in")
        self._check_settings()
        self._check_origins()

    @property
    def guarantee(self) -> Guarantee:
        """The weaker of the two calibrations' kinds of guarantee."""
        return min(self.rule_out.guarantee, self.rule_in.guarantee, key=_WEAKEST_FIRST.index)

    @property
    def statement(self) -> str:
        """Both promises, and then their conditions."""
        out_promise, _, out_conditions = self.rule_out.statement.partition("\n")
        in_promise, _, in_conditions = self.rule_in.statement.partition("\n")
        lines = [f'Counting only "no" as a miss: {out_promise}', f'Counting only "yes" as flagged: {in_promise}']
        if self.guarantee == "high-probability":
            share = percent(max(0.0, 1 - self.rule_out.delta - self.rule_in.delta))
            lines.append(f"Both hold together, for any one class, for at least {share} of calibration sets.")
        if self.rule_out.classes is not None:
            lines.append('For any other class the answer is always "no", which rules nothing out.')
        lines.append('Nothing is promised about "unsure".')
        lines += [conditions for conditions in _distinct(out_conditions, in_conditions) if conditions]
        return "\n".join(lines)

    def predict(self, outputs: object) -> Any:
        """Answer for each item in a model's outputs.

        Args:
            outputs: The scores as the losses were given them, or the tuple, dict or result object that holds them.

        Returns:
            A tensor of 1 for yes, 0 for no and −1 for unsure, shaped as ``Calibration.predict`` shapes its decisions.
            A list of examples that differ in size gives a list.
        """
        return decide(self._rule(), outputs, self._scores_at())

    def wrap(self, model: nn.Module, *, scores: Callable[..., object] | None = None) -> nn.Module:
        """Join a model and the two thresholds into one module, for deployment.

        Args:
            model: The model that was calibrated.
            scores: A function of ``(model, *args, **kwargs)`` that gives the scores which were calibrated, where
                ``forward`` does not.

        Returns:
            A module in eval mode that runs ``model`` and then answers as ``predict`` does. It can be exported, and
            then answers −1 for NaN.
        """
        conditions = check_deployment([self.rule_out, self.rule_in], model, scores)
        return CalibratedModel(model, self._rule(), scores, self._scores_at(), conditions).eval()

    def evaluate(self, outputs: object, target: Any, *, unit: object = None, weight: object = None) -> TriageEvaluation:
        """Measure both risks, and how often the answer is unsure, on other examples.

        Args:
            outputs: The model's outputs. For data that comes in batches, the updated loss of ``rule_out`` instead.
            target: The labels, or else the updated loss of ``rule_in``.
            unit: An id for each example, such as its patient, with outputs and labels.
            weight: A weight for each example, likewise.

        Returns:
            An evaluation for each rule, as ``rule_out`` and ``rule_in``, and the share ``unsure``.
        """
        rule_out = rule_out_as_applied(self)
        given = {"unit": unit, "weight": weight}
        out_loss: Loss | Outcome
        in_loss: Loss | Outcome
        if isinstance(outputs, Loss | Outcome):
            self._check_losses(outputs, target, given)
            out_loss = outputs
            in_loss = target
        else:
            scores = scores_in(outputs, self._scores_at())
            cuts = np.append(rule_out.cut, self.rule_in.cut).tolist()
            out_loss = _measure(rule_out, cuts, scores, target, given)
            in_loss = _measure(self.rule_in, cuts, scores, target, given)
        out_evaluation = rule_out.evaluate(out_loss)
        in_evaluation = self.rule_in.evaluate(in_loss)
        # Both shares are taken over the examples of the rule-in's loss, since a rule-out loss may skip some.
        yes_or_unsure = rule_out.evaluate(in_loss).cost
        yes = in_evaluation.cost
        if yes_or_unsure is None or yes is None:
            raise ValueError("These losses do not show what is flagged. Pass the model's outputs and the labels.")
        unsure = np.subtract(np.array(yes_or_unsure.flagged, float), np.array(yes.flagged, float)).clip(0)
        return TriageEvaluation(out_evaluation, in_evaluation, _as_per_class(unsure))

    def __repr__(self) -> str:
        heading = f"Triage(rule_out={self.rule_out.name!r}, rule_in={self.rule_in.name!r})"
        checks = checks_of_both(self.rule_out.check_results, self.rule_in.check_results)
        return printable("\n".join([heading, self.statement, *checks_in_words(checks)]), sys.stdout)

    def _check_settings(self) -> None:
        for field, plural in _SHARED_FIELDS.items():
            out_value = getattr(self.rule_out, field)
            in_value = getattr(self.rule_in, field)
            if out_value != in_value:
                raise ValueError(
                    f"The two rules are for different {plural}: `{field}` is {out_value!r} and {in_value!r}. "
                    "Calibrate both on the same outputs, with the same settings."
                )
        if np.shape(self.rule_out.cut) != np.shape(self.rule_in.cut):
            raise ValueError(
                "One rule has a threshold for each class, and one has not. Give both the same `per_class`."
            )

    def _check_origins(self) -> None:
        """Both rules are applied to one tensor of scores, so both must have been measured on it."""
        if _known_to_differ(self.rule_out.fingerprint, self.rule_in.fingerprint):
            raise ValueError("The two rules were measured on different weights. Load both from one checkpoint.")
        if self.rule_out.fingerprint != self.rule_in.fingerprint:
            warn("Only one of the two rules records its weights, so they may be of different models. Check that.")
        if _known_to_differ(self.rule_out.scores_at, self.rule_in.scores_at):
            raise ValueError(
                f"The two rules were measured on different outputs of the model, at {self.rule_out.scores_at} and "
                f"{self.rule_in.scores_at}. Calibrate both on the same one."
            )
        if _known_to_differ(self.rule_out.scores_from, self.rule_in.scores_from):
            warn(
                "One rule was measured on the scores of `forward`, and one on those of a step or `extract`, which may "
                "not be the same scores. Calibrate both in the same way."
            )

    def _check_losses(self, out_loss: object, in_loss: object, given: dict[str, object]) -> None:
        out_name = _loss_name(out_loss)
        in_name = _loss_name(in_loss)
        if out_name != self.rule_out.loss or in_name != self.rule_in.loss:
            raise ValueError(
                f"`evaluate` takes outputs and labels, or a {LOSSES[self.rule_out.loss].__name__} and then a "
                f"{LOSSES[self.rule_in.loss].__name__}, but it was given {out_name!r} and {in_name!r}."
            )
        for name, value in given.items():
            if value is not None:
                raise ValueError(f"`{name}` goes with outputs and labels. For losses, pass it to their `update`.")

    def _scores_at(self) -> Place | None:
        return _first_known(self.rule_out.scores_at, self.rule_in.scores_at)

    def _rule(self) -> TriageRule:
        return TriageRule(item_rule_of(self.rule_out), item_rule_of(self.rule_in))


def rule_out_as_applied(triage: Triage) -> Calibration:
    """Give ``rule_out`` with the cut below which the answer is 0. Where the cuts cross, that is the rule-in's."""
    return replace(
        triage.rule_out,
        cut=_as_per_class(np.minimum(triage.rule_out.cut, triage.rule_in.cut)),
        threshold=_as_per_class(np.minimum(triage.rule_out.threshold, triage.rule_in.threshold)),
    )


def _check_role(argument: str, record: object, role: str) -> None:
    """Refuse anything but a calibration of one of the package's losses that can play ``role``."""
    if getattr(record, "rule", None) == "detection":
        raise ValueError(
            f"`{argument}` is a detector's rule, which `Triage` does not take: a missed object has no box to answer "
            "for. Call each calibration's `predict` for the boxes to review and for those to trust."
        )
    suitable = [loss_class for loss_class in LOSSES.values() if loss_class._description.triage == role]
    if built_in_class(record) not in suitable:
        names = " or ".join(loss_class.__name__ for loss_class in suitable)
        given = getattr(record, "loss_settings", None) or repr(record)
        raise ValueError(f"`{argument}` must be a calibration of {names}, but it is of {given:.80}.")


def _loss_name(source: object) -> str:
    if isinstance(source, Loss | Outcome):
        return describe(source).name
    return type(source).__name__


def _measure(record: Calibration, cuts: list[float], scores: object, target: object, given: dict[str, object]) -> Loss:
    """Make a record's own loss again, and measure it at some cuts alone."""
    loss = LOSSES[record.loss](**loss_arguments(record))
    measure_only_at(loss, cuts)
    loss.update(scores, target, **given)
    return loss


def _as_per_class(values: NDArray) -> PerClass:
    """Give a NumPy scalar as a float, and a vector as a tuple of them."""
    if values.ndim == 0:
        return values.item()
    return tuple(values.tolist())


def _distinct(*values: T) -> list[T]:
    return list(dict.fromkeys(values))


def _first_known(first: T | None, second: T | None) -> T | None:
    return second if first is None else first


def _known_to_differ(first: object, second: object) -> bool:
    return first is not None and second is not None and first != second
