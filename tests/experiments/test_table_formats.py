"""Workbooks, Parquet, JSON Lines and files of arrays."""

import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs import arrays
from lightning_crc.experiments.tabular.formats import limits
from tests.experiments.conftest import classifier_outputs
from tests.experiments.tabular import OTHER, N, P, Y, advice, everything, load, words, write

FRAME = pd.DataFrame({"y_true": Y == 1, "y_prob": P})
WRITERS = {
    "a.xlsx": lambda frame, path: frame.to_excel(path, startrow=3, startcol=1),
    "a.parquet": lambda frame, path: frame.to_parquet(path),
    "a.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "a.json": lambda frame, path: frame.to_json(path, orient="records", indent=2),
    "a.csv": lambda frame, path: frame.to_csv(path),
}


def workbook(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name.replace("_", " "))
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("name", WRITERS)
def test_what_pandas_writes_is_read_back(tmp_path, name):
    WRITERS[name](FRAME, tmp_path / name)
    scores, target = everything(load(tmp_path / name))
    assert (scores.tolist(), target.tolist()) == (pytest.approx(P), Y.tolist())


@pytest.mark.parametrize("name", WRITERS)
def test_a_column_of_lists_has_a_score_for_each_class(tmp_path, name):
    logits, labels = classifier_outputs(60)
    WRITERS[name](pd.DataFrame({"label": labels, "logits": logits.tolist()}), tmp_path / name)
    data = load(tmp_path / name)
    assert everything(data)[0] == pytest.approx(logits)
    assert (data.info.from_logits, data.info.columns) == (True, 3)


def test_a_mapping_of_scores_names_its_classes(tmp_path):
    rows = [{"label": "ab"[y], "probs": {"b": p, "a": 1 - p}} for y, p in zip(Y, P, strict=True)]
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, rows)))
    assert everything(load(tmp_path / "a.jsonl", "data.positive=b"))[0][:, 1].tolist() == P.tolist()


def test_one_sheet_with_a_table_is_read_and_two_need_a_choice(tmp_path):
    first, second = ([["Results", "March"], [], ["label", "prob"], *zip(Y, p, strict=True)] for p in (OTHER, P))
    notes = [["label", "the biopsy"], ["prob", "the model"], ["id", "the row"]]
    data = load(workbook(tmp_path / "a.xlsx", Notes=notes, Data=second))
    assert (data.info.names[0], data.info.facts["File"][-12:]) == ("row 4", "sheet 'Data'")
    path = workbook(tmp_path / "a.xlsx", Old=first, New_model=second)
    assert everything(load(path, *advice("several sheets", load, path)[1]))[0] == pytest.approx(P)


def test_a_formula_gives_its_saved_value(tmp_path):
    book = openpyxl.Workbook()
    for row in (["label", "prob"], [1, "=1/4"], [0, 0.125]):
        book.active.append(row)
    book.active["B3"].number_format = "0.0%"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match=r"row 2: 'prob' is empty.*formula"):
        load(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(b"</f><v />", b"</f><v>0.25</v>").replace(b"<v/>", b"<v>0.25</v>")
            )
    assert everything(load(tmp_path / "b.xlsx"))[0].tolist() == [0.25, 0.125]


@pytest.mark.parametrize("scores", ["val_logits.npy", "logits.pt"])
@pytest.mark.parametrize("labels", ["y.npy", "y.pt", "y.csv"])
def test_scores_and_labels_in_two_files(tmp_path, scores, labels):
    logits, truth = classifier_outputs(60)
    for name, array in ((scores, logits), (labels, truth)):
        if name.endswith(".csv"):
            write(tmp_path / name, {"id": range(60), "label": array})
        else:
            np.save(tmp_path / name, array) if name.endswith(".npy") else torch.save(
                torch.tensor(array), tmp_path / name
            )
    with pytest.raises(InputError, match=r"data\.labels"):
        load(tmp_path / scores)
    data = load(tmp_path / scores, f"data.labels={tmp_path / labels}")
    assert [part.tolist() for part in everything(data)] == [logits.tolist(), truth.tolist()]
    assert data.info.from_logits


def test_arrays_are_named_like_columns(tmp_path):
    names = np.array(["cat", "dog"])
    np.savez(tmp_path / "a.npz", a=np.c_[1 - P, P], b=words(Y, *names), class_names=names, unused=np.array([{}] * N))
    data = load(tmp_path / "a.npz", *advice("plainly the truth", load, tmp_path / "a.npz")[0])
    assert (everything(data)[1].tolist(), data.info.class_names) == (Y.tolist(), ("cat", "dog"))
    torch.save({"probs": torch.tensor(P).bfloat16(), "labels": Y.tolist(), "epoch": 3}, tmp_path / "a.pt")
    assert everything(load(tmp_path / "a.pt"))[0] == pytest.approx(P, abs=0.004)


@pytest.mark.parametrize("columns", [{"prob": P}, {"prediction": Y[::-1], "confidence": 0.5 + P / 2}])
def test_a_probability_rounded_past_1_runs(tmp_path, command, columns):
    columns = {name: [1.000003 if name != "prediction" else 1, *column[1:]] for name, column in columns.items()}
    command("experiment=predictions", "alpha=0.6", f"data.path={write(tmp_path / 'a.csv', {'label': Y} | columns)}")


def test_a_pytorch_file_runs_no_code(tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    torch.save({"probs": Marker()}, tmp_path / "a.pt")
    with pytest.raises(InputError, match="pickled"):
        load(tmp_path / "a.pt")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.jsonl", "a.pt"])
def test_a_file_that_is_cut_short_is_named(tmp_path, name):
    WRITERS.get(name, lambda _, path: torch.save(torch.tensor(P), path))(FRAME, tmp_path / name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-9])
    with pytest.raises(InputError, match=name):
        load(tmp_path / name)


@pytest.mark.parametrize(
    ("module", "limit", "name"),
    [
        (limits, "MAX_UNPACKED", "a.xlsx"),
        (limits, "MAX_CELLS", "a.xlsx"),
        (limits, "MAX_UNPACKED", "a.parquet"),
        (limits, "MAX_CELLS", "a.parquet"),
        (limits, "MAX_CELLS", "a.jsonl"),
        (arrays, "MAX_BYTES", "a.pt"),
    ],
)
def test_each_format_has_a_limit_on_its_unpacked_size(tmp_path, monkeypatch, module, limit, name):
    WRITERS.get(name, lambda _, path: torch.save(torch.tensor(P), path))(FRAME, tmp_path / name)
    monkeypatch.setattr(module, limit, 500)
    with pytest.raises(InputError, match="at most"):
        load(tmp_path / name)
