"""The list of methods, and setting up the one that a user asked for. The callback does so before training starts."""

from collections.abc import Iterable

from lightning_crc.arguments import check_choice
from lightning_crc.losses.description import Description
from lightning_crc.methods.base import Method
from lightning_crc.methods.certified import Certified
from lightning_crc.methods.crc import CRC
from lightning_crc.methods.crc_c import ConservativeCRC
from lightning_crc.methods.erm import LeastRisk
from lightning_crc.methods.grid_sample import UnfitLossError
from lightning_crc.methods.ltt import LearnThenTest
from lightning_crc.methods.monotone import Monotone
from lightning_crc.methods.options import Options
from lightning_crc.methods.proved import Proved

METHODS: list[type[Method]] = [Proved, ConservativeCRC, CRC, LeastRisk, Monotone, Certified, LearnThenTest]


def proofs_for(loss: Description) -> str:
    """Name the methods to offer as a proof for a loss."""
    return _listed(method for method in _fitting(loss) if method.offered_as_proof)


def method_for(loss: Description, options: Options) -> Method:
    """Set up the method that ``options`` names, or the loss's own, and refuse what does not go with it."""
    by_name = {method.name: method for method in METHODS}
    name = _default_name(loss) if options.method is None else options.method
    check_choice("method", name, by_name)
    method = by_name[name]
    _check_fits(method, loss)
    _check_takes(method, options)
    return method(loss, options)


def _default_name(loss: Description) -> str:
    if loss.default_method:
        return loss.default_method
    if loss.safe_end is None:
        return LeastRisk.name
    return ConservativeCRC.name


def _check_fits(method: type[Method], loss: Description) -> None:
    reason = method.misfit(loss)
    if not reason:
        return
    message = f"`method={method.name!r}` does not fit the {loss.name} loss: {reason}. Use {_listed(_fitting(loss))}."
    proofs = proofs_for(loss)
    if proofs:
        message += f" For a proof, use {proofs}."
    raise UnfitLossError(message)


def _check_takes(method: type[Method], options: Options) -> None:
    """Refuse an option of another method that is not at its default, which would be ignored in silence."""
    for other in METHODS:
        for option in other.takes:
            if option not in method.takes and getattr(options, option) != getattr(Options, option):
                raise ValueError(
                    f"`method={method.name!r}` takes no `{option}`, which is among the options of "
                    f"`method={other.name!r}`. Leave it out."
                )


def _fitting(loss: Description) -> list[type[Method]]:
    return [method for method in METHODS if not method.misfit(loss)]


def _listed(methods: Iterable[type[Method]]) -> str:
    return " or ".join(repr(method.name) for method in methods)
