"""Runs on several real gloo processes. Each rank checks its own results.

Started as `python -m tests.callbacks.scenarios START RANKS FOLDER [SCENARIO ...]`, because `ddp` runs the script again
for each rank, and because one start-up can then serve many runs.
"""

import pickle
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint, WeightAveraging
from lightning.pytorch.strategies import DDPStrategy
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    Subset,
    TensorDataset,
    random_split,
)

from lightning_crc import CalibrationWarning, ConformalRiskControl, FDRLoss, calibrate, load_calibration
from tests.callbacks.helpers import JOBS, Model, dataset, essence, loader, trainer
from tests.callbacks.launching import run_in_turn
from tests.losses.cases import CASES, values
from tests.measure import helpers as measuring

ELEVEN = dataset(11, 1)


class Stream(IterableDataset):
    def __init__(self, data, ranks=None):
        self.data, self.ranks = data, ranks

    def __iter__(self):
        return iter(self.data if self.ranks is None or dist.get_rank() in self.ranks else ())


class Runner:
    def __init__(self, start, ranks, folder):
        self.start, self.ranks, self.folder, self.count = start, ranks, folder, 0

    def trainer(self, callbacks, **settings):
        self.count += 1
        strategy = DDPStrategy(start_method=self.start, timeout=timedelta(seconds=120))
        if self.start == "popen" and dist.is_initialized():
            strategy.cluster_environment = self.environment
        run = trainer(
            self.folder / str(self.count),
            callbacks,
            strategy=strategy,
            devices=self.ranks,
            **({"max_epochs": 2} | settings),
        )
        self.environment = run.strategy.cluster_environment
        return run


class Both(Model):
    """Serve both callbacks in one run."""

    def __init__(self, **settings):
        super().__init__(width=3, **settings)


def first_two(module, batch, outputs):
    return outputs[:2]


def both(**options):
    return [JOBS[0].callback(extract=first_two, **options), JOBS[1].callback(**options)]


def check(run, callbacks, data):
    """Compare each callback, and the best checkpoint, with one process's result for rank 0's weights."""
    run.save_checkpoint(path := Path(run.default_root_dir) / "final.ckpt")
    for job, callback in zip(JOBS, callbacks, strict=True):
        job.check_file(path, data)
        assert callback.calibration == load_calibration(path, name=job.name)
        if run.checkpoint_callback.best_model_path:
            job.check_file(run.checkpoint_callback.best_model_path, data)


def padded_validation(runner):
    callbacks = both()
    run = runner.trainer(callbacks)
    run.fit(Both(), loader(24), loader(11, 1, 2))
    check(run, callbacks, ELEVEN)
    (logged,) = run.test(run.lightning_module, loader(11, 1, 2), verbose=False)
    assert logged["crc/selective/test_risk"] == pytest.approx(callbacks[0].calibration.empirical_risk)
    assert logged["crc/selective/test_acceptance"] == pytest.approx(callbacks[0].calibration.acceptance)


def own_split_with_batch_norm_and_averaging(runner):
    callbacks = both(dataloader=loader(11, 1, 3, shuffle=True))
    saver = ModelCheckpoint(monitor="epoch_number", save_weights_only=True)
    run = runner.trainer([*callbacks, WeightAveraging(), saver])
    run.fit(Both(), loader(24), loader(6))
    check(run, callbacks, ELEVEN)


def validate_only(runner):
    callbacks, model = both(), Both()
    runner.trainer(callbacks).validate(model, loader(11, 1, 2), verbose=False)
    assert [essence(one.calibration) for one in callbacks] == [job.expected(model.state_dict(), ELEVEN) for job in JOBS]


def steps_that_validation_did_not_see(runner):
    callbacks, model = both(), Both()
    run = runner.trainer([*callbacks, ModelCheckpoint(every_n_train_steps=1)], max_steps=1)
    run.fit(model, loader(24), loader(11, 1, 2))
    check(run, callbacks, ELEVEN)
    means = [None] * runner.ranks
    dist.all_gather_object(means, model.norm.running_mean.tolist())
    assert means[0] != means[1], "each rank must get its own buffers back"


def the_parent_keeps_the_result_of_its_own_weights(runner):
    callbacks, model = both(), Both()
    run = runner.trainer([*callbacks, ModelCheckpoint(monitor="epoch_number")])
    run.fit(model, loader(24), loader(11, 1, 2))
    run.test(model, loader(11, 1, 2), ckpt_path="best", verbose=False)
    check(run, callbacks, ELEVEN)


