"""The data module behind every data set that a model is run on."""

import hashlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset, Subset

from lightning_crc.experiments.data.splits import Splits
from lightning_crc.experiments.errors import InputError


@dataclass(frozen=True)
class DataInfo:
    """What models, losses and the report need to know of a data set.

    Attributes:
        task: ``"classification"``, ``"binary"``, ``"multiclass"``, or None when only the user knows.
        notes: Things to tell the reader of the report.
    """

    description: str
    task: str | None
    num_classes: int | None = None
    ignore_index: int | None = None
    from_logits: bool = True
    shape: tuple[int, ...] = ()
    class_names: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


class SplitData(LightningDataModule):
    """One data set in four separate parts.

    Args:
        digests: One for each example's content. They find copies, and examples that a checkpoint was trained on.
        augmented: The same examples with random changes, for training.
        hooks: The user's data module, whose batch transfer hooks prepare the examples.
    """

    def __init__(
        self,
        dataset: Dataset,
        splits: Splits,
        info: DataInfo,
        *,
        batch_size: int,
        seed: int,
        digests: Sequence[str] = (),
        augmented: Dataset | None = None,
        num_workers: int = 0,
        collate_fn: Callable | None = None,
        hooks: LightningDataModule | None = None,
    ) -> None:
        super().__init__()
        self.dataset, self.splits, self.info, self.digests = dataset, splits, info, digests
        self.augmented = dataset if augmented is None else augmented
        self.batch_size, self.seed, self.hooks = batch_size, seed, hooks
        self.options: dict[str, Any] = {"batch_size": batch_size, "num_workers": num_workers, "collate_fn": collate_fn}
        if copies := sum(count - 1 for count in Counter(self._digests(*splits)).values()):
            info.notes.append(
                f"{copies} of the examples are exact copies of others. Copies are not independent, and one on each "
                "side of a split makes the risk look lower than it is. Remove them."
            )

    def loader(self, part: str) -> DataLoader:
        return DataLoader(Subset(self.dataset, self.splits[part]), **self.options)

    def train_dataloader(self) -> DataLoader:
        indices = self.splits["train"]
        return DataLoader(
            Subset(self.augmented, indices),
            shuffle=True,
            # BatchNorm cannot train on a batch of one.
            drop_last=len(indices) > 1 and len(indices) % self.batch_size == 1,
            generator=torch.Generator().manual_seed(self.seed),
            **self.options,
        )

    def val_dataloader(self) -> DataLoader:
        return self.loader("val")

    def state_dict(self) -> dict[str, Any]:
        return {"seen": self._digests("train", "val")}

    def refuse_seen(self, checkpoint: Mapping[str, Any]) -> None:
        """Refuse to calibrate or test on examples that shaped a checkpoint of this command."""
        seen = set(checkpoint.get(type(self).__qualname__, {}).get("seen", ())) - set(self._digests("train", "val"))
        if count := sum(each in seen for each in self._digests("calibration", "test")):
            raise InputError(
                f"{count} calibration and test examples were used to train this checkpoint, which voids the "
                "guarantee. Use the seed and data.split of its run (see its config.yaml), or new data."
            )

    def _digests(self, *parts: str) -> list[str]:
        return [self.digests[index] for part in parts for index in self.splits[part]] if self.digests else []
