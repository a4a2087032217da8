"""``bootstrap_beta``: the paper's Theorem 1 for a user's own algorithm. ``fit_erm`` reads its data in the same way."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lightning_crc.calibration.stability import Stability
from lightning_crc.functional.bootstrap import canonical_order, mean_and_stderr
from lightning_crc.functional.fallback import with_host_fallback
from lightning_crc.functional.refit import refit_gaps
from lightning_crc.losses.inputs import as_tensor
from lightning_crc.methods.options import bootstrap_with_bar, check_sampling

Examples = Tensor | ArrayLike | Sequence[Tensor | ArrayLike]
"""A tensor or array with a row for each example, or a tuple of them."""

Fitted = TypeVar("Fitted")


def _parts(data: Examples) -> Sequence[object]:
    """Tell several tensors from one. A list of arrays is several, and a list of numbers or of lists is one."""
    if isinstance(data, tuple):
        return data
    if isinstance(data, list) and all(getattr(part, "ndim", 0) for part in data):
        return data
    return [data]


def sorted_examples(data: Examples) -> tuple[tuple[Tensor, ...], Tensor]:
    """Check the data, and put its examples in an order that does not depend on how they arrived.

    Returns:
        The tensors, and all their values side by side as float64 of shape ``(n, values)``.
    """
    parts = [as_tensor(part, "data") for part in _parts(data)]
    sizes = {len(part) if part.ndim else 0 for part in parts}
    if len(sizes) != 1 or min(sizes) < 2:
        raise ValueError(
            "`data` must be a tensor, or a tuple of tensors, with one row for each of 2 or more examples, but the "
            f"shapes are {[tuple(part.shape) for part in parts]}."
        )
    rows = torch.cat([part.reshape(len(part), -1).double() for part in parts], 1)
    missing = int(rows.isnan().sum())
    if missing:
        raise ValueError(f"`data` holds {missing:,} NaN values. Fill them in, or leave those examples out.")
    order = canonical_order(rows)
    return tuple(part[order] for part in parts), rows[order]


@with_host_fallback
def bootstrap_beta(
    algorithm: Callable[..., Fitted],
    loss: Callable[..., Tensor | ArrayLike],
    data: Examples,
    *,
    reference: Callable[..., Fitted] | None = None,
    n_bootstrap: int = 100,
    seed: int = 0,
    progress: bool = True,
) -> Stability:
    """Estimate β, the instability of your own algorithm: how much its loss on an example rises if it never saw it.

    Each bootstrap set D has n + 1 draws from the n examples. Its gap is the mean, over its examples i, of
    ℓᵢ(algorithm(D without i)) − ℓᵢ(reference(D)). β is the mean gap, or 0 where that is negative.

    If ``reference``, run on n + 1 exchangeable examples, has an expected loss of at most α − β on one of them, then
    ``algorithm``, run on n, has one of at most α on a new example. The result is an estimate of that β, not a bound.

    Args:
        algorithm: From the tensors of some examples to a fitted value of any type, whatever their order.
        loss: From a fitted value and the tensors of k examples to shape ``(k,)``, or ``(k, d)``.
        data: A tensor or array with a row for each example, or a tuple of them.
        reference: Like ``algorithm``, and by default the same.
        n_bootstrap: The number of bootstrap sets. Each costs about 0.63 n fits.
        seed: Of the bootstrap.
        progress: Whether to show a progress bar.

    Returns:
        A ``Stability``, with ``beta`` and its Monte Carlo standard error ``stderr``. For a loss of shape ``(k, d)``
        each is a tuple of d values.

    Examples:
        >>> import torch
        >>> from lightning_crc import bootstrap_beta
        >>> def squared_error(mean, values):
        ...     return (values - mean) ** 2
        >>> stability = bootstrap_beta(torch.mean, squared_error, torch.linspace(0, 1, 20), progress=False)
        >>> round(stability.beta, 2)
        0.01
    """
    n_bootstrap, seed = check_sampling(n_bootstrap, seed)
    examples, _ = sorted_examples(data)

    def checked_loss(fitted: Fitted, *sample: Tensor) -> Tensor:
        values = as_tensor(loss(fitted, *sample), "loss")
        if values.ndim not in (1, 2) or len(values) != len(sample[0]):
            raise ValueError(
                f"`loss` must give a row for each of {len(sample[0])} examples, not {tuple(values.shape)}."
            )
        return values

    with bootstrap_with_bar(n_bootstrap, seed, progress, delay=0) as bootstrap:
        gaps = refit_gaps(algorithm, reference or algorithm, checked_loss, examples, bootstrap)
    bad_sets = int((~gaps.isfinite()).reshape(n_bootstrap, -1).any(1).sum())
    if bad_sets:
        raise ValueError(
            f"`loss` is not finite in {bad_sets:,} of {n_bootstrap:,} bootstrap sets. Check it and `algorithm`."
        )
    mean, stderr = mean_and_stderr(gaps)
    if mean.ndim:
        return Stability(tuple(np.maximum(mean, 0).tolist()), tuple(stderr.tolist()))
    return Stability(max(0.0, float(mean)), float(stderr))
