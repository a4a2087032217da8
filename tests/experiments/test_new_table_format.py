"""A new format of tables is one class and one line in the list of formats."""

import gzip

import pytest

from lightning_crc import Calibration
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.tabular.formats import registry
from lightning_crc.experiments.tabular.formats.base import TableFormat
from lightning_crc.experiments.tabular.text_table import table_from_rows
from tests.experiments.tabular import P, Y, load, write

COLUMNS = {"label": Y.tolist(), "prob": P.tolist()}


class Sideways(TableFormat):
    """Each line is a column: its title and then its cells, with spaces between them."""

    suffixes = (".sideways",)
    advised_as = ".sideways"

    def read(self, file, request):
        columns = [line.split() for line in file.text.splitlines()]
        titles, *rows = map(list, zip(*columns, strict=True))
        return table_from_rows(file.path, titles, enumerate(rows, start=1), row_word="entry")


@pytest.fixture
def listed(monkeypatch):
    monkeypatch.setattr(registry, "FORMATS", (Sideways(), *registry.FORMATS))


def write_sideways(path, columns):
    path.write_text("\n".join(" ".join(map(str, [title, *cells])) for title, cells in columns.items()))
    return path


def record_of(command, path):
    _, folder = command("experiment=predictions", f"data.path={path}", "loss=sensitivity", "alpha=0.2")
    return Calibration.from_json((folder / "calibration.json").read_bytes())


@pytest.mark.usefixtures("listed")
def test_a_listed_format_gives_the_record_of_the_same_data_as_csv(tmp_path, command):
    from_new_format = record_of(command, write_sideways(tmp_path / "a.sideways", COLUMNS))
    assert from_new_format == record_of(command, write(tmp_path / "a.csv", COLUMNS))


def test_the_format_is_not_read_until_it_is_listed(tmp_path):
    with pytest.raises(InputError, match="has no header"):
        load(write_sideways(tmp_path / "a.sideways", COLUMNS))


@pytest.mark.usefixtures("listed")
def test_an_error_points_at_a_cell_in_the_words_of_the_format(tmp_path):
    path = write_sideways(tmp_path / "a.sideways", {"label": [0, 1], "prob": [0.2, "high"]})
    with pytest.raises(InputError, match="entry 2: 'prob' is 'high', not a number"):
        load(path)


@pytest.mark.usefixtures("listed")
def test_advice_on_how_to_save_a_table_names_the_listed_format(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"label,prob"))
    with pytest.raises(InputError, match=r"as \.sideways or \.xlsx or CSV"):
        load(tmp_path / "a.gz")
