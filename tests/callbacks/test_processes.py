"""One test for each scenario on several processes. The selected scenarios of a launch run together, and only once."""

import fcntl
import json
import socket
from functools import partial

import pytest

from tests.callbacks.launching import PASSED, Launch
from tests.callbacks.node_scenarios import SCENARIOS
from tests.callbacks.scenarios import scenarios


def names_of(functions):
    return [function.__name__ for function in functions]


def lightning_commands(start, ranks):
    return [["-m", "tests.callbacks.scenarios", start, str(ranks)]]


def by_lightning(start, ranks):
    reporting = ranks if start == "popen" else 1
    return Launch(names_of(scenarios(start)), partial(lightning_commands, start, ranks), reporting)


def torchrun_commands():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    torchrun = ["-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1", f"--master-port={port}"]
    torchrun += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1"]
    return [[*torchrun, f"--node-rank={node}", "-m", "tests.callbacks.node_scenarios"] for node in (0, 1)]


LAUNCHES = {
    "ddp-2": by_lightning("popen", 2),
    "ddp-3": by_lightning("popen", 3),
    "ddp_spawn-2": by_lightning("spawn", 2),
    "ddp_spawn-3": by_lightning("spawn", 3),
    "ddp_notebook-2": by_lightning("fork", 2),
    "two_nodes": Launch(names_of(SCENARIOS), torchrun_commands, reporting=2),
}


def selected(session, launch):
    """Give the scenarios of a launch that this run of pytest asks for."""
    cases = [item.callspec.params for item in session.items if getattr(item, "function", None) is test_a_scenario]
    return [name for name in LAUNCHES[launch].scenarios if {"launch": launch, "scenario": name} in cases]


@pytest.fixture(scope="session")
def verdicts_of(request, tmp_path_factory):
    """Run a launch when its first test asks. The workers of xdist share its verdicts through a file, under a lock."""
    shared = tmp_path_factory.getbasetemp()
    if hasattr(request.config, "workerinput"):
        shared = shared.parent

    def verdicts(launch):
        path = shared / f"{launch}.json"
        with open(shared / f"{launch}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not path.exists():
                folder = tmp_path_factory.mktemp(launch)
                path.write_text(json.dumps(LAUNCHES[launch].verdicts(selected(request.session, launch), folder)))
            return json.loads(path.read_text())

    return verdicts


@pytest.mark.parametrize(
    ("launch", "scenario"), [(name, scenario) for name, launch in LAUNCHES.items() for scenario in launch.scenarios]
)
def test_a_scenario(launch, scenario, verdicts_of):
    verdict = verdicts_of(launch)[scenario]
    if verdict != PASSED:
        pytest.fail(verdict, pytrace=False)
