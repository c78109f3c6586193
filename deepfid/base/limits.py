"""Sizes past which deepfid refuses at once, and the checks on plain arguments."""

from numbers import Integral, Real

from deepfid.base.errors import InputError

FILE_BYTES = 100_000_000
ROWS = 1_000_000
COLUMNS = 2_000
CELLS = 10_000_000
PARAMETERS = 1_000
# Of a model with no closed form: the other samplers' work grows with the fourth power of this.
GENERAL_PARAMETERS = 100
DRAWS = 1_000_000
DRAWN_VALUES = 20_000_000
UNKNOWNS = 1_000
DATASETS = 1_000_000
GROUPS = 100_000
# Groups times the draws of each, which are all kept in memory.
GROUP_DRAWS = 200_000_000
FORMULA_CHARACTERS = 10_000
FORMULA_DEPTH = 50
# Rows times parameters: the size of one Jacobian.
JACOBIAN_VALUES = 10_000_000
# Observations of a model whose noise needs a dense matrix to solve for.
COUPLED_OBSERVATIONS = 1_000
# Noise values of a model with more noise than data.
LATENT_NOISE = 5_000


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """Return `value` if it is an integer in [least, most]; refuse it otherwise."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} is {value!r}.", f"Give a whole number from {least:,} to {most:,}.")
    return int(value)


def share(name: str, value: object) -> float:
    """Return `value` if it lies strictly between 0 and 1; refuse it otherwise."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} is {value!r}.", "Give a share between 0 and 1, such as 0.9 for 90%.")
    return float(value)
