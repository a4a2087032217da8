"""One callback that serves several calls of Trainers."""

import copy

import pytest
from lightning.pytorch import Callback
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from tests.callbacks.helpers import dataset, essence, loader, trainer

pytestmark = pytest.mark.usefixtures("quiet")


def test_a_refused_fit_keeps_the_earlier_result(job, tmp_path):
    model, callback = job.model(), job.callback()
    trainer(tmp_path, [callback], max_epochs=1).fit(model, loader(16), loader(60, 1))
    earlier = callback.calibration
    with pytest.raises(MisconfigurationException, match="validation will not run"):
        trainer(tmp_path, [callback], limit_val_batches=0).fit(model, loader(16), loader(60, 1))
    assert earlier is not None
    assert callback.calibration == earlier


def test_a_hook_may_test_with_another_trainer(job, tmp_path):
    model, callback = job.model(), job.callback()
    twin = copy.deepcopy(model)

    class TestsAtTheEnd(Callback):
        def on_train_end(self, *_):
            trainer(tmp_path, [callback]).test(twin, loader(20, 2), verbose=False)

    trainer(tmp_path, [callback, TestsAtTheEnd()], max_epochs=1).fit(model, loader(16), loader(60, 1))
    assert essence(callback.calibration) == job.expected(model.state_dict(), dataset(60, 1))
