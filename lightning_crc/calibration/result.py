"""The result of calibrating a threshold: what a checkpoint stores, and what the user deploys.

``methods/calibrate.py`` makes it. Its fields are the stored format, and ``per_class.py`` reads them class by class.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from torch import nn

from lightning_crc.calibration.box_rule import BoxRule
from lightning_crc.calibration.conditions import Conditions, Precision, SamePrecision, SameSize
from lightning_crc.calibration.encoding import too_new
from lightning_crc.calibration.evaluation import Evaluation, evaluate
from lightning_crc.calibration.fingerprint import has_fingerprint, refuse_sharded
from lightning_crc.calibration.printed_rule import half_precision_caveat, printed_thresholds, rule_in_words
from lightning_crc.calibration.record import Record, show
from lightning_crc.calibration.rule import CalibratedModel, DecisionRule, decide
from lightning_crc.drawing.curves import MarkedCurve, RuleCurves, draw_rules
from lightning_crc.exceptions import warn
from lightning_crc.functional.grid import Scale, cuts_match
from lightning_crc.losses.base import LOSSES, Loss, outcome_of
from lightning_crc.losses.class_values import PerClass, split_classes
from lightning_crc.losses.cost import Cost, cost_of_classes
from lightning_crc.losses.description import BUILT_IN, Decide, Description, Rule
from lightning_crc.losses.outcomes import Outcome, describe_outcome
from lightning_crc.losses.result import FixedRule
from lightning_crc.losses.shares import FlaggedShare

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

METHOD_NAMES: set[str] = set()
"""The methods whose records can be read. Each method's class adds its name."""

BetaSource = Literal["bootstrap", "discretisation", "lipschitz", "selective", "user"]


