"""Applying stored cuts to model outputs: the modules behind ``predict`` and ``wrap``.

Users pickle these modules, so their names and attributes are fixed. They also export them with ``torch.export``, ONNX
and ``torch.compile``, so a rule's ``forward`` never reads a tensor's values. ``check_values`` does, outside a graph.
"""

import math
from collections.abc import Callable
from typing import NoReturn

import torch
from torch import Tensor, nn

from lightning_crc.calibration.box_rule import BoxRule, detections_in
from lightning_crc.calibration.conditions import Conditions
from lightning_crc.calibration.modules import begin_trace, end_trace, name_of_predictor, set_mode
from lightning_crc.calibration.outputs import Place, scores_in
from lightning_crc.exceptions import warn
from lightning_crc.functional.fallback import attempt, has_float64, run_on_host, with_host_fallback
from lightning_crc.functional.grid import Scale
from lightning_crc.functional.limits import ROUNDING, chunk_size
from lightning_crc.functional.scores import class_log_odds, flag, plainly_comparable, positive_score, top_prediction
from lightning_crc.losses.description import Decide, Rule
from lightning_crc.losses.inputs import as_scores, as_tensor

_ENOUGH_TO_TELL_SCALE = 20  # Fewer logits than this may all lie in [0, 1] by chance.
_ABSTAIN = -1
_UNSURE = -1


