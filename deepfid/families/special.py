"""Special functions that torch lacks, or has with too few digits.

Far tails are worked out in logs, from the continued fractions of DLMF 8.9 and 8.17.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_STIRLING_ABOVE = 100  # where two terms of the series are exact to 1e-13, and lgamma begins to cancel
_FAR_TAIL = math.log(1e-200)  # short of where SciPy's intermediate values underflow
_FAR_SCORE = 36.0  # a normal tail is 1e-284 there
_FRACTION_TERMS = 16  # a tail that far out is 30 deviations away, where these are exact to rounding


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


def log_of_tail(tail: Tensor, far_log: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """log(tail), with `far_log(*arguments)` in its place wherever the tail is close to underflow."""
    logs = tail.log()
    far = logs < _FAR_TAIL
    if not far.any():
        return logs
    far_logs = far_log(*(argument.expand(far.shape)[far] for argument in arguments))
    return logs.masked_scatter(far, far_logs.nan_to_num(-math.inf, -math.inf, -math.inf))


def far_gamma_tail(upper: bool, shape: Tensor, log_x: Tensor) -> Tensor:
    """The log of a far tail of the gamma distribution with scale 1."""
    x, excess = log_x.exp(), log_x - shape.log()
    log_front = shape * (excess - excess.expm1()) + shape.log() / 2 - log_gamma_excess(shape)
    if upper:
        fraction = _continued_fraction(lambda n: n * (shape - n), lambda n: x - shape + 2 * n + 1)
    else:
        fraction = _continued_fraction(
            lambda n: -(shape + n // 2) * x if n % 2 else n // 2 * x, lambda n: shape + n
        )
    return log_front - fraction.log()


def far_beta_tail(a: Tensor, b: Tensor, log_odds: Tensor) -> Tensor:
    """The log of a far lower tail of the beta distribution, at x = logistic(log_odds)."""
    x, log_sigmoid = log_odds.sigmoid(), torch.nn.functional.logsigmoid

    def numerator(n: int) -> Tensor:
        half = n // 2
        factors = -(a + half) * (a + b + half) if n % 2 else half * (b - half)
        return factors * x / ((a + n - 1) * (a + n))

    log_front = a * log_sigmoid(log_odds) + b * log_sigmoid(-log_odds) - a.log() - special("betaln", a, b)
    return log_front - _continued_fraction(numerator, lambda _: torch.ones_like(x)).log()


def _continued_fraction(numerator: Callable[[int], Tensor], denominator: Callable[[int], Tensor]) -> Tensor:
    """b(0) + a(1) / (b(1) + a(2) / (b(2) + ...)), for numerators a and denominators b."""
    value = denominator(_FRACTION_TERMS)
    for n in range(_FRACTION_TERMS, 0, -1):
        value = denominator(n - 1) + numerator(n) / value
    return value
