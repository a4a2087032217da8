"""Ridge or minimum-norm least squares, with leave-one-out from the leverages."""

from dataclasses import dataclass

import torch
from torch import Tensor

RANK_TOLERANCE = 1e-11
"""An eigenvalue below this share of the largest counts as zero."""


def pseudo_inverse(matrices: Tensor) -> Tensor:
    return torch.linalg.pinv(matrices, rtol=RANK_TOLERANCE, hermitian=True)


@dataclass(frozen=True)
class LeastSquares:
    """Minimise the mean of ½(xᵀθ − y)², plus ``ridge`` ‖θ‖² / 2 and a linear term.

    Args:
        design: Float64, shape ``(n, d)``. Its columns may be collinear.
        response: Shape ``(n,)``.
        ridge: The paper's λ.
    """

    design: Tensor
    response: Tensor
    ridge: float

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.design), self.design.shape[1]

    def fit(self, linear: Tensor) -> Tensor:
        return self._solve(self._ones(), len(self.design), linear)[0][0]

    def gradients(self, theta: Tensor) -> Tensor:
        return self.design * (self.design @ theta - self.response)[:, None]

    def curvature(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Give the mean Hessian, and the norm of each example's own."""
        return self.design.T @ self.design / len(self.design), self.design.square().sum(1)

    def left_out_gradients(self, linear: Tensor) -> Tensor:
        return self.design * self.left_out_residuals(self._ones(), linear).T

    def gaps(self, weights: Tensor) -> Tensor:
        """Give each set's leave-one-out gap in the loss and in its gradient, shape ``(B, 1 + d)``."""
        zero = self.design.new_zeros(self.shape[1])
        size = weights.sum(1, keepdim=True)
        full = self._solve(weights, size, zero)[0] @ self.design.T - self.response
        left_out = self.left_out_residuals(weights, zero)
        loss = (weights * (left_out.square() - full.square())).sum(1, keepdim=True) / 2
        return torch.cat([loss, (weights * (left_out - full)) @ self.design], 1) / size

    def left_out_residuals(self, weights: Tensor, linear: Tensor) -> Tensor:
        """Give each example's residual under the fit to its set less one copy of it, and 0 where it was not drawn."""
        theta, inverse = self._solve(weights, weights.sum(1, keepdim=True) - 1, linear)
        direction = self.design @ inverse
        leverage = (direction * self.design).sum(2)
        residual = theta @ self.design.T - self.response
        # At leverage 1 the example alone fixed θ along `direction`, and the minimum-norm refit drops that part of θ.
        dropped = (direction @ theta[:, :, None])[..., 0] / direction.square().sum(2)
        left_out = torch.where(leverage > 1 - 1e-9, residual - leverage * dropped, residual / (1 - leverage))
        return torch.where(weights > 0, left_out, 0.0)

    def _ones(self) -> Tensor:
        return self.response.new_ones(1, len(self.response))

    def _solve(self, weights: Tensor, size: Tensor | int, linear: Tensor) -> tuple[Tensor, Tensor]:
        """Solve the normal equations, with the penalties scaled for a mean over ``size`` examples."""
        gram = (self.design.T * weights[:, None, :]) @ self.design
        gram.diagonal(dim1=1, dim2=2).add_(size * self.ridge)
        inverse = pseudo_inverse(gram)
        right_side = (weights * self.response) @ self.design - size * linear
        return (inverse @ right_side[:, :, None])[..., 0], inverse
