"""Every call that the public names of the release 2d2957d accepted is still accepted."""

import dataclasses

import pytest

from tests.release.observe import MODULES, expected, interface, parameters

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def assert_compatible(function, old):
    new = parameters(function)
    for position, parameter in enumerate(old):
        kind = parameter[1]
        if kind in VARIADIC:
            assert kind in [one[1] for one in new], (function, parameter)
        elif kind in POSITIONAL:
            assert new[position : position + 1] == [parameter], function
        else:
            assert parameter in new, function
    known = {name for name, _, _ in old}
    required = {name for name, kind, default in new if default is None and kind not in VARIADIC}
    assert required <= known, function


def assert_name_is_kept(path, old):
    prefix, name = path.split(".")
    thing = getattr(MODULES[prefix], name)
    assert prefix == "models" or name in MODULES[prefix].__all__
    if "bases" in old:
        assert set(old["bases"]) <= set(interface(thing)["bases"])
        return
    assert_compatible(thing.__init__ if "methods" in old else thing, old["call"])
    for method, old_parameters in old.get("methods", {}).items():
        assert_compatible(getattr(thing, method), old_parameters)
    for attribute in old.get("properties", []):
        assert hasattr(thing, attribute)
        assert not callable(getattr(thing, attribute))
    if old.get("fields"):
        assert set(old["fields"]) <= {field.name for field in dataclasses.fields(thing)}


@pytest.mark.parametrize("path", expected("signatures"))
def test_a_public_name_is_call_compatible(path):
    assert_name_is_kept(path, expected("signatures")[path])
