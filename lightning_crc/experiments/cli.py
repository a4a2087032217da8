"""The entry point. It imports the optional packages only after checking that they are there."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from lightning_crc.experiments.importing import allow_local_imports

CONFIGS = "lightning_crc.configs"
FULL_ERROR = "HYDRA_FULL_ERROR"
EXAMPLE = "For example: lightning-crc experiment=predictions data.path=outputs.csv alpha=0.1"
EXTRA: tuple[str, ...] = (
    "hydra",
    "torchvision",
    "segmentation_models_pytorch",
    "matplotlib",
    "sklearn",
    "PIL",
    "jinja2",
)
EXTRA += ("openpyxl", "pyarrow", "nibabel")


def main() -> None:
    """Run ``lightning-crc``."""
    if missing := [name for name in EXTRA if find_spec(name) is None]:
        sys.exit(
            f"lightning-crc needs its `experiments` extra, but {', '.join(missing)} cannot be imported. "
            'In a clone of the project, run: pip install ".[experiments]"'
        )
    import hydra
    import matplotlib

    matplotlib.use("agg")
    allow_local_imports()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    sys.argv[1:] = map(quoted, sys.argv[1:])
    debugging = os.environ.get(FULL_ERROR) == "1"

    @hydra.main(config_path=f"pkg://{CONFIGS}", config_name="config", version_base="1.3")
    def application(cfg: Any) -> None:
        # The processes that DDP starts get the user's own choice.
        os.environ[FULL_ERROR] = str(int(debugging))
        with short_errors(debugging):
            task(cfg)

    # Hydra prints a traceback for some mistakes, such as a folder it cannot make, unless it is told to raise them.
    os.environ[FULL_ERROR] = "1"
    with short_errors(debugging):
        application()


def task(cfg: Any) -> None:
    from hydra.core.hydra_config import HydraConfig

    from lightning_crc.experiments.run import run

    folder = Path(HydraConfig.get().runtime.output_dir)
    if (report := run(cfg, folder)) is not None:
        print(f"\n{report.to_text()}\n\nReport: {folder / 'report.html'}")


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
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.core.override_parser.types import Quote, QuotedString
    from hydra.errors import HydraException

    key, equals, value = argument.partition("=")
    if not equals or key.startswith("-"):
        return argument
    is_path = key.endswith(("path", "masks", "images", "split_file", "checkpoint", "labels", "run")) and os.path.exists(
        value
    )
    if not is_path:
        try:
            OverridesParser.create().parse_overrides([argument])
            return argument
        except HydraException:
            if value.startswith("[") and value.endswith("]"):
                names = [QuotedString(name.strip(), Quote.single).with_quotes() for name in value[1:-1].split(",")]
                return f"{key}=[{','.join(names)}]"
    return f"{key}={QuotedString(value, Quote.single).with_quotes()}"
