"""``experiment=monitor``, against a ``RiskMonitor`` that is given the same data by hand."""

import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import lightning_crc as crc
from lightning_crc.experiments.arriving import counted
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.finished_run import FinishedRun
from lightning_crc.experiments.models import Classifier, Segmenter
from lightning_crc.experiments.reports.report import Report
from lightning_crc.experiments.settings import factory
from tests.experiments.conftest import classifier_outputs, make_mask_folder, save
from tests.experiments.folder_tools import photo, write_volumes
from tests.experiments.test_coco import IDS, coco  # noqa: F401
from tests.experiments.test_training import TINY

ALL = ("data.split.calibration=1.0", "data.split.test=0")
ADD_FIGURE = Report.add_figure


@pytest.fixture(autouse=True)
def _skip_rendering(monkeypatch):
    monkeypatch.setattr(Report, "add_figure", lambda *_: None)


def cases(n, seed, drop=0.0):
    """Give rows of two images for each patient. The scores fall by ``drop``."""
    random = np.random.default_rng(seed)
    sick = (random.random(n) < 0.4).astype(int)
    logits = (random.normal(size=n) + 2 * sick - drop).round(4)
    names = ["benign", "malignant"]
    return [{"who": f"p{seed}-{i // 2}", "label": names[sick[i]], "logit": logits[i]} for i in range(n)]


def without_labels(rows):
    return [{key: value for key, value in row.items() if key != "label"} for row in rows]


def state_in(folder):
    state = json.loads((folder / "monitor.json").read_text())
    del state["command"]
    return state


def counts_in(folder):
    state = state_in(folder)
    return state["unlabelled"]["examples"], state["labelled"]["examples"]


def by_hand(run, outputs, target=None, unit=None, **options):
    monitor = crc.RiskMonitor(FinishedRun.open(run).rule, **options)
    monitor.update(outputs, unit=unit)
    if target is not None:
        monitor.update(outputs, target, unit)
    return json.loads(monitor.to_json())


def tensors(rows):
    return torch.tensor([row["logit"] for row in rows]), torch.tensor([row["label"] == "malignant" for row in rows])


@pytest.fixture
def table(tmp_path):
    def write(rows):
        path = tmp_path / f"table{len(list(tmp_path.glob('*.csv')))}.csv"
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
        return path

    return write


@pytest.fixture
def calibrate(command):
    return lambda path, *settings: command("experiment=predictions", f"data.path={path}", *ALL, *settings)[1]


@pytest.fixture
def watch(command):
    def call(run, path, *settings, folder=None):
        return command("experiment=monitor", f"run={run}", f"data.path={path}", *settings, folder=folder)

    return call


@pytest.fixture
def run(calibrate, table):
    return calibrate(table(cases(600, 0)), "loss=sensitivity")


@pytest.mark.parametrize("settings", [(), ("data.unit=who",), ("triage.loss=specificity",)])
def test_a_table_gives_the_state_of_the_library(calibrate, watch, table, settings):
    run = calibrate(table(cases(600, 0)), "loss=sensitivity", *settings)
    rows = cases(300, 1, drop=1.5)
    report, folder = watch(run, table(rows), "monitor.limit=0.2", "monitor.delta=0.01")
    unit = [row["who"] for row in rows] if "data.unit=who" in settings else None
    assert state_in(folder) == by_hand(run, *tensors(rows), unit, limit=0.2, delta=0.01)
    assert report.exit_code == 3


def test_two_files_with_resume_equal_one_also_within_a_unit(calibrate, watch, table):
    run = calibrate(table(cases(600, 0)), "loss=sensitivity", "data.unit=who")
    rows = cases(100, 1) + cases(200, 2, drop=2)
    _, first = watch(run, table(rows[:101]))
    _, second = watch(run, table(rows[101:]), f"monitor.resume={first / 'monitor.json'}")
    assert state_in(second) == state_in(watch(run, table(rows))[1])