@dataclass(frozen=True, kw_only=True)
class Profile:
    """A thinned risk curve and a histogram of the bootstrap gaps: what ``plot`` needs once the data is gone."""

    thresholds: tuple[float, ...]
    risk: tuple[float, ...]
    acceptance: tuple[float, ...]
    gap_edges: tuple[float, ...]
    gap_counts: tuple[int, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class Calibration(Record):
    """A threshold with its guarantee.

    ``calibrate``, ``calibrate_model`` and ``ConformalRiskControl`` give one, and ``load_calibration`` reads one from a
    checkpoint. Print it to read what is promised, and under which conditions. Apply it with ``predict`` or ``wrap``.
    Numbers are tuples where each class has its own threshold.

    Attributes:
        threshold: The cut as a probability, or on the scores' own scale if they are raw. An item is flagged when its
            score is above it, so −inf flags everything.
        cut: The same cut on ``scale``, where it is compared in float32. Outside ``predict``, use this one on float32
            scores, or the rule that ``print`` gives: probabilities near 1 cannot tell large logits apart.
        scale: What ``predict`` takes: ``"probability"``, ``"log-odds"`` (logits) or ``"raw"`` scores.
        guarantee: ``"proved"``, ``"high-probability"``, ``"estimated"``, or ``"approximate"`` if one of ``checks``
            failed. It is ``"none"`` for a detector that reaches its target in no class.
        statement: What is promised, in a plain sentence, and then under what conditions.
        status: ``"vacuous"`` where the rule, or any controlled class's, is the safe end or flags no calibration
            example. ``"unreachable"`` where a detector, in any class, could not be shown to miss as little as α. It
            then keeps every box of that class, and has the bound 1. Otherwise ``"ok"``.
        warnings: All that is doubtful about the result, one message each.
        alpha: The risk that was allowed.
        risk_bound: The risk that the guarantee promises. None for ``erm``, which promises closeness to the best.
        empirical_risk: The mean loss on the calibration examples. For selective loss, this and ``risk_bound`` are
            errors among the accepted.
        cost: What the rule gives up on the calibration examples. None for hand-built curves and a custom ``decide``,
            which do not show what is flagged.
        acceptance: The share of calibration examples that a selective rule accepts, and otherwise None.
        n: The sample size of the guarantee, in units where those were given. With one threshold it counts only the
            examples that the proof rests on, such as the positives for sensitivity.
        class_n: With a threshold for each class, those counts, if any differs from ``n``. Otherwise None.
        n_examples: With units, the number of examples. Otherwise ``n``.
        beta: The stability bound β, on the scale of the loss. For ``certified`` it is α minus its level. For ``proved``
            it is (1 − α)/n with selective loss, precision and NPV, and otherwise 0, as for ``ltt``.
        beta_stderr: Its Monte Carlo standard error, 0 where it is not drawn at random.
        beta_source: ``"bootstrap"``, ``"discretisation"``, ``"lipschitz"``, ``"selective"``, or ``"user"`` for a
            number. None for a method that takes no ``beta``.
        beta_accepted: ``beta / acceptance``, which is β on the scale of error among the accepted.
        mean_weight: The mean weight of the examples behind each threshold, or None if they had no weights. ``beta``
            has been divided by it, as it has by the share of examples with flags under FDR's ``empty="skip"``.
        prevalence: The share of positives at which precision or NPV is promised, if one was stated.
        rule: The kind of decision: ``"threshold"`` on each score, ``"binary"`` for a binary classifier,
            ``"multiclass"``, ``"multilabel"``, ``"selective"``, ``"detection"``, or ``"custom"`` for your ``decide``.
        num_classes: The number of classes, or None where the scores have no classes.
        class_dim: The dimension of the outputs that holds the classes.
        classes: The classes that are controlled, or None for all. Any other is never flagged, and has the bound 1.
        name: Its name in checkpoints and logs.
        label: The risk's name, for an axis or a heading.
        fingerprint: A hash of the weights it was measured on, or None if it has seen none.
        scores_from: ``"forward"``, or ``"step"`` where the step or ``extract`` gave other scores than ``forward`` does.
            This and the next three are None where they are unknown, as after ``calibrate``, and ``==`` ignores them.
        scores_at: The keys and positions that lead to the scores in what the model returns, such as ``("logits",)``,
            or ``()`` for a bare tensor.
        precision: Lightning's name for the precision in which the scores were measured, such as ``"bf16-mixed"``.
        score_sizes: The smallest and the largest shape of one example's scores.
        loss: The loss's name, such as ``"fdr"``. This and the rest are what it takes to repeat the calibration.
        loss_settings: The loss's arguments.
        method: The name of the method that chose the threshold.
        method_settings: Your own algorithm or Lipschitz constants, or an empty string.
        delta: The δ that was given, which only ``ltt`` uses.
        procedure: The order of ``ltt``'s tests, and otherwise None.
        p_value: The test of ``ltt``, and otherwise None.
        seed: The seed that was given.
        n_bootstrap: The number of bootstrap sets that was asked for.

    Examples:
        >>> import torch
        >>> from lightning_crc import Calibration, LossCurves, calibrate
        >>> curves = LossCurves([0.25, 0.5, 1.0], [[0.4, 0.0, 0.0], [0.2, 0.1, 0.0]] * 100)
        >>> calibration = calibrate(curves, 0.1, method="proved")
        >>> calibration.threshold, calibration.guarantee
        (0.5, 'proved')
        >>> calibration.predict(torch.tensor([0.3, 0.7])).tolist()
        [False, True]
        >>> round(calibration.evaluate(curves).risk, 3)
        0.05
        >>> Calibration.from_json(calibration.to_json()) == calibration
        True
    """

    _kind: ClassVar[str] = "threshold"

    threshold: PerClass
    cut: PerClass
    scale: Scale
    rule: Rule
    num_classes: int | None
    beta: PerClass
    beta_stderr: PerClass
    beta_source: BetaSource | None
    alpha: float | None
    method: str
    risk_bound: PerClass | None
    empirical_risk: PerClass
    status: Literal["ok", "vacuous", "unreachable"]
    loss: str
    loss_settings: str
    method_settings: str
    delta: float
    procedure: str | None
    p_value: str | None
    profiles: tuple[Profile, ...]
    acceptance: float | None = None
    beta_accepted: float | None = None
    class_n: tuple[int, ...] | None = None
    cost: Cost | None = None
    n_examples: int = 0
    label: str = "Risk"
    class_dim: int = 1
    classes: tuple[int, ...] | None = None
    mean_weight: PerClass | None = None
    prevalence: PerClass | None = None
    # The share that each threshold flags in the calibration data, for `RiskMonitor`. None in formats 1 and 2.
    shares: tuple[FlaggedShare, ...] | None = field(default=None, compare=False)
    # How the scores were come by. Two records of the same scores are equal whatever these say.
    scores_from: Literal["forward", "step"] | None = field(default=None, compare=False)
    scores_at: tuple[str | int | bool, ...] | None = field(default=None, compare=False)
    precision: str | None = field(default=None, compare=False)
    score_sizes: tuple[tuple[int, ...], ...] | None = field(default=None, compare=False)
    _decide: Decide | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        vars(self)["n_examples"] = self.n_examples or self.n

    @staticmethod
    def _added_in_format_3() -> dict[str, object]:
        return Record._added_in_format_3() | dict.fromkeys(("score_sizes", "mean_weight", "prevalence", "shares"))

    @staticmethod
    def _added_in_format_2(fields: dict[str, Any]) -> dict[str, Any]:
        label = Description.label
        is_users_loss = "(function=" in str(fields.get("loss_settings"))  # It may have the name of one of ours.
        if not is_users_loss:
            label = BUILT_IN.get(str(fields.get("loss")), Description()).label
        unset = dict.fromkeys(("cost", "classes", "scores_from", "scores_at", "precision"))
        return {"n_examples": fields.get("n"), "label": label, "class_dim": 1, **unset}

    def predict(self, outputs: object, *, loss: Loss | None = None) -> Any:
        """Decide on model outputs exactly as the loss did while calibrating.

        It warns of scores that look like probabilities where logits were calibrated: 20 values or more that all lie
        in [0, 1], or rows that sum to 1. It also warns if it has to use another head than the one in ``scores_at``.

        Args:
            outputs: The scores as the loss was given them, or the tuple, dict or result object that holds them.
            loss: The ``CustomLoss`` whose ``decide`` to use, for a stored record: no code is ever stored.

        Returns:
            A tensor of labels with −1 to abstain for selective loss, and otherwise of bool, shaped like the scores.
            A list of examples that differ in size gives a list. A detector's list of dicts gives such a list, with the
            boxes that are kept and their entries in other keys, such as masks.

        Raises:
            ValueError: For NaN, for values outside [0, 1] where probabilities were calibrated, and for several heads
                of which none is the calibrated one.
        """
        return decide(rule_of(self, loss), outputs, self.scores_at)

    def wrap(
        self, model: nn.Module, *, loss: Loss | None = None, scores: Callable[..., object] | None = None
    ) -> nn.Module:
        """Join a model and this rule into one module, for deployment or export.

        It warns where it can see that the model would not give the scores that were calibrated: of other weights,
        of ``forward`` where ``scores_from`` is ``"step"``, and as it runs, of another precision or of masks of another
        size. An exported model checks nothing: there a NaN is not flagged, or abstains.

        Args:
            model: The model that was calibrated.
            loss: As for ``predict``.
            scores: A function of ``(model, *args, **kwargs)`` that gives the scores which were calibrated, where
                ``forward`` does not, as with sliding windows or upsampling.

        Returns:
            A module in eval mode that runs ``model`` on all its arguments, and gives what ``predict`` would.
        """
        conditions = check_deployment([self], model, scores)
        return CalibratedModel(model, rule_of(self, loss), scores, self.scores_at, conditions).eval()

    def evaluate(self, source: Loss | Outcome) -> Evaluation:
        """Measure this rule on other examples, such as a test set.

        Args:
            source: An updated loss, or what one computes. It may be another loss than the one that was calibrated,
                if it was measured at this rule's threshold, as in ``evaluate(FNRLoss()(outputs, target))``.
                If the rule was calibrated by unit, give the loss ``unit=`` too, or there is a warning.

        Returns:
            The ``risk`` with its ``stderr``, the ``n`` behind it, the ``acceptance`` and the ``cost``.
        """
        rule = FixedRule(cut=self.cut, threshold=self.threshold, scale=self.scale, abstains=self.acceptance is not None)
        outcome = outcome_of(source)
        if was_calibrated_by_unit(self) and describe_outcome(outcome).pooling is None:
            warn(
                "This rule's promise is about a unit, such as a patient, but these examples have no units. Their risk "
                "is the mean over single examples, which can be higher or lower. Give the loss their ids as `unit=`."
            )
        return evaluate(rule, outcome)

    def plot(self, *, ax: "Axes | None" = None) -> tuple["Figure", "Axes"]:
        """Draw the calibration risk with α and the threshold, as ``plots.risk_curve`` does. Needs matplotlib.

        Args:
            ax: The axes to draw on. By default those of a new figure.

        Returns:
            The figure and the axes.
        """
        return draw_rules([curves_of(self)], class_names=None, ax=ax)

    def without_scores(self) -> "Calibration":
        """Give a copy without the risk curve, for sharing a record that was made by version 0.2 or earlier.

        For selective loss and operating points, the curves of those versions hold the scores of individual
        calibration examples. Later records hold none but the one at the cut.

        Returns:
            The same rule and guarantee, whose ``plot`` shows only the chosen threshold.
        """
        classes = zip(self.profiles, split_classes(self.threshold), split_classes(self.empirical_risk), strict=True)
        acceptance = () if self.acceptance is None else (self.acceptance,)
        profiles = [
            replace(profile, thresholds=(threshold,), risk=(risk,), acceptance=acceptance)
            for profile, threshold, risk in classes
        ]
        return replace(self, profiles=tuple(profiles))

    def __repr__(self) -> str:
        threshold = ", ".join(printed_thresholds(self))
        if isinstance(self.threshold, tuple):
            threshold = f"({threshold})"
        parts = [f"threshold={threshold}", f"beta={show(self.beta)}", f"alpha={show(self.alpha)}"]
        if self.acceptance is not None:
            parts += [f"acceptance={show(self.acceptance)}", f"beta_accepted={show(self.beta_accepted)}"]
        parts += [f"n={self.n}", f"method={self.method!r}", f"guarantee={self.guarantee!r}", f"status={self.status!r}"]
        heading = f"Calibration({self.name!r}, {', '.join(parts)})"
        details = []
        if self.rule != "custom":
            details.append(f"Rule: {rule_in_words(self)}.{half_precision_caveat(self)}")
        if self.cost is not None:
            cost = cost_of_classes(self.cost, self.classes)
            details.append(f"Cost, on the calibration data{self._weighing_of_cost()}: {cost}.")
        return self._describe(heading, *details)

    def _weighing_of_cost(self) -> str:
        if self.mean_weight is not None:
            return " with its weights"
        if self.prevalence is not None:
            return " at that prevalence"
        return ""

    def _inconsistency(self) -> str | None:
        if self.method not in METHOD_NAMES:
            raise too_new(f"in this one, `method` cannot be {self.method!r:.60}")
        if not self._has_values_for_each_class():
            return "its values are not one for each class"
        if len(self.profiles) != np.size(self.cut):
            return "its profiles are not one for each class"
        if self.shares is not None and not self._has_sound_shares(self.shares):
            return "its shares are out of range, or not one for each class"
        alpha_fits = self.alpha is None or 0 < self.alpha < 1
        if not alpha_fits or not 0 < self.delta < 1 or np.min(self.beta) < 0:
            return "`alpha`, `delta` or `beta` is out of range"
        if self.classes is not None:
            possible = range(self.num_classes or 0)
            if not self.classes or any(index not in possible for index in self.classes):
                return "`classes` is out of range"
        if not cuts_match(self.cut, self.threshold, self.scale):
            return "`threshold` and `cut` disagree"
        return None

    def _has_sound_shares(self, shares: tuple[FlaggedShare, ...]) -> bool:
        parts = [part for share in shares for part in share]
        return len(shares) == len(self.profiles) and all(0 <= part.share <= 1 and part.n > 0 for part in parts)

    def _has_values_for_each_class(self) -> bool:
        """Tell whether the values are all single numbers, or all tuples with an entry for each class."""
        values = (self.threshold, self.cut, self.beta, self.beta_stderr, self.empirical_risk)
        optional = (self.risk_bound, self.class_n, self.mean_weight)
        shapes = {np.shape(value) for value in (*values, *optional) if value is not None}
        return shapes in ({()}, {(self.num_classes,)})


def was_calibrated_by_unit(record: Calibration) -> bool:
    """Tell whether examples were pooled into units. Units of one example each may leave no trace."""
    return record.n_examples != record.n


def curves_of(record: Calibration) -> RuleCurves:
    """Give what a plot shows of a calibration."""
    classes = zip(record.profiles, split_classes(record.threshold), split_classes(record.empirical_risk), strict=True)
    curves = [
        MarkedCurve(thresholds=profile.thresholds, risks=profile.risk, chosen_threshold=threshold, chosen_risk=risk)
        for profile, threshold, risk in classes
    ]
    return RuleCurves(
        curves=curves,
        by_class=isinstance(record.threshold, tuple),
        method=record.method,
        alpha=record.alpha,
        risk_label=record.label,
        is_raw=record.scale == "raw",
    )


def rule_of(record: Calibration, loss: Loss | None = None) -> DecisionRule | BoxRule:
    """Give the module that applies a calibration. ``loss`` supplies a user's ``decide``, which is never stored."""
    if record.rule == "detection":
        return BoxRule(record.scale, _cuts_of(record), record.num_classes)
    return item_rule_of(record, loss)


def item_rule_of(record: Calibration, loss: Loss | None = None) -> DecisionRule:
    """Give that module for a rule that takes a tensor of scores."""
    users_decide = _users_decide(record, loss)
    rule = DecisionRule(record.rule, record.scale, _cuts_of(record), record.num_classes, users_decide, record.class_dim)
    rule.by_item = record.acceptance is None
    return rule


def _users_decide(record: Calibration, loss: Loss | None) -> Decide | None:
    if record.rule != "custom":
        return None
    users_decide = getattr(loss, "decide", None) or record._decide
    if users_decide is None:
        raise ValueError(
            f"This rule decides with the `decide` method of {record.loss_settings}, and code is never stored. "
            "Pass an instance of that loss as `loss=`."
        )
    return users_decide


def _cuts_of(record: Calibration) -> tuple[float, ...]:
    """Give the cuts to apply. Where only some classes share one cut, the others get +inf, which flags nothing."""
    cuts = split_classes(record.cut)
    if record.classes is None or len(cuts) > 1:
        return cuts
    cut_by_class = dict.fromkeys(record.classes, cuts[0])
    return tuple(cut_by_class.get(index, math.inf) for index in range(record.num_classes or 1))


def check_deployment(
    records: Sequence[Calibration], model: nn.Module, scores: Callable[..., object] | None
) -> Conditions:
    """Warn where a wrapped model would not compute the calibrated scores, and give what it must check as it runs."""
    if scores is not None and not callable(scores):
        raise ValueError(f"`scores` must be a function of (model, *args, **kwargs), but it is {scores!r}.")
    fingerprints = {record.fingerprint for record in records if record.fingerprint is not None}
    refuse_sharded(model)
    has_same_weights = all(has_fingerprint(model, fingerprint) for fingerprint in fingerprints)
    if not has_same_weights:
        warn(
            "`model` has other weights, weight names or precision than this calibration was measured on, so the "
            "guarantee may not hold for it. Load it from the same checkpoint, or calibrate it again."
        )
    has_other_scores = scores is None and any(record.scores_from == "step" for record in records)
    if has_other_scores:
        warn(
            "The scores that were calibrated came from the step or `extract`, and are not those of `forward`, so "
            "the guarantee does not hold for this model. Pass `scores=`, a function of (model, *inputs) that "
            "computes them in the same way."
        )
    deployed = Precision.of(model)
    precisions = _precision_conditions(records, deployed, is_measured_model=has_same_weights and bool(fingerprints))
    for condition in precisions:
        # Autocast may yet be entered round the call. Probabilities suffer most, so they do not wait for it.
        if records[0].scale == "probability" or deployed.dtype not in (None, condition.calibrated.dtype):
            condition.check(deployed)
    if has_other_scores:
        return Conditions(precisions)
    return Conditions(precisions, _size_conditions(records))


def _precision_conditions(
    records: Sequence[Calibration], deployed: Precision, *, is_measured_model: bool
) -> tuple[SamePrecision, ...]:
    conditions = []
    for name in dict.fromkeys(record.precision for record in records if record.precision is not None):
        calibrated = Precision.named(name)
        if calibrated is None:
            continue
        if is_measured_model:  # Its weights may be in half precision whatever the Trainer was set to.
            calibrated = replace(calibrated, dtype=deployed.dtype)
        conditions.append(SamePrecision(calibrated))
    return tuple(conditions)


def _size_conditions(records: Sequence[Calibration]) -> tuple[SameSize, ...]:
    conditions = []
    for record in records:
        if not record.score_sizes:
            continue
        condition = SameSize(
            smallest=record.score_sizes[0],
            largest=record.score_sizes[-1],
            class_dim=None if record.num_classes is None else record.class_dim,
            knows_layout=record.loss in LOSSES,
        )
        if condition not in conditions:
            conditions.append(condition)
    return tuple(conditions)