def buffers_that_ddp_does_not_sync(runner):
    class Manual(Both):
        def training_step(self, batch, batch_idx):
            self.optimizers().zero_grad()
            self.manual_backward(super().training_step(batch, batch_idx))
            self.optimizers().step()

    model, saver = Manual(), ModelCheckpoint(save_top_k=-1)
    model.automatic_optimization = False
    runner.trainer([*both(), saver]).fit(model, loader(24), loader(11, 1, 2))
    dist.barrier()
    paths = list(Path(saver.dirpath).glob("*.ckpt"))
    assert [job.check_file(path, ELEVEN) for job in JOBS for path in paths] == [True] * 4


class Jittered(Subset):
    def __getitems__(self, indices):
        return [self[index] for index in indices]

    def __getitem__(self, index):
        x, *rest = super().__getitem__(index)
        if index == 5 and getattr(self, "corrupt", False):
            raise OSError("cannot decode this image")
        return x + 0.1 * torch.randn(4), *rest


class OwnLoader(DataLoader):
    def __init__(self, data):
        super().__init__(data, 2, shuffle=True, drop_last=True)


def random_loaders_count_once(runner):
    for own in (False, True):
        data = OwnLoader(Jittered(ELEVEN, range(11)))
        callbacks = both(dataloader=data if own else None)
        torch.manual_seed(dist.get_rank())
        runner.trainer(callbacks, use_distributed_sampler=False).validate(Both(), data, verbose=False)
        assert [one.calibration.n for one in callbacks] == [10, 10]
    mine, callbacks = Subset(dataset(12), range(dist.get_rank(), 12, runner.ranks)), both()
    runner.trainer(callbacks, use_distributed_sampler=False).validate(Both(), DataLoader(mine, 4), verbose=False)
    assert [one.calibration.n for one in callbacks] == [12, 12]


def a_bad_file_on_one_rank_does_not_break_a_step_that_syncs(runner):
    class Syncs(Both):
        def validation_step(self, batch, batch_idx):
            self.all_gather(torch.ones(3))
            return super().validation_step(batch, batch_idx)

    data = Jittered(ELEVEN, range(11))
    data.corrupt = True
    run = runner.trainer(both(dataloader=DataLoader(data, 1)))
    run.fit(Syncs(), loader(24), loader(6))
    dist.barrier()
    with pytest.raises(ValueError, match="cannot decode this image"):
        load_calibration(run.checkpoint_callback.best_model_path, name="selective")


def equal_rows_all_count(runner):
    data, callbacks = TensorDataset(*(part[[0, 1] + [2] * 9] for part in ELEVEN.tensors)), both()
    run = runner.trainer(callbacks)
    run.fit(Both(), loader(24), DataLoader(data, 2))
    check(run, callbacks, data)


class Backwards(BatchSampler):
    def __iter__(self):
        return (batch[::-1] for batch in reversed(list(super().__iter__())))


def other_samplers(runner):
    sampler = DistributedSampler(ELEVEN, runner.ranks, dist.get_rank())
    for data in (
        DataLoader(ELEVEN, 4, sampler=sampler),
        DataLoader(ELEVEN, batch_sampler=Backwards(sampler, 4, False)),
        DataLoader(ELEVEN, 4),  # Not split at all.
        DataLoader(ELEVEN, 4, sampler=DistributedSampler(ELEVEN, runner.ranks - 1, max(0, dist.get_rank() - 1))),
    ):
        for own in (False, True):
            callbacks = both(dataloader=data if own else None)
            run = runner.trainer(callbacks, use_distributed_sampler=False)
            run.validate(Both(), data, verbose=False)
            check(run, callbacks, ELEVEN)


def uneven_and_empty_ranks(runner):
    for owner in (0, 1):
        mine = Subset(ELEVEN, range(11 if dist.get_rank() == owner else 0))
        for data in (Stream(ELEVEN, [owner]), mine, Stream(ELEVEN)):
            callbacks, model = both(), Both(norm=False, returns="quiet")
            model.allow_zero_length_dataloader_with_multiple_devices = data is mine
            run = runner.trainer(callbacks, use_distributed_sampler=False)
            run.fit(model, loader(8), DataLoader(data, 4))
            check(run, callbacks, ELEVEN)
            run.validate(model, DataLoader(data, 4), verbose=False)
            check(run, callbacks, ELEVEN)
            run.test(model, DataLoader(data, 4), verbose=False)
            assert run.callback_metrics["crc/selective/test_acceptance"] == pytest.approx(
                callbacks[0].calibration.acceptance
            )
    callbacks = both(dataloader=loader(11, 1, 20))  # Fewer batches than ranks.
    run = runner.trainer(callbacks)
    run.fit(Both(), loader(24))
    check(run, callbacks, ELEVEN)