def test_the_report_names_the_line_of_an_alarm_also_on_a_later_night(run, watch, table):
    path = table(cases(200, 1, drop=3))
    _, first = watch(run, path)
    report, _ = watch(run, table(cases(50, 2)), f"monitor.resume={first}")
    monitor = crc.RiskMonitor.from_json((first / "monitor.json").read_text())
    assert f"It rang at line {monitor.risk_alarm + 1} of {path}." in report.opening
    assert f"It rang at line {monitor.shift_alarm + 1} of {path}." in report.opening
    assert report.exit_code == 3


def test_a_quiet_report_has_a_plot_and_claims_no_proof(run, watch, table, monkeypatch):
    monkeypatch.setattr(Report, "add_figure", ADD_FIGURE)
    report, folder = watch(run, table(cases(200, 1)))
    page = (folder / "report.html").read_text()
    assert (report.exit_code, report.warnings) == (0, [])
    assert "no proof that the promise holds" in page
    assert "data:image/png" in page


def test_the_run_s_positive_label_holds_in_a_file_of_one_class(calibrate, watch, table):
    flipped = [row | {"logit": -row["logit"]} for row in cases(600, 0)]
    run = calibrate(table(flipped), "loss=sensitivity", "data.positive=benign")
    rows = [row | {"label": "Benign"} for row in cases(40, 1)]
    assert state_in(watch(run, table(rows))[1]) == by_hand(run, tensors(rows)[0], torch.ones(40))


def test_a_label_that_the_run_did_not_know_is_refused_with_its_line(run, watch, table):
    rows = cases(9, 1)
    rows[1]["label"] = ""
    rows[4]["label"] = "unclear"
    with pytest.raises(InputError, match=r"line 6.*'unclear'"):
        watch(run, table(rows))


def test_labels_under_another_name_are_not_passed_over(run, watch, table):
    path = table([{"target": row["label"], "logit": row["logit"]} for row in cases(20, 1)])
    with pytest.raises(InputError, match=r"Set data\.target"):
        watch(run, path)
    assert counts_in(watch(run, path, "data.target=target")[1]) == (20, 20)


def test_a_run_that_did_not_record_its_column_of_labels_is_watched(run, watch, table):
    reading = json.loads((run / "reading.json").read_text())
    del reading["target"]
    (run / "reading.json").write_text(json.dumps(reading))
    assert counts_in(watch(run, table(cases(20, 1)))[1]) == (20, 20)


def test_blank_labels_feed_only_the_shift_alarm(run, watch, table):
    rows = cases(90, 1)
    report, folder = watch(run, table([row if i % 3 == 0 else row | {"label": ""} for i, row in enumerate(rows)]))
    assert state_in(folder)["labelled"] == by_hand(run, *tensors(rows[::3]))["labelled"]
    assert state_in(folder)["unlabelled"] == by_hand(run, tensors(rows)[0])["unlabelled"]
    assert "must be a random part" in report.warnings[0]


def test_late_labels_feed_only_the_risk_alarm(run, watch, table):
    rows = cases(90, 1)
    _, first = watch(run, table(without_labels(rows)))
    _, second = watch(run, table(rows[30:]), f"monitor.resume={first}", "monitor.late_labels=true")
    assert counts_in(second) == (90, 60)


def test_a_copy_of_a_file_is_not_counted_again(run, watch, table):
    _, first = watch(run, table(cases(90, 1)))
    report, second = watch(run, table(cases(90, 1)), f"monitor.resume={first}")
    assert state_in(second) == state_in(first)
    assert "not counted again" in report.warnings[0]


def test_a_file_that_grows_in_rows_and_labels_counts_each_once(run, watch, table):
    rows = cases(90, 1)
    _, first = watch(run, table(rows[:20] + [row | {"label": ""} for row in rows[20:50]]))
    _, second = watch(run, table(rows), f"monitor.resume={first}")
    assert state_in(second) == by_hand(run, *tensors(rows))


def test_labels_filled_in_between_earlier_ones_are_refused(run, watch, table):
    rows = cases(40, 1)
    _, first = watch(run, table([row if i % 2 else row | {"label": ""} for i, row in enumerate(rows)]))
    with pytest.raises(InputError, match=r"monitor\.late_labels=true"):
        watch(run, table(rows), f"monitor.resume={first}")
    _, second = watch(run, table(rows[::2]), f"monitor.resume={first}", "monitor.late_labels=true")
    assert counts_in(second) == (40, 40)


