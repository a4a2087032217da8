"""The command on two tables of a million rows, from its start to its report, in a process of its own."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.timing import duration, row

ROWS = 10**6


def _write_tables(folder):
    rng = np.random.default_rng(0)
    scores = rng.random(ROWS)
    labels = (rng.random(ROWS) < scores).astype(int).tolist()
    predictions = (f"img{index:07},{score:.9f}\n" for index, score in enumerate(scores.tolist()))
    truth = (f"img{index:07},{labels[index]}\n" for index in rng.permutation(ROWS).tolist())
    (folder / "predictions.csv").write_text("id,prob\n" + "".join(predictions))
    (folder / "truth.csv").write_text("id,label\n" + "".join(truth))


def joining(device):
    settings = ["experiment=predictions", "loss=sensitivity", "data.path=predictions.csv", "data.labels=truth.csv"]
    command = [sys.executable, "-m", "lightning_crc.experiments", *settings]
    with tempfile.TemporaryDirectory() as folder:
        _write_tables(Path(folder))
        start = time.perf_counter()
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        elapsed = time.perf_counter() - start
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    gigabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    result = f"{duration(usage.ru_utime + usage.ru_stime)} of CPU, {gigabytes:.2f} GB"
    met = elapsed < 60 and gigabytes < 2
    row(f"Two tables of {ROWS:,} rows, joined and reported", duration(elapsed), result, "60 s, 2 GB", met)
