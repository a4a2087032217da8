"""One method's results over the calibration sets of a study. ``thresholds`` fills them, and ``figures`` draws them."""

import math
from dataclasses import dataclass, field

import numpy as np

from lightning_crc import Calibration
from lightning_crc.calibration.per_class import evaluation_of_class
from lightning_crc.experiments.measuring import SplitMeasurement
from lightning_crc.experiments.reports.report import Row
from lightning_crc.experiments.studies.paper import PAPER
from lightning_crc.plots.series import recall_at


@dataclass
class Trials:
    """One method's rule on each calibration set, and how it does on the population.

    Attributes:
        gains: The share that each rule accepts, or for masks its recall.
    """

    calibrations: list[Calibration] = field(default_factory=list)
    risks: list[float] = field(default_factory=list)
    gains: list[float] = field(default_factory=list)

    def add(self, calibration: Calibration, population: SplitMeasurement) -> None:
        tested = evaluation_of_class(calibration.evaluate(population.outcome), 0)
        self.calibrations.append(calibration)
        self.risks.append(tested.risk)
        if population.misses is None:
            self.gains.append(tested.costs["acceptance"])
        else:
            self.gains.append(recall_at(population.misses, np.atleast_1d(calibration.threshold)).item())

    def row(self) -> Row:
        """Give the method's row of the study's table."""
        first = self.calibrations[0]
        gains = np.array(self.gains)
        risks = np.nan_to_num(self.risks)
        if first.acceptance is not None:
            gain_name = "acceptance"
            # The selective target is E[wrong and accepted] / E[accepted], so a set counts by how much it accepts.
            weights = gains
        else:
            gain_name = "recall"
            weights = np.ones_like(gains)
        risk, stderr = _weighted_mean_and_stderr(risks, weights)
        row: Row = {"method": first.method, "risk": risk, "standard error": stderr}
        if first.risk_bound is not None:
            row["share above α"] = float(np.mean(risks > first.alpha))
        row[gain_name] = float(gains.mean())
        row.update(self._beta_cells())
        row["paper's finding"] = PAPER[first.loss].finding(first.method)
        return row

    def _beta_cells(self) -> Row:
        first = self.calibrations[0]
        if first.beta_source is None:
            return {"beta": None, "paper's beta": None}
        betas = [calibration.beta for calibration in self.calibrations]
        return {"beta": float(np.mean(betas)), "paper's beta": PAPER[first.loss].beta}


def _weighted_mean_and_stderr(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Give m = Σwv / Σw, and by the delta method sd(w (v − m)) / (mean(w) √n). Both are NaN without any weight."""
    if not weights.any():
        return math.nan, math.nan
    mean = float(np.average(values, weights=weights))
    spread = (weights * (values - mean)).std(ddof=1) / weights.mean()
    return mean, float(spread) / math.sqrt(len(values))
