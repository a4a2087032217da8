"""A study replaces its own tables in a page of the docs, and nothing else."""

import pytest

from benchmarks.pages import write_tables

OTHER = "<!-- second -->\n| kept |\n<!-- end -->\nLast words.\n"
PAGE = f"# Title\n<!-- first -->\n| old |\n<!-- end -->\n{OTHER}"


@pytest.fixture
def page(tmp_path):
    path = tmp_path / "page.md"
    path.write_text(PAGE, encoding="utf-8")
    return path


def test_only_the_named_table_is_replaced(page):
    write_tables(page, {"first": [["α", "n"], [r"\1", "2"]]})
    table = "| α | n |\n| --- | --- |\n| \\1 | 2 |\n"
    assert page.read_text(encoding="utf-8") == f"# Title\n<!-- first -->\n{table}<!-- end -->\n{OTHER}"


def test_a_table_without_a_place_leaves_the_page_as_it_is(page):
    with pytest.raises(SystemExit, match="third"):
        write_tables(page, {"first": [["new"]], "third": [["new"]]})
    assert page.read_text(encoding="utf-8") == PAGE
