"""The list of methods, and finding the one that a user asked for."""

from lightning_crc.arguments import check_choice
from lightning_crc.losses.description import Description
from lightning_crc.methods.base import Method
from lightning_crc.methods.certified import Certified
from lightning_crc.methods.crc import CRC
from lightning_crc.methods.crc_c import ConservativeCRC
from lightning_crc.methods.erm import LeastRisk
from lightning_crc.methods.ltt import LearnThenTest
from lightning_crc.methods.monotone import Monotone
from lightning_crc.methods.options import Options
from lightning_crc.methods.proved import Proved

METHODS: list[type[Method]] = [Proved, ConservativeCRC, CRC, LeastRisk, Monotone, Certified, LearnThenTest]


def proofs_for(loss: Description) -> str:
    """Name the methods to offer as a proof for a loss."""
    return " or ".join(repr(method.name) for method in METHODS if method.offered_as_proof and not method.misfit(loss))


def method_for(loss: Description, options: Options) -> Method:
    """Set up the method that ``options`` names, or the loss's own, and refuse what does not go with it."""
    by_name = {method.name: method for method in METHODS}
    default = loss.default_method or (LeastRisk if loss.safe_end is None else ConservativeCRC).name
    name = default if options.method is None else options.method
    check_choice("method", name, by_name)
    if why := by_name[name].misfit(loss):
        fitting = " or ".join(repr(method.name) for method in METHODS if not method.misfit(loss))
        proofs = f" For a proof, use {proofs_for(loss)}." if proofs_for(loss) else ""
        raise ValueError(f"`method={name!r}` does not fit the {loss.name} loss: {why}. Use {fitting}.{proofs}")
    for other in METHODS:
        for option in other.takes:
            if option not in by_name[name].takes and getattr(options, option) != getattr(Options, option):
                raise ValueError(
                    f"`method={name!r}` takes no `{option}`, which is among the options of `method={other.name!r}`. "
                    "Leave it out."
                )
    return by_name[name](loss, options)
