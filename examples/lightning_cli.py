"""Add the callback from a YAML file, with LightningCLI. It needs `pip install "jsonargparse[signatures]"`.

python examples/lightning_cli.py fit --config examples/lightning_cli.yaml
"""

from classifier import Classifier, Digits
from lightning.pytorch.cli import LightningCLI

from lightning_crc import load_calibration

if __name__ == "__main__":
    cli = LightningCLI(Classifier, Digits)
    if cli.subcommand == "fit":
        print(load_calibration(cli.trainer.checkpoint_callback.best_model_path))