def _in_graph() -> bool:
    """Tell whether the code is being compiled, exported or traced."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def _decide_anywhere(work: Callable[[Tensor], Tensor], outputs: Tensor) -> Tensor:
    """Decide on the device, or else on the host, from where the decisions go back. A graph cannot try both."""
    if _in_graph():
        return work(outputs)

    def on_host() -> Tensor:
        decisions = run_on_host(work, outputs)
        if not isinstance(decisions, Tensor):  # A user's `decide` may give anything.
            return decisions
        return decisions.to(outputs.device)

    return attempt(lambda: work(outputs), on_host)


@with_host_fallback
def _extremes(outputs: Tensor) -> list[float]:
    return torch.stack([outputs.amin(), outputs.amax()]).tolist()


def _axis_to_split(outputs: Tensor) -> int | None:
    """Give the first axis with several entries, other than that of the classes, which a softmax needs whole."""
    for axis, size in enumerate(outputs.shape):
        if axis != 1 and size > 1:
            return axis
    return None


class DecisionRule(nn.Module):
    """Turn outputs into decisions: an item is flagged where its score, in float32, is above the cut.

    Attributes:
        rule: How the scores follow from the outputs, such as by a softmax over the classes.
        scale: That of the outputs and the cuts.
        cuts: One in all, or one for each class. They are Python floats, so that ``half()`` cannot round them.
        num_classes: The size of the outputs' class dimension, where they have one.
        decide: A user's own function of the scores and the cut.
        class_dim: The dimension of the outputs that holds the classes.
        by_item: Whether a selective rule was calibrated on pixels or tokens.
    """

    # The pickles of earlier releases lack these two.
    class_dim = 1
    by_item = False

    def __init__(
        self,
        rule: Rule,
        scale: Scale,
        cuts: tuple[float, ...],
        num_classes: int | None,
        decide: Decide | None,
        class_dim: int,
    ) -> None:
        super().__init__()
        self.rule = rule
        self.scale = scale
        self.cuts = cuts
        self.num_classes = num_classes
        self.decide = decide
        self.class_dim = class_dim

    def forward(self, outputs: Tensor) -> Tensor:
        """Give bools, or for a selective rule the predicted labels with −1 to abstain."""
        if _in_graph() and self._needs_host(outputs):
            return self._in_any_layout(outputs.cpu()).to(outputs.device)
        return _decide_anywhere(self._in_any_layout, outputs)

    def _needs_host(self, outputs: Tensor) -> bool:
        """Tell whether the rule may take a softmax, which is in float64, on a device without that."""
        may_take_softmax = self.rule in ("multiclass", "selective", "binary") and self.scale == "log-odds"
        return may_take_softmax and outputs.device.type != "cpu" and not has_float64(outputs.device)

    def _has_classes_elsewhere(self, outputs: Tensor) -> bool:
        """Tell whether the outputs have classes, in another dimension than 1."""
        return self.class_dim != 1 and self.num_classes is not None and outputs.ndim >= 3

    def _in_any_layout(self, outputs: Tensor) -> Tensor:
        if not self._has_classes_elsewhere(outputs):
            return self._in_parts(outputs)
        decisions = self._in_parts(outputs.movedim(self.class_dim, 1))
        if decisions.ndim != outputs.ndim:  # Labels have no class dimension to move back.
            return decisions
        return decisions.movedim(1, self.class_dim)

    def _in_parts(self, outputs: Tensor) -> Tensor:
        """Bound the float64 work of a softmax. A graph is left whole, so that its sizes stay dynamic."""
        self._check_shape(outputs)
        takes_softmax = self.rule in ("multiclass", "selective") and self.scale == "log-odds"
        if _in_graph() or not takes_softmax or outputs.numel() <= chunk_size(outputs.device):
            return self._decide(outputs)
        axis = _axis_to_split(outputs)
        if axis is None:
            return self._decide(outputs)
        step = max(1, chunk_size(outputs.device) * outputs.shape[axis] // outputs.numel())
        parts = [self._in_parts(part) for part in outputs.split(step, axis)]
        if parts[0].ndim != outputs.ndim:  # Without the class dimension, the later axes move up by one.
            axis = max(0, axis - 1)
        return torch.cat(parts, axis)

    def _decide(self, outputs: Tensor) -> Tensor:
        """Decide on outputs that have their classes, if any, in dimension 1."""
        scores = outputs.float()
        cuts = torch.tensor(self.cuts, dtype=torch.float32, device=scores.device)
        if self.decide is not None:
            return self.decide(*plainly_comparable(scores, cuts[0], self.scale))
        if self.rule == "selective":
            return self._label_or_abstain(scores, cuts)
        if self.rule == "binary":
            scores = positive_score(scores, self.scale)
        elif self.rule == "multiclass" and self.scale == "log-odds":
            scores = class_log_odds(scores)
        if self.scale == "probability" and self._has_cut_past_an_end():
            scores = scores.clamp(0.0, 1.0)  # As the loss did, with those that were rounded past an end.
        item_dims = [1] * (scores.ndim - 2)
        return flag(scores, cuts.reshape(-1, *item_dims))

    def _label_or_abstain(self, scores: Tensor, cuts: Tensor) -> Tensor:
        labels, confidence = top_prediction(scores, self.scale == "log-odds")
        has_nan = scores.isnan()
        if scores.ndim != 1:
            has_nan = has_nan.any(1)
        return torch.where(flag(confidence, cuts) & ~has_nan, labels, _ABSTAIN)

    def _has_cut_past_an_end(self) -> bool:
        """Tell whether clamping probabilities to [0, 1] could change a decision."""
        return any(math.isfinite(cut) and not 0 <= cut < 1 for cut in self.cuts)

    def is_defined(self, outputs: Tensor) -> Tensor:
        """Tell which decisions rest on no NaN, in a shape that broadcasts to theirs."""
        defined = ~outputs.isnan()
        if self.rule == "binary" and outputs.ndim != 1:
            return defined.all(1)
        if self.rule == "multiclass":
            return defined.all(self.class_dim, keepdim=True)
        return defined

    def check_layout(self, outputs: Tensor) -> None:
        """Refuse the shapes that ``forward`` does."""
        if self._has_classes_elsewhere(outputs):
            outputs = outputs.movedim(self.class_dim, 1)
        self._check_shape(outputs)

    def _check_shape(self, outputs: Tensor) -> None:
        width = outputs.shape[1] if outputs.ndim > 1 else 1
        if self.rule == "selective":
            self._check_class_scores(outputs, width)
        if self.rule == "binary" and outputs.ndim > 2:
            raise ValueError(f"This rule takes a classifier's scores, but `outputs` has shape {tuple(outputs.shape)}.")
        if self.num_classes is not None and width != self.num_classes:
            raise ValueError(
                f"This rule was calibrated on outputs with {self.num_classes} entries in dimension {self.class_dim}, "
                f"but `outputs` has {width} there. Keep the batch dimension, and give the layout that was calibrated."
            )

    def _check_class_scores(self, outputs: Tensor, width: int) -> None:
        has_unexpected_items = outputs.ndim > 2 and not self.by_item
        has_no_classes = self.num_classes is None and width == 1
        if has_unexpected_items or has_no_classes:
            raise ValueError(
                f"This rule takes class scores of shape (N, C), but `outputs` has shape {tuple(outputs.shape)}. "
                "If those are confidences already, accept where `confidence > calibration.threshold`."
            )

    def check_values(self, outputs: Tensor) -> None:
        """Refuse NaN, and outputs on another scale than the one calibrated. This reads from the device."""
        if not outputs.numel():
            return
        lowest, highest = _extremes(outputs)
        if lowest != lowest:  # Any NaN makes the minimum NaN.
            raise ValueError(
                f"`outputs` holds {int(outputs.cpu().isnan().sum()):,} NaN values. Check the model and its inputs."
            )
        in_unit_interval = lowest >= -ROUNDING and highest <= 1 + ROUNDING
        if self.scale == "probability" and not in_unit_interval:
            raise ValueError(
                f"This rule was calibrated on probabilities (`from_logits=False`), but `outputs` runs from {lowest:g} "
                f"to {highest:g}. Apply the same sigmoid or softmax as in calibration, for `wrap` inside the model."
            )
        if self.scale == "log-odds" and in_unit_interval and self._unlikely_to_be_logits(outputs):
            warn(
                "This rule was calibrated on logits (`from_logits=True`), but every value of `outputs` lies in [0, 1]. "
                "If they are probabilities, pass the logits instead."
            )

    @with_host_fallback
    def _unlikely_to_be_logits(self, outputs: Tensor) -> bool:
        """Tell whether values in [0, 1] are too many to lie there by chance, or sum to 1 over the classes."""
        if outputs.numel() >= _ENOUGH_TO_TELL_SCALE:
            return True
        if outputs.ndim < 2 or outputs.shape[self.class_dim] < 2:
            return False
        totals = outputs.float().sum(self.class_dim)
        return bool(((totals - 1).abs() <= 2 * ROUNDING).all())


class TriageRule(nn.Module):
    """Give 1 where ``rule_in`` flags, 0 where neither rule does, and −1 elsewhere."""

    def __init__(self, rule_out: DecisionRule, rule_in: DecisionRule) -> None:
        super().__init__()
        self.rule_out = rule_out
        self.rule_in = rule_in
        self.scale = rule_in.scale

    def check_values(self, outputs: Tensor) -> None:
        """Check the outputs once, since both rules have the same scale."""
        self.rule_in.check_values(outputs)

    def forward(self, outputs: Tensor) -> Tensor:
        return _decide_anywhere(self._answer, outputs)

    def _answer(self, outputs: Tensor) -> Tensor:
        ruled_in = self.rule_in(outputs)
        no_or_unsure = -self.rule_out(outputs).long()
        answers = torch.where(ruled_in, 1, no_or_unsure)
        # An exported model cannot refuse NaN, so it is unsure of it.
        return torch.where(self.rule_out.is_defined(outputs), answers, _UNSURE)


def decide(rule: DecisionRule | TriageRule | BoxRule, outputs: object, place: Place | None) -> Tensor | list:
    """Check the scores in a model's outputs, and apply a rule to them. Examples that differ in size give a list."""
    if isinstance(rule, BoxRule):
        detections = detections_in(outputs, place)
        if not _in_graph():
            rule.check_values(detections)
        return rule(detections)
    member = scores_in(outputs, place)
    if isinstance(member, list) and _differ_in_shape(member):
        return [decide(rule, example[None], None)[0] for example in member]
    scores = as_scores(member)
    rule.check_values(scores)
    return rule(scores)


