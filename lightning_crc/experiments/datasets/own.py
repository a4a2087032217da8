"""``data=own``: the user's LightningDataModule, for calibrating their checkpoint."""

from collections.abc import Mapping, Sized

from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.utils.data import DataLoader, IterableDataset

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.importing import import_class
from lightning_crc.experiments.inputs.module import DataInfo, SplitData
from lightning_crc.experiments.inputs.splits import Sizes, random_splits


def own_data(*, class_path: str, init_args: Mapping[str, object], split: Sizes, seed: int) -> SplitData:
    """Split the module's test set. Its validation set may have picked the checkpoint, so it cannot calibrate."""
    module = import_class(class_path, "data.class_path")(**init_args)
    module.prepare_data()
    module.setup("test")
    try:
        loader = module.test_dataloader()
    except MisconfigurationException as error:
        raise InputError(f"{class_path} needs a test_dataloader() of examples that training never saw.") from error
    dataset = loader.dataset if isinstance(loader, DataLoader) else None
    if not isinstance(dataset, Sized) or isinstance(dataset, IterableDataset) or loader.batch_size is None:
        raise InputError(f"{class_path}.test_dataloader() must give one batched DataLoader over an indexed data set.")
    if len(loader.sampler) != len(dataset):
        raise InputError(f"{class_path}.test_dataloader() samples a part of its data set. Give it a Subset instead.")
    info = DataInfo(f"The test set of {class_path}", None)
    info.facts["Examples"] = f"{len(dataset):,}, from {class_path}.test_dataloader()"
    splits = random_splits(len(dataset), split, seed, info.notes)
    return SplitData(
        loader.dataset,
        splits,
        info,
        batch_size=loader.batch_size,
        seed=seed,
        num_workers=loader.num_workers,
        collate_fn=loader.collate_fn,
        hooks=module,
    )
