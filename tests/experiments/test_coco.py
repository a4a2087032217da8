"""A detector's COCO results and annotations in the command."""

import json
import re
import warnings

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

import lightning_crc as crc
from lightning_crc.experiments.datasets.saved import predictions
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs.splits import random_splits
from lightning_crc.experiments.reports.report import Report
from tests.experiments.conftest import save

IDS = [1, 2, 4, 90]
NAMES = ["person", "bicycle", "bus", "toothbrush"]
WIDTH, HEIGHT = 320, 240
COUNT = 120
SPLIT = {"calibration": 0.7, "test": 0.3}


@pytest.fixture(autouse=True)
def _skip_rendering(monkeypatch):
    """Keep the figures themselves, which a test can look into, and save the time of drawing them."""

    def keep(report, name, figure, caption):
        vars(report).setdefault("drawn", {})[name] = figure

    monkeypatch.setattr(Report, "add_figure", keep)


@pytest.fixture
def coco():
    """Give results and annotations. The detector finds 85% of the objects, and nothing in every tenth image."""
    random = np.random.default_rng(0)

    def box():
        return [*random.uniform(0, 160, 2), *random.uniform(30, 80, 2)]

    images, objects, results = [], [], []
    for number in range(COUNT):
        image_id = 1000 + number
        images.append({"id": image_id, "file_name": f"shot{number}.png", "width": WIDTH, "height": HEIGHT})
        found = [(int(random.choice(IDS)), box(), random.beta(2, 4)) for _ in range(2)]
        for category in random.choice(IDS, 3).tolist():
            bbox = box()
            is_crowd = int(random.random() < 0.1)
            objects.append({"image_id": image_id, "category_id": category, "bbox": bbox, "iscrowd": is_crowd})
            if random.random() < 0.85:
                found.append((category, (bbox + random.normal(0, 3, 4)).tolist(), random.beta(4, 2)))
        if number % 10:
            results += [{"image_id": image_id, "category_id": c, "bbox": b, "score": round(s, 3)} for c, b, s in found]
    categories = [{"id": key, "name": name} for key, name in zip(IDS, NAMES, strict=True)]
    return results, {"images": images, "annotations": objects, "categories": categories[::-1]}


def write(path, document, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(document), encoding=encoding)
    return path


@pytest.fixture
def calibrate(command, tmp_path):
    def call(results, truth, *settings):
        path = write(tmp_path / "results.json", results)
        labels = write(tmp_path / "annotations" / "instances_val.json", truth)
        return command("experiment=predictions", f"data.path={path}", f"data.labels={labels}", *settings)

    return call


@pytest.fixture
def read(tmp_path):
    def call(results, truth, encoding="utf-8", **settings):
        path = write(tmp_path / "results.json", results, encoding)
        labels = write(tmp_path / "truth.json", truth, encoding)
        fixed = {"masks": None, "num_classes": None, "ignore_index": None, "split": SPLIT, "seed": 0}
        return predictions(path=str(path), labels=str(labels), **fixed, **settings)

    return call


def as_dicts(entries, images, key, source):
    dicts = []
    for image in images:
        own = [entry for entry in entries if entry["image_id"] == image["id"]]
        boxes = torch.tensor([entry["bbox"] for entry in own], dtype=torch.float64)
        labels = torch.tensor([IDS.index(entry["category_id"]) for entry in own], dtype=torch.long)
        dicts.append({"boxes": boxes, "labels": labels, key: torch.tensor([entry[source] for entry in own])})
    return dicts


def measured(loss, results, truth, indices):
    images = [truth["images"][index] for index in indices]
    found = as_dicts(results, images, "scores", "score")
    loss.update(found, as_dicts(truth["annotations"], images, "iscrowd", "iscrowd"))
    return loss.compute()


def assert_holds(data, results, truth):
    expected = as_dicts(results, truth["images"], "scores", "score")
    expected += as_dicts(truth["annotations"], truth["images"], "iscrowd", "iscrowd")
    for image, wanted in zip(data.found + data.true, expected, strict=True):
        for key, values in wanted.items():
            assert image[key].flatten().tolist() == pytest.approx(values.flatten().tolist())


def record_in(folder):
    return crc.Calibration.from_json((folder / "calibration.json").read_text())


def changed(entries, key, change):
    return [entry | {key: change(entry[key])} for entry in entries]


def corners(bbox):
    return [bbox[0], bbox[1], bbox[0] + bbox[2], bbox[1] + bbox[3]]