def test_only_the_latest_files_are_remembered(run, watch, table, monkeypatch):
    monkeypatch.setattr(counted, "MOST_DELIVERIES", 2)
    _, folder = watch(run, table(cases(5, 1)))
    for size in (6, 7):
        watch(run, table(cases(size, size)), f"monitor.resume={folder}", folder=folder)
    deliveries = json.loads((folder / "monitor.json").read_text())["command"]["deliveries"]
    assert [delivery["examples"]["length"] for delivery in deliveries] == [6, 7]


@pytest.mark.parametrize(("column", "word"), [("label", "label"), ("logit", "score")])
def test_a_sorted_table_gets_a_warning(run, watch, table, column, word):
    report, _ = watch(run, table(sorted(cases(60, 1), key=lambda row: row[column])))
    assert f"sorted by their {word}" in report.warnings[0]


def test_a_table_that_is_sorted_by_label_but_for_a_few_rows_gets_a_warning(run, watch, table):
    rows = sorted(cases(200, 1), key=lambda row: row["label"]) + cases(10, 2)
    assert "sorted by their label" in watch(run, table(rows))[0].warnings[0]


def test_a_few_rows_that_are_in_order_by_chance_get_none(run, watch, table):
    assert watch(run, table(sorted(cases(4, 1), key=lambda row: row["logit"])))[0].warnings == []


def test_a_unit_that_returns_is_refused_with_its_line(calibrate, watch, table):
    run = calibrate(table(cases(600, 0)), "loss=sensitivity", "data.unit=who")
    with pytest.raises(InputError, match="returns at line 12"):
        watch(run, table(cases(10, 1) + cases(1, 1)))


def test_bad_and_changed_settings_are_refused_by_their_names(run, watch, table):
    path = table(cases(20, 1))
    _, first = watch(run, path, "monitor.limit=0.2")
    resume = f"monitor.resume={first}"
    for settings, message in [
        (["monitor.limit=0.1"], "monitor.limit must be above alpha"),
        (["monitor.limit=15"], "monitor.limit must be below 1"),
        (["monitor.delta=2"], "monitor.delta"),
        ([resume, "monitor.limit=0.3"], "Leave monitor.limit out"),
        ([resume, "monitor.delta=0.1"], "Leave monitor.delta out"),
        ([f"monitor.resume={run}"], "has no monitor.json"),
        (["data.masks=."], "data.masks is not for a table"),
    ]:
        with pytest.raises(InputError, match=message):
            watch(run, path, *settings)
    assert state_in(watch(run, path, resume, "monitor.limit=0.2", "monitor.delta=0.05")[1]) == state_in(first)


def test_a_state_of_another_calibration_is_refused(run, calibrate, watch, table):
    _, first = watch(run, table(cases(20, 1)))
    other = calibrate(table(cases(600, 5)), "loss=sensitivity")
    with pytest.raises(InputError, match="of another calibration"):
        watch(other, table(cases(20, 2)), f"monitor.resume={first}")


def test_a_folder_s_monitor_is_replaced_only_by_resuming_it(run, watch, table):
    _, folder = watch(run, table(cases(20, 1)))
    with pytest.raises(InputError, match="already holds a monitor"):
        watch(run, table(cases(30, 2)), folder=folder)
    watch(run, table(cases(30, 2)), f"monitor.resume={folder}", folder=folder)
    assert counts_in(folder) == (50, 50)


