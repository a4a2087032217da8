"""The clinical part of the validity study: videos, patients and a classifier's operating point.

Whole videos, patients or ECGs are drawn with replacement from a file, so the file is the population. A rule is judged
by the risk that it promises: that of a new row where rows were counted, and that of a new unit where units were.
"""

import warnings

import numpy as np
import torch
from mapie.risk_control import BinaryClassificationController
from tqdm.auto import tqdm

from benchmarks import data
from benchmarks.pages import Findings, run_study
from benchmarks.validity import DELTA, TESTS, Result, Task, curve_task, holds, resampler, study
from lightning_crc import FDRLoss, FNRLoss, NPVLoss, PrecisionLoss, SensitivityLoss, SpecificityLoss

VIDEOS, PATIENTS, ECGS = 20, 500, 1000
FINDINGS = ("Effusion", "Infiltration")
DIAGNOSES = ("NORM", "IMI", "AFIB")
METHODS = ("proved", "ltt")
POINTS = {
    "sensitivity": (SensitivityLoss, 0.1, "specificity"),
    "specificity": (SpecificityLoss, 0.1, "sensitivity"),
    "precision": (PrecisionLoss, 0.2, "sensitivity"),
    "NPV": (NPVLoss, 0.02, "cleared"),
}
"""Each metric's loss, its α, and the metric that tells how useful a rule is."""


def draw_units(rows_of_each, n, rng):
    """Give the rows of n units, and an id for each row. A unit that is drawn twice gets two ids."""
    drawn = [rows_of_each[index] for index in rng.integers(len(rows_of_each), size=n)]
    return np.concatenate(drawn), np.repeat(np.arange(n), [len(rows) for rows in drawn])


def rows_by_unit(ids):
    return [np.flatnonzero(ids == one) for one in np.unique(ids)]


def video_tasks():
    """Give the FDR of PraNet's videos by frame, and by video."""
    scores, masks, videos = data.pranet_videos()
    numbers, frames = np.unique(videos, return_inverse=True)[1], rows_by_unit(videos)

    def task(name, unit, methods):
        fdr, fnr = (kind(thresholds=1001, from_logits=False)(scores, masks, unit=unit) for kind in (FDRLoss, FNRLoss))
        recall = {np.inf: 0.0} | dict(zip(fnr.cuts.tolist(), (1 - fnr.losses.mean(0)).tolist(), strict=True))
        return fdr, curve_task(name, fdr, recall, 0.2, methods)

    curves, by_frame = task("frame", None, METHODS)

    def draw_frames(n, rng):
        return curves.select(torch.from_numpy(draw_units(frames, n, rng)[0]))

    # With units a row is a video, in the order of `frames`, so both tasks draw the same videos.
    _, by_video = task("video", torch.from_numpy(numbers), (*METHODS, "gaffke"))
    return Task("frame", by_frame.alpha, METHODS, draw_frames, by_frame.judge), by_video


def xray_task(finding, by_patient):
    scores, positive, patients = data.chest_xrays(finding)
    xrays, loss = rows_by_unit(patients), SensitivityLoss(from_logits=False)

    def weights(among):
        """Give each row, or each patient, an equal share of 1."""
        shares = among.astype(float)
        for rows in xrays if by_patient else ():
            shares[rows] /= max(1, among[rows].sum())
        return shares / shares.sum()

    of_positives, of_negatives = weights(positive), weights(~positive)

    def draw(n, rng):
        rows, ids = draw_units(xrays, n, rng)
        loss.reset()
        return loss(scores[rows], positive[rows], unit=torch.from_numpy(ids) if by_patient else None)

    def judge(rule):
        cleared = scores <= np.float32(rule.cut)
        return of_positives @ cleared, 1, of_negatives @ cleared

    return Task("patient" if by_patient else "X-ray", 0.1, (*METHODS, "gaffke") if by_patient else METHODS, draw, judge)


