"""Runs on two nodes of one gloo process each, under DDP and FSDP2. Each rank checks its own results.

Started by `torchrun ... -m tests.callbacks.node_scenarios FOLDER [SCENARIO ...]`, once for each node.
"""

import gc
import sys
import warnings
from datetime import timedelta
from pathlib import Path
from unittest import mock

import lightning.pytorch as pl
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import distribute_module
from torch.utils.data import DataLoader

from lightning_crc import (
    CalibrationWarning,
    CheckpointError,
    ConformalRiskControl,
    FDRLoss,
    FNRLoss,
    calibrate,
    calibrate_model,
    load_calibration,
    save_calibration,
)
from lightning_crc.callbacks import ranks, risk_control
from tests.callbacks.helpers import JOBS, essence, loader, trainer
from tests.callbacks.launching import run_in_turn
from tests.callbacks.scenarios import ELEVEN, Both, Slices, Stream, both, by_patient, check, volumes
from tests.measure.helpers import batches, heard, scans

TIMEOUT = timedelta(seconds=60)
TRAINING, CALIBRATION = scans(16, 0), scans(23)
ROWS = list(zip(*CALIBRATION, strict=True))


class Runner:
    def __init__(self, folder):
        self.folder, self.count = folder, 0

    def trainer(self, callbacks, strategy=None, **settings):
        self.count += 1
        settings = {"max_epochs": 2, "devices": 1, "num_nodes": 2} | settings
        strategy = strategy or DDPStrategy(timeout=TIMEOUT)
        return trainer(self.folder / str(self.count), callbacks, strategy=strategy, **settings)

    def sharded(self, callbacks, *, whole=True, sizes=(2, 1), **settings):
        strategy = ModelParallelStrategy(*sizes, save_distributed_checkpoint=not whole, timeout=TIMEOUT)
        return self.trainer(callbacks, strategy, **settings)


def inference_mode_as_with_nccl():
    """Hide gloo from Lightning's loops, which turn inference mode off for it."""
    return mock.patch("lightning.pytorch.loops.utilities._distributed_is_initialized", return_value=False)


# DDP


def two_nodes_give_the_result_of_one_process(runner):
    for own in (None, loader(11, 1, 3)):
        callbacks = both(dataloader=own)
        run = runner.trainer([*callbacks, ModelCheckpoint(monitor="epoch_number")])
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(ranks, "_MESSAGE_BYTES", 24)  # Every column then takes several pieces.
            run.fit(Both(), loader(24), loader(11, 1, 2))
        assert (run.local_rank, run.node_rank) == (0, dist.get_rank())
        check(run, callbacks, ELEVEN)


def validate_and_test_in_inference_mode(runner):
    class Checks(Both):
        def on_validation_start(self):
            assert torch.is_inference_mode_enabled()

        on_test_start = on_validation_start

    with inference_mode_as_with_nccl():
        for own in (None, loader(11, 1, 3)):
            callbacks, model = both(dataloader=own), Checks(returns="quiet")
            run = runner.trainer(callbacks)
            run.validate(model, loader(11, 1, 2), verbose=False)
            expected = [job.expected(model.state_dict(), ELEVEN) for job in JOBS]
            assert [essence(one.calibration) for one in callbacks] == expected
            (logged,) = run.test(model, loader(11, 1, 2), verbose=False)
            assert logged["crc/selective/test_risk"] == pytest.approx(expected[0].empirical_risk)


def every_rank_has_the_result_and_none_keeps_the_rows(runner):
    class Looks(pl.Callback):
        def on_train_epoch_end(self, run, module):
            if run.global_rank == run.current_epoch:  # Each asks alone.
                seen.append(callback.calibration.n)
            gc.collect()
            tensors = [one for one in gc.get_objects() if type(one) is torch.Tensor]
            assert not [one.shape for one in tensors if one.ndim > 1 and one.shape[0] > 1 and 777 in one.shape]

    seen, callback = [], ConformalRiskControl(FNRLoss(thresholds=torch.linspace(0, 1, 777)), 0.2)
    runner.trainer([callback, Looks()], enable_checkpointing=False).fit(Net(), batches(*TRAINING), calibration_data())
    assert seen == [23]


