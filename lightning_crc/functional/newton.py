"""Regularised risk minimisation for a smooth convex loss, with all leave-one-out fits solved as one batch."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.func import grad, jacrev, vmap

from lightning_crc.functional.least_squares import RANK_TOLERANCE, pseudo_inverse
from lightning_crc.functional.limits import chunk_size

_NEWTON_STEPS = 100
_CHORD_STEPS = 8
_HALVINGS = 60
_STEP_TOLERANCE = 1e-10


def _not_converged(cause: str) -> ValueError:
    return ValueError(
        f"The fit did not converge, on the data or on a resample of it: {cause}. The loss must be convex and twice "
        "differentiable, with a finite minimum. A positive `ridge` usually cures this, for example where a small "
        "group holds only one label."
    )


def _rank(matrices: Tensor) -> Tensor:
    values = torch.linalg.eigvalsh(matrices)
    largest = values.abs().amax(-1, keepdim=True)
    if (values < -1e-8 * largest - 1e-14).any():
        raise _not_converged("the loss curves downward")
    return (values > RANK_TOLERANCE * largest).sum(-1)


def _settled(step: Tensor, theta: Tensor) -> Tensor:
    return step.abs().amax(1) <= _STEP_TOLERANCE * (1 + theta.abs().amax(1))


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[:, :, None])[..., 0]


def _without(counts: Tensor, rows: Tensor) -> Tensor:
    return counts - torch.nn.functional.one_hot(rows, len(counts))


def merge_copies(data: tuple[Tensor, ...], rows: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
    """Give the distinct examples in float64, and each one's place among them. In ``rows``, copies are adjacent."""
    is_new = torch.cat([rows.new_ones(1, dtype=torch.bool), (rows[1:] != rows[:-1]).any(1)])
    distinct = tuple(part[is_new].double() if part.is_floating_point() else part[is_new] for part in data)
    return distinct, is_new.cumsum(0) - 1


