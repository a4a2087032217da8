"""Regularised empirical risk minimisation in d dimensions, for a user's convex loss."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lightning_crc.arguments import check_number, check_whole_number
from lightning_crc.bounds import erm_loss_bound
from lightning_crc.calibration.erm import ERMFit
from lightning_crc.calibration.record import show
from lightning_crc.calibration.statement import Guarantee, state
from lightning_crc.fits.minimiser import FitOptions, minimise
from lightning_crc.fits.stability import sorted_examples
from lightning_crc.functional.newton import ConvexRisk, merge_copies
from lightning_crc.losses.inputs import as_tensor

Constant = float | Callable[..., Any] | None


def _per_example(name: str, constant: Constant, examples: tuple[Tensor, ...]) -> Tensor | None:
    if constant is None:
        return None
    given = constant(*examples) if callable(constant) else [check_number(name, constant)] * len(examples[0])
    values = as_tensor(given, name, examples[0].device).double()
    if values.shape != (len(examples[0]),) or not (values.isfinite() & (values >= 0)).all():
        raise ValueError(f"`{name}` must give one finite value from 0 up for each example.")
    return values


def _first_loss(loss: Callable[..., Tensor], examples: tuple[Tensor, ...], dim: int) -> None:
    value = loss(examples[0].new_zeros(dim, dtype=torch.float64), *(part[0] for part in examples))
    if not isinstance(value, Tensor) or value.ndim:
        raise ValueError(f"`loss` must give a scalar tensor for one example, but it gave {value!r:.80}.")


@torch.inference_mode(False)
def fit_erm(
    loss: Callable[..., Tensor],
    data: Any,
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
    """Minimise the mean of a convex loss plus ``ridge`` ‖θ‖² / 2, and measure the fit's stability.

    Args:
        loss: A smooth convex function of θ, shape ``(dim,)``, and one row of each tensor in ``data``, giving a scalar.
            It gets float64, and must work under ``torch.func.vmap``.
        data: A tensor or array with a row for each example, or a tuple of them.
        dim: The size of θ.
        ridge: The paper's λ.
        conservative: Whether to add the linear term that makes the expected gradient at most 0.
        beta: ``"bootstrap"``, or ``"bound"`` for the paper's bounds alone.
        lipschitz: ρ of the loss, for ``beta_bound``: a number that holds for every possible example, or a function
            from the tensors of ``data`` to one value for each.
        smoothness: ρ of the gradient, likewise. By default each example's curvature at the fit.
        n_bootstrap: The number of bootstrap sets.
        seed: Of the bootstrap.
        progress: Whether to show a progress bar once the bootstrap has run for a second.

    >>> fit = fit_erm(lambda theta, y: (theta[0] - y) ** 2 / 2, torch.arange(5.0), 1, n_bootstrap=10, progress=False)
    >>> round(fit.theta[0], 6)
    2.0
    """
    options = FitOptions(ridge=ridge, conservative=conservative, beta=beta, n_bootstrap=n_bootstrap, seed=seed)
    examples, rows = sorted_examples(data)
    problem = ConvexRisk(loss, *merge_copies(examples, rows), check_whole_number("dim", dim, 1), options.ridge)
    _first_loss(loss, problem.data, dim)
    rho, loss_bound = _per_example("lipschitz", lipschitz, examples), None
    if rho is not None and options.ridge:
        loss_bound = erm_loss_bound(len(rows), ridge=options.ridge, mean_square_lipschitz=float(rho.square().mean()))
    fit = minimise(problem, rows.device, options, _per_example("smoothness", smoothness, examples))
    if rho is not None and (count := int((problem.gradients(fit.theta).norm(dim=1) > rho * (1 + 1e-6)).sum())):
        raise ValueError(
            f"`lipschitz` is too small: the gradient of {count:,} examples is larger at the fit. Raise it."
        )
    fields = fit.stability(problem, options, loss_bound, progress)
    proved = beta == "bound" and loss_bound is not None and not callable(lipschitz) and not conservative
    guarantee: Guarantee = "proved" if proved else "estimated"
    # γ was chosen against the paper's bound, so only that one makes the conservative claim.
    gradient_beta = fields["gradient_beta_bound" if conservative else "gradient_beta"]
    gradient_bound = tuple((fit.pull.new_tensor(gradient_beta) - fit.pull + fit.margin).tolist())
    claim = f"no coordinate of the expected gradient on a new example is above {show(max(gradient_bound))}"
    if fields["beta"] is not None and not conservative:
        claim = f"the expected loss on a new example is at most {show(fields['beta'])} above the least regularised risk"
    source = "β as estimated from them bounds the fit's instability"
    source = f"the loss is convex and {lipschitz:g}-Lipschitz for every possible example" if proved else source
    conditions = ["new ones are like them (exchangeable)", source]
    statement = state(guarantee, f"On average over samples, {claim}", f"{len(rows):,} examples", conditions)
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