def ctrl_c_while_calibrating_keeps_the_weights(runner):
    def interrupt(*args):
        raise KeyboardInterrupt

    def on_first(self, work):
        if getattr(work, "__name__", "") == "calibrate_to_send":
            return work() if dist.get_rank() == 0 else interrupt()  # Ctrl-C reaches the waiting rank too.
        return real(self, work)

    real, saver = ranks.Ranks.on_first, ModelCheckpoint()
    run = runner.trainer([control(), saver])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(risk_control, "calibrate_quietly", interrupt)
        patch.setattr(ranks.Ranks, "on_first", on_first)
        with pytest.raises(SystemExit):
            run.fit(Net(), batches(*TRAINING), calibration_data())
    dist.barrier()
    with pytest.raises(CheckpointError, match="interrupted"):
        load_calibration(Path(saver.dirpath, "interrupted.ckpt"))


# FSDP2


class Net(pl.LightningModule):
    """A segmenter that shards itself where the strategy has a mesh. Three channels do not split evenly."""

    def __init__(self, norm=False, bypass=False, root=False):
        super().__init__()
        torch.manual_seed(0)
        self.bypass, self.root = bypass, root
        middle = nn.BatchNorm2d(3) if norm else nn.Dropout(0.1)
        self.net = nn.Sequential(nn.Conv2d(1, 3, 3, padding=1), middle, nn.Conv2d(3, 1, 1))

    def configure_model(self):
        if self.device_mesh is not None and not hasattr(self.net, "reshard"):
            if self.trainer.state.fn == "fit":  # Lightning cannot load a whole checkpoint into the wrapper.
                self.net[0] = checkpoint_wrapper(self.net[0])
            for module in (self.net[0], self.net, *([self] if self.root else [])):
                fully_shard(module, mesh=self.device_mesh["data_parallel"])

    def forward(self, images):
        return self.net(images)

    def training_step(self, batch, batch_idx):
        return nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        (self.net if self.bypass else self)(batch[0])
        self.log("age", float(self.current_epoch), batch_size=1)

    def test_step(self, batch, batch_idx):
        self.validation_step(batch, batch_idx)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.5, momentum=0.5)


def calibration_data():
    return batches(*CALIBRATION, size=4)


def control(**options):
    return ConformalRiskControl(FNRLoss(), 0.2, **options)


def check_plain(path, norm=False):
    """Assert that a file holds what one process measures of the plain model in it, and that this can be deployed."""
    dist.barrier()
    model, stored = Net(norm).eval(), load_calibration(path)
    model.load_state_dict(torch.load(path, weights_only=True)["state_dict"])
    with torch.no_grad():
        expected = calibrate(FNRLoss()(model(CALIBRATION[0]), CALIBRATION[1]), 0.2)
        assert (stored.cut, stored.n, stored.scores_from) == (expected.cut, 23, "forward")
        assert stored.empirical_risk == pytest.approx(expected.empirical_risk)
        assert torch.equal(stored.wrap(model)(CALIBRATION[0]), expected.predict(model(CALIBRATION[0])))
    return stored


def whole_weights(model):
    return {key: value.full_tensor() for key, value in model.state_dict().items()}


def whole_checkpoints_hold_the_result_and_training_is_undisturbed(runner):
    class Asks(pl.Callback):
        def on_validation_end(self, run, module):
            if run.global_rank == 1 and not run.sanity_checking:
                assert callback.calibration.n == 23

    for shape, sanity in [({}, 2), ({"bypass": True}, 0), ({"root": True}, 0)]:
        settings = {"num_sanity_val_steps": sanity, "accumulate_grad_batches": 2}
        plain, data = Net(**shape), (batches(*TRAINING, size=2), calibration_data())
        runner.sharded([], enable_checkpointing=False, **settings).fit(plain, *data)
        model, callback, saver = Net(**shape), control(), ModelCheckpoint(save_top_k=-1)
        with heard() as messages:
            runner.sharded([callback, saver, Asks()], **settings).fit(model, *data)
        assert messages == []
        torch.testing.assert_close(whole_weights(model), whole_weights(plain), rtol=0, atol=0)
        first, last = sorted(Path(saver.dirpath).glob("*.ckpt"))
        assert check_plain(first) != check_plain(last) == callback.calibration


