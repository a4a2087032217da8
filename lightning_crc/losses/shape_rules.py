"""Which shapes suit a task, and what to change where they do not. Nothing here sees a value.

The losses of masks, pixels and tokens call this from ``_check_shapes``. Advice is found by trying other settings and
upsamplings against the same rules, so following it gets the shapes accepted.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace

from lightning_crc.losses.inputs import Shape, size_at, with_axis, without_axis, without_channel

_INTERPOLATION_MODES = {2: "bilinear", 3: "trilinear"}  # By the number of dimensions of pixels.
_USUAL_CLASS_DIMS = ((1, "in dimension 1"), (-1, "last"))


@dataclass(frozen=True)
class ShapeRules:
    """The shapes that a loss of masks takes, as three of its arguments decide them."""

    task: str
    num_classes: int | None
    class_dim: int

    def broken_rule(self, preds: Shape, target: Shape) -> str | None:
        """Give the rule that these shapes break, if any."""
        dim = self.class_dim
        if self.task == "binary":
            if target in (preds, without_channel(preds, dim)) or preds == without_channel(target, dim):
                return None
            return (
                f"For `task='binary'` the shapes must match, apart from a channel of size 1 in dimension {dim} (else "
                "set `task`, or for a classifier's labels use `SelectiveLoss` or `MiscoverageLoss`)"
            )
        if self.num_classes is not None and size_at(preds, dim) != self.num_classes:
            return f"Dimension {dim} of `preds` must have `num_classes={self.num_classes}` entries"
        if target == preds:
            return None
        if self.task == "multilabel":
            return "For `task='multilabel'` the shapes must match"
        if without_axis(preds, dim) in (target, without_channel(target, dim)):
            return None
        return "For `task='multiclass'`, `target` must hold labels of shape (N, ...), or be one-hot and like `preds`"

    def accepts(self, preds: Shape, target: Shape) -> bool:
        return self.broken_rule(preds, target) is None

    def advice(self, preds: Shape, target: Shape) -> str:
        """Give the settings, or else the upsampling, or else both, with which refused shapes would be taken.

        Where neither helps, there is no advice, and the text is empty.
        """
        settings = self._settings_that_accept(preds, target)
        if settings:
            return f"Set {', or '.join(settings)}."
        for upsampling in _upsamplings(preds, target, self.class_dim):
            upsample = f"The logits are smaller than the mask, so upsample them: `{upsampling.code}`."
            if self.accepts(upsampling.shape, target):
                return upsample
            settings = self._settings_that_accept(upsampling.shape, target)
            if settings:
                return f"{upsample} Also set {', or '.join(settings)}."
        return ""

    def _settings_that_accept(self, preds: Shape, target: Shape) -> list[str]:
        """Word each change of arguments under which these shapes would be taken."""
        suggestions = []
        # Rows of shape (N, C) have only one place for the classes, and (N,) has none.
        for dim, place in _USUAL_CLASS_DIMS[: len(preds) - 1]:
            other = replace(self, class_dim=dim)
            if self.task == "binary" and preds[dim] > 1 and not other.accepts(preds, target):
                other = ShapeRules("multiclass", preds[dim], dim)
            if other.accepts(preds, target):
                changes = [f"{name}={value!r}" for name, value in asdict(other).items() if value != getattr(self, name)]
                suggestions.append(f"`{', '.join(changes)}` if the classes are {place}")
        return suggestions


@dataclass(frozen=True)
class _Upsampling:
    """A way to bring the logits to the mask's size: the line for the user, and the shape that it gives."""

    code: str
    shape: Shape


def _upsamplings(preds: Shape, target: Shape, dim: int) -> Iterator[_Upsampling]:
    """Yield the upsampling for ``preds`` read as having channels in ``dim``, and then as having none."""
    channels = size_at(preds, dim)
    if channels is not None:
        size = _larger_mask_size(without_axis(preds, dim)[1:], target, dim)
        if size is not None:
            if dim == 1:
                code = _interpolation("logits", size, target)
            else:
                code = _interpolation(f"logits.movedim({dim}, 1)", size, target) + f".movedim(1, {dim})"
            yield _Upsampling(code, with_axis((preds[0], *size), dim, channels))

    size = _larger_mask_size(preds[1:], target, dim)
    if size is not None:
        yield _Upsampling(_interpolation("logits[:, None]", size, target) + "[:, 0]", (preds[0], *size))


def _larger_mask_size(logits_size: Shape, target: Shape, dim: int) -> Shape | None:
    """Give the size in pixels of one mask, if upsampling could bring an image or volume of logits to it."""
    has_channels = len(target) != len(logits_size) + 1
    if has_channels:
        target = without_axis(target, dim)
    mask_size = target[1:]
    if len(logits_size) != len(mask_size) or len(mask_size) not in _INTERPOLATION_MODES:
        return None
    growth = [after - before for before, after in zip(logits_size, mask_size, strict=True)]
    # A single axis that differs is more likely one of classes.
    if min(growth) < 0 or sum(step > 0 for step in growth) < 2:
        return None
    return mask_size


def _interpolation(logits: str, mask_size: Shape, target: Shape) -> str:
    """Write the call that resizes ``logits``, which is code for a tensor with its channels in dimension 1."""
    dims = len(mask_size)
    size = f"target.shape[-{dims}:]" if target[-dims:] == mask_size else str(tuple(mask_size))
    return f'torch.nn.functional.interpolate({logits}, size={size}, mode="{_INTERPOLATION_MODES[dims]}")'
