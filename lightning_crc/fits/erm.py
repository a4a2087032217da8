"""``fit_erm``: regularised empirical risk minimisation in d dimensions, for a user's convex loss."""

from collections.abc import Callable

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lightning_crc.arguments import check_number, check_whole_number
from lightning_crc.bounds import erm_loss_bound
from lightning_crc.calibration.erm import ERMFit
from lightning_crc.calibration.record import show
from lightning_crc.calibration.statement import Guarantee, state
from lightning_crc.fits.minimiser import FitFields, FitOptions, Minimiser, minimise
from lightning_crc.fits.stability import Examples, sorted_examples
from lightning_crc.functional.fallback import with_host_fallback
from lightning_crc.functional.newton import ConvexRisk, merge_copies
from lightning_crc.losses.inputs import as_tensor

Constant = float | Callable[..., Tensor | ArrayLike] | None
"""One number for all examples, or a function from the tensors of the data to a value for each."""


@torch.inference_mode(False)
@with_host_fallback
def fit_erm(
    loss: Callable[..., Tensor],
    data: Examples,
    dim: int,
    *,
    ridge: float = 0.0,
    conservative: bool = False,
    beta: str = "bootstrap",
    lipschitz: Constant = None,
    smoothness: Constant = None,
    n_bootstrap: int = 100,
    seed: int = 0,
    progress: bool = True,
) -> ERMFit:
    """Fit parameters θ to a convex loss, and say how much worse they may do on new data.

    The fit minimises the mean loss + λ‖θ‖²/2. Its stability β is how much the expected loss on an example rises when
    that example is left out of the fit. If new examples are like these (exchangeable), the expected loss on a new one
    is at most β above the least regularised risk.

    That is proved only with ``beta="bound"``, a positive ``ridge``, a number as ``lipschitz`` and no conservative
    term. Otherwise β comes from the sample, and the guarantee is ``"estimated"``.

    Args:
        loss: A convex, twice differentiable function of θ, shape ``(dim,)``, and one row of each tensor in ``data``,
            giving a scalar. It gets float64, and must work under ``torch.func.vmap``.
        data: A tensor or array with a row for each example, or a tuple of them.
        dim: The size of θ.
        ridge: λ, the weight of the penalty.
        conservative: Whether to add the linear term that makes the expected gradient at most 0.
        beta: ``"bootstrap"``, or ``"bound"`` for the paper's bounds alone.
        lipschitz: The most that the loss changes for a unit step of θ, for ``beta_bound``: a number that holds for
            every possible example, or a function from the tensors of ``data`` to one value for each.
        smoothness: The same for the gradient. By default each example's curvature at the fit.
        n_bootstrap: The number of bootstrap sets.
        seed: Of the bootstrap.
        progress: Whether to show a progress bar once the bootstrap has run for a second.

    Returns:
        An ``ERMFit``, with ``theta``, ``beta``, and the promise in words as ``statement``.

    Examples:
        >>> import torch
        >>> from lightning_crc import fit_erm
        >>> def squared_error(theta, y):
        ...     return (theta[0] - y) ** 2 / 2
        >>> fit = fit_erm(squared_error, torch.arange(5.0), dim=1, n_bootstrap=10, progress=False)
        >>> round(fit.theta[0], 6), fit.guarantee
        (2.0, 'estimated')
    """
    options = FitOptions(ridge=ridge, conservative=conservative, beta=beta, n_bootstrap=n_bootstrap, seed=seed)
    examples, rows = sorted_examples(data)
    n = len(rows)
    distinct, copies = merge_copies(examples, rows)
    problem = ConvexRisk(loss, distinct, copies, check_whole_number("dim", dim, 1), options.ridge)
    _check_gives_scalar(loss, distinct, dim)

    rho = _per_example("lipschitz", lipschitz, examples)
    loss_bound = None
    if rho is not None and options.ridge:
        loss_bound = erm_loss_bound(n, ridge=options.ridge, mean_square_lipschitz=float(rho.square().mean()))
    fit = minimise(problem, rows.device, options, _per_example("smoothness", smoothness, examples))
    if rho is not None:
        _check_lipschitz(problem.gradients(fit.theta), rho)
    fields = fit.stability(problem, options, loss_bound, progress)
    gradient_bound = _gradient_bound(fit, fields, conservative)

    # A function's values are seen on this sample only, while a number is the user's word for every example.
    if beta == "bound" and loss_bound is not None and not callable(lipschitz) and not conservative:
        guarantee: Guarantee = "proved"
        assumption = f"the loss is convex and {lipschitz:g}-Lipschitz for every possible example"
    else:
        guarantee = "estimated"
        assumption = "beta as estimated from them bounds the fit's instability"
    promise = f"On average over samples, {_claim(fields['beta'], gradient_bound, conservative)}"
    statement = state(guarantee, promise, f"{n:,} examples", ["new ones are like them (exchangeable)", assumption])
    return ERMFit(
        name="erm",
        guarantee=guarantee,
        statement=str(statement),
        statement_parts=statement,
        theta=tuple(fit.theta.tolist()),
        empirical_risk=float(problem.losses(fit.theta).mean()),
        gradient_bound=gradient_bound,
        **fields,
    )


def _check_gives_scalar(loss: Callable[..., Tensor], examples: tuple[Tensor, ...], dim: int) -> None:
    """Try the loss on one example, since an error from inside ``vmap`` would not name the cause."""
    theta = examples[0].new_zeros(dim, dtype=torch.float64)
    value = loss(theta, *(part[0] for part in examples))
    if not isinstance(value, Tensor) or value.ndim:
        raise ValueError(f"`loss` must give a scalar tensor for one example, but it gave {value!r:.80}.")


def _per_example(name: str, constant: Constant, examples: tuple[Tensor, ...]) -> Tensor | None:
    """Give a constant's value for each example, as float64 of shape ``(n,)``."""
    if constant is None:
        return None
    n = len(examples[0])
    given = constant(*examples) if callable(constant) else [check_number(name, constant)] * n
    values = as_tensor(given, name, examples[0].device).double()
    if values.shape != (n,) or not (values.isfinite() & (values >= 0)).all():
        raise ValueError(f"`{name}` must give one finite value from 0 up for each example.")
    return values


def _check_lipschitz(gradients: Tensor, rho: Tensor) -> None:
    too_steep = int((gradients.norm(dim=1) > rho * (1 + 1e-6)).sum())
    if too_steep:
        raise ValueError(
            f"`lipschitz` is too small: the gradient of {too_steep:,} examples is larger at the fit. Raise it."
        )


def _gradient_bound(fit: Minimiser, fields: FitFields, conservative: bool) -> tuple[float, ...]:
    """Give β − λ E θ − γu, an estimated upper bound on each coordinate of the expected gradient."""
    # γ was chosen against the paper's bound, so only that one makes the conservative claim.
    beta = fields["gradient_beta_bound"] if conservative else fields["gradient_beta"]
    return tuple((fit.penalty_gradient.new_tensor(beta) - fit.penalty_gradient + fit.margin).tolist())


def _claim(beta: float | None, gradient_bound: tuple[float, ...], conservative: bool) -> str:
    """Say what is bounded: the loss where its β is known and applies to this fit, and otherwise the gradient."""
    if beta is None or conservative:
        return f"no coordinate of the expected gradient on a new example is above {show(max(gradient_bound))}"
    return f"the expected loss on a new example is at most {show(beta)} above the least regularised risk"