def check_scores(rule: DecisionRule | BoxRule, outputs: object) -> None:
    """Refuse what ``decide`` does, such as another layout or scale, without the work of deciding."""
    if isinstance(rule, BoxRule):
        rule.check_values(detections_in(outputs, None))
        return
    member = scores_in(outputs, None)
    if isinstance(member, list) and _differ_in_shape(member):
        for example in member:
            check_scores(rule, example[None])
        return
    scores = as_scores(member)
    rule.check_values(scores)
    rule.check_layout(scores)


def _differ_in_shape(examples: list[object]) -> bool:
    return len({getattr(example, "shape", None) for example in examples}) > 1


class CalibratedModel(nn.Module):
    """A model followed by a decision rule. It checks the model's outputs, except in a graph, which cannot raise.

    Args:
        model: The model that was calibrated.
        rule: What to apply to its scores.
        scores: A function of ``(model, *args, **kwargs)`` to call in place of the model.
        scores_at: Where the scores are in the output, if that is known.
        conditions: What to warn of as the model runs.
    """

    # The pickles of earlier releases lack these.
    _conditions = Conditions()
    _scores: Callable[..., object] | None = None
    _scores_at: Place | None = None

    def __init__(
        self,
        model: nn.Module,
        rule: DecisionRule | TriageRule | BoxRule,
        scores: Callable[..., object] | None,
        scores_at: Place | None,
        conditions: Conditions | None = None,
    ) -> None:
        super().__init__()
        self.model = model
        self.rule = rule
        vars(self)["_scores"] = scores  # It may be a module, which must not become a submodule.
        self._scores_at = scores_at
        self._conditions = conditions or Conditions()
        self._checked = False  # Whether `check_values` has passed on a real batch.

    def forward(self, x: object = None, *args: object, **kwargs: object) -> Tensor | list:
        """Run the model on all the arguments, and decide on its scores. A list of scores gives a list."""
        if torch.jit.is_tracing():
            end_trace(self.model)
        # The first input has a name of its own, which exported models go by.
        if x is not None or args:
            args = (x, *args)
        output = self._output(*args, **kwargs)
        if isinstance(self.rule, BoxRule):
            self._check_precision(torch.device("cpu"))
            return decide(self.rule, output, self._scores_at)
        scores = scores_in(output, self._scores_at)
        if isinstance(scores, list):
            return [self._decide(example[None])[0] for example in scores]
        if not isinstance(scores, Tensor):
            raise ValueError(f"The model returned a {type(output).__name__} without a float tensor. Pass `scores=`.")
        return self._decide(scores)

    def _output(self, /, *args: object, **kwargs: object) -> object:
        if self._scores is not None:
            return self._scores(self.model, *args, **kwargs)
        network = name_of_predictor(self.model) if isinstance(self.rule, BoxRule) else ""
        if network:
            return getattr(self.model, network)(*args, **kwargs)
        return self.model(*args, **kwargs)

    def train(self, mode: bool = True) -> "CalibratedModel":
        """Set the mode, also round an exported model."""
        self.training = mode
        for child in self.children():
            set_mode(child, mode)
        return self

    def __dir__(self) -> list[str]:
        begin_trace(self.model)  # This is all that `torch.jit.trace` calls of ours before it searches the model.
        return super().__dir__()

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError(
            "A wrapped model cannot be scripted. Use `torch.export.export(wrapped, (inputs,))`, or for TorchScript "
            "`torch.jit.trace(wrapped, inputs)`."
        )

    def _decide(self, scores: Tensor) -> Tensor:
        assert not isinstance(self.rule, BoxRule)
        if not _in_graph():
            scores = as_tensor(scores, "outputs")
            self._conditions.check_size(scores)
            self.rule.check_values(scores)
            self._checked = True
        elif self.rule.scale == "probability" and not self._checked and not torch.compiler.is_dynamo_compiling():
            warn(
                "This rule needs probabilities, and an exported model cannot check that `forward` gives them. Call the "
                "wrapped model on a real batch before exporting it."
            )
        self._check_precision(scores.device)
        return self.rule(scores)

    def _check_precision(self, device: torch.device) -> None:
        """``device`` is where the model computes, if it has no weights to tell."""
        if not torch.compiler.is_dynamo_compiling():  # This adds nothing to a graph that is exported or traced.
            self._conditions.check_precision(self.model, device)
