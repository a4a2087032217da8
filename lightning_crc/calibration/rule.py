"""Applying stored cuts to model outputs."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from lightning_crc.calibration.outputs import Place, scores_in
from lightning_crc.exceptions import warn
from lightning_crc.functional.grid import Scale
from lightning_crc.functional.limits import ROUNDING, chunk_size
from lightning_crc.functional.scores import class_log_odds, flag, plainly_comparable, positive_score, top_prediction
from lightning_crc.losses.description import Decide, Rule
from lightning_crc.losses.inputs import as_scores, as_tensor

_ENOUGH_TO_TELL_SCALE = 100


def autocast_precision(device: torch.device | None) -> str | None:
    """Give Lightning's name for the mixed precision that is in force, if one is."""
    kind = "cpu" if device is None else device.type
    if not torch.amp.is_autocast_available(kind) or not torch.is_autocast_enabled(kind):
        return None
    return "bf16-mixed" if torch.get_autocast_dtype(kind) == torch.bfloat16 else "16-mixed"


class DecisionRule(nn.Module):
    """Turn outputs into decisions. The cuts are Python floats, so that ``half()`` cannot round them."""

    class_dim = 1
    by_item = False  # Whether a selective rule was calibrated on pixels or tokens.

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
        self.rule, self.scale, self.cuts, self.num_classes, self.decide = rule, scale, cuts, num_classes, decide
        self.class_dim = class_dim

    def forward(self, outputs: Tensor) -> Tensor:
        if self.class_dim == 1 or self.num_classes is None or outputs.ndim < 3:
            return self._in_parts(outputs)
        decisions = self._in_parts(outputs.movedim(self.class_dim, 1))
        return decisions.movedim(1, self.class_dim) if decisions.ndim == outputs.ndim else decisions

    def _in_parts(self, outputs: Tensor) -> Tensor:
        """Bound the float64 work of a softmax. A graph is left whole, so that its sizes stay dynamic."""
        self._check_shape(outputs)
        whole = torch.compiler.is_compiling() or torch.jit.is_tracing() or self.rule not in ("multiclass", "selective")
        if whole or self.scale != "log-odds" or outputs.numel() <= chunk_size(outputs.device):
            return self._decide(outputs)
        axis = next((axis for axis, size in enumerate(outputs.shape) if axis != 1 and size > 1), None)
        if axis is None:
            return self._decide(outputs)
        step = max(1, chunk_size(outputs.device) * outputs.shape[axis] // outputs.numel())
        parts = [self._in_parts(part) for part in outputs.split(step, axis)]
        return torch.cat(parts, axis if parts[0].ndim == outputs.ndim else max(0, axis - 1))

    def _decide(self, outputs: Tensor) -> Tensor:
        scores = outputs.float()
        cuts = torch.tensor(self.cuts, dtype=torch.float32, device=scores.device)
        if self.decide is not None:
            return self.decide(*plainly_comparable(scores, cuts[0], self.scale))
        if self.rule == "selective":
            labels, confidence = top_prediction(scores, self.scale == "log-odds")
            broken = scores.isnan() if scores.ndim == 1 else scores.isnan().any(1)
            return torch.where(flag(confidence, cuts) & ~broken, labels, -1)
        if self.rule == "binary":
            scores = positive_score(scores, self.scale)
        elif self.rule == "multiclass" and self.scale == "log-odds":
            scores = class_log_odds(scores)
        if self.scale == "probability" and any(math.isfinite(cut) and not 0 <= cut < 1 for cut in self.cuts):
            scores = scores.clamp(0.0, 1.0)  # As the loss did, with those that were rounded past an end.
        return flag(scores, cuts.reshape(-1, *[1] * (scores.ndim - 2)))

    def is_defined(self, outputs: Tensor) -> Tensor:
        """Tell which decisions rest on no NaN, in a shape that broadcasts to theirs."""
        defined = ~outputs.isnan()
        if self.rule == "binary":
            return defined if outputs.ndim == 1 else defined.all(1)
        return defined.all(self.class_dim, keepdim=True) if self.rule == "multiclass" else defined

    def _check_shape(self, outputs: Tensor) -> None:
        width = outputs.shape[1] if outputs.ndim > 1 else 1
        if self.rule == "selective" and (
            (outputs.ndim > 2 and not self.by_item) or (self.num_classes is None and width == 1)
        ):
            raise ValueError(
                f"This rule takes class scores of shape (N, C), but `outputs` has shape {tuple(outputs.shape)}. "
                "If those are confidences already, accept where `confidence > calibration.threshold`."
            )
        if self.rule == "binary" and outputs.ndim > 2:
            raise ValueError(f"This rule takes a classifier's scores, but `outputs` has shape {tuple(outputs.shape)}.")
        if self.num_classes is not None and width != self.num_classes:
            raise ValueError(
                f"This rule was calibrated on outputs with {self.num_classes} entries in dimension {self.class_dim}, "
                f"but `outputs` has {width} there. Keep the batch dimension, and give the layout that was calibrated."
            )

    def check_values(self, outputs: Tensor) -> None:
        """Refuse NaN, and outputs on another scale than the one calibrated. This reads from the device."""
        if not outputs.numel():
            return
        lowest, highest = torch.stack([outputs.amin(), outputs.amax()]).tolist()
        if lowest != lowest:
            raise ValueError(
                f"`outputs` holds {int(outputs.isnan().sum()):,} NaN values. Check the model and its inputs."
            )
        within = lowest >= -ROUNDING and highest <= 1 + ROUNDING
        if self.scale == "probability" and not within:
            raise ValueError(
                f"This rule was calibrated on probabilities (`from_logits=False`), but `outputs` runs from {lowest:g} "
                f"to {highest:g}. Apply the same sigmoid or softmax as in calibration, for `wrap` inside the model."
            )
        if (
            self.scale == "log-odds"
            and within
            and (outputs.numel() >= _ENOUGH_TO_TELL_SCALE or self._sum_to_one(outputs))
        ):
            warn(
                "This rule was calibrated on logits (`from_logits=True`), but every value of `outputs` lies in [0, 1]. "
                "If they are probabilities, pass the logits instead."
            )

    def _sum_to_one(self, outputs: Tensor) -> bool:
        if outputs.ndim < 2 or outputs.shape[self.class_dim] < 2:
            return False
        return bool(((outputs.float().sum(self.class_dim) - 1).abs() <= 2 * ROUNDING).all())


class TriageRule(nn.Module):
    """Give 1 where ``rule_in`` flags, 0 where neither rule does, and −1 elsewhere."""

    def __init__(self, rule_out: DecisionRule, rule_in: DecisionRule) -> None:
        super().__init__()
        self.rule_out, self.rule_in, self.scale = rule_out, rule_in, rule_in.scale

    def check_values(self, outputs: Tensor) -> None:
        self.rule_in.check_values(outputs)

    def forward(self, outputs: Tensor) -> Tensor:
        answers = torch.where(self.rule_in(outputs), 1, -self.rule_out(outputs).long())
        # An exported model cannot refuse NaN, so it is unsure of it.
        return torch.where(self.rule_out.is_defined(outputs), answers, -1)


def decide(rule: DecisionRule | TriageRule, outputs: Any, place: Place | None) -> Any:
    """Check the scores in a model's outputs, and apply a rule to them."""
    found = scores_in(outputs, place)
    if isinstance(found, list) and len({getattr(one, "shape", None) for one in found}) > 1:
        return [decide(rule, one[None], None)[0] for one in found]
    scores = as_scores(found)
    rule.check_values(scores)
    return rule(scores)


class CalibratedModel(nn.Module):
    """A model followed by a decision rule. It checks the model's outputs, except in a graph, which cannot raise."""

    _scores: Callable[..., Any] | None = None
    _scores_at: Place | None = None

    def __init__(
        self,
        model: nn.Module,
        rule: DecisionRule | TriageRule,
        scores: Callable[..., Any] | None,
        scores_at: Place | None,
    ) -> None:
        super().__init__()
        self.model, self.rule = model, rule
        vars(self).update(_scores=scores, _scores_at=scores_at, _checked=False)

    def forward(self, x: Any = None, *args: Any, **kwargs: Any) -> Any:
        # The first input has a name of its own, which exported models go by.
        args = () if x is None and not args else (x, *args)
        output = self.model(*args, **kwargs) if self._scores is None else self._scores(self.model, *args, **kwargs)
        scores = scores_in(output, self._scores_at)
        if isinstance(scores, list):
            return [self._decide(one[None])[0] for one in scores]
        if not isinstance(scores, Tensor):
            raise ValueError(f"The model returned a {type(output).__name__} without a float tensor. Pass `scores=`.")
        return self._decide(scores)

    def _decide(self, scores: Tensor) -> Tensor:
        if not (torch.compiler.is_compiling() or torch.jit.is_tracing()):
            scores = as_tensor(scores, "outputs")
            self.rule.check_values(scores)
            self._checked = True
        elif self.rule.scale == "probability" and not self._checked and not torch.compiler.is_dynamo_compiling():
            warn(
                "This rule needs probabilities, and an exported model cannot check that `forward` gives them. Call the "
                "wrapped model on a real batch before exporting it."
            )
        return self.rule(scores)
