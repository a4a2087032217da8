"""The methods that choose among the thresholds of a grid, for one class at a time."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_crc.calibration.choice import Beta, Choice, make_profile
from lightning_crc.calibration.grid_beta import grid_beta, run_algorithm
from lightning_crc.calibration.options import Options
from lightning_crc.functional.bootstrap import Bootstrap, canonical_order
from lightning_crc.functional.certified import certified_level, scan_from_safe_end
from lightning_crc.functional.least_risk import least_risk
from lightning_crc.functional.limits import TOLERANCE
from lightning_crc.functional.ltt import P_VALUES, PROCEDURES
from lightning_crc.functional.root import first_feasible
from lightning_crc.losses.outcomes import LossCurves

_MOST = 2 / 3


def choose_on_grid(
    curves: LossCurves, losses: Tensor, extent: Tensor | None, options: Options, bootstrap: Bootstrap
) -> Choice:
    """Choose a threshold for one class of ``curves``, whose losses have shape ``(n, m)``."""
    assert curves.cuts is not None
    n, m = losses.shape
    thresholds = curves.thresholds.cpu().numpy()
    # The methods see the thresholds in order toward the safe end, and the examples in an order of their own.
    toward_safety = slice(None, None, -1 if curves.safe_end == "first" and options.method != "erm" else 1)
    columns = losses.index_select(0, canonical_order(losses)).T
    columns = columns.flip(0) if toward_safety.step < 0 else columns
    if options.method != "erm" and (count := int(columns[-1].count_nonzero())):
        raise ValueError(
            f"The loss must be zero at its safe end, the {curves.safe_end} threshold, but it is not for {count:,} of "
            f"{n:,} examples. Add a threshold at which no example can have a loss, name the right `safe_end`, or set "
            "`safe_end=None` and use `method='erm'`."
        )
    sums = columns.sum(1).cpu()
    position, beta = _run_method(columns, sums, thresholds[toward_safety], toward_safety.step, options, bootstrap)
    index = range(m)[toward_safety][position]
    risks = (sums / n).numpy()[toward_safety]
    choice = Choice(
        threshold=float(thresholds[index]),
        cut=float(curves.cuts[index]),
        beta=beta,
        risk=float(columns[position].cpu().numpy().mean()),
        n=n,
        profile=make_profile(thresholds, risks, index, beta),
    )
    safe_index = None if options.method == "erm" else 0 if curves.safe_end == "first" else m - 1
    _review(choice, index, safe_index, risks, extent, options)
    return choice


def _run_method(
    columns: Tensor, sums: Tensor, thresholds: NDArray, direction: int, options: Options, bootstrap: Bootstrap
) -> tuple[int, Beta]:
    m, n = columns.shape
    alpha = options.alpha
    if options.method == "monotone":
        if rising := int((columns[1:] > columns[:-1] + TOLERANCE / n).any(0).sum()):
            raise ValueError(
                f"`method='monotone'` needs losses that never rise toward the safe end, but those of {rising:,} of "
                f"{n:,} examples do. Use 'certified' or 'ltt' for a proof, or 'crc-c'."
            )
        return int(first_feasible(sums, (n + 1) * alpha - 1)), Beta()
    if options.method == "certified":
        level = certified_level(alpha, n)
        if level is None:
            return m - 1, Beta(alpha)
        return scan_from_safe_end(sums <= n * level + TOLERANCE), Beta(alpha - level)
    if options.method == "ltt":
        return _learn_then_test(columns, sums.numpy(), options), Beta()
    beta = grid_beta(columns, thresholds, direction, options, bootstrap)
    if options.method == "erm":
        return int(least_risk(sums)), beta
    level = alpha - beta.value if options.method == "crc-c" else alpha
    if level < 0:
        return m - 1, beta
    if options.algorithm is not None:
        return run_algorithm(options.algorithm, columns.T, direction, level), beta
    return int(first_feasible(sums, n * level)), beta


def _learn_then_test(columns: Tensor, sums: NDArray, options: Options) -> int:
    m, n = columns.shape
    if options.p_value == "binomial" and (count := int(torch.count_nonzero(columns * (1 - columns)))):
        raise ValueError(
            f"`p_value='binomial'` needs losses of 0 or 1, but {count:,} lie in between. Use 'hoeffding-bentkus'."
        )
    # The safe end has no risk by definition, so it takes no share of δ.
    p_values = P_VALUES[options.p_value](sums[:-1][::-1], n, options.alpha)
    passed = np.flatnonzero(PROCEDURES[options.procedure](p_values, options.delta))
    return m - 2 - int(passed[-1]) if len(passed) else m - 1


def _review(
    choice: Choice, index: int, safe_index: int | None, risks: NDArray, extent: Tensor | None, options: Options
) -> None:
    """Mark a rule that does nothing, and warn about one that only looks ordinary."""
    flags_all = extent is not None and index < int(extent[:, 0].min())
    flags_none = extent is not None and index >= int(extent[:, 1].max())
    choice.vacuous = index == safe_index or flags_none
    if index == safe_index:
        cause = (
            f"No other threshold could be shown to meet the target with these {choice.n:,} examples, so the rule is "
            f"the safe end and flags {'everything' if index == 0 and len(risks) > 1 else 'nothing'}."
        )
    elif flags_none:
        cause = "The rule flags nothing in any calibration example."
    elif flags_all:
        cause = "The rule flags every item of every calibration example, so the scores play no part in it."
    elif extent is not None and int(extent[:, 2].sum()) < -3 * choice.n**0.5:  # A sign test.
        cause = "In most examples the true items score lower than the false ones, as if the labels were inverted."
    elif np.ptp(risks) == 0 or choice.risk >= 1:
        cause = "No threshold is better than another on the calibration examples, so this one is arbitrary."
    elif choice.risk == 0:
        cause = "No calibration example has any loss at this threshold, so they cannot show how stable it is."
    elif safe_index is not None and index == len(risks) - 1 - safe_index:
        cause = "The target is met at the far end of the grid, so it does not constrain the threshold."
    else:
        cause = None
    if cause is not None:
        choice.warnings.append(f"{cause} Check the outputs, the labels and `alpha`, or use more examples.")
    counted = choice.n if extent is None else int((extent[:, 3] > index).sum())
    if 0 < counted < _MOST * choice.n and choice.risk * choice.n / counted > (options.alpha or 0):
        choice.warnings.append(
            f"{choice.n - counted:,} of {choice.n:,} examples count as 0 only because they are empty. Among the rest "
            f"the risk is {choice.risk * choice.n / counted:.3g}, and the guarantee is not about that. Lower `alpha`, "
            "or, for FNR, calibrate on examples with positives alone."
        )
    if options.method == "erm" and options.alpha is not None and choice.risk + choice.beta.value > options.alpha:
        choice.warnings.append(
            f"The best threshold has a mean loss of {choice.risk:.4g}, which with β is above "
            f"`alpha={options.alpha:g}`. No threshold of this model reaches that target."
        )
