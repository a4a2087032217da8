"""The columns that ``data.groups`` names in saved predictions, for ``datasets.saved``. Only the report uses them."""

from collections.abc import Sequence

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.tabular.prediction_file import Names, PredictionFile


def group_columns(file: PredictionFile, groups: Names) -> dict[str, Sequence[str]]:
    """Give each column's cells as the file spells them, so that the sites 007 and 7 stay two."""
    columns: dict[str, Sequence[str]] = {}
    for title in file.named(groups, "groups"):
        texts = file.texts(title)
        if not texts:
            raise InputError(
                f"{file.where}: {title!r}, which data.groups names, must have one value for each of the {len(file):,} "
                f"examples, but its shape is {file.values(title).shape}. Name an array such as each example's site."
            )
        columns[title] = [text.strip() for text in texts]
    return columns
