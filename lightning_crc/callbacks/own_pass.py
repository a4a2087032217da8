"""A callback's own pass over the calibration data, outside of Lightning's loops. All ranks take part."""

from dataclasses import replace

from torch import Tensor, nn

from lightning_crc.callbacks.joining import Measurement, join
from lightning_crc.callbacks.ranks import Ranks
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.findings import Mismatch
from lightning_crc.measure.validation_replay import ValidationReplay


def run_own_pass(collector: Collector, replay: ValidationReplay, ranks: Ranks, *, training: bool) -> Measurement:
    """Measure rank 0's model as it is now. It raises on all ranks or on none."""
    replay.compare_own_pass()
    collector.error = replay.pass_error
    model_pass = replace(replay.model_pass(training=training), gather=ranks.gather)
    model_pass.run(collector, _buffers_of_rank_zero(model_pass.model, ranks))
    if ranks.this_rank == 0:  # The others have their own buffers back.
        model_pass.replay_outside_step(collector.scores)
    if replay.pass_differs:
        collector.scores.observations.mismatch(Mismatch.PASS_DIFFERS)
    return join(ranks, collector)


def _buffers_of_rank_zero(model: nn.Module, ranks: Ranks) -> dict[str, Tensor]:
    if ranks.count == 1:
        return {}
    return ranks.broadcast({name: buffer.cpu() for name, buffer in model.named_buffers()})