def earlier_files_are_completed_from_a_split_of_their_own(runner):
    plain = Net()
    runner.sharded([], enable_checkpointing=False).fit(plain, batches(*TRAINING), calibration_data())
    uneven = DataLoader(Stream([ROWS[:3], ROWS[3:]][dist.get_rank()]), 4)
    for own, bypass in [(calibration_data(), False), (uneven, True)]:
        model, callback, saver = Net(bypass=bypass), control(dataloader=own), ModelCheckpoint(save_top_k=-1)
        runner.sharded([callback, saver]).fit(model, batches(*TRAINING), calibration_data())
        torch.testing.assert_close(whole_weights(model), whole_weights(plain), rtol=0, atol=0)
        first, last = sorted(Path(saver.dirpath).glob("*.ckpt"))
        assert check_plain(first) != check_plain(last) == callback.calibration


def validate_and_test_read_a_whole_checkpoint_with_batch_norm(runner):
    callback, model = control(), Net(norm=True)
    run = runner.sharded([callback, ModelCheckpoint(monitor="crc/fnr/threshold")])
    run.fit(model, batches(*TRAINING), calibration_data())
    stored = check_plain(path := run.checkpoint_callback.best_model_path, norm=True)
    with heard() as messages:
        run.test(model, calibration_data(), verbose=False)
    assert any("Pass `ckpt_path=`" in message for message in messages) == run.is_global_zero
    (logged,) = runner.sharded([control()]).test(Net(norm=True), calibration_data(), ckpt_path=path, verbose=False)
    assert logged["crc/fnr/test_risk"] == pytest.approx(stored.empirical_risk)
    runner.sharded([callback]).validate(Net(norm=True), calibration_data(), ckpt_path=path, verbose=False)
    found = callback.calibration
    assert (found.cut, found.fingerprint, found.guarantee) == (stored.cut, stored.fingerprint, "approximate")


def a_consolidated_checkpoint_takes_the_result(runner):
    for own, norm in [(None, False), (calibration_data(), False), (None, True)]:
        callback = control(dataloader=own)
        run = runner.sharded([callback], whole=False)
        with heard() as messages:
            run.fit(Net(norm), batches(*TRAINING), calibration_data())
        assert ["mixes those of all ranks" in message for message in messages] == [True] * (norm and run.is_global_zero)
        folder = run.checkpoint_callback.best_model_path
        if norm:
            runner.sharded([callback]).validate(Net(norm), calibration_data(), ckpt_path=folder, verbose=False)
        dcp_to_torch_save(folder, path := f"{folder}.{run.global_rank}.pt")
        save_calibration(callback.calibration, path)
        assert check_plain(path, norm) == callback.calibration


def half_precision_is_recorded_in_inference_mode_too(runner):
    class Half(Net):
        def configure_model(self):
            if not hasattr(self.net, "reshard"):
                policy = MixedPrecisionPolicy(param_dtype=torch.bfloat16, output_dtype=torch.float32)
                fully_shard(self.net, mesh=self.device_mesh["data_parallel"], mp_policy=policy)

    callback, model = control(), Half()
    run = runner.sharded([callback])
    with inference_mode_as_with_nccl():
        run.validate(model, calibration_data(), verbose=False)
        (logged,) = run.test(model, calibration_data(), verbose=False)
    assert (callback.calibration.n, callback.calibration.precision) == (23, "bf16-mixed")
    assert logged["crc/fnr/test_risk"] == pytest.approx(callback.calibration.empirical_risk)


class ShardedSlices(Slices):
    def configure_model(self):
        if not hasattr(self, "reshard"):
            fully_shard(self, mesh=self.device_mesh["data_parallel"])


