"""A regularised fit with its stability: the part that ``fit_erm`` and ``debias`` share.

The objective is the mean loss + λ‖θ‖²/2 + γuᵀθ. λ is the ridge. The linear term is there only for a conservative fit.
"""

from dataclasses import dataclass
from typing import Literal, TypedDict, cast, get_args

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from lightning_crc.arguments import check_choice, check_number
from lightning_crc.bounds import conservative_gamma, erm_gradient_bound
from lightning_crc.functional.bootstrap import mean_and_stderr
from lightning_crc.functional.least_squares import RANK_TOLERANCE, LeastSquares, pseudo_inverse
from lightning_crc.functional.limits import chunk_size
from lightning_crc.functional.newton import ConvexRisk
from lightning_crc.methods.options import bootstrap_with_bar, check_sampling

Problem = LeastSquares | ConvexRisk
FitBetaSource = Literal["bootstrap", "bound"]

_GAMMA_ROUNDS = 200


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The arguments that ``fit_erm`` and ``debias`` have in common."""

    ridge: float = 0.0
    conservative: bool = False
    beta: str = "bootstrap"
    n_bootstrap: int = 100
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("conservative", self.conservative, (True, False))
        check_choice("beta", self.beta, get_args(FitBetaSource))
        n_bootstrap, seed = check_sampling(self.n_bootstrap, self.seed)
        vars(self).update(ridge=check_number("ridge", self.ridge), n_bootstrap=n_bootstrap, seed=seed)


class FitFields(TypedDict):
    """The keyword arguments that ``ERMFit`` and ``Debiasing`` share. ``FitRecord`` explains them."""

    n: int
    seed: int
    n_bootstrap: int
    ridge: float
    beta: float | None
    beta_stderr: float
    beta_source: FitBetaSource
    beta_bound: float | None
    gradient_beta: tuple[float, ...]
    gradient_beta_stderr: tuple[float, ...]
    gradient_beta_bound: tuple[float, ...]
    gamma: float
    direction: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class _Betas:
    """β on the scale of the loss, and of each coordinate of the gradient, with their standard errors."""

    loss: float | None
    loss_stderr: float
    gradient: tuple[float, ...]
    gradient_stderr: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Minimiser:
    """A fit, with the constants of its bounds measured on the sample. The tensors have shape ``(dim,)``.

    Attributes:
        theta: The parameters.
        gamma: The γ of the linear term γuᵀθ.
        direction: Its u.
        gradient_beta_bound: Proposition 7's bound on each coordinate of β, on the scale of the gradient.
        penalty_gradient: λθ + γu, which the mean gradient of the loss balances.
        margin: The bounds hold λ E θ, from which λθ differs by less than this: three standard errors.
    """

    theta: Tensor
    gamma: float
    direction: Tensor
    gradient_beta_bound: float
    penalty_gradient: Tensor
    margin: Tensor

    def stability(self, problem: Problem, options: FitOptions, loss_bound: float | None, progress: bool) -> FitFields:
        """Give the fields of a ``FitRecord``, with β from the source that ``options`` names.

        Args:
            loss_bound: Proposition 6's bound on β, where it applies.
        """
        n, dim = problem.shape
        gradient_bounds = (self.gradient_beta_bound,) * dim
        if options.beta == "bootstrap":
            betas = _bootstrap(problem, self.theta.device, options, progress)
        else:
            betas = _Betas(loss=loss_bound, loss_stderr=0.0, gradient=gradient_bounds, gradient_stderr=(0.0,) * dim)
        return FitFields(
            n=n,
            seed=options.seed,
            n_bootstrap=options.n_bootstrap,
            ridge=options.ridge,
            beta=betas.loss,
            beta_stderr=betas.loss_stderr,
            beta_source=cast(FitBetaSource, options.beta),  # `FitOptions` has checked it.
            beta_bound=loss_bound,
            gradient_beta=betas.gradient,
            gradient_beta_stderr=betas.gradient_stderr,
            gradient_beta_bound=gradient_bounds,
            gamma=self.gamma,
            direction=tuple(self.direction.tolist()),
        )


def spanned(hessian: Tensor) -> tuple[Tensor, Tensor]:
    """Give the eigenvalues that are not zero, ascending, and their eigenvectors as columns."""
    values, vectors = torch.linalg.eigh(hessian)
    keep = values > RANK_TOLERANCE * values[-1]
    return values[keep], vectors[:, keep]


def _direction(basis: Tensor, ridge: float) -> Tensor:
    """Give the shortest u with every uⱼ ≥ 1 in the span of ``basis``, outside which a linear term is unbounded."""
    dim, rank = basis.shape
    if 0 < rank < dim:
        # The dual of a least-distance problem is non-negative least squares, whose residual is 0 if there is no u.
        weights, residual = nnls(np.vstack([basis.T.cpu().numpy(), np.ones(dim)]), np.eye(rank + 1)[-1])
        if residual > 1e-8:
            direction = basis @ (basis.T @ basis.new_tensor(weights))
            return direction / direction.min()
    if rank < dim and not ridge:
        raise ValueError("The conservative term would make this loss unbounded below. Set a positive `ridge`.")
    return basis.new_ones(dim)


def _stderr(gradients: Tensor, hessian: Tensor, ridge: float) -> Tensor:
    """Give the sandwich estimate of each coordinate's standard error."""
    identity = torch.eye(len(hessian), dtype=hessian.dtype, device=hessian.device)
    return (gradients @ pseudo_inverse(hessian + ridge * identity)).std(0) / len(gradients) ** 0.5


