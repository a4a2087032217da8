"""Predictions and truth in two tables, and two classes as a predicted label with its confidence."""

import csv
import json

import numpy as np
import pytest

from lightning_crc import Calibration
from lightning_crc.experiments.errors import InputError
from tests.experiments.tabular import DECIDED, OTHER, SEX, Y_OTHER, N, P, Y, advice, everything, load, words, write

NUMBERS = np.arange(1, N + 1)
IDS = np.array([f"img{number:03}" for number in NUMBERS])
PATIENTS = np.array([f"p{number // 3}" for number in range(N)])
SHUFFLED = np.random.default_rng(1).permutation(N)
CONFIDENCE = np.maximum(P, 1 - P).round(6)
SENSITIVITY = ("experiment=predictions", "loss=sensitivity")


def rows_of(columns, rows):
    return {title: np.asarray(column)[rows] for title, column in columns.items()}


@pytest.fixture
def pair(tmp_path):
    """Write two tables, the second in another order, and give the path of the first and the setting for the second."""

    def call(predictions, truth, rows=SHUFFLED):
        labels = write(tmp_path / "truth.csv", rows_of(truth, rows))
        return write(tmp_path / "predictions.csv", predictions), f"data.labels={labels}"

    return call


def assert_read(data, scores=P, target=Y):
    read_scores, read_target = everything(data)
    np.testing.assert_allclose(read_scores, scores, rtol=1e-6)
    np.testing.assert_array_equal(read_target, target)


def results(folder):
    return (folder / "results.csv").read_bytes()


def decisions(folder):
    with (folder / "decisions.csv").open(encoding="utf-8-sig") as file:
        return [row["decision"] for row in csv.DictReader(file)]


@pytest.mark.parametrize(
    ("ids", "label_ids", "overlooked"),
    [
        ([f"C:\\scans\\{name}.nii.gz" for name in IDS], IDS, "folders, extensions"),
        (IDS, [f"{name}.PNG" for name in IDS], "extensions"),
        ([f"{number:05}" for number in NUMBERS], NUMBERS, "zeros"),
        (NUMBERS, NUMBERS * 1.0, "zeros"),
        (np.char.upper(IDS), IDS, "case"),
        ([f"data/{n % 2}/{n // 2}.png" for n in NUMBERS], [f"{n % 2}/{n // 2}.png" for n in NUMBERS], "folders"),
    ],
)
def test_ids_in_another_spelling_are_joined_and_reported(pair, ids, label_ids, overlooked):
    data = load(*pair({"id": ids, "prob": P}, {"id": label_ids, "label": Y}))
    assert_read(data)
    assert f"ignoring {overlooked}" in data.info.facts["Joined"]
    assert data.info.names == list(map(str, ids))


def test_ids_that_differ_only_in_zeros_stay_apart(pair):
    ids = [f"{'0' * (number % 2)}{number // 2}" for number in NUMBERS]
    assert_read(load(*pair({"id": ids, "prob": P}, {"id": ids, "label": Y})))


def test_zeros_are_not_overlooked_where_two_ids_would_merge(pair):
    ids = ["7", *(f"{number:04}" for number in NUMBERS[1:])]
    with pytest.raises(InputError, match="cannot be told from another: '7' and '0007'"):
        load(*pair({"id": ids, "prob": P}, {"id": NUMBERS, "label": Y}))


def test_folders_that_contradict_each_other_do_not_match(pair):
    files = pair({"id": np.char.add("test/", IDS), "prob": P}, {"id": np.char.add("train/", IDS), "label": Y})
    with pytest.raises(InputError, match="None of the 300 ids"):
        load(*files)


@pytest.mark.parametrize("title", ["index", "Unnamed: 0"])
def test_row_numbers_are_no_ids(pair, title):
    with pytest.raises(InputError, match="never by order"):
        load(*pair({title: NUMBERS, "prob": P}, {title: NUMBERS, "label": Y}))


def test_ids_that_pair_rows_differently_need_data_id(pair):
    files = pair({"id": NUMBERS, "image": IDS, "prob": P}, {"id": NUMBERS[::-1], "filename": IDS, "label": Y})
    lines = advice("in different ways", load, *files)
    assert lines == [["data.id=id"], ["data.id=[image,filename]"]]
    assert_read(load(*files, *lines[1]))


def test_numbers_under_different_names_need_data_id(pair):
    files = pair({"id": NUMBERS, "prob": P}, {"case": NUMBERS, "label": Y})
    [line] = advice("need not be the same ids", load, *files)
    assert_read(load(*files, *line))