def normalized(bbox):
    return (np.array(bbox) / [WIDTH, HEIGHT, WIDTH, HEIGHT]).tolist()


def centred(bbox):
    return [bbox[0] + bbox[2] / 2, bbox[1] + bbox[3] / 2, bbox[2], bbox[3]]


def advice_in(error):
    """Give the settings that an error tells the user to set."""
    return dict(re.findall(r"data\.(\w+)=([\w+-]+)", re.search(r"Set (.*?)\. If", str(error.value))[1]))


@pytest.mark.parametrize(
    ("settings", "loss", "arguments", "alpha"),
    [
        ([], crc.FDRLoss, {}, 0.1),
        (["loss.per_class=true", "loss.iou_threshold=0.7"], crc.FDRLoss, {"num_classes": 4, "iou_threshold": 0.7}, 0.1),
        (["loss=fnr", "loss.empty=skip"], crc.FNRLoss, {"empty": "skip"}, 0.5),
        (["loss=dice", "method=erm"], crc.DiceLoss, {}, 0.1),
    ],
)
def test_the_command_equals_the_library_on_the_same_split(calibrate, coco, settings, loss, arguments, alpha):
    report, folder = calibrate(*coco, f"alpha={alpha}", *settings)
    splits = random_splits(COUNT, SPLIT, 0, [])
    options = {"method": "erm"} if loss is crc.DiceLoss else {"alpha": alpha}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", crc.CalibrationWarning)
        curves = {
            part: measured(loss("detection", box_format="xywh", **arguments), *coco, splits[part]) for part in SPLIT
        }
        expected = crc.calibrate(curves["calibration"], seed=0, **options)
    assert record_in(folder).cut == expected.cut
    risks = np.atleast_1d(expected.evaluate(curves["test"]).risk)
    assert [row["held-out risk"] for row in report.rows] == pytest.approx(risks.tolist())


def test_one_threshold_is_reported_with_each_class_by_name(calibrate, coco):
    report, folder = calibrate(*coco)
    [section] = [section for section in report.sections if section.title == "Held-out boxes by class"]
    held_out = {1000 + index for index in random_splits(COUNT, SPLIT, 0, [])["test"]}
    objects = [o["category_id"] for o in coco[1]["annotations"] if o["image_id"] in held_out and not o["iscrowd"]]
    expected = [(name, objects.count(key)) for key, name in zip(IDS, NAMES, strict=True)]
    assert [(row["class"], row["objects"]) for row in section.rows] == expected
    assert OmegaConf.load(folder / "config.yaml").loss._target_ == "lightning_crc.FDRLoss"


def test_classes_are_chosen_by_name(calibrate, coco):
    report, folder = calibrate(*coco, "loss.per_class=true", "loss.classes=[toothbrush,person]")
    assert record_in(folder).classes == (0, 3)
    assert "person, toothbrush" in report.opening[0]


def test_an_unreachable_target_opens_the_report_with_no_promise(calibrate, coco):
    report, _ = calibrate(*coco, "loss=fnr", "alpha=0.05")
    assert report.opening[0].startswith("Nothing is promised")


def test_a_class_that_is_never_found_is_listed_without_a_guarantee(calibrate, coco):
    results = [entry for entry in coco[0] if entry["category_id"] != 4]
    report, _ = calibrate(results, coco[1], "loss=fnr", "alpha=0.5", "loss.per_class=true", "loss.empty=skip")
    assert [row["guarantee"] for row in report.method.rows] == ["proved", "proved", "none", "proved"]
    assert "bus, where nothing is promised" in report.opening[0]


EXPORTS = {
    "dict": lambda results: {"info": {}, "annotations": results},
    "digit strings": lambda results: changed(results, "image_id", lambda key: f"{key:012}"),
    "stems": lambda results: changed(results, "image_id", lambda key: f"shot{key - 1000}"),
    "file names": lambda results: changed(results, "image_id", lambda key: f"shot{key - 1000}.png"),
    "extra keys": lambda results: [entry | {"segmentation": {"size": [2, 2], "counts": "a"}} for entry in results],
}


@pytest.mark.parametrize("export", EXPORTS)
def test_results_are_read_as_frameworks_export_them(read, coco, export):
    assert_holds(read(EXPORTS[export](coco[0]), coco[1]), *coco)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_is_read(read, coco, encoding):
    assert_holds(read(*coco, encoding), *coco)


