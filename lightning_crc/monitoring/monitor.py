"""``RiskMonitor``: telling the user when a deployed rule's promise stops holding."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from lightning_crc.arguments import check_fraction
from lightning_crc.calibration.box_rule import BoxRule, detections_in
from lightning_crc.calibration.outputs import scores_in
from lightning_crc.calibration.per_class import is_per_class
from lightning_crc.calibration.result import Calibration, rule_of, was_calibrated_by_unit
from lightning_crc.calibration.rule import check_scores, decide
from lightning_crc.calibration.triage import Triage, rule_out_as_applied
from lightning_crc.drawing.watches import Panel, RunningMean, draw_panels
from lightning_crc.exceptions import warn
from lightning_crc.losses.base import Loss
from lightning_crc.losses.custom import LossFunction
from lightning_crc.losses.units import read_units
from lightning_crc.monitoring import stored, wording
from lightning_crc.monitoring.filtered_boxes import FilteredBoxesWatch
from lightning_crc.monitoring.limits import risk_watches, shift_watches
from lightning_crc.monitoring.risk_meter import RiskMeter, loss_of
from lightning_crc.monitoring.share_meter import tallies_of_boxes, tallies_of_decisions
from lightning_crc.monitoring.stream import MonitorState, Stream
from lightning_crc.monitoring.tallies import Averaging
from lightning_crc.printing import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class RiskMonitor:
    """Watch a deployed rule, and ring when its risk passes a limit or its data changes.

    There are two alarms, which may be read as often as you like and stay on once they ring.

    - The *risk alarm* takes labels. While the risk is within ``limit``, the chance that it ever rings is at most δ.
      Labels must come for all examples or for a random part, in an order that does not depend on the outcome.
    - The *shift alarm* needs no labels. It watches the share that is flagged, accepted or kept, and its δ is
      approximate. It shows that the data has changed, and not that the risk has.

    No alarm is no proof that the promise holds. New data is taken as it is, so the weights or the prevalence of the
    calibration set only what is expected of it. Print the monitor to read what it has seen.

    Args:
        calibration: A ``Calibration`` or a ``Triage``. Its classes and rules share δ.
        limit: The risk at which to ring, above α and below 1. By default 1.5 times the risk bound. For a ``Triage``
            it may be a pair, for the rule-out and the rule-in.
        delta: δ, for each of the two alarms.
        loss: For a custom loss or hand-made ``LossCurves``, the loss, since no record holds code.

    Examples:
        >>> import torch
        >>> from lightning_crc import RiskMonitor, SensitivityLoss, calibrate
        >>> logits = torch.linspace(-4, 4, 400)
        >>> monitor = RiskMonitor(calibrate(SensitivityLoss()(logits, logits > 0), 0.1))
        >>> monitor.update(torch.tensor([3.0, 2.0, -3.0]), torch.tensor([1, 1, 0]))
        >>> monitor.risk_alarm is None
        True
        >>> monitor.update(torch.full((20,), -2.0), torch.ones(20))  # Twenty positives are missed.
        >>> monitor.risk_alarm
        11
        >>> RiskMonitor.from_json(monitor.to_json()).risk_alarm
        11
    """

    def __init__(
        self,
        calibration: Calibration | Triage,
        limit: float | tuple[float, float] | None = None,
        delta: float = 0.05,
        loss: Loss | LossFunction | None = None,
    ) -> None:
        self._records = _records_of(calibration)
        self._calibration = calibration
        delta = check_fraction("delta", delta)
        self._state = MonitorState(
            delta=delta,
            labelled=Stream(watches=risk_watches(self._records, limit, delta)),
            unlabelled=Stream(watches=shift_watches(self._records, delta)),
        )
        applied = self._records
        if isinstance(calibration, Triage):
            applied = [rule_out_as_applied(calibration), calibration.rule_in]
        self._losses = [loss_of(record, loss) for record in applied]
        pairs = zip(applied, self._losses, strict=True)
        self._meters = [RiskMeter(record, own_loss) for record, own_loss in pairs if own_loss is not None]
        self._filtered_boxes = FilteredBoxesWatch(self._records[0])

    @property
    def calibration(self) -> Calibration | Triage:
        """What is watched."""
        return self._calibration

    @property
    def risk_alarm(self) -> int | None:
        """None, or how many examples with labels had been given when the risk alarm rang."""
        return self._state.labelled.rang_at

    @property
    def shift_alarm(self) -> int | None:
        """None, or how many examples without labels had been given when the shift alarm rang."""
        return self._state.unlabelled.rang_at

    @property
    def limit(self) -> Any:
        """The risk's limit: a tuple where each class has a threshold, with None for one that is not watched.

        A ``Triage`` has a pair of those.
        """
        watched = {(watch.rule, watch.index): watch.wagers[0].limit for watch in self._state.labelled.watches}
        limits = []
        for rule, record in enumerate(self._records):
            by_class = tuple(watched.get((rule, index)) for index in range(len(record.profiles)))
            limits.append(by_class if is_per_class(record) else by_class[0])
        return tuple(limits) if len(limits) > 1 else limits[0]

    def update(self, outputs: object, target: object = None, unit: object = None) -> None:
        """Add a batch, in order of arrival. One that is refused leaves the monitor as it was.

        A call with ``target`` feeds the risk alarm, and one without feeds the shift alarm. So give new outputs at
        once, and again with their labels when those come.

        Args:
            outputs: What ``predict`` takes, and not what it gives. So a detector's are all its boxes.
            target: The labels, as the loss takes them.
            unit: An id for each example, such as its patient, if the calibration had units. The examples of a unit
                must come together, in one batch or several. A unit is judged when the next one begins.
        """
        scores = self._scores_in(outputs)
        if _is_empty(scores) and (target is None or _is_empty(target)):
            return
        if target is None:
            tallies = self._share_tallies(scores)
            averagings = [Averaging()] * len(tallies)
            stream = self._after(self._state.unlabelled, tallies, averagings, unit)
            self._state = replace(self._state, unlabelled=stream)
        else:
            tallies = self._risk_tallies(scores, target)
            averagings = [meter.averaging for meter in self._meters]
            stream = self._after(self._state.labelled, tallies, averagings, unit)
            self._state = replace(self._state, labelled=stream)

    def to_json(self) -> str:
        """Give the state and the rule as strict JSON, from which ``from_json`` goes on exactly. It holds no score."""
        return stored.to_text(self._records, self._state)

    @classmethod
    def from_json(
        cls,
        text: str | bytes,
        *,
        loss: Loss | LossFunction | None = None,
        calibration: Calibration | Triage | None = None,
    ) -> "RiskMonitor":
        """Resume a monitor. Every field is checked, and no code is run.

        Args:
            text: What ``to_json`` gave.
            loss: A custom loss, as for a new monitor.
            calibration: The one that is deployed. If it is given, a state of any other is refused.
        """
        records, state = stored.from_text(text)
        if calibration is not None:
            stored.check_same_rules(records, _records_of(calibration))
        elif len(records) == 1:
            calibration = records[0]
        else:
            calibration = Triage(rule_out=records[0], rule_in=records[1])
        monitor = cls(calibration, delta=state.delta, loss=loss)
        monitor._state = state
        return monitor

    def plot(self, *, ax: "Axes | None" = None) -> tuple["Figure", "Axes"]:
        """Draw the running risk with its limit and alarm, and below it the share flagged. Needs matplotlib.

        Args:
            ax: The axes to draw on. They get the risk, or the share if no label has come.

        Returns:
            The figure and its first axes.
        """
        labels = {record.label for record in self._records}
        risk_label = labels.pop() if len(labels) == 1 else "Risk"
        share_label = wording.share_name(self._records[0])
        risk = self._panel(self._state.labelled, "Examples with labels", risk_label, "Promised")
        share = self._panel(self._state.unlabelled, "Examples without labels", share_label, "In calibration")
        with_data = [panel for panel in (risk, share) if any(mean.examples for mean in panel.means)]
        return draw_panels(with_data or [risk], ax)

    def __repr__(self) -> str:
        names = ", ".join(repr(record.name) for record in self._records)
        lines = [
            f"RiskMonitor({names}, risk_alarm={self.risk_alarm}, shift_alarm={self.shift_alarm})",
            *wording.risk_in_words(self._state, self._records, has_loss=bool(self._meters)),
            *wording.shift_in_words(self._state, self._records),
        ]
        return printable("\n".join(lines), sys.stdout)

    def _scores_in(self, outputs: object) -> Any:
        places = [record.scores_at for record in self._records if record.scores_at is not None]
        place = next(iter(places), None)
        if self._records[0].rule == "detection":
            return detections_in(outputs, place)
        return scores_in(outputs, place)

    def _share_tallies(self, scores: Any) -> list[NDArray]:
        tallies = []
        for record in self._records:
            if record.rule == "custom":  # What a user's own rule flags is not known, so its examples are only counted.
                record = replace(record, rule="threshold")
            rule = rule_of(record)
            if isinstance(rule, BoxRule):
                rule.check_values(scores)
                self._filtered_boxes.see(rule, scores)
                tallies.append(tallies_of_boxes(record, rule, scores))
            else:
                tallies.append(tallies_of_decisions(record, decide(rule, scores, None)))
        return tallies

    def _risk_tallies(self, scores: object, target: object) -> list[NDArray]:
        if not self._meters:
            raise ValueError(
                f"The risk alarm needs the loss {self._records[0].loss_settings or 'behind these `LossCurves`'}, and "
                "no record holds code. Pass it as `loss=` to `RiskMonitor` or `from_json`."
            )
        check_scores(rule_of(self._records[0], self._losses[0]), scores)
        return [meter.tallies(scores, target) for meter in self._meters]

    def _after(self, stream: Stream, tallies: list[NDArray], averagings: list[Averaging], unit: object) -> Stream:
        if unit is not None:
            return stream.after(tallies, averagings, read_units(unit, len(tallies[0])).cpu().numpy())
        if not stream.examples and any(was_calibrated_by_unit(record) for record in self._records):
            warn(
                "This rule was calibrated on units, such as patients, but `update` was given no `unit`. Each example "
                "then counts as independent, so a false alarm is more likely than `delta`. Pass `unit=`."
            )
        return stream.after(tallies, averagings, None)

    def _panel(self, stream: Stream, x_label: str, y_label: str, expected_label: str) -> Panel:
        means = []
        for watch in stream.watches:
            examples, overall, recent = watch.history.curve()
            name = wording.whose(watch, self._records)
            limits = wording.limits_of(watch)
            means.append(
                RunningMean(
                    name=name, examples=examples, overall=overall, recent=recent, expected=watch.expected, limits=limits
                )
            )
        return Panel(
            x_label=x_label, y_label=y_label, expected_label=expected_label, means=means, rang_at=stream.rang_at
        )


def _records_of(calibration: object) -> Sequence[Calibration]:
    if isinstance(calibration, Triage):
        return [calibration.rule_out, calibration.rule_in]
    if isinstance(calibration, Calibration):
        return [calibration]
    raise ValueError(
        f"`calibration` must be a `Calibration` or a `Triage`, but it is a {type(calibration).__name__}. Get one from "
        "`calibrate`, or from a checkpoint with `load_calibration`."
    )


def _is_empty(batch: object) -> bool:
    if isinstance(batch, list | tuple):
        return not batch
    return tuple(getattr(batch, "shape", ()))[:1] == (0,)
