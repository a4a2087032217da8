"""What the command prints. The tasks and ``cli`` print through this, so that a closed pipe costs no run."""

import os
import sys


def say(text: str) -> None:
    """Print at once. If the reader has left, as ``head`` does, drop this and all later output, and go on."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
