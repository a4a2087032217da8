"""Each recipe in the docs runs on its library's module, and decides as a calibration by hand does."""

from functools import partial

import pytest
import torch
from transformers import YolosImageProcessor

from lightning_crc import FDRLoss, calibrate
from tests.libraries import adapters, anomalies, detectors, fabric_loop, graphs, patches
from tests.libraries.cases import CASES, plain
from tests.libraries.common import Data, sequence_loader
from tests.test_docs import LIBRARIES, blocks

IN_THE_PAGES_ORDER = [*CASES, "graphs", "nodes", "peft", "torchio", "fabric", "anomalib", "boxes", "yolos"]
START, *BLOCKS = blocks(LIBRARIES)
RECIPES = dict(zip(IN_THE_PAGES_ORDER, BLOCKS, strict=True))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def follow(name, **namespace):
    """Run a recipe on the given variables, and give all that it leaves."""
    exec(compile(START + RECIPES[name], LIBRARIES, "exec"), namespace)
    return namespace


def first_batch(loader):
    return next(iter(loader("test")))


def assert_decides_as(namespace, expected, scores):
    assert namespace["calibration"].cut == expected.cut
    assert torch.equal(namespace["flags"], expected.predict(scores))


@pytest.mark.parametrize("name", CASES)
def test_a_recipe_gives_the_decisions_of_a_calibration_by_hand(name):
    case = CASES[name]
    model = case.module()
    batch = first_batch(case.loader)
    namespace = follow(name, model=model, datamodule=case.data(), batch=batch)
    assert_decides_as(namespace, case.by_hand(model.eval()), plain(case.logits(case.output(model, batch))))


def test_the_recipe_for_graphs_decides_as_by_hand():
    model = graphs.GraphClassifier()
    batch = first_batch(graphs.graph_loader)
    namespace = follow("graphs", model=model, datamodule=Data(graphs.graph_loader), batch=batch)
    assert_decides_as(namespace, graphs.graphs_by_hand(model), model.logits(batch))


def test_the_recipe_for_nodes_decides_as_by_hand():
    model = graphs.NodeClassifier()
    batch = first_batch(graphs.node_loader)
    namespace = follow("nodes", model=model, datamodule=Data(graphs.node_loader), batch=batch)
    assert_decides_as(namespace, graphs.nodes_by_hand(model), model(batch.x, batch.edge_index))


def test_the_recipe_for_peft_decides_as_by_hand():
    model = adapters.LoraBert()
    batch = first_batch(sequence_loader)
    namespace = follow("peft", model=model, datamodule=Data(sequence_loader), batch=batch)
    assert_decides_as(namespace, adapters.by_hand(model, sequence_loader), model(**batch).logits)


def test_the_recipe_for_torchio_decides_as_by_hand():
    model = patches.PatchSegmenter()
    batch = first_batch(patches.grid_loader)
    namespace = follow("torchio", model=model, datamodule=Data(patches.grid_loader), batch=batch)
    assert_decides_as(namespace, patches.by_hand(model), model(batch["image"]["data"]))


def test_the_recipe_for_fabric_decides_as_by_hand():
    fabric, model = fabric_loop.train("32-true")
    batch = first_batch(fabric_loop.loader)
    calibration_loader = fabric_loop.loader("calibration")
    namespace = follow("fabric", fabric=fabric, model=model, calibration_loader=calibration_loader, batch=batch)
    assert_decides_as(namespace, fabric_loop.by_hand(model), model(batch[0]))


def test_the_recipe_for_anomalib_decides_as_by_hand():
    model = anomalies.patchcore(post_processor=False)
    batch = first_batch(anomalies.loader)
    loaders = {"train_loader": anomalies.loader("train"), "val_loader": anomalies.loader("val")}
    namespace = follow("anomalib", model=model, batch=batch, **loaders)
    assert_decides_as(namespace, anomalies.by_hand(model, "val"), model(batch.image).pred_score)


def assert_keeps_boxes_as(namespace, expected, found):
    calibration = namespace["calibration"]
    assert (calibration.cut, calibration.profiles) == (expected.cut, expected.profiles)
    assert (calibration.guarantee, calibration.warnings) == (expected.guarantee, expected.warnings)
    assert sum(len(image["boxes"]) for image in namespace["kept"]) > 0
    torch.testing.assert_close(namespace["kept"], expected.predict(found))


@detectors.hardly_trained
def test_the_recipe_for_torchvisions_detectors_decides_as_by_hand():
    model = detectors.Detector()
    loader = partial(detectors.loader, count=24, batch_size=12)
    batch = next(iter(loader("val")))
    namespace = follow("boxes", model=model, datamodule=Data(loader), batch=batch)
    loss = FDRLoss("detection")
    for images, targets in loader("val"):
        loss.update(model.eval()(images), targets)
    assert_keeps_boxes_as(namespace, calibrate(loss, 0.2), model(batch[0]))


@detectors.hardly_trained
def test_the_recipe_for_transformers_detectors_decides_as_by_hand():
    model = detectors.trained_yolos()
    batch = next(iter(detectors.yolos_loader("val")))
    data = Data(detectors.yolos_loader)
    namespace = follow("yolos", model=model, datamodule=data, batch=batch, processor=YolosImageProcessor())
    assert_keeps_boxes_as(namespace, detectors.yolos_by_hand(model), detectors.yolos_boxes(model, batch))
