"""Print a number with the digits that its uncertainty supports, at any scale."""

import math
from collections.abc import Sequence


def number(value: float, uncertainty: float | None = None) -> str:
    """`value` down to the second significant digit of `uncertainty`, and never fewer than two digits.

    >>> number(3.0172e-9, 2e-10), number(100000000.1, 0.2), number(0.00031, 1.0)
    ('3.02e-09', '100000000.10', '0.00031')
    """
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    if uncertainty is None:
        digits = 2
    elif 0 < uncertainty < math.inf:
        digits = min(max(_exponent(value) - _exponent(uncertainty) + 2, 2), 17)
    else:
        return f"{value:.15g}" if uncertainty == 0 else f"{value:.3g}"
    scientific = f"{value:.{digits - 1}e}"
    exponent = _exponent(float(scientific))
    decimals = digits - 1 - _exponent(value)
    if exponent < -4 or (exponent > 5 and decimals < 0):
        return scientific
    return f"{round(value, decimals):.{max(decimals, 0)}f}"


def interval_uncertainty(lower: float, median: float, upper: float) -> float:
    """About one standard deviation, taken from the shorter side, which a heavy tail does not inflate."""
    sides = [side for side in (median - lower, upper - median) if side > 0]
    return min(sides, default=0.0) / 2


def interval(lower: float, median: float, upper: float) -> tuple[str, str, str]:
    """The three numbers at one precision, except that an end far out in a tail is given fewer digits."""
    uncertainty = interval_uncertainty(lower, median, upper)
    low, middle, high = (number(x, max(uncertainty, abs(x - median) / 20)) for x in (lower, median, upper))
    return low, middle, high


def errors(values: Sequence[float]) -> str:
    """Standard errors to two digits, all in one notation."""
    plain = all(value == 0 or 1e-4 <= value < 1e5 for value in values if math.isfinite(value))
    texts = [number(float(f"{value:.2g}")) if plain else f"{value:.1e}" for value in values]
    return ", ".join("unknown" if text in ("inf", "nan") else text for text in texts)


def percent(level: float) -> str:
    """A share as a percentage: 0.9 is 90%, 0.995 is 99.5%."""
    return f"{100 * level:.10g}%"


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))
