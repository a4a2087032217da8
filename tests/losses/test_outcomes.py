"""What each kind of outcome says of its own rows, against examples worked by hand."""

import pytest
import torch

from lightning_crc import LossCurves, SelectiveOutcomes, SensitivityLoss, SpecificityLoss
from lightning_crc.calibration.evaluation import Evaluation
from lightning_crc.calibration.per_class import ClassEvaluation, evaluation_of_class
from lightning_crc.losses.cost import Cost
from lightning_crc.losses.outcomes import answers_at, row_losses_at

CURVES = LossCurves([0.25, 0.5, 1.0], [[[1, 0.5, 0], [1, 0.25, 0]], [[0, 0, 0], [1, 0.75, 0]]])
SELECTIVE = SelectiveOutcomes([0.875, 0.75, 0.5], [1, 0, 0])


def test_curves_give_the_losses_of_one_class_at_the_cut():
    assert row_losses_at(CURVES, 1, 0.5).losses.tolist() == [0.25, 0.75]


def test_a_selective_loss_is_a_wrong_answer_that_is_accepted():
    assert row_losses_at(SELECTIVE, 0, 0.5).losses.tolist() == [False, True, False]


@pytest.mark.parametrize(("kind", "worst_first"), [(SensitivityLoss, [0, 1]), (SpecificityLoss, [5, 4])])
def test_an_operating_points_worst_error_is_the_furthest_from_the_cut(kind, worst_first):
    outcome = kind()(torch.tensor([-3.0, -1.0, 2.0, -2.0, 1.0, 3.0]), torch.tensor([1, 1, 1, 0, 0, 0]))
    rows = row_losses_at(outcome, 0, 0.0)
    assert sorted(rows.losses.nonzero()[0], key=lambda row: -rows.severity[row]) == worst_first


def test_an_answer_is_accepted_only_above_the_cut():
    assert answers_at(SELECTIVE, 0.75).accepted.tolist() == [True, False, False]


def test_a_rule_that_cannot_abstain_has_no_answers():
    assert answers_at(CURVES, 0.5) is None


def test_one_class_of_an_evaluation_has_its_own_numbers():
    evaluation = Evaluation((0.1, 0.2), (0.01, 0.02), 9, cost=Cost(flagged=(0.3, 0.4)), counted=(9.0, 7.0))
    expected = ClassEvaluation(risk=0.2, stderr=0.02, counted=7.0, costs={"flagged": 0.4})
    assert evaluation_of_class(evaluation, 1) == expected
