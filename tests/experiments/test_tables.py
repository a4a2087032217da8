import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs import arrays
from lightning_crc.experiments.tabular import cells, tables
from lightning_crc.experiments.tabular.checked_reading import read_checked
from lightning_crc.experiments.tabular.formats.delimited import DELIMITERS
from lightning_crc.experiments.tabular.groups import group_table
from lightning_crc.experiments.tabular.opening import open_predictions
from lightning_crc.experiments.tabular.roles import ColumnRoles

CLEAN = "label,prediction,confidence\n1,1,0.9\n2,0,0.25\n0,0,0.5\n"
SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "windows line ends": CLEAN.replace("\n", "\r\n").encode(),
    "old mac line ends": CLEAN.replace("\n", "\r").encode(),
    "header case and spaces": CLEAN.replace("label,prediction", " True Label , PRED-label").encode(),
    "title": f"Results, March\n,,\n\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "trailing delimiters": CLEAN.replace("\n", ",\n").encode(),
    "repeated column": b"label,prediction,confidence,label\n1,1,0.9,1\n2,0,0.25,2\n0,0,0.5,0\n",
    "repeated header": CLEAN.replace("0,0,0.5", "label,prediction,confidence\n0,0,0.5").encode(),
    "percent and floats": b'label,prediction,confidence\n1.0,1,90%\n2.0,0,"25 %" \n0.0,0,5e-1\n',
    "numpy.savetxt": b"# label,prediction,confidence\n1.000e+00,1,0.9\n2,0,0.25\n0,0.000e+00,0.5\n",
    "code page elsewhere": "note,label,prediction,confidence\né,1,1,0.9\n,2,0,0.25\n,0,0,0.5\n".encode("cp1252"),
}
REFUSED = {
    "": "is empty",
    "label,prediction,confidence\n": "no rows",
    "1,1,0.9\n": "no header with 'label'",
    "label,other\n1,1\n": "needs the columns",
    CLEAN + "1,1,\n": "line 5: 'confidence' is empty",
    CLEAN + "1,1,nan\n": "line 5.*not a number",
    CLEAN + "NA,1,0.5\n": "line 5.*missing value",
    CLEAN + "1,1,95\n": "line 5.*not a probability",
    CLEAN + "1,1,0,5\n": "line 5: 4 cells",
    CLEAN + "Total\n": "line 5: 1 cells",
    CLEAN + '1,1,"0,5"\n': "points too",
    CLEAN + '"1,1,0.5\n1,1,0.5\n': "line 5.*stray quote",
    CLEAN + "é,1,0.5\n": "line 5.*UTF-8",
    "label,prediction,confidence,label\n1,1,0.9,2\n": "differs between two columns",
    "label,target,prob\n1,1,0.9\n": "either could be meant",
    "label,prediction,confidence\ncat,0,0.9\n": "no class in common",
    "label,prob_1,prob_2\n0,0.1,0.9\n": "classes 1, 2",
    'label,logit\n1,"1,234"\n': "may be thousands",
    "PK\x03\x04": "workbook",
}


def read(path):
    return read_checked(open_predictions(path), ColumnRoles())


@pytest.mark.parametrize("name", SAME)
def test_a_table_as_people_save_it_gives_the_clean_values(tmp_path, name):
    (tmp_path / "a.csv").write_bytes(SAME[name])
    outputs = read(tmp_path / "a.csv")
    assert outputs.scores.tolist() == [0.9, 0.25, 0.5]
    assert outputs.target.tolist() == [True, False, True]


@pytest.mark.parametrize(("text", "cause"), REFUSED.items())
def test_a_bad_table_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "a.csv").write_bytes(text.encode("cp1252"))
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("text", "scores", "target", "from_logits"),
    [
        ("label,prob_10,prob_2\n2,0.25,0.75\n", [[0.75, 0.25]], [0], False),
        ("Label,Logit Sea-lion,Logit cat\nsea lion,−1,2\nCat,0,3\n", [[-1, 2], [0, 3]], [0, 1], True),
        ("label;logit\nTRUE;1,234\n", [1.234], [1], True),
    ],
)
def test_score_columns_are_matched_to_labels_by_name(tmp_path, text, scores, target, from_logits):
    (tmp_path / "a.csv").write_text(text, "utf-8")
    outputs = read(tmp_path / "a.csv")
    assert (outputs.scores.tolist(), outputs.target.tolist(), outputs.from_logits) == (scores, target, from_logits)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    rows=st.lists(st.tuples(st.floats(allow_nan=False), st.text('aé ,;"\n|', max_size=6)), min_size=1, max_size=5),
    delimiter=st.sampled_from(DELIMITERS),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
)
def test_what_the_csv_module_writes_is_read_back(tmp_path_factory, rows, delimiter, encoding):
    text, path = io.StringIO(), tmp_path_factory.getbasetemp() / "round-trip.csv"
    csv.writer(text, delimiter=delimiter).writerows([("value", "note"), *rows])
    path.write_bytes(text.getvalue().encode(encoding))
    table = tables.read_table(path, lambda header: "value" in header, "value")
    assert cells.numbers(table, "value").tolist() == [value for value, _ in rows]
    assert [row[1] for row in table.rows] == [note.strip() for _, note in rows]


def test_groups_ignore_case_and_a_misspelt_column_lists_the_real_ones(tmp_path):
    (tmp_path / "a.csv").write_text("p,y,Sex\n0.1,0,Male\n0.2,1,male \n0.3,1,F\n")
    options = {"path": tmp_path / "a.csv", "prediction": "p", "target": "y", "split": {"calibration": 1.0}, "seed": 0}
    groups = group_table(groups=["sex"], **options).groups
    assert {name: column.tolist() for name, column in groups.items()} == {"sex: f": [0, 0, 1], "sex: male": [1, 1, 0]}
    with pytest.raises(InputError, match=r"no column 'gender'. It has p, y, sex"):
        group_table(groups=["gender"], **options)


def test_oversized_files_are_refused_before_they_are_read(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(tables.MAX_BYTES + 1)
    with pytest.raises(InputError, match="256 MiB at most"):
        read(tmp_path / "a.csv")
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)})
    with pytest.raises(InputError, match="16 GiB at most"):
        arrays.read_array(tmp_path / "a.npy")


def test_pickles_are_never_loaded(tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    np.savez(tmp_path / "a.npz", probs=np.array([Marker()]), labels=[0])
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path / "a.npz")
    assert not (tmp_path / "ran").exists()


def test_a_damaged_or_ragged_npz_is_named(tmp_path):
    np.savez(tmp_path / "a.npz", probs=np.ones((3, 2)), labels=[0])
    with pytest.raises(InputError, match=r"'labels' is \(1,\), 'probs' is \(3, 2\)"):
        read(tmp_path / "a.npz")
    (tmp_path / "a.npz").write_bytes((tmp_path / "a.npz").read_bytes()[:100])
    with pytest.raises(InputError, match="not a whole NumPy file"):
        read(tmp_path / "a.npz")