def test_a_full_disk_leaves_the_resumed_file_as_it_was(run, watch, table, monkeypatch):
    _, folder = watch(run, table(cases(20, 1)))
    before = (folder / "monitor.json").read_bytes()

    def fail(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        watch(run, table(cases(30, 2)), f"monitor.resume={folder}", folder=folder)
    assert (folder / "monitor.json").read_bytes() == before


@pytest.mark.parametrize("loss", ["selective", "miscoverage", "sensitivity"])
def test_arrays_of_several_classes_give_the_state_of_the_library(calibrate, watch, tmp_path, loss):
    logits, labels = classifier_outputs()
    np.savez(tmp_path / "a.npz", logits=logits, labels=labels, class_names=["cat", "dog", "eel"])
    run = calibrate(tmp_path / "a.npz", f"loss={loss}")
    _, folder = watch(run, tmp_path / "a.npz")
    assert state_in(folder) == by_hand(run, torch.tensor(logits), torch.tensor(labels))


def test_labels_may_come_in_a_second_file(calibrate, watch, tmp_path):
    logits, labels = classifier_outputs()
    np.save(tmp_path / "logits.npy", logits)
    np.save(tmp_path / "y.npy", labels)
    run = calibrate(tmp_path / "logits.npy", f"data.labels={tmp_path / 'y.npy'}")
    assert counts_in(watch(run, tmp_path / "logits.npy")[1]) == (600, 0)
    assert counts_in(watch(run, tmp_path / "logits.npy", f"data.labels={tmp_path / 'y.npy'}")[1]) == (600, 600)


def test_confidences_count_the_errors_among_the_accepted(calibrate, watch, table):
    logits, labels = classifier_outputs()
    confidence, predicted = (part.numpy() for part in torch.tensor(logits).softmax(1).max(1))
    columns = zip(labels, predicted, confidence, strict=True)
    path = table([{"label": y, "prediction": p, "confidence": c} for y, p, c in columns])
    run = calibrate(path)
    risk, shift = watch(run, path)[0].rows
    accepted = confidence.astype(np.float32) > FinishedRun.open(run).calibration.cut
    assert risk["so far"] == pytest.approx((labels != predicted)[accepted].mean())
    assert shift["so far"] == pytest.approx(accepted.mean())


def test_several_labels_a_row_give_the_state_of_the_library(calibrate, watch, table):
    random = np.random.default_rng(0)
    truth = random.integers(2, size=(300, 2))
    scores = (0.3 * truth + 0.7 * random.random((300, 2))).round(3)
    path = table(
        [dict(zip(["a", "b", "prob_a", "prob_b"], [*y, *s], strict=True)) for y, s in zip(truth, scores, strict=True)]
    )
    run = calibrate(path, "loss=sensitivity", "data.target=[a,b]", "data.score=[prob_a,prob_b]")
    assert state_in(watch(run, path)[1]) == by_hand(run, torch.tensor(scores), torch.tensor(truth))


@pytest.mark.parametrize("as_folder", [False, True])
def test_score_maps_give_the_state_of_the_library(calibrate, watch, tmp_path, as_folder):
    random = np.random.default_rng(0)
    masks = random.random((30, 8, 8)) < 0.3
    maps = (0.3 * masks + 0.7 * random.random(masks.shape)).astype(np.float32)
    path = tmp_path / "maps.npz"
    np.savez(path, probs=maps, masks=masks)
    settings = []
    if as_folder:
        path = tmp_path / "maps"
        path.mkdir()
        settings = [f"data.masks={tmp_path / 'masks'}"]
        for index in range(30):
            np.save(path / f"{index:02}.npy", maps[index])
            save(tmp_path / "masks" / f"{index:02}.png", masks[index].astype(np.uint8) * 255)
    run = calibrate(path, "loss=fnr", *settings)
    assert state_in(watch(run, path, *settings)[1]) == by_hand(run, torch.tensor(maps), torch.tensor(masks))
    if as_folder:
        assert state_in(watch(run, path)[1]) == by_hand(run, torch.tensor(maps))


def trained(command, *settings):
    """Train for a moment, and give the run with its data as it read them."""
    _, run = command(*settings, *TINY, "logger=none")
    return run, factory(FinishedRun.open(run).config.data)()


def outputs_and_truth(model_class, run, data):
    model = model_class.load_from_checkpoint(run / "model.ckpt", map_location="cpu").eval()
    images, truth = zip(*(data.dataset[index] for index in range(len(data.dataset))), strict=True)
    with torch.no_grad():
        return model(torch.stack(images)), torch.stack(truth)


def means_in(state):
    monitor = crc.RiskMonitor.from_json(json.dumps(state))._state
    return [watch.history.mean for watch in (*monitor.labelled.watches, *monitor.unlabelled.watches)]


@pytest.mark.parametrize("make", [make_mask_folder, write_volumes])
def test_a_segmenter_is_watched_on_folders_as_it_read_them(command, watch, tmp_path, make):
    root = make(tmp_path / "data")
    run, data = trained(command, "experiment=segment", f"data.path={root}", "loss=fnr", "alpha=0.4")
    expected = by_hand(run, *outputs_and_truth(Segmenter, run, data), list(data.info.units) or None)
    assert means_in(state_in(watch(run, root)[1])) == pytest.approx(means_in(expected), abs=1e-3)
    assert counts_in(watch(run, root / "images")[1]) == (len(data.dataset), 0)


def test_a_classifier_s_folders_are_read_by_name_with_the_run_s_classes(command, watch, tmp_path):
    for index in range(40):
        save(tmp_path / "data" / ["cat", "dog"][index % 2] / f"{index:02}.png", photo(index))
    run, data = trained(
        command, "experiment=classify", f"data.path={tmp_path / 'data'}", "loss=miscoverage", "alpha=0.4"
    )
    outputs, truth = outputs_and_truth(Classifier, run, data)
    assert watch(run, tmp_path / "data")[0].warnings == []
    shutil.rmtree(tmp_path / "data" / "cat")
    expected = by_hand(run, outputs[20:], truth[20:])
    assert means_in(state_in(watch(run, tmp_path / "data")[1])) == pytest.approx(means_in(expected))


def test_coco_results_give_the_state_of_the_library(calibrate, watch, coco, tmp_path):  # noqa: F811
    results, truth = coco
    (tmp_path / "results.json").write_text(json.dumps(results))
    (tmp_path / "truth.json").write_text(json.dumps(truth))
    labels = f"data.labels={tmp_path / 'truth.json'}"
    run = calibrate(tmp_path / "results.json", labels)

    def of_image(entries, image, key, name):
        own = [entry for entry in entries if entry["image_id"] == image["id"]]
        return {
            "boxes": torch.tensor([entry["bbox"] for entry in own]).reshape(-1, 4),
            "labels": torch.tensor([IDS.index(entry["category_id"]) for entry in own], dtype=torch.long),
            name: torch.tensor([entry[key] for entry in own]),
        }

    found = [of_image(results, image, "score", "scores") for image in truth["images"]]
    true = [of_image(truth["annotations"], image, "iscrowd", "iscrowd") for image in truth["images"]]
    assert state_in(watch(run, tmp_path / "results.json", labels)[1]) == by_hand(run, found, true)
    with_boxes = [image for image in found if len(image["boxes"])]
    assert state_in(watch(run, tmp_path / "results.json")[1]) == by_hand(run, with_boxes)


def test_a_scanner_s_update_rings_and_its_held_out_cases_do_not(calibrate, watch, table):
    folder = Path(os.environ.get("LIGHTNING_CRC_DATA", "missing")) / "mammography"
    if not folder.is_dir():
        pytest.skip("LIGHTNING_CRC_DATA has no mammography")

    def shuffled_cases(name):
        """The files have most of their cancers first, which is no order of arrival."""
        by_case = {}
        for row in csv.DictReader((folder / name).read_text().splitlines()):
            by_case.setdefault(row["id"], []).append(row)
        groups = list(by_case.values())
        return [groups[index] for index in np.random.default_rng(0).permutation(len(groups))]

    def table_of(groups):
        return table([row for group in groups for row in group])

    scanner = shuffled_cases("A.csv")
    settings = ["loss=sensitivity", "data.unit=id", "data.target=malignant", "data.score=pred1"]
    run = calibrate(table_of(scanner[::2]), *settings)
    before, first = watch(run, table_of(scanner[1::2]))
    after, _ = watch(run, table_of(shuffled_cases("A_after_update.csv")[1::2]), f"monitor.resume={first}")
    assert (before.exit_code, before.warnings, after.exit_code) == (0, [], 3)
    assert after.opening[0].startswith("SHIFT ALARM")
    assert "sorted by their label" in watch(run, folder / "A.csv")[0].warnings[0]