def _convexity(eigenvalues: Tensor, basis: Tensor, direction: Tensor, options: FitOptions) -> float:
    """Give μ + λ, the least curvature of the objective in any direction that θ can take."""
    # θ stays in the span of the data, unless the linear term pushes it out, where only the ridge holds it.
    in_span = not options.conservative or torch.allclose(basis @ (basis.T @ direction), direction)
    if len(eigenvalues) and in_span:
        return options.ridge + float(eigenvalues[0])
    return options.ridge


def minimise(problem: Problem, device: torch.device, options: FitOptions, smoothness: Tensor | None) -> Minimiser:
    """Fit, with the conservative term if asked. ``smoothness`` is each example's ρ, by default its curvature."""
    n, dim = problem.shape
    direction = torch.ones(dim, dtype=torch.float64, device=device)
    gamma = 0.0
    # The paper's γ is made of expectations under the fit that uses it, so it is a fixed point.
    for _ in range(_GAMMA_ROUNDS):
        linear = gamma * direction
        theta = problem.fit(linear)
        hessian, curvatures = problem.curvature(theta)
        eigenvalues, basis = spanned(hessian)
        if not len(eigenvalues) and not options.ridge:
            raise ValueError(
                "The loss has no curvature at its minimum, so the fit is not unique. Set a positive `ridge`."
            )
        if options.conservative and not gamma:
            direction = _direction(basis, options.ridge)

        convexity = _convexity(eigenvalues, basis, direction, options)
        rho = curvatures if smoothness is None else smoothness
        penalty_gradient = options.ridge * theta + linear
        new_example_term = (rho * problem.left_out_gradients(linear).norm(dim=1)).mean()
        gradient_term = new_example_term + rho.mean() * penalty_gradient.norm()
        bound = erm_gradient_bound(n, gradient_term=float(gradient_term), convexity=convexity)
        margin = 3 * options.ridge * _stderr(problem.gradients(theta), hessian, options.ridge)

        next_gamma = 0.0
        if options.conservative:
            shrinkage = float((options.ridge * theta.abs() + margin).max())
            next_gamma = conservative_gamma(
                n, beta=bound, smoothness=float(rho.mean()), convexity=convexity, shrinkage=shrinkage
            )
        if abs(next_gamma - gamma) <= 1e-6 * next_gamma:
            return Minimiser(
                theta=theta,
                gamma=gamma,
                direction=direction,
                gradient_beta_bound=bound,
                penalty_gradient=penalty_gradient,
                margin=margin,
            )
        gamma = next_gamma
    raise ValueError(
        f"The sample is too small for the conservative term: with n = {n:,}, gamma grows without limit. Calibrate on "
        "more examples, or lower `ridge`."
    )


def _bootstrap(problem: Problem, device: torch.device, options: FitOptions, progress: bool) -> _Betas:
    """Give the bootstrap's β on the loss and gradient scales, for the fit without the linear term."""
    n, dim = problem.shape
    # Newton's method works through the sets one by one, so small chunks cost it nothing and keep the bar moving.
    width = n * dim if isinstance(problem, LeastSquares) else chunk_size(device) // 10
    with bootstrap_with_bar(options.n_bootstrap, options.seed, progress) as bootstrap:
        gaps = torch.cat([problem.gaps(weights) for weights in bootstrap.weights(n, device, width)])
    mean, stderr = mean_and_stderr(gaps)
    beta = np.maximum(mean, 0).tolist()
    return _Betas(
        loss=beta[0],
        loss_stderr=float(stderr[0]),
        gradient=tuple(beta[1:]),
        gradient_stderr=tuple(stderr[1:].tolist()),
    )
