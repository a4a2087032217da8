"""Run the device tests and the benchmarks on a GPU, and print a report in Markdown. This is ``make gpu-check``.

It needs no data folder: the benchmarks read synthetic outputs in the shapes of the real ones. Each step has a process
of its own, so that one that fails, as for want of memory, costs the report only its own rows.
"""

import argparse
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import torch

ROOT = Path(__file__).parents[1]
SUITES = {
    "Tests against the CPU": ["tests/devices/test_cuda.py", "tests/devices/test_placement.py"],
    "Callback and measuring tests": ["tests/callbacks", "tests/measure"],
    "Loss and deployment tests": ["tests/losses", "tests/calibration/test_deployment.py"],
}
PARTS = ("update", "traffic", "grid", "selective", "pixels", "epoch")
MOST_FAILURES_SHOWN = 10
NOTES = """\
Every input is synthetic, also in rows that name a model or a data set. The other parts of `make bench` are left out.
The targets were set on a CPU. Many callback, measuring and loss tests ask for the CPU's result bit for bit, so a GPU's
rounding alone can fail them."""


def driver():
    if shutil.which("nvidia-smi") is None:
        return "unknown"
    query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    answer = subprocess.run(query, capture_output=True, text=True, check=False)
    return answer.stdout.partition("\n")[0] if answer.returncode == 0 else "unknown"


def machine(device):
    """Give the report's first rows, by their names."""
    rows = {"GPU": "none: tests on the simulated device, benchmarks on the CPU"}
    if device == "cuda":
        properties = torch.cuda.get_device_properties(0)
        rows["GPU"] = f"{properties.name}, {properties.total_memory / 2**30:.0f} GiB"
        rows["Driver"] = f"{driver()}, CUDA {torch.version.cuda}"
    rows["System"] = f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"
    rows["Versions"] = ", ".join(f"{name} {version(name)}" for name in ("lightning-crc", "torch", "lightning"))
    return rows


def write_synthetic_outputs(folder):
    """Write stand-ins for the files that ``benchmarks.data`` reads for ``PARTS``."""
    rng = np.random.default_rng(0)

    def maps(n, side):
        rows, columns = np.ogrid[:side, :side]
        centres = rng.uniform(0.3 * side, 0.7 * side, (2, n, 1, 1))
        depth = rng.uniform(0.1, 0.3, (n, 1, 1)) - np.hypot(rows - centres[0], columns - centres[1]) / side
        logits = 30 * depth + rng.normal(size=(n, 1, 1)) + rng.normal(size=depth.shape)
        return logits, (depth > 0).astype(np.uint8)

    logits, masks = maps(700, 128)
    np.savez(folder / "unet_polyp_logits.npz", logits=logits.astype(np.float16), masks=masks)
    logits, masks = maps(8, 352)
    np.savez(folder / "pranet_polyp_scores.npz", scores=(255 / (1 + np.exp(-logits))).astype(np.uint8), masks=masks)
    confidence = rng.beta(3, 0.8, 50_000)
    is_wrong = rng.random(50_000) > confidence
    np.savez(folder / "imagenet_resnet101.npz", confidence=confidence, prediction=is_wrong, labels=np.zeros(50_000))


def run_tests(paths, device, selection, folder):
    """Give a suite's counts in words, and the names of what failed."""
    results = folder / "results.xml"
    results.unlink(missing_ok=True)
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "--device", device, f"--junitxml={results}"]
    status = subprocess.run([*command, "-k", selection, *paths], cwd=ROOT, stdout=sys.stderr, check=False).returncode
    if status not in (0, 1) or not results.exists():
        return f"did not finish: pytest's exit status is {status}", [" ".join(paths)]
    return count_tests(results)


def count_tests(results):
    cases = list(ElementTree.parse(results).iter("testcase"))
    failed = [case for case in cases if case.find("failure") is not None or case.find("error") is not None]
    skipped = sum(case.find("skipped") is not None for case in cases)
    counts = f"{len(cases) - len(failed) - skipped} passed, {len(failed)} failed, {skipped} skipped"
    return counts, [f"{case.get('classname')}::{case.get('name')}" for case in failed]


def run_benchmark(part, device, folder):
    """Give a part's rows of the table, and whether it finished."""
    command = [sys.executable, "-m", "benchmarks", "--device", device, "--only", part]
    environment = os.environ | {"LIGHTNING_CRC_DATA": str(folder), "PYTHONIOENCODING": "utf-8"}
    run = subprocess.run(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, encoding="utf-8", check=False)
    table = [line for line in run.stdout.splitlines() if line.startswith("|")]
    return table[2:], run.returncode == 0


def report(facts, figures, failures):
    lines = ["| Check | Result |", "|---|---|"]
    lines += [f"| {name} | {value} |" for name, value in facts.items()]
    lines += ["", "| Work | Ours | Result | Target | Limit |", "|---|---|---|---|---|", *figures, "", NOTES]
    if failures:
        lines += ["", f"Failed ({len(failures)}):"]
        lines += [f"- `{name}`" for name in failures[:MOST_FAILURES_SHOWN]]
    if len(failures) > MOST_FAILURES_SHOWN:
        lines.append(f"- and {len(failures) - MOST_FAILURES_SHOWN} more")
    return "\n".join(lines)


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check", description=__doc__)
    parser.add_argument("--device", choices=["cuda", "second"], default="cuda", help="second tries it without a GPU")
    parser.add_argument("--only", nargs="+", default=PARTS, choices=PARTS, help="the benchmarks to run")
    parser.add_argument("-k", dest="selection", default="", help="the tests to run, as for pytest")
    arguments = parser.parse_args(argv)
    if arguments.device == "cuda" and not torch.cuda.is_available():
        raise SystemExit(f"No GPU found: PyTorch {torch.__version__} sees no CUDA device, so nothing was checked.")

    facts = machine(arguments.device)
    figures = []
    failures = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for suite, paths in SUITES.items():
            print(f"{suite} ...", file=sys.stderr)
            facts[suite], failed = run_tests(paths, arguments.device, arguments.selection, folder)
            failures += failed
        write_synthetic_outputs(folder)
        for part in arguments.only:
            print(f"Benchmark {part} ...", file=sys.stderr)
            rows, has_finished = run_benchmark(part, "cuda" if arguments.device == "cuda" else "cpu", folder)
            figures += rows
            if not has_finished:
                failures.append(f"benchmark {part}")
    print(report(facts, figures, failures))
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