def units_are_pooled_over_the_ranks(runner):
    preds, targets, rows = volumes()
    whole, callback = calibrate(FDRLoss()(preds, targets), 0.2, n_bootstrap=50), by_patient()
    runner.sharded([callback]).validate(ShardedSlices(), DataLoader(rows, 4), verbose=False)
    found = callback.calibration
    assert (found.cut, found.beta, found.n, found.n_examples) == (whole.cut, whole.beta, 23, 89)


def a_failure_on_one_rank_leaves_none_waiting(runner):
    def extract(module, batch, outputs):
        if module.global_rank == 1:
            raise OSError("cannot decode this image")
        return module(batch[0]), batch[1]

    class FailsMidway(Net):
        def validation_step(self, batch, batch_idx):
            self(batch[0].expand(-1, 1 + self.global_rank, -1, -1) if self.trainer.global_step else batch[0])

    with pytest.raises(ValueError, match=r"cannot decode this image.*on rank 1"):
        runner.sharded([control(extract=extract)]).validate(Net(), calibration_data(), verbose=False)
    run = runner.sharded([control(dataloader=calibration_data())], limit_val_batches=0)
    run.fit(FailsMidway(root=True), batches(*TRAINING))
    dist.barrier()
    with pytest.raises(CheckpointError, match=r"`validation_step` failed.*on rank 1"):
        load_calibration(run.checkpoint_callback.best_model_path)


class ShardedByHand(Net):
    def configure_model(self):
        distribute_module(self.net, self.device_mesh["data_parallel"])


def what_could_hang_or_count_twice_is_refused(runner):
    mine = [ROWS[:3], ROWS[3:]][dist.get_rank()]
    cases = [
        ({"sizes": (1, 2)}, control(), calibration_data(), "tensor_parallel_size=1"),
        ({"use_distributed_sampler": False}, control(), DataLoader(mine, 4), r"they have \[1, 5\]"),
        ({"num_sanity_val_steps": 0}, control(), DataLoader(Stream(mine), 4), "has no length"),
        ({"limit_val_batches": 0}, control(dataloader=DataLoader(Stream(ROWS, [0]), 4)), None, "at least one batch"),
    ]
    for settings, callback, data, message in cases:
        run = runner.sharded([callback], **settings)
        with pytest.raises((MisconfigurationException, ValueError), match=message):
            run.fit(Net(), batches(*TRAINING), data)
        assert run.global_step == 0
    with pytest.raises(MisconfigurationException, match="only where `fully_shard`"):
        runner.sharded([control()]).fit(ShardedByHand(), batches(*TRAINING), calibration_data())
    callback, model = control(), Net()
    runner.sharded([callback]).validate(model, calibration_data(), verbose=False)
    if dist.get_rank() == 0:
        with pytest.raises(ValueError, match="weights are sharded"):
            callback.calibration.wrap(model)
        with pytest.raises(ValueError, match="weights are sharded"):
            calibrate_model(model, calibration_data(), FNRLoss(), 0.2)


SCENARIOS = [
    two_nodes_give_the_result_of_one_process,
    validate_and_test_in_inference_mode,
    every_rank_has_the_result_and_none_keeps_the_rows,
    whole_checkpoints_hold_the_result_and_training_is_undisturbed,
    earlier_files_are_completed_from_a_split_of_their_own,
    validate_and_test_read_a_whole_checkpoint_with_batch_norm,
    a_consolidated_checkpoint_takes_the_result,
    half_precision_is_recorded_in_inference_mode_too,
    units_are_pooled_over_the_ranks,
    a_failure_on_one_rank_leaves_none_waiting,
    what_could_hang_or_count_twice_is_refused,
    ctrl_c_while_calibrating_keeps_the_weights,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", CalibrationWarning)
    chosen = [globals()[name] for name in sys.argv[2:]] or SCENARIOS
    if chosen[0] is not SCENARIOS[0]:  # The first leaves this to Lightning, as users do. Others may need it at once.
        dist.init_process_group("gloo", timeout=TIMEOUT)
    run_in_turn(chosen, Runner(Path(sys.argv[1])))
    dist.destroy_process_group()
