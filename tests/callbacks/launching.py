"""Run many scenarios in one launch of several processes, and keep the verdict of each.

Starting processes costs more than most scenarios do, so they share a launch. ``run_in_turn`` runs inside each rank and
leaves a file for each verdict. ``Launch`` runs in pytest and reads those files. A failure leaves the process group in
an unknown state, so it ends the launch, and the scenarios after it get a new one.
"""

import contextlib
import faulthandler
import itertools
import os
import signal
import subprocess
import sys
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch.distributed as dist

SCENARIO_SECONDS = 300
LAUNCH_SECONDS = 900
PASSED = "passed"


def _rank():
    return dist.get_rank() if dist.is_initialized() else 0


def run_in_turn(scenarios, runner):
    """Run scenarios on this rank until one fails. One that hangs prints its stack and ends the process."""
    (runner.folder / "started").touch()
    for scenario in scenarios:
        faulthandler.dump_traceback_later(SCENARIO_SECONDS, exit=True)
        try:
            scenario(runner)
        except BaseException:  # `pytest.raises` fails with no `Exception`.
            draft = runner.folder / f"{scenario.__name__}.{_rank()}.draft"
            draft.write_text(f"On rank {_rank()}:\n{traceback.format_exc()}", encoding="utf-8")
            draft.rename(draft.with_suffix(".failed"))  # The launch is ended as soon as this name appears.
            raise
        (runner.folder / f"{scenario.__name__}.{_rank()}.passed").touch()
        if dist.is_initialized():
            dist.barrier()  # Otherwise a rank that runs ahead and fails would cut this scenario short on the others.
    faulthandler.cancel_dump_traceback_later()


@dataclass(frozen=True)
class Launch:
    """One way to start the processes.

    Attributes:
        scenarios: The names of all that it can run, in their order.
        commands: Gives the arguments of each Python process, to which a folder and scenarios' names are added.
        reporting: How many ranks must pass a scenario. Of spawned or forked ones, only the parent reports.
    """

    scenarios: list[str]
    commands: Callable[[], list[list[str]]]
    reporting: int

    def verdicts(self, names, folder):
        """Give ``PASSED``, or the account of its failure, for each of the named scenarios."""
        verdicts = {}
        attempts = itertools.count()
        while remaining := [name for name in names if name not in verdicts]:
            verdicts |= self._until_a_failure(remaining, folder / str(next(attempts)))
        return verdicts

    def _until_a_failure(self, names, folder):
        folder.mkdir(parents=True)
        codes = _run([[*command, str(folder), *names] for command in self.commands()], folder)
        log = (folder / "log").read_text(errors="replace")
        ending = f"The exit codes were {codes}, where None is still running. {folder / 'log'} ends:\n{log[-9000:]}"
        if not (folder / "started").exists():
            return dict.fromkeys(names, f"The processes did not reach any scenario. {ending}")
        verdicts = {}
        for name in names:
            if not all((folder / f"{name}.{rank}.passed").exists() for rank in range(self.reporting)):
                return verdicts | {name: _tracebacks(name, folder) or f"The scenario hung or crashed. {ending}"}
            verdicts[name] = PASSED
        if set(codes) != {0}:
            verdicts[names[-1]] = f"The processes did not end well after this scenario, their last. {ending}"
        return verdicts


def _tracebacks(name, folder):
    """Put the earliest first, since the other ranks often fail only because that one has gone."""
    paths = sorted(folder.glob(f"{name}.*.failed"), key=lambda path: path.stat().st_mtime_ns)
    return "\n".join(path.read_text(encoding="utf-8") for path in paths)


def _run(commands, folder):
    """Run Python commands side by side on loopback, until all have ended or one has failed. Give their exit codes."""
    environment = {key: value for key, value in os.environ.items() if key != "MASTER_PORT"}
    environment |= {"OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
    environment |= {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    with open(folder / "log", "w") as log:
        settings = {"cwd": Path(__file__).parents[2], "env": environment, "stdout": log, "stderr": log}
        processes = [subprocess.Popen([sys.executable, *one], start_new_session=True, **settings) for one in commands]
        try:
            deadline = time.monotonic() + LAUNCH_SECONDS
            while True:
                codes = [process.poll() for process in processes]
                failed = any(codes) or any(folder.glob("*.failed"))
                if failed or None not in codes or time.monotonic() > deadline:
                    return codes
                time.sleep(0.1)
        finally:
            for process in processes:
                process.terminate()  # torchrun then ends its workers, which have sessions of their own.
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(timeout=40)
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
