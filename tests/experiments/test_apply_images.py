import csv
from dataclasses import replace

import nibabel
import numpy as np
import pytest
import torch
from nibabel.orientations import axcodes2ornt
from omegaconf import OmegaConf
from PIL import Image

import lightning_crc as crc
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.finished_run import FinishedRun
from lightning_crc.experiments.tasks.apply_images import apply_to_images
from tests.experiments.conftest import save
from tests.experiments.folder_tools import photo, read, save_volume, scan, square, write, write_volumes


class Function(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


def finished(folder, rule, info=None, **data):
    calibration = getattr(rule, "rule_out", rule)
    reading, names = (info.reading, info.class_names) if info else ({}, ())
    return FinishedRun(folder, OmegaConf.create(), rule, calibration, data, reading, names)


def stacked(data):
    return map(torch.stack, zip(*(data.dataset[index] for index in range(len(data.dataset))), strict=True))


def test_masks_are_the_decisions_on_the_run_s_own_inputs_at_each_file_s_size(tmp_path):
    data = read(write(tmp_path / "data", "images/{}.png", "masks/{}.png"), "data.size=12")
    model, (images, masks) = Function(lambda x: 3 * x.mean(1, keepdim=True)), stacked(data)
    rule = crc.calibrate(crc.FNRLoss()(model(images), masks), 0.2)
    save(tmp_path / "data/images/wide/1.jpg", photo(1, (20, 50)))
    facts = apply_to_images(finished(tmp_path, rule, data.info), model, tmp_path / "data", tmp_path / "out")
    for name, decisions in zip(data.info.names, rule.predict(model(images)), strict=True):
        written = np.asarray(Image.open(tmp_path / "out/masks/images" / name))
        assert np.array_equal(written, 255 * np.kron(decisions[0], np.ones((2, 2))))
    assert Image.open(tmp_path / "out/masks/images/wide/1.png").size == (50, 20)
    assert ("12 x 12" in facts["Size"], "Masks were passed over" in facts["Not read"]) == (True, True)

    # A run of the first release has only its settings.
    older = finished(tmp_path, rule, size=12, mean=data.info.reading["mean"], std=data.info.reading["std"])
    apply_to_images(older, model, tmp_path / "data/images/1.png", tmp_path / "old")
    assert (tmp_path / "old/masks/1.png").read_bytes() == (tmp_path / "out/masks/images/1.png").read_bytes()
    with pytest.raises(InputError, match="read no image files"):
        apply_to_images(finished(tmp_path, rule), model, tmp_path / "data", tmp_path / "none")


def test_a_volume_gets_a_mask_for_each_controlled_class_in_its_own_space(tmp_path):
    data = read(write_volumes(tmp_path / "data"), "data.size=[36,28]", "data.mean=[0]", "data.std=[1]")
    model = Function(lambda x: -40 * (x - torch.tensor([0.1, 0.5, 0.9]).view(3, 1, 1)).abs())
    images, masks = stacked(data)
    loss = crc.FNRLoss(task="multiclass", num_classes=3, classes=[1, 2], empty="skip")
    rule = crc.calibrate(loss(model(images), masks), 0.12)
    source = nibabel.load(tmp_path / "data/images/0.nii.gz").as_reoriented(axcodes2ornt("PIR"))
    truth = nibabel.load(tmp_path / "data/labels/0.nii.gz").as_reoriented(axcodes2ornt("PIR")).get_fdata()
    nibabel.save(source, tmp_path / "new.nii.gz")
    run = finished(tmp_path, rule, data.info)
    apply_to_images(run, model, tmp_path / "new.nii.gz", tmp_path / "out")
    assert sorted(path.name for path in (tmp_path / "out/masks").iterdir()) == ["class_1", "class_2"]
    for label in (1, 2):
        written = nibabel.load(tmp_path / f"out/masks/class_{label}/new.nii.gz")
        assert np.array_equal(written.affine, source.affine)
        assert (written.get_fdata() != (truth == label)).sum() < 0.2 * (truth == label).sum()
    with pytest.raises(InputError, match=r"\.nii"):
        apply_to_images(run, model, save(tmp_path / "a.png", photo(0)), tmp_path / "out")
    with pytest.raises(InputError, match="2 channel"):
        apply_to_images(run, model, save_volume(tmp_path / "b.nii", np.stack([scan(0)[0]] * 2, -1)), tmp_path / "out")


def test_triage_of_score_maps_has_three_levels(tmp_path):
    masks = np.stack([square(number) for number in range(40)])
    scores = np.random.default_rng(0).normal(100 + 50.0 * masks, 30).clip(0, 255).astype(np.uint8)
    values = torch.tensor(scores / np.float32(255)), torch.tensor(masks)
    out, into = (crc.calibrate(kind(from_logits=False)(*values), 0.1) for kind in (crc.FNRLoss, crc.FDRLoss))
    run = finished(tmp_path, crc.Triage(rule_out=out, rule_in=into))
    for name in ("a.png", "a.bmp"):
        save(tmp_path / "maps" / name, scores[0])
    facts = apply_to_images(run, None, tmp_path / "maps", tmp_path / "out")
    expected = np.select([values[0][0] > into.threshold, values[0][0] > out.threshold], [255, 128], 0)
    assert set(expected.flat) == {0, 128, 255}
    assert all(np.array_equal(Image.open(tmp_path / f"out/masks/a.{end}.png"), expected) for end in ("png", "bmp"))
    assert facts["Legend"] == "0 = no, 128 = unsure, 255 = yes"


def test_a_classifier_s_decisions_are_words_and_never_formulas(tmp_path):
    write(tmp_path / "data", "=a/{}.png")
    info = read(write(tmp_path / "data", "b/{}.png", numbers=range(20, 30)), experiment="classify").info
    for name, level in (("=dark", 0), ("grey", 115), ("white", 255)):
        save(tmp_path / f"new/{name}.png", np.full((9, 9), level, dtype=np.uint8))
    model = Function(lambda x: x.mean((1, 2, 3))[:, None] * torch.tensor([-2.0, 2.0]))
    labels = torch.arange(600) % 2
    logits = (2 * labels - 1 + torch.randn(600, generator=torch.Generator().manual_seed(0)))[:, None]
    outputs = torch.cat([-logits, logits], 1), labels
    points = [crc.calibrate(kind()(*outputs), 0.05) for kind in (crc.SensitivityLoss, crc.SpecificityLoss)]
    for rule, expected in [
        (crc.calibrate(crc.SelectiveLoss()(*outputs), 0.07, method="crc"), ["'=a", "abstain", "b"]),
        (crc.calibrate(crc.MiscoverageLoss()(*outputs), 0.05), ["{=a}", "{=a; b}", "{b}"]),
        (crc.Triage(rule_out=points[0], rule_in=points[1]), ["no", "unsure", "yes"]),
    ]:
        run = replace(finished(tmp_path, rule, info), data={"_target_": "class_folders"})
        apply_to_images(run, model, tmp_path / "new", tmp_path / "out")
        with (tmp_path / "out/decisions.csv").open(encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file))
        assert ([row["decision"] for row in rows], rows[0]["file"]) == (expected, "'=dark.png")
