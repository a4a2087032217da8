"""Which shapes suit a task, and what to change where they do not. Nothing here sees a value."""

from collections.abc import Iterator
from typing import NamedTuple

from lightning_crc.losses.inputs import Shape, size_at, with_axis, without_axis, without_channel

_MODES = {2: "bilinear", 3: "trilinear"}


class Layout(NamedTuple):
    """The arguments of a loss of masks that decide which shapes it takes."""

    task: str
    num_classes: int | None
    class_dim: int

    def broken_rule(self, preds: Shape, target: Shape) -> str | None:
        """Give the rule that these shapes break, if any."""
        task, classes, dim = self
        if task == "binary":
            if target in (preds, without_channel(preds, dim)) or preds == without_channel(target, dim):
                return None
            return (
                f"For `task='binary'` the shapes must match, apart from a channel of size 1 in dimension {dim} (else "
                "set `task`, or for a classifier's labels use `SelectiveLoss` or `MiscoverageLoss`)"
            )
        if classes is not None and size_at(preds, dim) != classes:
            return f"Dimension {dim} of `preds` must have `num_classes={classes}` entries"
        if target == preds:
            return None
        if task == "multilabel":
            return "For `task='multilabel'` the shapes must match"
        if without_axis(preds, dim) in (target, without_channel(target, dim)):
            return None
        return "For `task='multiclass'`, `target` must hold labels of shape (N, ...), or be one-hot and like `preds`"

    def advice(self, preds: Shape, target: Shape) -> str:
        """Give the settings, or else the upsampling, or else both, with which refused shapes would be taken."""
        if settings := self.settings_for(preds, target):
            return f"Set {settings}."
        for shape, line in _upsamplings(preds, target, self.class_dim):
            upsample = f"The logits are smaller than the mask, so upsample them: `{line}`."
            if not self.broken_rule(shape, target):
                return upsample
            if settings := self.settings_for(shape, target):
                return f"{upsample} Also set {settings}."
        return ""

    def settings_for(self, preds: Shape, target: Shape) -> str:
        """Name the changes of arguments under which these shapes would be taken, or give an empty string."""
        found = []
        for dim, place in ((1, "in dimension 1"), (-1, "last"))[: len(preds) - 1]:
            other = self._replace(class_dim=dim)
            if self.task == "binary" and preds[dim] > 1 and other.broken_rule(preds, target):
                other = Layout("multiclass", preds[dim], dim)
            if not other.broken_rule(preds, target):
                changed = [f"{key}={new!r}" for key, new in other._asdict().items() if new != getattr(self, key)]
                found.append(f"`{', '.join(changed)}` if the classes are {place}")
        return ", or ".join(found)


def _upsamplings(preds: Shape, target: Shape, dim: int) -> Iterator[tuple[Shape, str]]:
    """Yield the shape of ``preds`` at the mask's size and the line that gives it: with a channel, then without."""
    for channels in (size_at(preds, dim), None):
        small = (without_axis(preds, dim) if channels else preds)[1:]
        large = (target if len(target) == len(small) + 1 else without_axis(target, dim))[1:]
        if len(small) != len(large) or len(small) not in _MODES:
            continue
        growth = [after - before for before, after in zip(small, large, strict=True)]
        # A single axis that differs is more likely one of classes.
        if min(growth) < 0 or sum(step > 0 for step in growth) < 2:
            continue
        size = f"target.shape[-{len(large)}:]" if target[-len(large) :] == large else str(tuple(large))
        before, after = ("", "") if dim == 1 else (f".movedim({dim}, 1)", f".movedim(1, {dim})")
        before, after = (before, after) if channels else ("[:, None]", "[:, 0]")
        line = f'torch.nn.functional.interpolate(logits{before}, size={size}, mode="{_MODES[len(small)]}"){after}'
        shape = (preds[0], *large)
        yield with_axis(shape, dim, channels) if channels else shape, line
