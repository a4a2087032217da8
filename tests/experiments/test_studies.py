import csv
import shutil

import numpy as np
import pytest

from lightning_crc.experiments.remake_studies import STUDIES, remake
from lightning_crc.experiments.tabular.groups import compas
from tests.experiments.conftest import ROOT


def by_method(report):
    return {row["method"]: row for row in report.rows}


def test_selective_study_on_imagenet_as_npz_and_as_the_public_csv(command, data_dir, tmp_path):
    arrays = np.load(data_dir / "imagenet_resnet101.npz")
    columns = np.column_stack([arrays[name] for name in ("labels", "prediction", "confidence")])
    header = "true_label,pred_label,confidence"
    np.savetxt(tmp_path / "a.csv", columns, ["%d", "%d", "%.9g"], ",", header=header, comments="")
    small = "experiment=study_selective", "study.resamples=25", "method.n_bootstrap=50"
    report, _ = command(*small)
    assert command(*small, f"data.path={tmp_path}/a.csv")[0].rows == report.rows
    rows = by_method(report)
    assert rows["crc-c"]["risk"] == pytest.approx(0.1, abs=4 * rows["crc-c"]["standard error"])
    assert rows["ltt"]["acceptance"] < rows["crc-c"]["acceptance"] < rows["crc"]["acceptance"]


def test_fdr_study_orders_the_methods(command, data_dir):
    rows = by_method(command("experiment=study_fdr", "study.resamples=10", "method.n_bootstrap=20")[0])
    assert rows["crc"]["risk"] == pytest.approx(0.2, abs=4 * rows["crc"]["standard error"])
    assert rows["ltt"]["risk"] < rows["certified"]["risk"] < rows["crc-c"]["risk"] <= rows["crc"]["risk"]


def test_compas_study_removes_the_bias(command, data_dir):
    rows = by_method(command("experiment=study_compas", "study.resamples=20", "method.n_bootstrap=10")[0])
    with (data_dir / "compas.csv").open() as file:
        people = [row for row in csv.DictReader(file) if row["race"] in ("African-American", "Caucasian", "Hispanic")]
    assert len(people) == 6787
    for group in ("African-American", "Caucasian", "Hispanic", "Male", "Female"):
        errors = [int(p["v_decile_score"]) / 10 - int(p["is_recid"]) for p in people if group in (p["race"], p["sex"])]
        assert rows["raw score"][group] == pytest.approx(np.mean(errors))
        assert abs(rows["least squares"][group]) < 4 * rows["least squares"]["largest standard error"]
        assert rows["conservative"][group] < rows["least squares"][group]


def test_compas_is_read_with_its_repeated_and_empty_columns(tmp_path):
    (tmp_path / "a.csv").write_text(
        "name,sex,race,decile_score,r_charge_desc,is_recid,decile_score,v_decile_score\n"
        'a,Male,Hispanic,1,"one, two",1,2,3\nb,Female,Other,1,,0,1,4\nc,Female,Caucasian,1,,0,1,5\n'
    )
    data = compas(path=tmp_path / "a.csv")
    assert (data.preds.tolist(), data.target.tolist()) == ([0.3, 0.5], [1, 0])
    assert data.groups["Female"].tolist() == [False, True]


def test_one_call_remakes_every_table_and_figure_of_the_page(data_dir, tmp_path):
    shutil.copy(ROOT / "docs/studies.md", tmp_path)
    remake(tmp_path, ["study.resamples=2", "method.n_bootstrap=5"])
    page = (tmp_path / "studies.md").read_text("utf-8")
    assert page.count("\n2 calibration sets of") == len(STUDIES)
    assert "\n100 calibration sets of" not in page
    assert {path.name for path in tmp_path.glob("images/*")} == {image for image, _ in STUDIES.values() if image}
