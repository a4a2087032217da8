"""The command as a user meets it: a process, its output and its exit code."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest

from lightning_crc import load_calibration
from lightning_crc.experiments import cli
from lightning_crc_command import HELP
from tests.experiments.conftest import ROOT, classifier_outputs


def call(folder, *arguments):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return subprocess.run(arguments, cwd=folder, env=environment, capture_output=True, text=True, timeout=600)


@pytest.fixture
def main(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["lightning-crc", *arguments])
        cli.main()

    return run


def test_the_wheel_runs_from_any_folder(tmp_path):
    source, environment = tmp_path / "source", tmp_path / "environment"
    for name in ("lightning_crc", "configs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "lightning_crc_command.py"):
        shutil.copy(ROOT / name, source)
    built = call(tmp_path, sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", ".", source)
    assert built.returncode == 0, built.stdout + built.stderr
    # The new environment borrows the dependencies. It does not run their .pth files, so the checkout stays out.
    venv.create(environment, symlinks=True)
    [packages], [wheel] = environment.glob("lib/*/site-packages"), tmp_path.glob("*.whl")
    install = "-m", "pip", "--python", environment / "bin/python", "install", "--no-deps", "--no-index", wheel
    installed = call(tmp_path, sys.executable, *install)
    assert installed.returncode == 0, installed.stderr
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    def files(root):
        kinds = (".py", ".yaml", ".jinja", ".typed")
        return {path.relative_to(root).as_posix() for path in root.rglob("*") if path.suffix in kinds}

    expected = files(source / "lightning_crc") | {f"configs/{name}" for name in files(source / "configs")}
    assert files(packages / "lightning_crc") == expected
    shutil.rmtree(source)
    (elsewhere := tmp_path / "un dossier à part").mkdir()
    helped = call(elsewhere, environment / "bin/python", "-X", "importtime", environment / "bin/lightning-crc", "-h")
    assert (helped.stdout, "torch" in helped.stderr) == (HELP, False)
    result = call(elsewhere, environment / "bin/lightning-crc")
    assert result.returncode == 0, result.stderr
    assert "Epoch" not in result.stdout + result.stderr  # No progress bar, since this is no terminal.
    [folder] = elsewhere.glob("outputs/*")
    assert {"config.yaml", "model.ckpt", "calibration.json", "report.html"} <= set(os.listdir(folder))
    assert " ".join(load_calibration(folder / "model.ckpt").statement.split()) in " ".join(result.stdout.split())


def test_two_processes_write_one_run(tmp_path):
    options = "trainer=ddp", "trainer.accelerator=cpu", "trainer.devices=2", "trainer.max_epochs=3"
    result = call(tmp_path, sys.executable, "-m", "lightning_crc.experiments", *options)
    assert result.returncode == 0, result.stderr
    [folder] = tmp_path.glob("outputs/*")
    assert load_calibration(folder / "model.ckpt").n == 900
    assert re.findall(r"held out +(\d+) rows", result.stdout) == ["777"]


def test_help_names_every_task_loss_and_method(main, capsys):
    with pytest.raises(SystemExit) as stop:
        main("--help")
    words = set(re.findall(r"[\w-]+", capsys.readouterr().out))
    assert stop.value.code == 0
    offered = {path.stem for group in ("experiment", "loss", "method") for path in ROOT.glob(f"configs/{group}/*.yaml")}
    assert offered - words == {"default"}


@pytest.mark.parametrize("example", re.findall(r"(?m)^  lightning-crc (experiment=\w+ \S+=.*)$", HELP))
def test_each_example_in_the_help_has_valid_settings(main, capsys, example):
    main(*shlex.split(example), "--cfg", "job")
    assert re.search(r"data\.path=(\S+)", example)[1] in capsys.readouterr().out


def test_help_with_a_task_lists_its_settings(main, capsys):
    with pytest.raises(SystemExit):
        main("experiment=monitor", "--help")
    text = capsys.readouterr().out
    assert "late_labels" in text
    assert "loss: default, dice, fdr, fnr, iou, lesion, miscoverage, npv, precision, selective" in text


def test_a_pipe_whose_reader_has_left_costs_neither_the_results_nor_the_alarms_exit_code(main, tmp_path, monkeypatch):
    def unread(*arguments):
        reading_end, writing_end = os.pipe()
        os.close(reading_end)
        with open(writing_end, "w") as pipe, monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", pipe)
            main(*arguments)

    (tmp_path / "old.csv").write_text("label,prob\n" + "".join(f"{n % 2},{n / 401}\n" for n in range(400)))
    (tmp_path / "new.csv").write_text("label,prob\n" + "1,0.001\n" * 100)
    unread("experiment=predictions", "data.path=old.csv", "loss=sensitivity", "hydra.run.dir=run")
    assert (tmp_path / "run/report.html").exists()
    unread("experiment=apply", "run=run", "data.path=new.csv", "hydra.run.dir=decided")
    assert (tmp_path / "decided/decisions.csv").exists()
    with pytest.raises(SystemExit) as stop:
        unread("experiment=monitor", "run=run", "data.path=new.csv")
    assert stop.value.code == 3


def test_multirun_gives_each_run_a_folder(main, tmp_path):
    main("--multirun", "alpha=0.05,0.1", "trainer.max_epochs=2", "trainer=cpu")
    assert [load_calibration(path).alpha for path in sorted(tmp_path.glob("multirun/*/*/model.ckpt"))] == [0.05, 0.1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["alpha=10"], "alpha must"),
        (["alhpa=0.1"], "alhpa"),
        (["+alhpa=0.1"], "Did you mean alpha?"),
        (["+data.path=outputs.csv"], "experiment=predictions"),
        (["outputs.csv"], "experiment=predictions data.path="),
        (["loss=fpr"], "Available options"),
        (["experiment=predictions", "data.path=où (1).csv"], "où (1).csv does not exist"),
        (["trainer.accelerator=abacus"], "abacus"),
        (["model.hidden=many"], "HYDRA_FULL_ERROR=1"),
        ([f"hydra.run.dir={os.devnull}/run"], "Not a directory"),
        (["--multirun", "alpha=2,3"], "alpha must"),
    ],
)
def test_a_mistake_ends_with_a_message_and_a_failing_code(main, capsys, arguments, cause):
    with pytest.raises(SystemExit) as stop:
        main(*arguments)
    text = f"{capsys.readouterr().err}{stop.value.code}"
    assert stop.value.code not in (0, None)
    assert cause in text
    assert "Traceback" not in text


def test_without_the_extra_it_says_how_to_install_it(tmp_path):
    # torchmetrics goes first: it trusts installed metadata, so it cannot start with a package only hidden.
    hide = f"import sys, lightning, torchmetrics; sys.modules.update(dict.fromkeys({cli.EXTRA}))"
    result = call(tmp_path, sys.executable, "-c", f"{hide}; from lightning_crc.experiments.cli import main; main()")
    assert result.returncode == 1
    assert result.stderr.strip().endswith('pip install ".[experiments]"')
    assert "Traceback" not in result.stderr


def test_a_run_names_the_classes_that_its_rule_numbers(command, tmp_path):
    logits, labels = classifier_outputs(classes=2)
    rows = [f"{['dog', 'cat'][label]},{first},{second}" for label, (first, second) in zip(labels, logits, strict=True)]
    (tmp_path / "pets.csv").write_text("\n".join(["label,logit_dog,logit_cat", *rows]))
    _, folder = command("experiment=predictions", f"data.path={tmp_path / 'pets.csv'}")
    assert json.loads((folder / "classes.json").read_text()) == ["dog", "cat"]
