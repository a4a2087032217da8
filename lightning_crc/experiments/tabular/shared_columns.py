"""What becomes of the columns of two tables when ``joining`` puts them side by side, where names would clash."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.tabular import cells
from lightning_crc.experiments.tabular.column_names import column_key, is_bare_target, is_target, score_name
from lightning_crc.experiments.tabular.id_columns import UNIT_IDS, columns_named
from lightning_crc.experiments.tabular.join_columns import IdColumns, is_id, is_row_number
from lightning_crc.experiments.tabular.prediction_file import PredictionFile
from lightning_crc.experiments.tabular.roles import ColumnRoles
from lightning_crc.experiments.tabular.split_column import find_split_column


@dataclass
class ColumnPlan:
    """The columns of the joined table.

    Attributes:
        renamed: For the model's outputs that are named like the truth, the titles that they get.
        replaced: The columns of the predictions that give way to those of the labels.
        from_labels: The columns that are taken from the labels.
    """

    renamed: dict[str, str] = field(default_factory=dict)
    replaced: list[str] = field(default_factory=list)
    from_labels: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def title_of(self, title: str) -> str:
        """Give the title that a column of the predictions has in the joined table, which is empty to hide it."""
        key = column_key(title)
        if key in map(column_key, self.replaced):
            return ""
        new_titles = {column_key(own_title): new_title for own_title, new_title in self.renamed.items()}
        return new_titles.get(key, title)


def plan_columns(
    file: PredictionFile, labels: PredictionFile, ids: IdColumns, target: Sequence[str], describing: Sequence[str]
) -> ColumnPlan:
    """Keep each name once.

    Args:
        file: The predictions.
        labels: The table of the truth.
        ids: How their rows pair.
        target: The setting ``data.target``.
        describing: The columns that the settings name as units, weights or groups.
    """
    plan = ColumnPlan()
    target_keys = set(map(column_key, target))
    must_agree = set(map(column_key, [*describing, *_of_units_and_splits(file), *_of_units_and_splits(labels)]))
    for label_title in labels.titles:
        if not labels.texts(label_title):
            continue
        title = file.find(label_title)
        if title is None:
            plan.from_labels.append(label_title)
            continue
        if title == ids.title:
            continue
        difference = _difference(file, title, labels, label_title, ids)
        if difference is None:
            if score_name(title) or is_id(title):
                continue  # A monitor knows a row by the ids of data.path, with its labels or without.
            plan.replaced.append(title)
        elif _is_output(file, title, labels, label_title, target_keys):
            plan.renamed[title] = _title_of_output(file, title, plan)
        elif column_key(title) in must_agree:
            raise InputError(f"{difference}. Correct it, or remove the column from one of the tables.")
        elif score_name(title) or is_row_number(title):
            continue
        else:
            plan.replaced.append(title)
            plan.notes.append(f"{difference}. That of {labels.where} is used.")
        plan.from_labels.append(label_title)

    for title in file.titles:
        is_named_like_truth = is_target(title) and column_key(title) not in target_keys
        if is_named_like_truth and title not in (ids.title, *describing) and labels.find(title) is None:
            plan.renamed[title] = _title_of_output(file, title, plan)
    return plan


def check_sources(file: PredictionFile, given: ColumnRoles, roles: ColumnRoles) -> None:
    """Refuse a truth that was found among the predictions, or a score among the labels, unless the settings name it."""
    table = file.table
    if table.second is None:
        return
    if not given.target and any(table.source_of(title) is table for title in roles.target):
        raise InputError(
            f"{some(map(repr, roles.target))} looks like the truth, but is in {file.where} and not in data.labels, "
            f"which has {some(table.second.titles, 20)}. Set data.target to the truth."
        )
    if not given.score and any(table.source_of(title) is table.second for title in roles.score):
        raise InputError(
            f"{some(map(repr, roles.score))} looks like the model's output, but is in data.labels. {file.contents} "
            "Set data.score to the model's output."
        )


def _of_units_and_splits(file: PredictionFile) -> list[str]:
    titles = columns_named(file, *UNIT_IDS.values())
    split_column = find_split_column(file)
    if split_column is not None:
        titles.append(split_column.title)
    return titles


def _difference(
    file: PredictionFile, title: str, labels: PredictionFile, label_title: str, ids: IdColumns
) -> str | None:
    """Say where a column of both tables first differs, or give None if it is a copy."""
    texts = file.texts(title)
    if not texts:
        return f"{title!r} has several values an example in {file.where}, and one in {labels.where}"
    label_texts = labels.texts(label_title)
    for row, label_row in enumerate(ids.match.label_rows):
        if label_row is not None and not _mean_the_same(texts[row], label_texts[label_row]):
            row_id = file.texts(ids.title)[row]
            return (
                f"{title!r} differs between {file.where} and {labels.where}: for {row_id!r} it is "
                f"{texts[row][:60]!r} and {label_texts[label_row][:60]!r}"
            )
    return None


def _mean_the_same(text: str, other: str) -> bool:
    if text == other:
        return True
    return cells.label_key(text.replace(",", ".")) == cells.label_key(other.replace(",", "."))


def _is_output(
    file: PredictionFile, title: str, labels: PredictionFile, label_title: str, target_keys: Collection[str]
) -> bool:
    """Tell a prediction of the labels' column of that name, as in a competition's submission."""
    if is_target(title) or column_key(title) in target_keys:
        return True
    return file.has_fractions(title) and not labels.has_fractions(label_title) and score_name(title) is None


def _title_of_output(file: PredictionFile, title: str, plan: ColumnPlan) -> str:
    """Give a name that ``choosing`` reads as the score of the label ``title``, or as the predicted label."""
    taken = set(map(column_key, [*file.titles, *plan.renamed.values()]))
    new_title = f"predicted {title}"
    if is_bare_target(title) and file.has_fractions(title):
        new_title = "predicted"
    while column_key(new_title) in taken:
        new_title += " 2"
    return new_title