def errors_reach_every_rank(runner):
    x, y, groups = (part.clone() for part in ELEVEN.tensors)
    x[1] = torch.nan  # Only rank 1 sees it.

    class BadShape(Both):
        def validation_step(self, batch, batch_idx):
            preds, target, groups = super().validation_step(batch, batch_idx)
            return preds, target[1:] if self.global_rank == 1 else target, groups

    cases = [
        (Both, TensorDataset(x, y, groups), "NaN"),
        (BadShape, ELEVEN, r"`preds` and `target` must.*on rank 1"),
        (Both, Stream(ELEVEN, []), "no examples"),
    ]
    for kind, data, message in cases:
        for index in (0, 1):
            with pytest.raises(ValueError, match=message):
                runner.trainer([both()[index]]).fit(kind(norm=False), loader(24), DataLoader(data, 2))
            with pytest.raises(ValueError, match=message):
                runner.trainer([both()[index]]).validate(kind(norm=False), DataLoader(data, 2), verbose=False)


def bfloat16(runner):
    callbacks = both()
    run = runner.trainer(callbacks, precision="bf16-true")
    run.fit(Both(), loader(24), loader(11, 1, 2))
    check(run, callbacks, ELEVEN)


def losses_alone(runner):
    for name, (build, make) in CASES.items():
        torch.manual_seed(0)
        preds, target = make(11)
        loss, alone = build(), build(sync_on_compute=False)
        alone.update(preds.bfloat16(), target)
        mine = [slice(0), slice(0, 3 if runner.ranks > 2 else 11), slice(3, 11)][dist.get_rank()]
        loss.update(preds[mine].bfloat16(), target[mine])
        assert torch.equal(values(loss.compute()), values(alone.compute())), name
        assert calibrate(loss, 0.2, n_bootstrap=20) == calibrate(alone, 0.2, n_bootstrap=20), name


def only_losses_cross_ranks(runner):
    class Images(Model):
        def validation_step(self, batch, batch_idx):
            return self(batch[0])[:, None].expand(-1, 50_000), batch[1][:, None].expand(-1, 50_000)

    sizes, real, send = [], dist.all_gather_object, dist.broadcast
    callback = ConformalRiskControl(FDRLoss(thresholds=11), 0.3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            dist, "all_gather_object", lambda out, value: sizes.append(len(pickle.dumps(value))) or real(out, value)
        )
        patch.setattr(dist, "broadcast", lambda piece, rank: sizes.append(piece.nbytes) or send(piece, rank))
        runner.trainer([callback]).validate(Images(), loader(11), verbose=False)
    assert callback.calibration.n == 11
    assert 0 < max(sizes) < 5000


def a_step_that_only_logs_is_watched_without_a_warning(runner):
    class Gathers(measuring.Segmenter):
        def forward(self, images):
            self.all_gather(torch.ones(()))  # A replay on rank 0 alone must not wait here.
            return self.net(images)

    for kind in (measuring.Segmenter, Gathers):
        for own in (None, measuring.batches()):
            model, callback = kind(), measuring.control(dataloader=own)
            with measuring.heard() as messages:
                runner.trainer([callback]).fit(model, measuring.batches(*measuring.scans(24, 0)), measuring.batches())
            assert (callback.calibration.cut, messages) == (measuring.by_hand(model.net(measuring.IMAGES)), [])


def a_split_that_differs_by_rank_is_approximate(runner):
    parts = random_split(dataset(60), [30, 30], torch.Generator().manual_seed(dist.get_rank()))
    callbacks = both()
    runner.trainer(callbacks, max_epochs=1).fit(Both(), *(DataLoader(part, 5) for part in parts))
    assert ["split the data differently" in one.calibration.statement for one in callbacks] == [True, True]


class Slices(Model):
    def forward(self, images):
        return images

    def validation_step(self, batch, batch_idx):
        return self(batch["image"]), batch["mask"]

    test_step = validation_step


def volumes():
    """Give 23 volumes of 1 to 7 slices, and their 89 slices shuffled, which no number of ranks here divides."""
    generator = torch.Generator().manual_seed(0)
    targets = [torch.randint(2, (1 + (3 * index) % 7, 4, 4), generator=generator) for index in range(23)]
    preds = [torch.randn(target.shape, generator=generator) + 3 * target - 1.5 for target in targets]
    rows = [
        {"image": image, "mask": mask, "patient": f"case-{7**index}"}
        for index, volume in enumerate(zip(preds, targets, strict=True))
        for image, mask in zip(*volume, strict=True)
    ]
    return preds, targets, [rows[index] for index in torch.randperm(len(rows), generator=generator)]


def by_patient(**options):
    return ConformalRiskControl(FDRLoss(), 0.2, n_bootstrap=50, unit="patient", **options)


