"""The two values that the readers of this folder pass along: an example, and what they have to tell the user."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, TypeVar

from lightning_crc.calibration.checks import Check
from lightning_crc.experiments.imaging.nnunet_channels import channel_files
from lightning_crc.experiments.inputs.names import Folders

Target = TypeVar("Target", bound=int | Path, covariant=True)


@dataclass(frozen=True)
class Example(Generic[Target]):
    """A file with its truth.

    Attributes:
        target: Its class number, or the path of its mask.
        key: Its path without the extension, as ``name_key`` spells it. A table of splits goes by this.
        name: Its path from the folder that the user gave.
        split: The split whose folder it is in, if any.
        folders: The folders that hold it, apart from those of its split, its class and ``images``.
        unit: Its patient or other unit, where a table gives one.
        further_masks: Masks of more findings in the same image, which are joined with ``target``.
        channel_files: How many files hold its channels. ``path`` is the first.
    """

    path: Path
    target: Target
    key: str
    name: str
    split: str | None
    folders: Folders
    unit: str | None = None
    further_masks: tuple[Path, ...] = ()
    channel_files: int = 1

    @property
    def files(self) -> list[Path]:
        return channel_files(self.path, self.channel_files)


Examples = Sequence[Example[int | Path]]


def mask_files(examples: Sequence[Example[Path]]) -> list[Path]:
    """Give every mask of some examples, with the further ones."""
    return [path for example in examples for path in (example.target, *example.further_masks)]


@dataclass(frozen=True)
class ReadingLog:
    """What reading has to tell the user.

    The fields are those of ``DataInfo``, which shares these very lists, so an entry that is added later is in both.
    """

    notes: list[str] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
