"""The docstrings, from which docs/reference.md is built, describe every argument and attribute of what it lists."""

import dataclasses
import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import pytest
import yaml
from matplotlib import pyplot

PAGE = Path(__file__).parents[1] / "docs/reference.md"

# The classes that users are given and never build, each with the fields that it keeps for the package's own use.
OF_EVERY_RECORD = {"check_results", "statement_parts"}
INTERNAL_FIELDS = {
    "Calibration": {*OF_EVERY_RECORD, "profiles", "shares"},
    "Debiasing": {*OF_EVERY_RECORD, "membership_basis", "saw_ungrouped", "unit_range"},
    "ERMFit": OF_EVERY_RECORD,
    "Evaluation": {"counted"},
    "ScoredLabels": {"unit", "weight"},
    "Cost": set(),
    "Stability": set(),
    "TriageEvaluation": set(),
}


def entries():
    """Give each object that the page names, with its options."""
    for path, options in re.findall(r"^::: (\S+)\n((?:    .*\n)*)", PAGE.read_text(encoding="utf-8"), re.M):
        yield pkgutil.resolve_name(path), yaml.safe_load(options or "options: {}")["options"]


def listed():
    """Give the page's classes and functions, by name."""
    found = {}
    for entry, _ in entries():
        if inspect.ismodule(entry):
            found |= {name: getattr(entry, name) for name in entry.__all__}
        else:
            found[entry.__name__] = entry
    return found


def shown_methods():
    found = {}
    for entry, options in entries():
        if not inspect.isclass(entry):
            continue
        own = [name for name in vars(entry) if not name.startswith("_")]
        for name in options.get("members", own) or ():
            if inspect.isroutine(getattr(entry, name)):
                found[f"{entry.__name__}.{name}"] = getattr(entry, name)
    return found


def described(documented, section):
    """Give the names that have an item with some text in a section of the docstring."""
    body = re.search(rf"^{section}:\n((?:    .*\n?)*)", inspect.getdoc(documented), re.M)
    if body is None:
        return set()
    return set(re.findall(r"^    (\w+): \S", body[1], re.M))


def is_called_by_users(name, documented):
    is_an_error = inspect.isclass(documented) and issubclass(documented, Exception)
    return not is_an_error and name not in INTERNAL_FIELDS


LISTED = listed()
SHOWN = LISTED | shown_methods()


@pytest.mark.parametrize("name", [name for name in SHOWN if is_called_by_users(name, SHOWN[name])])
def test_the_arguments_described_are_those_of_the_signature(name):
    parameters = inspect.signature(SHOWN[name]).parameters
    public = {parameter for parameter in parameters if parameter != "self" and not parameter.startswith("_")}
    assert described(SHOWN[name], "Args") == public


@pytest.mark.parametrize("name", INTERNAL_FIELDS)
def test_every_field_of_a_result_is_described_or_known_to_be_internal(name):
    result = LISTED[name]
    fields = {field.name for field in dataclasses.fields(result) if not field.name.startswith("_")}
    shared = " ".join(re.findall(r"Like an? ``\w+``[^.]*\.", inspect.getdoc(result)))
    described_elsewhere = set(re.findall(r"``(\w+)``", shared)) & fields
    assert described(result, "Attributes") | described_elsewhere == fields - INTERNAL_FIELDS[name]


@pytest.mark.parametrize("name", LISTED)
def test_every_class_and_function_has_an_example(name):
    assert ">>> " in LISTED[name].__doc__


@pytest.mark.parametrize("name", [name for name in SHOWN if ">>> " in inspect.getdoc(SHOWN[name])])
def test_an_example_runs_as_it_stands_with_only_its_own_imports(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(SHOWN[name]), {}, name, None, None)
    result = doctest.DocTestRunner(verbose=False).run(example)
    pyplot.close("all")
    assert result.failed == 0


@pytest.mark.parametrize("name", SHOWN)
def test_a_docstring_has_no_markup_that_the_site_would_print_raw(name):
    assert re.findall(r"::$|:\w+:`|^\s*\.\. \w+::", inspect.getdoc(SHOWN[name]), re.M) == []
