"""A family that adds one value, which is also its last argument, to those of another."""

from torch import Tensor

from deepfid.families.derivatives import Derivatives, argument_pairs
from deepfid.families.family import Family

_INHERITED = (
    "name", "words", "support", "parameter", "has_trials", "is_lifetime", "tail_cost", "curve_link",
    "curve_words", "curve_caveat", "overdispersion_remedy", "column_parameters", "column_bounds",
)  # fmt: skip


class Wrapper(Family):
    def __init__(self, base: Family) -> None:
        self.base = base
        vars(self).update({name: getattr(base, name) for name in _INHERITED})

    def finite_location(self, location: Tensor) -> Tensor:
        return self.base.finite_location(location)

    def support_ends(self, *arguments: Tensor) -> tuple[Tensor | float, Tensor | float]:
        return self.base.support_ends(*arguments[:-1])


def by_argument(derivatives: Derivatives, count: int) -> tuple[list[Tensor], dict[tuple[int, int], Tensor]]:
    """The first derivatives and the `second` by pair, for `count` arguments: 0 in those that it lacks."""
    log, first, second = derivatives
    zero, given = log.new_zeros(()), dict(zip(argument_pairs(range(len(first))), second, strict=True))
    pairs = {pair: given.get(pair, zero) for pair in argument_pairs(range(count))}
    return [*first, *[zero] * (count - len(first))], pairs
