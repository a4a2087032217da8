"""Seeded calls give the numbers that they gave in the release 2d2957d."""

import pytest

from tests.release import cases
from tests.release.observe import assert_close, expected, numbers


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("name", expected("calls"))
def test_a_call_gives_the_same_numbers(name):
    assert_close(numbers(cases.CALLS[name]()), expected("calls")[name])