def metrics(flagged, positive):
    """Give a rule's rates. As in the promise, a precision or NPV of nothing counts as 1."""
    return {
        "sensitivity": flagged[positive].mean(),
        "specificity": 1 - flagged[~positive].mean(),
        "precision": positive[flagged].mean() if flagged.any() else 1.0,
        "NPV": 1 - positive[~flagged].mean() if not flagged.all() else 1.0,
        "cleared": 1 - flagged.mean(),
    }


def ecg_task(diagnosis, metric):
    (scores, positive), (kind, alpha, useful) = data.ptbxl(diagnosis), POINTS[metric]

    def judge(rule):
        met = metrics(scores > np.float32(rule.cut), positive)
        return 1 - met[metric], 1, met[useful]

    return Task(metric, alpha, METHODS, resampler(kind(from_logits=False)(scores, positive), len(scores)), judge)


def mapie_study(diagnosis, n, draws):
    """Control precision with MAPIE's defaults, on the samples that `study` draws."""
    (scores, positive), task = data.ptbxl(diagnosis), ecg_task(diagnosis, "precision")
    rng, rows = np.random.default_rng(n), []
    for _ in range(draws):
        sample = task.draw(n, rng)
        controller = BinaryClassificationController(
            lambda column: np.hstack([1 - column, column]), "precision", 1 - task.alpha, confidence_level=1 - DELTA
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # That no threshold passed.
            controller.calibrate(sample.scores.numpy(), sample.labels[:, 0].numpy())
        found = controller.best_predict_param is not None
        met = metrics(controller.predict(scores[:, None]) == 1 if found else np.zeros_like(positive), positive)
        rows.append((1 - met["precision"], met["sensitivity"]))
    risks, recalls = np.array(rows).T
    misses = np.mean(risks > task.alpha + 1e-12)
    return Result(risks.mean(), risks.std(ddof=1) / np.sqrt(draws), recalls.mean(), misses, 0.0, draws)


def cells(result, method, alpha):
    """Give the mean risk, the share of samples above α and the usefulness, with a broken promise in bold."""
    figures = [f"{result.risk:.4f} ± {result.stderr:.4f}", f"{result.misses:.1%}", f"{result.usefulness:.3f}"]
    if not holds(result, method, alpha):
        promised = int(method in TESTS)
        figures[promised] = f"**{figures[promised]}**"
    return figures


def run(draws):
    """Give each table's rows, with its heading first, and the proved promises that were missed."""
    broken, results = [], {}

    def rows(source, task, n, proved=True):
        for method in tqdm(task.methods, f"{source}, {task.name}", leave=False):
            result = results[source, task.name, method] = study(task, method, n, draws)
            if proved and not holds(result, method, task.alpha):
                broken.append(f"{method} on {source}, {task.name}")
            yield [f"`{method}`", *cells(result, method, task.alpha)]

    videos = [["Counted by", "Method", "Mean FDR", "Above α", "Recall"]]
    for task in video_tasks():
        videos += [[task.name, *row] for row in rows("PraNet", task, VIDEOS, task.name == "video")]
    xrays = [["Finding", "Counted by", "Method", "Mean share missed", "Above α", "Specificity"]]
    for finding in FINDINGS:
        for by_patient in (False, True):
            task = xray_task(finding, by_patient)
            xrays += [[finding, task.name, *row] for row in rows(finding, task, PATIENTS, by_patient)]
    ecgs = [["Diagnosis", "Target", "Method", "Mean of 1 − metric", "Above α", "Usefulness"]]
    mapie = [["Diagnosis", "`proved`", "`ltt`", "MAPIE"]]
    for diagnosis in DIAGNOSES:
        for metric in POINTS:
            task = ecg_task(diagnosis, metric)
            ecgs += [[diagnosis, f"{metric} ≥ {1 - task.alpha:g}", *row] for row in rows(diagnosis, task, ECGS)]
        compared = [results[diagnosis, "precision", method] for method in METHODS]
        compared.append(mapie_study(diagnosis, ECGS, draws))
        mapie.append([diagnosis, *(f"{one.usefulness:.3f} / {one.misses:.1%}" for one in compared)])
    return Findings({"videos": videos, "xrays": xrays, "ecgs": ecgs, "mapie": mapie}, broken)


if __name__ == "__main__":
    run_study(run, __doc__, draws=1000)
