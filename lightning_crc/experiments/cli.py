"""The entry point of ``lightning-crc``: it reads the arguments, calls ``run`` and sets the exit code.

The optional packages are imported inside the functions, after ``main`` has checked that they are there.
"""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from lightning_crc.experiments.importing import allow_local_imports
from lightning_crc.experiments.terminal import say
from lightning_crc.printing import SPELL_OUT
from lightning_crc_command import HELP, asks_for_help

if TYPE_CHECKING:
    from omegaconf import DictConfig

CONFIGS = "lightning_crc.configs"
FULL_ERROR = "HYDRA_FULL_ERROR"
EXAMPLE = "For example: lightning-crc experiment=predictions data.path=outputs.csv alpha=0.1"
EXTRA = (
    "hydra",
    "torchvision",
    "segmentation_models_pytorch",
    "matplotlib",
    "sklearn",
    "PIL",
    "jinja2",
    "openpyxl",
    "pyarrow",
    "nibabel",
    "tifffile",
    "imagecodecs",
    "SimpleITK",
)
_PATH_KEY_ENDINGS = ("path", "masks", "images", "split_file", "checkpoint", "labels", "run", "resume")


def main() -> None:
    """Run ``lightning-crc``."""
    if asks_for_help():
        print(HELP, end="")
        sys.exit(0)
    _require_extra()
    import hydra
    import matplotlib

    matplotlib.use("agg")
    allow_local_imports()
    _spell_out_unprintable_text()
    sys.argv[1:] = map(quoted, sys.argv[1:])
    debugging = os.environ.get(FULL_ERROR) == "1"
    exit_codes: list[int] = []  # One for each run of a sweep.

    @hydra.main(config_path=f"pkg://{CONFIGS}", config_name="config", version_base="1.3")
    def application(cfg: "DictConfig") -> None:
        # The processes that DDP starts get the user's own choice.
        os.environ[FULL_ERROR] = str(int(debugging))
        with short_errors(debugging):
            exit_codes.append(_run_and_print(cfg))

    # Hydra prints a traceback for some mistakes, such as a folder it cannot make, unless it is told to raise them.
    os.environ[FULL_ERROR] = "1"
    with short_errors(debugging):
        application()
    if any(exit_codes):
        sys.exit(max(exit_codes))


def _require_extra() -> None:
    missing = [name for name in EXTRA if find_spec(name) is None]
    if missing:
        sys.exit(
            f"lightning-crc needs its `experiments` extra, but {', '.join(missing)} cannot be imported. "
            'In a clone of the project, run: pip install ".[experiments]"'
        )


def _spell_out_unprintable_text() -> None:
    """Write "alpha" and "beta" where the output has no α or β."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)


def _run_and_print(cfg: "DictConfig") -> int:
    """Do one run in the folder that Hydra chose, print its report, and give its exit code."""
    from hydra.core.hydra_config import HydraConfig

    from lightning_crc.experiments.finished_run import REPORT
    from lightning_crc.experiments.run import run

    folder = Path(HydraConfig.get().runtime.output_dir)
    report = run(cfg, folder)
    if report is None:
        return 0
    say(f"\n{report.to_text()}\n\nReport: {folder / REPORT}")
    return report.exit_code


@contextmanager
def short_errors(debugging: bool = False) -> Iterator[None]:
    """End a failure with a message and exit code 1, in place of a traceback."""
    from hydra.errors import HydraException
    from lightning.pytorch.utilities.exceptions import MisconfigurationException

    try:
        yield
    except Exception as error:
        if debugging:
            raise
        if isinstance(error, HydraException):
            sys.exit(f"Error: {error}\nSettings are written as key=value, and most need an experiment. {EXAMPLE}")
        if isinstance(error, ValueError | OSError | MisconfigurationException):
            sys.exit(f"Error: {error}")
        sys.exit(f"Error: {type(error).__name__}: {str(error)[:1000]}\nSet {FULL_ERROR}=1 to see where this came from.")
    except KeyboardInterrupt:
        sys.exit("Interrupted.")


def quoted(argument: str) -> str:
    """Quote a path or a list of names that Hydra's grammar would refuse or split.

    >>> print(quoted("data.path=données (2)"), quoted("data.groups=[région,sex]"), quoted("alpha=0.05,0.1"))
    data.path='données (2)' data.groups=['région','sex'] alpha=0.05,0.1
    """
    key, equals, value = argument.partition("=")
    if not equals or key.startswith("-"):
        return argument
    if key.endswith(_PATH_KEY_ENDINGS) and os.path.exists(value):
        return f"{key}={_in_quotes(value)}"
    if _hydra_can_parse(argument):
        return argument
    if value.startswith("[") and value.endswith("]"):
        names = [_in_quotes(name.strip()) for name in value[1:-1].split(",")]
        return f"{key}=[{','.join(names)}]"
    return f"{key}={_in_quotes(value)}"


def _hydra_can_parse(argument: str) -> bool:
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    try:
        OverridesParser.create().parse_overrides([argument])
    except HydraException:
        return False
    return True


def _in_quotes(text: str) -> str:
    from hydra.core.override_parser.types import Quote, QuotedString

    return QuotedString(text, Quote.single).with_quotes()
