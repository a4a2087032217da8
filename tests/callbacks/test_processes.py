import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.callbacks.node_scenarios import SCENARIOS
from tests.callbacks.scenarios import scenarios


def launch(commands, folder):
    """Run Python commands side by side on loopback, until all have passed or one has failed. Give what passed."""
    environment = {key: value for key, value in os.environ.items() if key != "MASTER_PORT"}
    environment |= {"OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
    environment |= {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    with open(folder / "log", "w") as log:
        settings = {"cwd": Path(__file__).parents[2], "env": environment, "stdout": log, "stderr": log}
        processes = [subprocess.Popen([sys.executable, *one], start_new_session=True, **settings) for one in commands]
        try:
            deadline = time.monotonic() + 900
            while None in (codes := [process.poll() for process in processes]) and not any(codes):
                assert time.monotonic() < deadline, "The processes hang."
                time.sleep(0.1)
        finally:
            for process in processes:
                process.terminate()  # torchrun then ends its workers, which have sessions of their own.
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(timeout=40)
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
    assert not any(codes), (folder / "log").read_text()[-9000:]
    return {path.name for path in folder.glob("*.passed")}


@pytest.mark.parametrize(
    ("start", "ranks"),
    [("popen", 2), ("popen", 3), ("spawn", 2), ("spawn", 3), ("fork", 2)],
    ids=["ddp-2", "ddp-3", "ddp_spawn-2", "ddp_spawn-3", "ddp_notebook-2"],
)
def test_several_processes(start, ranks, tmp_path):
    passed = launch([["-m", "tests.callbacks.scenarios", start, str(ranks), str(tmp_path)]], tmp_path)
    reporting = range(ranks if start == "popen" else 1)
    assert passed == {f"{scenario.__name__}.{rank}.passed" for scenario in scenarios(start) for rank in reporting}


def test_two_nodes_under_torchrun_with_ddp_and_fsdp(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    torchrun = ["-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1", f"--master-port={port}"]
    torchrun += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1"]
    script = ["-m", "tests.callbacks.node_scenarios", str(tmp_path)]
    passed = launch([[*torchrun, f"--node-rank={node}", *script] for node in (0, 1)], tmp_path)
    assert passed == {f"{scenario.__name__}.{rank}.passed" for scenario in SCENARIOS for rank in (0, 1)}