def test_numbered_files_that_collide_with_other_ids_are_noticed(read, coco):
    results, truth = coco
    for image in truth["images"]:
        image["file_name"] = f"{2119 - image['id']:06}.jpg"
    by_stem = changed(results, "image_id", lambda key: 2119 - key)
    with pytest.raises(InputError, match="names of the image files") as error:
        read(by_stem, truth)
    assert_holds(read(by_stem, truth, **advice_in(error)), *coco)


def test_results_for_unknown_images_are_counted_and_named(read, coco):
    strays = [coco[0][0] | {"image_id": key} for key in (7, 7, "other")]
    data = read(coco[0] + strays, coco[1])
    assert_holds(data, *coco)
    assert re.match(r"3 results are for 2 images .*: 7, other\.", data.info.notes[0])


def test_images_without_results_count(read, coco):
    data = read(*coco)
    assert sum(map(len, data.splits.values())) == COUNT
    assert data.info.facts["Images"].startswith("120, of which 12 have no box")
    assert not data.info.notes


def test_results_for_only_part_of_the_images_get_a_warning(read, coco):
    data = read([entry for entry in coco[0] if entry["image_id"] < 1050], coco[1])
    assert "75 of the 120 images have objects but no result" in data.info.notes[0]


@pytest.mark.parametrize(
    ("key", "change", "cause"),
    [
        ("category_id", lambda key: key - 1, "one below"),
        ("category_id", lambda key: key + 1, "one above"),
        ("category_id", IDS.index, "counted from 0"),
        ("category_id", lambda key: IDS.index(key) + 1, "counted from 1"),
        ("bbox", corners, "two corners, in pixels"),
        ("bbox", centred, "a centre and a size"),
        ("bbox", normalized, r"in \[0, 1\]"),
        ("bbox", lambda bbox: normalized(corners(bbox)), r"two corners, in \[0, 1\]"),
    ],
)
def test_misread_results_are_refused_with_the_setting_that_mends_them(read, coco, key, change, cause):
    results = changed(coco[0], key, change)
    with pytest.raises(InputError, match=cause) as error:
        read(results, coco[1])
    assert_holds(read(results, coco[1], **advice_in(error)), *coco)


@pytest.mark.parametrize(("change", "has_sizes"), [(corners, True), (corners, False), (normalized, True)])
def test_a_format_that_is_wrong_in_both_files_is_refused_with_its_settings(read, coco, change, has_sizes):
    results = changed(coco[0], "bbox", change)
    truth = coco[1] | {"annotations": changed(coco[1]["annotations"], "bbox", change)}
    if not has_sizes:
        truth["images"] = [{"id": image["id"]} for image in truth["images"]]
    with pytest.raises(InputError, match="the annotations' boxes are") as error:
        read(results, truth)
    assert_holds(read(results, truth, **advice_in(error)), *coco)


def test_a_reading_that_the_user_insists_on_gets_only_a_warning(read, coco):
    data = read(changed(coco[0], "bbox", corners), coco[1], box_format="xywh")
    assert "Set data.box_format=xyxy" in data.info.notes[0]


def test_boxes_of_resized_images_get_a_warning(read, coco):
    data = read(changed(coco[0], "bbox", lambda bbox: [2 * value for value in bbox]), coco[1])
    assert "resized" in data.info.notes[0]


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("bbox", lambda bbox: [*corners(bbox)[2:], -bbox[2], -bbox[3]], "swapped corners.*data.box_format"),
        ("bbox", lambda bbox: [float("nan"), *bbox[1:]], "NaN.*for the image 1001"),
        ("bbox", lambda bbox: bbox[:3], "four numbers"),
        ("score", lambda score: None, "score must be a finite number"),
        ("image_id", lambda key: key + 500, "None of the results.*data.labels"),
    ],
)
def test_broken_results_are_refused(read, coco, key, change, message):
    with pytest.raises(InputError, match=message):
        read(changed(coco[0], key, change), coco[1])


