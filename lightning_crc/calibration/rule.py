"""Applying stored cuts to model outputs."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from lightning_crc.exceptions import warn
from lightning_crc.functional.grid import Scale
from lightning_crc.functional.limits import ROUNDING
from lightning_crc.functional.scores import class_log_odds, flag, plainly_comparable, top_prediction
from lightning_crc.losses.description import Decide, Rule

_ENOUGH_TO_TELL_SCALE = 100


def model_scores(output: Any) -> Tensor:
    """Find the scores in what a model returns: a tensor, or ``logits`` or ``out`` in a dict or result object."""
    if isinstance(output, Mapping):
        output = next((output[key] for key in ("logits", "out") if key in output), output)
    output = getattr(output, "logits", output)
    if not isinstance(output, Tensor):
        raise ValueError(
            "The model must return a tensor, or a dict with 'logits' or 'out', but it returned a "
            f"{type(output).__name__}."
        )
    return output


class DecisionRule(nn.Module):
    """Turn outputs into decisions. The cuts are Python floats, so that ``half()`` cannot round them."""

    def __init__(
        self,
        rule: Rule,
        scale: Scale,
        cuts: tuple[float, ...],
        num_classes: int | None,
        decide: Decide | None,
    ) -> None:
        super().__init__()
        self.rule, self.scale, self.cuts, self.num_classes, self.decide = rule, scale, cuts, num_classes, decide

    def forward(self, outputs: Tensor) -> Tensor:
        self._check_shape(outputs)
        scores = outputs.float()
        cuts = torch.tensor(self.cuts, dtype=torch.float32, device=scores.device)
        if self.decide is not None:
            return self.decide(*plainly_comparable(scores, cuts[0], self.scale))
        if self.rule == "selective":
            labels, confidence = top_prediction(scores, self.scale == "log-odds")
            broken = scores.isnan() if scores.ndim == 1 else scores.isnan().any(1)
            return torch.where(flag(confidence, cuts) & ~broken, labels, -1)
        if self.rule == "multiclass" and self.scale == "log-odds":
            scores = class_log_odds(scores)
        return flag(scores, cuts.reshape(-1, *[1] * (scores.ndim - 2)))

    def _check_shape(self, outputs: Tensor) -> None:
        width = outputs.shape[1] if outputs.ndim > 1 else 1
        if self.rule == "selective" and (outputs.ndim > 2 or (self.num_classes is None and width == 1)):
            raise ValueError(
                f"This rule takes class scores of shape (N, C), but `outputs` has shape {tuple(outputs.shape)}. "
                "If those are confidences already, accept where `confidence > calibration.threshold`."
            )
        if self.num_classes is not None and width != self.num_classes:
            raise ValueError(
                f"This rule was calibrated on outputs with {self.num_classes} entries in dimension 1, but `outputs` "
                f"has shape {tuple(outputs.shape)}. Keep the batch dimension, and put the classes after it."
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
        if self.scale == "log-odds" and within and outputs.numel() >= _ENOUGH_TO_TELL_SCALE:
            warn(
                "This rule was calibrated on logits (`from_logits=True`), but every value of `outputs` lies in [0, 1]. "
                "If they are probabilities, pass the logits instead."
            )


class CalibratedModel(nn.Module):
    """A model followed by a decision rule. It checks the model's outputs, except in a graph, which cannot raise."""

    def __init__(self, model: nn.Module, rule: DecisionRule) -> None:
        super().__init__()
        self.model, self.rule = model, rule
        self._checked = False

    def forward(self, x: Any) -> Tensor:
        scores = model_scores(self.model(x))
        if not (torch.compiler.is_compiling() or torch.jit.is_tracing()):
            self.rule.check_values(scores)
            self._checked = True
        elif self.rule.scale == "probability" and not self._checked and not torch.compiler.is_dynamo_compiling():
            warn(
                "This rule needs probabilities, and an exported model cannot check that `forward` gives them. Call the "
                "wrapped model on a real batch before exporting it."
            )
        return self.rule(scores)
