"""What the command checks in its files, where it says so, and what it keeps out of the files that it writes."""

import html

import numpy as np
import pytest

from lightning_crc import Calibration, load_calibration
from lightning_crc.calibration.checks import verdicts
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs.module import DataInfo, SplitData, digest
from tests.experiments import folder_tools
from tests.experiments.conftest import save
from tests.experiments.tabular import SEX, N, P, Y, load, write
from tests.experiments.test_training import TINY

ROWS = np.arange(N)
SPLIT = np.where(ROWS % 3 == 0, "train", "test")
ROUNDED = P.round(1)


def record_in(folder, name="calibration.json"):
    return Calibration.from_json((folder / name).read_bytes())


@pytest.mark.parametrize(
    ("columns", "arguments", "expected"),
    [
        ({"prob": P}, [], "passed"),
        ({"prob": ROUNDED}, [], "not checked"),
        ({"prob": P * 1e-4}, [], "not checked"),
        ({"prob": ROUNDED, "index": ROWS}, [], "not checked"),
        ({"prob": ROUNDED, "patient": ROWS}, [], "passed"),
        ({"prob": ROUNDED, "patient": ["", "", *ROWS[2:]]}, [], "not checked"),
        ({"prob": P, "patient": ROWS // 2}, [], "failed"),
        ({"prob": P, "patient": ROWS // 2}, ["data.unit=patient"], "passed"),
        ({"prob": P[ROWS % 280], "label": Y[ROWS % 280], "patient": ROWS}, [], "failed"),
    ],
)
def test_rows_are_distinct_only_on_evidence(tmp_path, columns, arguments, expected):
    data = load(write(tmp_path / "a.csv", {"label": Y} | columns), *arguments)
    assert verdicts(data.info.checks)["distinct"] == expected


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"split": SPLIT}, "not checked"),
        ({"patient": ROWS}, "not checked"),
        ({"split": SPLIT, "patient": ROWS}, "passed"),
        ({"split": SPLIT, "patient": [1, *ROWS[1:]]}, "failed"),
    ],
)
def test_rows_are_unseen_only_beside_training_rows_with_ids(tmp_path, columns, expected):
    data = load(write(tmp_path / "a.csv", {"label": Y, "prob": P} | columns))
    assert verdicts(data.info.checks)["unseen"] == expected


