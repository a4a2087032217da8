import pytest

from tests.callbacks.helpers import JOBS


@pytest.fixture(params=JOBS, ids=lambda job: job.name)
def job(request, quiet):
    return request.param
