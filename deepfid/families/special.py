"""Special functions that torch lacks, or has with too few digits."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from deepfid.families.derivatives import is_differentiated

_STIRLING_ABOVE = 100  # where two terms of the series are exact to 1e-13, and lgamma begins to cancel
_FAR_TAIL = math.log(1e-200)  # short of where SciPy's intermediate values underflow
_FAR_SCORE = 36.0  # a normal tail is 1e-284 there

Function = Callable[..., Tensor]


class _WithoutDerivative(torch.autograd.Function):
    """A value that was computed outside torch. Autograd would otherwise take it for a constant."""

    @staticmethod
    def forward(name: str, value: Tensor, *arguments: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.function_name = inputs[0]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise NotImplementedError(
            f"SciPy's {ctx.function_name} has no automatic derivative. Use finite differences."
        )


def special(name: str, *arguments: Tensor) -> Tensor:
    """SciPy's function of this name, which is imported late. Differentiating the result is an error."""
    import scipy.special

    value = torch.as_tensor(getattr(scipy.special, name)(*(part.detach().numpy() for part in arguments)))
    if any(part.requires_grad for part in arguments):
        return _WithoutDerivative.apply(name, value, *arguments)
    return value


def magnitude(x: Tensor) -> Tensor:
    """abs(x), whose own second derivative would load PyTorch's compiler, which takes seconds."""
    return x.where(x > 0, 0 - x)


def normal_cdf(z: Tensor) -> Tensor:
    """Torch's `ndtr` loses the lower tail, and is 0 from -8.5 on."""
    return 0.5 * torch.erfc(z * -math.sqrt(0.5))


def normal_log_odds(z: Tensor) -> Tensor:
    """log(Phi(z) / Phi(-z)). Torch's `log_ndtr` takes twice as long, so it is kept for the far tails."""
    if (z.detach().abs() > _FAR_SCORE).any():
        return torch.special.log_ndtr(z) - torch.special.log_ndtr(-z)
    scaled = z * math.sqrt(0.5)
    return torch.erfc(-scaled).log() - torch.erfc(scaled).log()


def log_gamma_excess(x: Tensor) -> Tensor:
    """log Gamma(x) - (x - 1/2) log x + x, which stays small where its terms are huge."""
    series = 0.5 * math.log(2 * math.pi) + (1 / 12 - 1 / (360 * x * x)) / x
    return series.where(x > _STIRLING_ABOVE, x.lgamma() - (x - 0.5) * x.log() + x)


def gamma_excess_derivatives(x: Tensor) -> tuple[Tensor, Tensor]:
    """x e'(x) and x^2 e''(x), where e is `log_gamma_excess`. Shifted by 1, the polygammas have no pole."""
    large, inverse = x > _STIRLING_ABOVE, 1 / x.clamp_min(_STIRLING_ABOVE)
    first, second = x * ((x + 1).digamma() - x.log()) - 0.5, x * (x * (x + 1).polygamma(1) - 1) + 0.5
    first_series, second_series = (inverse**2 / 120 - 1 / 12) * inverse, (1 / 6 - inverse**2 / 30) * inverse
    return first_series.where(large, first), second_series.where(large, second)


def log_rising_excess(base: Tensor, length: Tensor) -> Tensor:
    """log Gamma(base + length) - log Gamma(base) - length log(base), which vanishes as the base grows."""
    excess = log_gamma_excess(length + base) - log_gamma_excess(base)
    return (length + base - 0.5) * (length / base).log1p() - length + excess


def rising_derivatives(base: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    """Two derivatives in log(base) of log Gamma(base + length) - log Gamma(base). Nothing large cancels."""
    total = length + base
    (excess_first, excess_second), at_base = map(gamma_excess_derivatives, (total, base))
    share = base / total
    # These are base * digamma and base^2 * trigamma at the total, less the same at the base.
    digammas = base * (length / base).log1p() + (1 - share) / 2 + share * excess_first - at_base[0]
    trigammas = share * share * (excess_second + 0.5) - 0.5 - at_base[1] - share * length
    return digammas, digammas + trigammas


def log_complement(logs: Tensor) -> Tensor:
    """log(1 - p) from log p."""
    return (-logs.expm1()).log()


def log_difference(log_cdf: Function, log_sf: Function, in_lower_tail: Tensor, *inputs: Tensor) -> Tensor:
    """log P(lower < X <= upper), for `inputs` that are the two ends and then any arguments of the tails.

    Each range is measured from the tail that it lies in, where the CDF keeps its digits.
    """
    mask, *columns = (part.expand_as(in_lower_tail).flatten() for part in (in_lower_tail, *inputs))
    logs = torch.empty_like(columns[0])
    for is_lower, log_tail in ((True, log_cdf), (False, log_sf)):
        rows = (mask == is_lower).nonzero()[:, 0]
        lower, upper, *arguments = (column.index_select(0, rows) for column in columns)
        smaller, larger = log_tail(torch.stack([lower, upper] if is_lower else [upper, lower]), *arguments)
        logs.index_copy_(0, rows, larger + log_complement(smaller - larger))
    return logs.view_as(in_lower_tail)


def log_of_tail(tail: Tensor, log_tail: Function, *arguments: Tensor) -> Tensor:
    """The log of SciPy's `tail`. The slower `log_tail(*arguments)` serves near underflow, and autograd."""
    logs = tail.detach().log()
    rows = logs < (0 if is_differentiated(*arguments) else _FAR_TAIL)
    if not rows.any():
        return logs
    exact = log_tail(*(argument.expand(rows.shape)[rows] for argument in arguments))
    return logs.masked_scatter(rows, exact.nan_to_num(-math.inf, -math.inf, -math.inf))
