"""The result of calibrating a threshold."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np
from torch import nn

from lightning_crc.calibration.encoding import too_new
from lightning_crc.calibration.evaluation import Evaluation, evaluate
from lightning_crc.calibration.fingerprint import has_fingerprint
from lightning_crc.calibration.record import Record, show
from lightning_crc.calibration.rule import CalibratedModel, DecisionRule, autocast_precision, decide
from lightning_crc.exceptions import warn
from lightning_crc.functional.grid import Scale, cuts_match
from lightning_crc.losses.base import Loss
from lightning_crc.losses.class_values import PerClass
from lightning_crc.losses.cost import Cost
from lightning_crc.losses.description import Decide, Description, Rule
from lightning_crc.losses.outcomes import BUILT_IN, Outcome
from lightning_crc.losses.result import FixedRule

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
    """A threshold with its guarantee. Numbers are tuples where each class has its own.

    Attributes:
        threshold: The cut as a probability, or −inf for flag-all. An item is flagged when its score is above it.
        cut: The same cut on ``scale``, where it is compared in float32. Use this one outside ``predict``.
        beta: The stability bound, on the scale of the loss; for ``certified``, α minus its level; for
            ``proved``, (1 − α)/n where examples are ranked, and otherwise 0, as for ``ltt``.
        beta_stderr: Its Monte Carlo standard error, 0 where it is not drawn at random.
        risk_bound: The risk that the guarantee promises. None for ``erm``, which promises closeness to the best.
        empirical_risk: The mean loss on the calibration examples; for selective loss, the error among the accepted.
        acceptance: The share of calibration examples that a selective rule accepts.
        beta_accepted: ``beta / acceptance``, which is β on the scale of error among the accepted.
        status: ``"vacuous"`` where the rule, or any class's, is the safe end or flags no calibration example.
        class_n: The examples behind each class's threshold, where they differ from ``n``.
        loss_settings: The loss's arguments, to repeat the calibration.
        method_settings: The user's own algorithm or Lipschitz constants, likewise, or an empty string.
        cost: What the rule gives up on the calibration examples. None where only losses were given.
        n_examples: The examples in the ``n`` units.
        label: The risk's name, for an axis or a heading.
        class_dim: The dimension of the outputs that holds the classes.
        classes: The classes that are controlled, or None for all. Any other is never flagged, and has the bound 1.
        scores_from: ``"step"`` where the step or ``extract`` gave other scores than ``forward`` does.
        scores_at: The keys and positions that lead to the scores in what the model returns, where they are known.
        precision: The Trainer's precision while the scores were measured, where it is known.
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
    status: Literal["ok", "vacuous"]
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
    # How the scores were come by. Two records of the same scores are equal whatever these say.
    scores_from: Literal["forward", "step"] | None = field(default=None, compare=False)
    scores_at: tuple[str | int, ...] | None = field(default=None, compare=False)
    precision: str | None = field(default=None, compare=False)
    _decide: Decide | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        vars(self)["n_examples"] = self.n_examples or self.n

    @staticmethod
    def _added_in_format_2(fields: dict[str, Any]) -> dict[str, Any]:
        users = "(function=" in str(fields.get("loss_settings"))  # It may have the name of one of ours.
        label = BUILT_IN.get("" if users else str(fields.get("loss")), Description()).label
        unset = dict.fromkeys(("cost", "classes", "scores_from", "scores_at", "precision"))
        return {"n_examples": fields.get("n"), "label": label, "class_dim": 1, **unset}

    def predict(self, outputs: Any, *, loss: Loss | None = None) -> Any:
        """Decide on model outputs exactly as the loss did while calibrating.

        Args:
            outputs: The scores as the loss was given them, or the tuple, dict or result object that holds them.
            loss: The ``CustomLoss`` whose ``decide`` to use, for a stored record: no code is ever stored.

        Returns:
            A tensor of labels with −1 to abstain for selective loss, and otherwise of bool, shaped like the scores.
            A list of examples that differ in size gives a list.
        """
        return decide(rule_of(self, loss), outputs, self.scores_at)

    def wrap(
        self, model: nn.Module, *, loss: Loss | None = None, scores: Callable[..., Any] | None = None
    ) -> nn.Module:
        """Give a module in eval mode that runs ``model`` on all its arguments and then the rule. It can be exported.

        Args:
            model: The model that was calibrated.
            loss: As for ``predict``.
            scores: A function of ``(model, *args, **kwargs)`` that gives the scores which were calibrated, where
                ``forward`` does not, as with sliding windows or upsampling.
        """
        check_deployment(self, model, scores)
        return CalibratedModel(model, rule_of(self, loss), scores, self.scores_at).eval()

    def evaluate(self, source: Loss | Outcome) -> Evaluation:
        """Give the risk that this rule meets on other examples: an updated loss, or what one computes."""
        rule = FixedRule(cut=self.cut, threshold=self.threshold, scale=self.scale, abstains=self.acceptance is not None)
        return evaluate(rule, source)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the calibration risk with α and the threshold, and return the figure and axes. Needs matplotlib."""
        from lightning_crc import plots

        return plots.risk_curve(self, ax=ax)

    def __repr__(self) -> str:
        parts = [f"threshold={show(self.threshold)}", f"beta={show(self.beta)}", f"alpha={show(self.alpha)}"]
        if self.acceptance is not None:
            parts += [f"acceptance={show(self.acceptance)}", f"beta_accepted={show(self.beta_accepted)}"]
        parts += [f"n={self.n}", f"method={self.method!r}", f"guarantee={self.guarantee!r}", f"status={self.status!r}"]
        costs = [] if self.cost is None else [f"Cost, on the calibration data: {self.cost}."]
        return self._describe(f"Calibration({self.name!r}, {', '.join(parts)})", *costs)

    def _inconsistency(self) -> str | None:
        if self.method not in METHOD_NAMES:
            raise too_new(f"in this one, `method` cannot be {self.method!r:.60}")
        per_class = [self.threshold, self.cut, self.beta, self.beta_stderr, self.empirical_risk]
        per_class += [value for value in (self.risk_bound, self.class_n) if value is not None]
        shape = np.shape(self.cut)
        if any(np.shape(value) != shape for value in per_class) or shape not in ((), (self.num_classes,)):
            return "its values are not one for each class"
        if len(self.profiles) != np.size(self.cut):
            return "its profiles are not one for each class"
        if (self.alpha is not None and not 0 < self.alpha < 1) or not 0 < self.delta < 1 or np.min(self.beta) < 0:
            return "`alpha`, `delta` or `beta` is out of range"
        if self.classes is not None and not (self.classes and set(self.classes) <= set(range(self.num_classes or 0))):
            return "`classes` is out of range"
        return None if cuts_match(self.cut, self.threshold, self.scale) else "`threshold` and `cut` disagree"


def rule_of(record: Calibration, loss: Loss | None = None) -> DecisionRule:
    own = (getattr(loss, "decide", None) or record._decide) if record.rule == "custom" else None
    if record.rule == "custom" and own is None:
        raise ValueError(
            f"This rule decides with the `decide` method of {record.loss_settings}, and code is never stored. "
            "Pass an instance of that loss as `loss=`."
        )
    cuts = record.cut if isinstance(record.cut, tuple) else (record.cut,)
    if record.classes is not None and len(cuts) == 1:
        cuts = tuple(cuts[0] if index in record.classes else math.inf for index in range(record.num_classes or 1))
    rule = DecisionRule(record.rule, record.scale, cuts, record.num_classes, own, record.class_dim)
    rule.by_item = record.acceptance is None
    return rule


def check_deployment(record: Calibration, model: nn.Module, scores: Callable[..., Any] | None) -> None:
    """Warn where a wrapped model would not compute the scores that were calibrated."""
    if scores is not None and not callable(scores):
        raise ValueError(f"`scores` must be a function of (model, *args, **kwargs), but it is {scores!r}.")
    if not has_fingerprint(model, record.fingerprint):
        warn(
            "`model` has other weights, weight names or precision than this calibration was measured on, so the "
            "guarantee may not hold for it. Load it from the same checkpoint, or calibrate it again."
        )
    if record.scores_from == "step" and scores is None:
        warn(
            "The scores that were calibrated came from the step or `extract`, and are not those of `forward`, so "
            "the guarantee does not hold for this model. Pass `scores=`, a function of (model, *inputs) that "
            "computes them in the same way."
        )
    _check_precision(record, model)


def _check_precision(record: Calibration, model: nn.Module) -> None:
    """Half precision ties many probabilities that float32 tells apart, and a cut lies at the edge of such a tie."""
    if record.precision is None or record.scale != "probability":
        return
    now = autocast_precision(next((one.device for one in model.parameters()), None))
    if now != (record.precision if record.precision.endswith("-mixed") else None):
        warn(
            f"These probabilities were calibrated in the precision {record.precision!r}, and in another the risk can "
            "be clearly higher. Wrap and run the model under the same `torch.autocast`, or calibrate it in the "
            "precision of deployment with `calibrate_model`, or on logits."
        )