@pytest.mark.parametrize(
    ("path", "labels", "message"),
    [
        ("results", None, "Add data.labels"),
        ("truth", None, "Give it as data.labels"),
        ("truth", "results", "are swapped"),
        ("truth", "truth", "no scores"),
        ("results", "results", "must be COCO annotations"),
        ("empty", "truth", "holds no results"),
        ("cut", "truth", "cannot be read"),
    ],
)
def test_the_wrong_files_are_refused(command, tmp_path, coco, path, labels, message):
    for name, document in {"results": coco[0], "truth": coco[1], "empty": []}.items():
        write(tmp_path / f"{name}.json", document)
    (tmp_path / "cut.json").write_text(json.dumps(coco[0])[:500])
    settings = [f"data.{key}={tmp_path / name}.json" for key, name in {"path": path, "labels": labels}.items() if name]
    with pytest.raises(InputError, match=message):
        command("experiment=predictions", *settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["loss=selective"], "Use loss=fdr, fnr or dice"),
        (["loss=iou"], "Use loss=fdr, fnr or dice"),
        (["loss=fnr", "triage.loss=fdr"], "Leave triage.loss out"),
        (["loss.iou_threshold=50"], "loss.iou_threshold must be"),
        (["loss.classes=[bus]"], "Add loss.per_class=true"),
        (["loss.classes=[1]", "loss.per_class=true"], "Choose from person, bicycle"),
        (["data.weight=w"], "data.weight is not for COCO"),
        (["data.box_format=ltrb"], "must be one of xywh"),
        (["data.images=."], "none of the annotations' images"),
    ],
)
def test_settings_that_do_not_fit_boxes_are_refused(calibrate, coco, settings, message):
    with pytest.raises(InputError, match=message):
        calibrate(*coco, *settings)


def test_images_of_one_video_fail_a_check_until_they_are_split_together(calibrate, coco):
    for image in coco[1]["images"]:
        image["video_id"] = image["id"] // 2
    report, folder = calibrate(*coco)
    assert record_in(folder).guarantee == "approximate"
    assert "data.unit=video_id" in report.to_text()
    report, folder = calibrate(*coco, "data.unit=video_id")
    assert (record_in(folder).guarantee, record_in(folder).n) == ("estimated", 42)
    assert "a new video" in report.opening[0]


def test_images_in_a_usual_place_are_drawn_with_their_boxes(calibrate, coco, tmp_path):
    test = random_splits(COUNT, SPLIT, 0, [])["test"]
    shown, broken = [index for index in test if index % 10][:2]
    for index in range(COUNT):
        if index == shown or index not in test:
            save(tmp_path / "val" / f"shot{index}.png", np.zeros((24, 32, 3), np.uint8))
    (tmp_path / "val" / f"shot{broken}.png").write_text("no picture")
    report, _ = calibrate(*coco)
    [ax] = report.drawn["overlays"].axes
    expected = [entry["bbox"] for entry in coco[0] + coco[1]["annotations"] if entry["image_id"] == 1000 + shown]
    assert sorted([*patch.get_xy(), patch.get_width(), patch.get_height()] for patch in ax.patches) == sorted(expected)
    assert any(f"shot{broken}.png could not be read" in warning for warning in report.warnings)


@pytest.mark.parametrize("per_class", [False, True])
def test_apply_writes_the_kept_entries_unchanged(calibrate, command, coco, tmp_path, per_class):
    results = changed(EXPORTS["extra keys"](coco[0]), "category_id", IDS.index)
    _, run = calibrate(results, coco[1], "data.class_numbers=from_0", f"loss.per_class={per_class}")
    new = write(tmp_path / "new.json", {"info": "é", "annotations": results})
    _, folder = command("experiment=apply", f"run={run}", f"data.path={new}")
    cuts = np.broadcast_to(np.float32(record_in(run).cut), 4)
    kept = [entry for entry in results if np.float32(entry["score"]) > cuts[entry["category_id"]]]
    assert 0 < len(kept) < len(results)
    assert json.loads((folder / "kept_results.json").read_text()) == {"info": "é", "annotations": kept}


def test_apply_refuses_results_that_are_numbered_otherwise(calibrate, command, coco, tmp_path):
    _, run = calibrate(*coco)
    new = write(tmp_path / "new.json", changed(coco[0], "category_id", IDS.index))
    with pytest.raises(InputError, match="numbered 1, 2, 4, 90"):
        command("experiment=apply", f"run={run}", f"data.path={new}")


def test_classes_that_were_not_annotated_are_left_out_only_on_request(calibrate, command, coco, tmp_path):
    results = [*coco[0], coco[0][0] | {"category_id": 17, "score": 1.0}]
    with pytest.raises(InputError, match=r"data\.class_numbers=ids leaves them out"):
        calibrate(results, coco[1])
    _, run = calibrate(results, coco[1], "data.class_numbers=ids")
    _, folder = command("experiment=apply", f"run={run}", f"data.path={tmp_path / 'results.json'}")
    assert {entry["category_id"] for entry in json.loads((folder / "kept_results.json").read_text())} == set(IDS)
