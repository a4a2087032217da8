import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.callbacks.scenarios import scenarios


@pytest.mark.parametrize(
    ("start", "ranks"),
    [("popen", 2), ("popen", 3), ("spawn", 2), ("spawn", 3), ("fork", 2)],
    ids=["ddp-2", "ddp-3", "ddp_spawn-2", "ddp_spawn-3", "ddp_notebook-2"],
)
def test_several_processes(start, ranks, tmp_path):
    environment = {key: value for key, value in os.environ.items() if key != "MASTER_PORT"}
    environment |= {"OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
    environment |= {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    command = [sys.executable, "-m", "tests.callbacks.scenarios", start, str(ranks), str(tmp_path)]
    with open(tmp_path / "log", "w") as log:
        process = subprocess.Popen(
            command, cwd=Path(__file__).parents[2], env=environment, stdout=log, stderr=log, start_new_session=True
        )
        try:
            process.wait(timeout=900)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 0, (tmp_path / "log").read_text()[-6000:]
    reporting = range(ranks if start == "popen" else 1)
    expected = {f"{scenario.__name__}.{rank}.passed" for scenario in scenarios(start) for rank in reporting}
    assert {path.name for path in tmp_path.glob("*.passed")} == expected