def test_rows_missing_on_either_side_are_counted_and_shown(pair):
    data = load(*pair({"id": IDS[3:], "prob": P[3:]}, {"id": IDS, "label": Y}, rows=np.arange(N - 2)))
    assert_read(data, P[3:-2], Y[3:-2])
    without_label, without_prediction = data.info.notes
    assert without_label.startswith("2 of the 297 rows")
    assert "'img299', 'img300'" in without_label
    assert without_prediction.startswith("3 of the 298 rows")
    assert "'img001', 'img002', 'img003'" in without_prediction


def test_an_id_with_two_labels_is_refused(pair):
    truth = {"id": [*IDS, IDS[4]], "label": [*Y, 1 - Y[4]]}
    with pytest.raises(InputError, match=r"1 ids in 'id' of .*truth.csv are repeated.*'img005' \(2 times\)"):
        load(*pair({"id": IDS, "prob": P}, truth, rows=np.arange(N + 1)))


def test_a_copied_row_of_labels_is_used_once(pair):
    data = load(*pair({"id": IDS, "prob": P}, {"id": IDS, "label": Y}, rows=[*SHUFFLED, 4]))
    assert_read(data)
    assert "'img005' (2 times)" in data.info.notes[0]


def test_predictions_that_share_a_label_must_be_one_unit(pair):
    files = pair({"patient": PATIENTS, "prob": P}, {"patient": PATIENTS, "label": Y}, rows=np.arange(0, N, 3))
    [line] = advice("100 ids in 'patient' .* are repeated", load, *files)
    data = load(*files, *line, "data.positive=1")
    assert_read(data, P, Y[::3].repeat(3))
    assert list(data.info.units) == list(PATIENTS)


@pytest.mark.parametrize("title", ["target", "Label", "cancer", "diagnosis", "has_cancer"])
@pytest.mark.parametrize("is_named", [False, True])
def test_a_submission_has_the_name_of_its_truth(pair, title, is_named):
    named = [f"data.target={title}", f"data.score={title}"] if is_named else []
    assert_read(load(*pair({"id": IDS, title: P}, {"id": IDS, title: Y}), *named))


def test_a_submission_of_several_labels_is_paired_by_name(pair):
    data = load(*pair({"id": IDS, "Mass": OTHER, "Edema": P}, {"id": IDS, "Edema": Y, "Mass": Y_OTHER}))
    assert data.info.class_names == ("Edema", "Mass")
    assert_read(data, np.stack([P, OTHER], 1), np.stack([Y, Y_OTHER], 1))


@pytest.mark.parametrize("truth", ["label", "diagnosis"])
def test_a_label_among_the_predictions_is_not_the_truth(pair, truth):
    assert_read(load(*pair({"id": IDS, "label": DECIDED, "prob": P}, {"id": IDS, truth: Y})))


def test_a_score_among_the_labels_is_not_the_models(pair):
    files = pair({"id": IDS, "risk": P}, {"id": IDS, "label": Y, "score": Y / 2 + OTHER / 1.5 * (1 - Y / 2)})
    with pytest.raises(InputError, match=r"'score' looks like the model's output, but is in data.labels"):
        load(*files)
    assert_read(load(*files, "data.score=risk"))


def test_patients_that_differ_between_the_tables_are_refused(pair):
    files = pair({"id": IDS, "prob": P, "patient": PATIENTS}, {"id": IDS, "label": Y, "patient": PATIENTS[::-1]})
    with pytest.raises(InputError, match=r"'patient' differs between .* for 'img001' it is 'p0' and 'p99'"):
        load(*files, "data.id=id")


def test_a_bad_label_is_pointed_at_in_its_own_file(pair):
    labels = ["", *Y[1:]]
    with pytest.raises(InputError, match=f"truth.csv, line {N + 1}: 'label' is empty"):
        load(*pair({"id": IDS, "prob": P}, {"id": IDS, "label": labels}, rows=np.arange(N)[::-1]))


@pytest.mark.parametrize("side", ["predictions", "truth", "both"])
def test_units_splits_weights_and_groups_give_the_result_of_one_table(pair, command, tmp_path, side):
    split = np.repeat(["train", "calibration", "test"], [30, 180, 90])
    extra = {"patient": PATIENTS, "split": split, "w": OTHER[::3].repeat(3), "sex": SEX}
    settings = (*SENSITIVITY, "data.unit=patient", "data.weight=w", "data.groups=[sex]", "alpha=0.3")
    one = write(tmp_path / "one.csv", {"id": IDS, "prob": P, "label": Y, **extra})
    predictions = {"id": IDS, "prob": P} | ({} if side == "truth" else extra)
    truth = {"id": IDS, "label": Y} | ({} if side == "predictions" else extra)
    path, labels = pair(predictions, truth)
    joined = command(*settings, f"data.path={path}", labels)[1]
    assert results(joined) == results(command(*settings, f"data.path={one}")[1])


