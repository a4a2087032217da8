"""What the readers give to the tasks: a description of any data set, and the data module of one for a model."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset, Subset

from lightning_crc.assumptions.files import CheckWithCases
from lightning_crc.calibration.checks import Check, failures
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs.seen import recognise, remember
from lightning_crc.experiments.inputs.splits import Splits


@dataclass(frozen=True)
class DataInfo:
    """What models, losses and the report need to know of a data set.

    Attributes:
        description: The data in a few words, for the report's subtitle.
        task: ``"classification"`` for one label an example; ``"confidence"`` where the only score is that of the top
            label; ``"binary"``, ``"multiclass"`` or ``"multilabel"`` for masks or several labels an example;
            ``"detection"`` for boxes; or None when only the user knows.
        shape: Of one input of the model, channels first.
        notes: Things to tell the reader of the report.
        columns: The number of scores of an example that is one row of them, as in a table. None for maps and images.
        facts: What was read, as headings and text: files, columns, class counts and the share of foreground.
        checks: What the files show about the assumptions of a guarantee.
        names: Each example's name, such as its file or its row.
        units: Each example's unit, or nothing where examples are independent.
        unit_name: What a unit is, as one noun.
        weights: Each example's weight, or nothing where all count alike.
        labels: Each example's true class, where the scores are only the top label's confidence.
        groups: For each column of ``data.groups``, each example's value.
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
    weights: Sequence[float] = ()
    labels: Sequence[str] = ()
    groups: dict[str, Sequence[str]] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)

    @property
    def has_units(self) -> bool:
        """Whether examples are grouped, as by patient."""
        return len(self.units) > 0

    @property
    def has_weights(self) -> bool:
        """Whether examples count by a weight of their own."""
        return len(self.weights) > 0

    @property
    def has_many_items(self) -> bool:
        """Whether an example has many things to flag: the pixels of a mask, or several labels."""
        return self.task in ("binary", "multiclass", "multilabel")

    @property
    def doubts(self) -> dict[str, str]:
        """The fix of each failed check, by its reason and the cases that show it."""
        doubts = {}
        for check in failures(self.checks):
            if isinstance(check, CheckWithCases):
                doubts[f"{check.reason}: {check.cases}"] = check.fix
            else:
                doubts[check.reason] = check.fix
        return doubts


@dataclass(frozen=True)
class WithUnits(Dataset):
    """Pairs of input and target, with the unit as a third item."""

    dataset: Dataset
    units: Sequence[str]

    def __len__(self) -> int:
        return len(self.units)

    def __getitem__(self, index: int) -> tuple[object, ...]:
        return *self.dataset[index], self.units[index]


def mask_task(num_classes: int | None) -> str:
    """Give the ``task`` of masks with this setting of ``data.num_classes``."""
    if num_classes is None:
        return "binary"
    if not isinstance(num_classes, int) or num_classes < 2:
        raise InputError(f"data.num_classes must be 2 or more, or null for binary masks, but it is {num_classes!r}.")
    return "multiclass"


def digest(content: bytes) -> str:
    """Give a short hash of an example. What checkpoints store is made of these, so it must not change."""
    return hashlib.sha256(content).hexdigest()[:16]


class SplitData(LightningDataModule):
    """One data set in four separate parts.

    Args:
        dataset: Pairs of input and target.
        splits: The indices of the parts "train", "val", "calibration" and "test".
        info: Its description, which gets a note if examples are copies.
        seed: For the order of the training examples.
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
        self.dataset = dataset
        self.splits = splits
        self.info = info
        self.batch_size = batch_size
        self.seed = seed
        self.digests = digests
        self.augmented = dataset if augmented is None else augmented
        self.num_workers = num_workers
        self.collate_fn = collate_fn
        self.hooks = hooks
        copies = self._count_copies()
        if copies:
            info.notes.append(
                f"{copies} of the examples are exact copies of others. Copies are not independent, and one on each "
                "side of a split makes the risk look lower than it is. Remove them."
            )

    def _count_copies(self) -> int:
        """Count the examples in use that repeat another. Copies within a unit count once."""
        if not self.digests:
            return 0
        used = [index for indices in self.splits.values() for index in indices]
        units = self.info.units if self.info.has_units else range(len(self.digests))
        contents_by_unit = {(self.digests[index], units[index]) for index in used}
        contents = {self.digests[index] for index in used}
        return len(contents_by_unit) - len(contents)

    @property
    def unit_key(self) -> int | None:
        """The position of the unit in a calibration or test batch, or None without units."""
        return 2 if self.info.has_units else None

    def loader(self, part: str) -> DataLoader:
        """Give the examples of one part in order, without random changes."""
        dataset = self.dataset
        if self.info.has_units and part in ("calibration", "test"):
            dataset = WithUnits(dataset, self.info.units)
        examples = Subset(dataset, self.splits[part])
        return DataLoader(
            examples, batch_size=self.batch_size, num_workers=self.num_workers, collate_fn=self.collate_fn
        )

    def train_dataloader(self) -> DataLoader:
        indices = self.splits["train"]
        return DataLoader(
            Subset(self.augmented, indices),
            batch_size=self.batch_size,
            shuffle=True,
            # BatchNorm cannot train on a batch of one.
            drop_last=len(indices) > 1 and len(indices) % self.batch_size == 1,
            generator=torch.Generator().manual_seed(self.seed),
            num_workers=self.num_workers,
            collate_fn=self.collate_fn,
        )

    def val_dataloader(self) -> DataLoader:
        return self.loader("val")

    def state_dict(self) -> dict[str, dict[str, str]]:
        """Let the checkpoint remember the examples that shaped it, for ``refuse_seen``."""
        return {"seen_in_groups": remember(self.digests, set(self._digests("train", "val")))}

    def refuse_seen(self, checkpoint: Mapping[str, Any]) -> None:
        """Refuse to calibrate or test on examples that shaped a checkpoint of this command."""
        saved_state = checkpoint.get(type(self).__qualname__, {})
        seen = recognise(self.digests, saved_state.get("seen_in_groups", {}))
        seen.update(saved_state.get("seen", ()))  # Checkpoints of format 1 and 2 list each example.
        # What is in this run's own training part too is a copy, which has its note.
        seen -= set(self._digests("train", "val"))
        count = sum(content in seen for content in self._digests("calibration", "test"))
        if count:
            raise InputError(
                f"{count} calibration and test examples were used to train this checkpoint, which voids the "
                "guarantee. Use the seed and data.split of its run (see its config.yaml), or new data."
            )

    def _digests(self, *parts: str) -> list[str]:
        if not self.digests:
            return []
        return [self.digests[index] for part in parts for index in self.splits[part]]