def shuffled_slices_give_the_result_of_whole_volumes(runner):
    preds, targets, rows = volumes()
    whole = calibrate(FDRLoss()(preds, targets), 0.2, n_bootstrap=50)
    expected = (whole.cut, whole.beta, whole.cost, 23, 89)
    assert (whole.status, whole.beta > 0) == ("ok", True)
    rank = dist.get_rank()
    uneven = [rows[:9], rows[9:] if runner.ranks == 2 else rows[9:30], rows[30:]][rank]
    for data, split in [(rows, True), (uneven, False), (rows, False), (Stream(uneven), False), (Stream(rows), False)]:
        for own in (False, True)[: 1 + (data is rows)]:
            callback = by_patient(dataloader=DataLoader(data, 5, shuffle=True) if own else None)
            run = runner.trainer([callback], use_distributed_sampler=split)
            run.validate(Slices(), DataLoader(data, 4), verbose=False)
            found = callback.calibration
            assert (found.cut, found.beta, found.cost, found.n, found.n_examples) == expected
    loss = FDRLoss()
    for batch in DataLoader(uneven, 4):
        loss.update(batch["image"], batch["mask"], unit=batch["patient"])
    found = calibrate(loss, 0.2, n_bootstrap=50)
    assert (found.cut, found.beta, found.cost, found.n, found.n_examples) == expected


def weights_follow_their_rows_across_ranks(runner):
    rows = [row | {"w": (1 + index % 5) / 5} for index, row in enumerate(volumes()[2])]
    (whole,) = DataLoader(rows, len(rows))
    loss = FDRLoss(sync_on_compute=False)
    loss.update(whole["image"], whole["mask"], weight=whole["w"])
    expected = calibrate(loss, 0.2, method="proved")
    callback = ConformalRiskControl(FDRLoss(), 0.2, method="proved", weight="w")
    runner.trainer([callback]).validate(Slices(), DataLoader(rows, 4), verbose=False)
    found = callback.calibration
    assert (found.cut, found.mean_weight, found.n) == (expected.cut, expected.mean_weight, len(rows))


class NotesWarnings(Slices):
    """Write the warnings of a test to a file, since those of a spawned process do not reach its parent."""

    def on_test_start(self):
        self.catching = warnings.catch_warnings(record=True)
        self.caught = self.catching.__enter__()
        warnings.simplefilter("always")

    def on_test_end(self):
        self.catching.__exit__(None, None, None)
        if self.global_rank == 0:
            Path(self.trainer.default_root_dir, "warnings").write_text(str([one.message for one in self.caught]))


def a_unit_in_both_calibration_and_test_is_named(runner):
    rows, model = volumes()[2], NotesWarnings()
    run = runner.trainer([by_patient()])
    Path(run.default_root_dir).mkdir(parents=True, exist_ok=True)
    run.validate(model, DataLoader(rows, 8), verbose=False)
    others = [row if row["patient"] == "case-7" else row | {"patient": f"new-{row['patient']}"} for row in rows]
    run.test(model, DataLoader(others, 8), verbose=False)
    if run.is_global_zero:
        assert "1 of the 23 units in the test data" in Path(run.default_root_dir, "warnings").read_text()


EVERYWHERE = [
    padded_validation,
    own_split_with_batch_norm_and_averaging,
    a_unit_in_both_calibration_and_test_is_named,
    validate_only,
    the_parent_keeps_the_result_of_its_own_weights,
]
IN_RANKS = [
    weights_follow_their_rows_across_ranks,
    steps_that_validation_did_not_see,
    buffers_that_ddp_does_not_sync,
    random_loaders_count_once,
    a_bad_file_on_one_rank_does_not_break_a_step_that_syncs,
    equal_rows_all_count,
    other_samplers,
    uneven_and_empty_ranks,
    errors_reach_every_rank,
    bfloat16,
    shuffled_slices_give_the_result_of_whole_volumes,
    losses_alone,
    only_losses_cross_ranks,
    a_step_that_only_logs_is_watched_without_a_warning,
    a_split_that_differs_by_rank_is_approximate,
]


def scenarios(start):
    return {"popen": EVERYWHERE + IN_RANKS, "fork": EVERYWHERE, "spawn": EVERYWHERE[:3]}[start]


if __name__ == "__main__":
    warnings.simplefilter("ignore", CalibrationWarning)
    runner = Runner(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
    chosen = [globals()[name] for name in sys.argv[4:]] or scenarios(runner.start)
    if chosen[0] in IN_RANKS:  # These need the ranks from their first line, and only a Trainer's run starts them.
        runner.trainer([]).validate(Both(), loader(6), verbose=False)
    run_in_turn(chosen, runner)