@pytest.mark.parametrize("side", ["predictions", "truth"])
def test_each_groups_results_equal_a_recount_where_some_rows_have_no_partner(pair, command, side):
    sites = np.array(["007", "7", ""])[NUMBERS // 2 % 3]
    is_test = NUMBERS >= N // 2
    predictions = {"id": IDS, "prob": P}
    truth = {"id": IDS, "label": Y, "split": np.where(is_test, "test", "calibration")}
    {"predictions": predictions, "truth": truth}[side]["site"] = sites
    has_prediction = NUMBERS % 7 != 0
    has_label = NUMBERS % 11 != 0
    path, labels = pair(rows_of(predictions, has_prediction), truth, rows=SHUFFLED[has_label[SHUFFLED]])
    _, folder = command(*SENSITIVITY, f"data.path={path}", labels, "data.groups=[site]", "alpha=0.3")

    threshold = Calibration.from_json((folder / "calibration.json").read_bytes()).threshold
    with (folder / "subgroups.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["group"] for row in rows] == ["007", "7", "(blank)"]
    for row, site in zip(rows, ["007", "7", ""], strict=True):
        members = has_prediction & has_label & is_test & (sites == site)
        assert int(row["examples"]) == members.sum()
        assert float(row["held-out risk"]) == pytest.approx(np.mean(P[members & (Y == 1)] <= threshold))


def test_groups_that_differ_between_the_tables_are_refused(pair):
    files = pair({"id": IDS, "prob": P, "sex": SEX}, {"id": IDS, "label": Y, "sex": ["X", *SEX[1:]]})
    with pytest.raises(InputError, match="'sex' differs between"):
        load(*files, "data.groups=[sex]")


def test_training_rows_without_a_prediction_still_rule_out_their_patients(pair):
    split = np.repeat(["train", "test"], [31, N - 31])
    files = pair({"id": IDS[31:], "prob": P[31:]}, {"id": IDS, "label": Y, "patient": PATIENTS, "split": split})
    data = load(*files, "data.unit=patient")
    assert_read(data, P[33:], Y[33:])
    assert data.info.notes[0].startswith("2 held-out rows are left out")


def test_arrays_with_ids_are_joined_on_them(pair, tmp_path):
    _, labels = pair({"id": IDS}, {"image_id": IDS, "label": Y})
    np.savez(tmp_path / "outputs.npz", ids=IDS, probs=np.stack([1 - P, P], 1))
    assert_read(load(tmp_path / "outputs.npz", labels), np.stack([1 - P, P], 1))


@pytest.mark.parametrize("suffix", [".jsonl", ".parquet"])
def test_labels_in_another_format(tmp_path, suffix):
    records = [{"id": int(NUMBERS[row]), "label": bool(Y[row])} for row in SHUFFLED]
    labels = tmp_path / f"truth{suffix}"
    if suffix == ".jsonl":
        labels.write_text("\n".join(map(json.dumps, records)))
    else:
        table = pytest.importorskip("pyarrow").Table.from_pylist(records)
        pytest.importorskip("pyarrow.parquet").write_table(table, labels)
    assert_read(load(write(tmp_path / "p.csv", {"id": NUMBERS, "prob": P}), f"data.labels={labels}"))


def test_two_sheets_of_one_workbook(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, title, values in (("model", "prob", P), ("biopsy", "label", Y)):
        sheet = book.create_sheet(name)
        for row in [("id", title), *zip(IDS.tolist(), values.tolist(), strict=True)]:
            sheet.append(row)
    path = tmp_path / "study.xlsx"
    book.save(path)
    assert_read(load(path, f"data.labels={path}", "data.sheet=[model,biopsy]"))


def test_debiasing_reads_outcomes_and_groups_from_the_second_table(pair):
    files = pair({"id": IDS, "target": P}, {"id": IDS, "target": Y, "sex": SEX})
    data = load(*files, "data.prediction=target", "data.groups=[sex]", experiment="debias")
    np.testing.assert_array_equal(data.preds, P)
    np.testing.assert_array_equal(data.target, Y)
    np.testing.assert_array_equal(data.groups["sex: f"], SEX == "F")


def test_a_monitor_takes_late_labels_as_from_one_table(pair, command, tmp_path):
    path, labels = pair({"id": IDS, "target": P}, {"id": IDS, "target": Y})
    watch = ("experiment=monitor", f"run={command(*SENSITIVITY, f'data.path={path}', labels)[1]}")
    one = write(tmp_path / "one.csv", {"id": IDS, "prob": P, "target": [*Y[:200], *[""] * 100]})
    expected = command(*watch, f"data.path={one}", "data.score=prob")[1]

    first = command(*watch, f"data.path={path}")[1]
    pair({"id": IDS, "target": P}, {"id": IDS, "target": Y}, rows=np.arange(200)[::-1])
    later = command(*watch, f"data.path={path}", labels, f"monitor.resume={first}")[1]
    assert results(later) == results(expected)


def test_data_id_needs_data_labels(tmp_path):
    with pytest.raises(InputError, match=r"Set data.labels"):
        load(write(tmp_path / "one.csv", {"id": IDS, "prob": P, "label": Y}), "data.id=id")


def top_label(tmp_path, *names):
    columns = {"label": words(Y, *names), "prediction": words(DECIDED, *names), "confidence": CONFIDENCE}
    return write(tmp_path / "top.csv", columns)


def test_a_confidence_in_one_of_two_labels_calibrates_and_applies_as_the_probability(command, tmp_path):
    plain = write(tmp_path / "plain.csv", {"label": words(Y, "no", "yes"), "prob": P.round(6)})
    outcomes = []
    for path in (plain, top_label(tmp_path, "no", "yes")):
        run = command(*SENSITIVITY, f"data.path={path}")[1]
        applied = command("experiment=apply", f"run={run}", f"data.path={path}")[1]
        watched = command("experiment=monitor", f"run={run}", f"data.path={path}")[1]
        outcomes.append((results(run), decisions(applied), results(watched)))
    assert outcomes[0] == outcomes[1]


def test_a_probability_is_not_taken_for_the_runs_confidence(command, tmp_path):
    run = command(*SENSITIVITY, f"data.path={top_label(tmp_path, 'no', 'yes')}")[1]
    new = write(tmp_path / "new.csv", {"prediction": DECIDED, "prob": P})
    with pytest.raises(InputError, match=r"Set data.prediction and data.score"):
        command("experiment=apply", f"run={run}", f"data.path={new}", "data.score=prob")


def test_a_confidence_needs_to_know_the_positive_class(tmp_path):
    path = top_label(tmp_path, "cat", "dog")
    for_cat, for_dog = advice("not plain which is the positive", load, path, "loss=sensitivity")
    assert_read(load(path, "loss=sensitivity", *for_dog), P.round(6), Y)
    assert_read(load(path, "loss=sensitivity", *for_cat), 1 - P.round(6), 1 - Y)


def test_abstention_keeps_the_confidence(tmp_path):
    assert_read(load(top_label(tmp_path, "no", "yes"), "loss=selective"), CONFIDENCE, Y == DECIDED)


@pytest.mark.parametrize(
    "names", [("no", "yes"), ("No", "Yes"), ("N", "Y"), ("FALSE", "TRUE"), ("Not detected", "Detected")]
)
def test_the_report_says_which_word_is_positive(tmp_path, names):
    data = load(write(tmp_path / "words.csv", {"label": words(Y, *names), "prob": P}), "loss=sensitivity")
    assert_read(data)
    assert data.info.facts["Positive class"] == names[1]


@pytest.mark.parametrize("title", ["conf", "max_prob", "Confidence (%)", "score", "certainty"])
def test_a_confidence_of_any_name_gives_the_positives_probability(tmp_path, title):
    path = write(tmp_path / "a.csv", {"y_true": Y, "Predicted Class": DECIDED, title: np.maximum(P, 1 - P)})
    assert_read(load(path, "loss=npv"))


def test_a_high_probability_of_which_the_decision_is_a_cut_is_no_confidence(tmp_path):
    high = 0.5 + P / 2
    assert_read(load(write(tmp_path / "a.csv", {"label": Y, "pred": DECIDED, "score": high}), "loss=npv"), high)


def test_the_advice_takes_label_for_the_prediction_beside_a_gold_column(tmp_path):
    path = write(tmp_path / "a.csv", {"gold": Y, "label": DECIDED, "score": np.maximum(P, 1 - P)})
    assert_read(load(path, "loss=npv", *advice("predicted label", load, path, "loss=npv")[0]))


def test_the_only_column_of_the_second_table_is_the_truth(pair):
    assert_read(load(*pair({"file": IDS, "prob": P}, {"image_id": IDS, "cancer": Y, "split": ["test"] * N})))


def test_one_of_two_unnamed_columns_is_not_taken_for_the_truth(pair):
    tables = pair({"id": IDS, "prob": P}, {"id": IDS, "cancer": Y, "smoker": Y_OTHER})
    assert ["data.target=cancer"] in advice("plainly the truth", load, *tables)


@pytest.mark.parametrize("names", [("Nein", "Ja"), ("non", "oui"), ("No", "Sí")])
def test_yes_is_positive_in_other_languages(tmp_path, names):
    assert_read(load(write(tmp_path / "a.csv", {"label": words(Y, *names), "prob": P})))


def test_rows_with_a_minus_beside_a_plus_are_to_be_recoded_and_not_removed(tmp_path):
    with pytest.raises(InputError, match=r"Write \+ and - as 1 and 0"):
        load(write(tmp_path / "a.csv", {"label": words(Y, "-", "+"), "prob": P}))
