"""Print the table of docs/performance.md."""

import argparse
import logging
import platform
import warnings

import torch

from benchmarks import box_speed, help_page, joining, monitor_speed, scale, speed, traffic, training, weighting

PARTS = (
    speed.grid,
    speed.selective,
    speed.update,
    weighting.weights,
    traffic.traffic,
    speed.multigroup,
    speed.proofs,
    speed.certified_level,
    scale.examples,
    scale.bootstrap,
    scale.pixels,
    box_speed.detection,
    monitor_speed.monitor,
    help_page.help_page,
    joining.joining,
    training.epoch,
    training.digests,
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--device", default="cpu", help="where this package's work runs, such as cpu or cuda")
parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in PARTS], help="the parts to run")
arguments = parser.parse_args()
if arguments.device.startswith("cuda") and not torch.cuda.is_available():
    parser.error("PyTorch sees no CUDA device here. Use --device cpu.")
warnings.simplefilter("ignore")
logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
torch.manual_seed(0)
print(f"{arguments.device}, {platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}\n")
print("| Work | Ours | Result | Target | Limit |\n|---|---|---|---|---|")
for part in PARTS:
    if not arguments.only or part.__name__ in arguments.only:
        part(arguments.device)
