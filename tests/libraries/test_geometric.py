"""PyTorch Geometric's batches are objects, and a row of the scores may be a graph or a node."""

import pytest
import torch

from lightning_crc import CalibrationWarning, ConformalRiskControl, MiscoverageLoss
from tests.libraries import graphs
from tests.libraries.common import ALPHA, assert_same_rule, assert_same_weights, fit, stored

each_graph_classifier = pytest.mark.parametrize("module", [graphs.GraphClassifier, graphs.TakesTheBatch])


def callback(**options):
    return ConformalRiskControl(MiscoverageLoss(), ALPHA, **options)


def validation_nodes(module, batch, outputs):
    return module(batch.x, batch.edge_index)[batch.val_mask], batch.y[batch.val_mask]


class ReturnsItsNodes(graphs.NodeClassifier):
    def validation_step(self, batch, batch_idx):
        scores, labels = validation_nodes(self, batch, None)
        return {"preds": scores, "target": labels}


def test_the_error_for_a_batch_of_graphs_names_its_labels(tmp_path):
    with pytest.raises(ValueError, match="as with `target='y'`"):
        fit(graphs.GraphClassifier, graphs.graph_loader, tmp_path, [callback()])


@each_graph_classifier
def test_graphs_are_calibrated_as_by_hand(module, tmp_path):
    run = fit(module, graphs.graph_loader, tmp_path, [callback(target="y")])
    assert_same_rule(stored(run), graphs.graphs_by_hand(run.lightning_module))


@each_graph_classifier
def test_a_graph_classifier_trains_as_without_the_callback(module, tmp_path):
    run = fit(module, graphs.graph_loader, tmp_path / "with", [callback(target="y")])
    alone = fit(module, graphs.graph_loader, tmp_path / "without", [])
    assert_same_weights(run.lightning_module, alone.lightning_module)


def test_a_wrapped_model_takes_a_batch_of_graphs(tmp_path):
    run = fit(graphs.TakesTheBatch, graphs.graph_loader, tmp_path, [callback(target="y")])
    model = run.lightning_module
    batch = next(iter(graphs.graph_loader("test")))
    expected = graphs.graphs_by_hand(model).predict(model(batch))
    assert torch.equal(stored(run).wrap(model)(batch), expected)


def test_a_step_that_scores_only_some_nodes_fails_scores(tmp_path):
    with pytest.warns(CalibrationWarning, match="only approximate") as caught:
        run = fit(graphs.NodeClassifier, graphs.node_loader, tmp_path, [callback(target="y")])
    advice = '`return {"preds": out[mask], "target": labels[mask]}`'
    assert advice in str(caught.pop(CalibrationWarning).message)
    assert (stored(run).checks["scores"], stored(run).guarantee) == ("failed", "approximate")


def test_a_step_that_returns_its_nodes_is_calibrated_as_by_hand(tmp_path):
    run = fit(ReturnsItsNodes, graphs.node_loader, tmp_path, [callback()])
    assert_same_rule(stored(run), graphs.nodes_by_hand(run.lightning_module))


def test_extracted_nodes_are_calibrated_as_by_hand(tmp_path):
    run = fit(graphs.NodeClassifier, graphs.node_loader, tmp_path, [callback(extract=validation_nodes)])
    assert_same_rule(stored(run), graphs.nodes_by_hand(run.lightning_module))


def test_a_node_classifier_trains_as_without_the_callback(tmp_path):
    run = fit(graphs.NodeClassifier, graphs.node_loader, tmp_path / "with", [callback(extract=validation_nodes)])
    alone = fit(graphs.NodeClassifier, graphs.node_loader, tmp_path / "without", [])
    assert_same_weights(run.lightning_module, alone.lightning_module)


def test_a_step_that_scores_only_some_nodes_gets_one_warning(tmp_path):
    with pytest.warns(CalibrationWarning) as caught:
        fit(graphs.NodeClassifier, graphs.node_loader, tmp_path, [callback(target="y")])
    assert [warning.category for warning in caught].count(CalibrationWarning) == 1
