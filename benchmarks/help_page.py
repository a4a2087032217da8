"""How long ``lightning-crc --help`` takes, in a process of its own."""

import subprocess
import sys
from pathlib import Path

from benchmarks.timing import duration, row, seconds


def _seconds_of(*command):
    return seconds(lambda: subprocess.run(command, capture_output=True, check=True))


def help_page(device):
    ours = _seconds_of(Path(sys.executable).with_name("lightning-crc"), "--help")
    bare = _seconds_of(sys.executable, "-c", "pass")
    row("`lightning-crc --help`", duration(ours), f"{ours / bare:.1f} x starting Python", "1 s", ours < 1)