def test_the_advice_about_trained_patients_leaves_them_out(tmp_path):
    patients = np.where(ROWS < 30, ROWS // 3, ROWS)
    path = write(tmp_path / "a.csv", {"label": Y, "prob": P, "split": SPLIT, "patient": patients})
    [fix] = [check.fix for check in load(path).info.checks if check.name == "unseen"]
    info = load(path, fix.split()[1].rstrip(",")).info
    assert set(info.units) == {str(row) for row in ROWS[30:] if row % 3}
    assert verdicts(info.checks)["unseen"] == "passed"


def write_splits(root):
    for part, numbers in {"train": range(1, 13), "test": range(13, 25)}.items():
        folder_tools.write(root, f"{part}/images/{{}}.png", f"{part}/masks/{{}}.png", numbers=numbers)
    return root


def test_files_are_unseen_only_beside_given_training_files(tmp_path):
    given = verdicts(folder_tools.read(write_splits(tmp_path)).info.checks)
    at_random = verdicts(folder_tools.read(tmp_path / "test").info.checks)
    assert (given["unseen"], given["distinct"]) == ("passed", "passed")
    assert (at_random["unseen"], at_random["distinct"]) == ("not checked", "passed")


def test_blank_images_are_no_evidence(tmp_path):
    for number in range(12):
        save(tmp_path / f"images/{number}.png", np.full((24, 24, 3), number, dtype=np.uint8))
        save(tmp_path / f"masks/{number}.png", folder_tools.square(number) * 255)
    assert verdicts(folder_tools.read(tmp_path, "data.unit=.+").info.checks)["distinct"] == "not checked"


def test_the_report_and_apply_give_a_failure_once(tmp_path, command):
    path = write(tmp_path / "a.csv", {"patient": ROWS // 2, "label": Y, "prob": P})
    report, folder = command("experiment=predictions", f"data.path={path}", "loss=sensitivity")
    _, applied = command("experiment=apply", f"run={folder}", f"data.path={path}")
    page = html.unescape((folder / "report.html").read_text("utf-8"))
    for text in (report.to_text(), page, (applied / "applied.txt").read_text("utf-8")):
        words = " ".join(text.split())
        assert "Failed: the 300 rows have only 150 values of 'patient'" in words
        assert words.count("Set data.unit=patient.") == 1
        assert "that new data is like the calibration data." in words


def test_the_report_of_debiasing_says_what_was_checked(tmp_path, command):
    path = write(tmp_path / "a.csv", {"sex": SEX, "y": Y, "p": P})
    columns = "data.groups=[sex]", "data.prediction=p", "data.target=y"
    report, _ = command("experiment=debias", f"data.path={path}", *columns)
    assert "Checked: no copies were found among" in report.to_text()


def test_every_copy_has_all_checks_and_only_the_report_names_a_patient(tmp_path, command):
    root = tmp_path / "data"
    for number in range(24):
        part = "train" if number < 13 else "test"
        names = [f"{part}/{kind}/patient77{number // 2}_{number}.png" for kind in ("images", "masks")]
        folder_tools.write(root, *names, numbers=[number])
    rules = "loss=fnr", "alpha=0.4", "triage.loss=fdr", "logger=none"
    _, folder = command("experiment=segment", f"data.path={root}", "data.unit=patient[0-9]+", *TINY, *rules)
    first = record_in(folder)
    copies = [record_in(folder, "rule_in.json")]
    copies += [load_calibration(folder / "model.ckpt", name=name) for name in ("fnr", "fdr")]
    assert (first.checks["unseen"], first.checks["distinct"]) == ("failed", "passed")
    assert [copy.check_results for copy in copies] == [first.check_results] * 3
    assert "patient776" in (folder / "report.html").read_text("utf-8")
    private = ["patient77", *(digest(path.read_bytes()) for path in root.glob("*/images/*"))]
    for path in [folder / "model.ckpt", *folder.glob("*.json")]:
        content = path.read_bytes()
        assert [text for text in private if text.encode() in content] == []


def split_data(examples, train):
    splits = {"train": [], "val": [], "calibration": [], "test": []}
    for index, example in enumerate(examples):
        splits["train" if example in train else "calibration"].append(index)
    digests = [digest(str(example).encode()) for example in examples]
    return SplitData(examples, splits, DataInfo("", None), batch_size=1, seed=0, digests=digests)


TRAINED = {"SplitData": split_data(range(100), train=range(0, 100, 2)).state_dict()}


@pytest.mark.parametrize(
    ("examples", "count"),
    [
        (range(100), 50),
        (np.random.default_rng(0).permutation(100).tolist(), 50),
        (range(-30, 150), 50),
        (range(16, 48), 16),
        ([number for number in range(100) if number != 1], 46),
    ],
    ids=["the same", "renamed", "more", "a part", "one removed"],
)
def test_a_checkpoint_recognises_its_training_examples(examples, count):
    with pytest.raises(InputError, match=f"^{count} calibration and test examples were used to train"):
        split_data(examples, train=()).refuse_seen(TRAINED)


@pytest.mark.parametrize("examples", [range(150), range(1, 100, 2), range(200, 300)])
def test_examples_that_a_checkpoint_never_saw_are_accepted(examples):
    assert split_data(examples, train=range(0, 100, 2)).refuse_seen(TRAINED) is None


def test_an_older_checkpoints_list_is_honoured():
    with pytest.raises(InputError, match=r"^1 calibration"):
        split_data(range(5), train=()).refuse_seen({"SplitData": {"seen": [digest(b"3")]}})
