"""The data module behind every data set that a model is run on."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset, Subset

from lightning_crc.calibration.checks import Check, failures
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs.splits import Splits


@dataclass(frozen=True)
class DataInfo:
    """What models, losses and the report need to know of a data set.

    Attributes:
        task: ``"classification"``, ``"binary"``, ``"multiclass"``, or None when only the user knows.
        notes: Things to tell the reader of the report.
        columns: The number of scores of an example that is one row of them, as in a table. None for maps and images.
        facts: What was read, as headings and text: files, columns, class counts and the share of foreground.
        checks: What the files show about the assumptions of a guarantee.
        names: Each example's name, such as its file or its row.
        units: Each example's unit, or nothing where examples are independent.
        unit_name: What a unit is, as one noun.
        labels: Each example's true class, where the scores are only the top label's confidence.
        reading: The choices that were made in reading, as plain values, which ``experiment=apply`` repeats.
    """

    description: str
    task: str | None
    num_classes: int | None = None
    ignore_index: int | None = None
    from_logits: bool = True
    shape: tuple[int, ...] = ()
    class_names: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    columns: int | None = None
    facts: dict[str, str] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    names: Sequence[str] = ()
    units: Sequence[str] = ()
    unit_name: str = "unit"
    labels: Sequence[str] = ()
    reading: dict[str, Any] = field(default_factory=dict)

    @property
    def doubts(self) -> dict[str, str]:
        """The fix of each failed check, by its reason."""
        return {check.reason: check.fix for check in failures(self.checks)}


@dataclass(frozen=True)
class WithUnits(Dataset):
    """Pairs of input and target, with the unit as a third item."""

    dataset: Dataset
    units: Sequence[str]

    def __len__(self) -> int:
        return len(self.units)

    def __getitem__(self, index: int) -> tuple[Any, ...]:
        return *self.dataset[index], self.units[index]


def mask_task(num_classes: int | None) -> str:
    if num_classes is not None and (not isinstance(num_classes, int) or num_classes < 2):
        raise InputError(f"data.num_classes must be 2 or more, or null for binary masks, but it is {num_classes!r}.")
    return "binary" if num_classes is None else "multiclass"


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
        # Copies within a unit count once.
        used = [index for part in splits.values() for index in part] if digests else []
        distinct = {(digests[index], info.units[index] if info.units else index) for index in used}
        if copies := len(distinct) - len({content for content, _ in distinct}):
            info.notes.append(
                f"{copies} of the examples are exact copies of others. Copies are not independent, and one on each "
                "side of a split makes the risk look lower than it is. Remove them."
            )

    def loader(self, part: str) -> DataLoader:
        by_unit = self.info.units and part in ("calibration", "test")
        dataset = WithUnits(self.dataset, self.info.units) if by_unit else self.dataset
        return DataLoader(Subset(dataset, self.splits[part]), **self.options)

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
        return {"seen": list(dict.fromkeys(self._digests("train", "val")))}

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