class ConvexRisk:
    """Minimise the mean of ``loss(θ, *example)``, plus ``ridge`` ‖θ‖² / 2 and a linear term.

    Args:
        loss: A scalar function of θ, shape ``(dim,)``, and one row of each tensor in ``data``.
        data: Tensors with a row for each distinct example.
        copies: For each of the n examples, its row in ``data``. Equal examples are solved once.
        dim: The size of θ.
        ridge: The paper's λ.
    """

    def __init__(
        self, loss: Callable[..., Tensor], data: tuple[Tensor, ...], copies: Tensor, dim: int, ridge: float
    ) -> None:
        self.loss = loss
        self.data = data
        self.copies = copies
        self.ridge = ridge
        self.shape = len(copies), dim
        self._zero = torch.zeros(dim, dtype=torch.float64, device=copies.device)
        self._counts = self._merge(self._zero.new_ones(1, len(copies)))

    def fit(self, linear: Tensor) -> Tensor:
        return self._minimise(self._counts, self.data, linear)[0]

    def losses(self, theta: Tensor) -> Tensor:
        return self._each(self.loss, theta, self.data)[self.copies]

    def gradients(self, theta: Tensor) -> Tensor:
        return self._each(grad(self.loss), theta, self.data)[self.copies]

    def curvature(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Give the mean Hessian, and the norm of each example's own."""
        hessians = self._each(jacrev(grad(self.loss)), theta, self.data)[self.copies]
        return hessians.mean(0), torch.linalg.eigvalsh(hessians)[:, -1]

    def left_out_gradients(self, linear: Tensor) -> Tensor:
        thetas = self.left_out_fits(self._counts[0], self.data, self.fit(linear), linear)
        return vmap(grad(self.loss))(thetas, *self.data)[self.copies]

    def gaps(self, weights: Tensor) -> Tensor:
        """Give each set's leave-one-out gap in the loss and in its gradient, shape ``(B, 1 + d)``."""

        def measure(theta: Tensor, *example: Tensor) -> Tensor:
            return torch.cat([self.loss(theta, *example)[None], grad(self.loss)(theta, *example)])

        gaps = []
        merged = self._merge(weights)
        for counts, theta in zip(merged, self._minimise(merged, self.data, self._zero), strict=True):
            drawn = counts.nonzero()[:, 0]
            counts = counts[drawn]
            data = tuple(part[drawn] for part in self.data)
            left_out = vmap(measure)(self.left_out_fits(counts, data, theta, self._zero), *data)
            gaps.append(counts @ (left_out - self._each(measure, theta, data)) / counts.sum())
        return torch.stack(gaps)

    def left_out_fits(self, counts: Tensor, data: tuple[Tensor, ...], theta: Tensor, linear: Tensor) -> Tensor:
        """Give the minimiser without one copy of each example, from ``theta``, the minimiser with all of them."""
        size = counts.sum() - 1
        ridge = self.ridge * torch.eye(len(theta), dtype=theta.dtype, device=theta.device)
        gradients = self._each(grad(self.loss), theta, data)
        example_hessians = self._each(jacrev(grad(self.loss)), theta, data)
        total = torch.tensordot(counts, example_hessians, 1)
        hessians = (total - example_hessians) / size + ridge
        inverses = pseudo_inverse(hessians)
        fits = theta - _times(inverses, (counts @ gradients - gradients) / size + self.ridge * theta + linear)
        keeps_rank = _rank(hessians) == _rank(total / size + ridge)
        gradient, width = self._left_out_gradient(counts, data, theta, linear)
        for rows in torch.arange(len(counts), device=counts.device).split(self._batch(width)):
            # One example moves the Hessian so little that reusing it gains about log n digits a step.
            for _ in range(_CHORD_STEPS):
                step = _times(inverses[rows], gradient(fits[rows], rows))
                fits[rows] -= step
                settled = _settled(step, fits[rows])
                if settled.all():
                    break
            needs_full_solve = ~(settled & keeps_rank[rows])
            if needs_full_solve.any():
                for part in rows[needs_full_solve].split(self._batch(len(counts))):
                    fits[part] = self._minimise(_without(counts, part), data, linear)
        return fits

    def _left_out_gradient(
        self, counts: Tensor, data: tuple[Tensor, ...], theta: Tensor, linear: Tensor
    ) -> tuple[Callable[[Tensor, Tensor], Tensor], int]:
        """Give a function from fits and the rows they leave out to their gradients, and its elements for each fit."""
        gradient = vmap(grad(self._objective(data, linear)))
        return lambda fits, rows: gradient(fits, _without(counts, rows)), len(counts)

    def _merge(self, weights: Tensor) -> Tensor:
        return weights.new_zeros(len(weights), len(self.data[0])).index_add_(1, self.copies, weights)

    def _batch(self, examples: int) -> int:
        return max(1, chunk_size(self._zero.device) // examples)

    @staticmethod
    def _each(function: Callable[..., Tensor], theta: Tensor, data: tuple[Tensor, ...]) -> Tensor:
        return vmap(function, in_dims=(None, *[0] * len(data)))(theta, *data)

    def _objective(self, data: tuple[Tensor, ...], linear: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        def objective(theta: Tensor, weights: Tensor) -> Tensor:
            mean = (weights * self._each(self.loss, theta, data)).sum() / weights.sum()
            return mean + self.ridge / 2 * theta @ theta + linear @ theta

        return objective

    def _minimise(self, weights: Tensor, data: tuple[Tensor, ...], linear: Tensor) -> Tensor:
        batch = max(1, self._batch(weights.shape[1]) // len(linear))
        return torch.cat([self._newton(self._objective(data, linear), part) for part in weights.split(batch)])

    def _newton(self, objective: Callable[[Tensor, Tensor], Tensor], weights: Tensor) -> Tensor:
        """Take damped Newton steps from zero, which end at the minimiser of least norm where there are many."""
        theta = self._zero.repeat(len(weights), 1)
        highest_rank = torch.zeros(len(weights), dtype=torch.long, device=theta.device)
        for _ in range(_NEWTON_STEPS):
            gradient = vmap(grad(objective))(theta, weights)
            hessian = vmap(jacrev(grad(objective)))(theta, weights)
            if not (gradient.isfinite().all() and hessian.isfinite().all()):
                raise _not_converged("its derivatives are not finite")
            rank = _rank(hessian)
            highest_rank = torch.maximum(highest_rank, rank)
            step = _times(pseudo_inverse(hessian), gradient)
            # Where the loss is flat, Newton has no step, so follow the gradient there.
            step += (gradient - _times(hessian, step)) * (rank < theta.shape[1])[:, None]
            if _settled(step, theta).all():
                if (rank < highest_rank).any():
                    raise _not_converged("the loss flattens out as θ grows")
                return theta - step
            theta = theta - _damped(objective, theta, weights, step, (gradient * step).sum(1))
        raise _not_converged(f"it was still moving after {_NEWTON_STEPS} Newton steps")


def _damped(objective: Callable[..., Tensor], theta: Tensor, weights: Tensor, step: Tensor, gain: Tensor) -> Tensor:
    """Halve each step until it lowers the objective by a fair share of what it promised."""
    value = vmap(objective)(theta, weights)
    scale = torch.ones_like(gain)
    for _ in range(_HALVINGS):
        allowed = value - 1e-4 * scale * gain + 1e-14 * (1 + value.abs())
        good = vmap(objective)(theta - scale[:, None] * step, weights) <= allowed
        if good.all():
            break
        scale = torch.where(good, scale, scale / 2)
    return scale[:, None] * step
