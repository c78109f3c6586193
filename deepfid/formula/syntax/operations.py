"""Every operation of a formula, with its value and its derivatives. A formula can reach nothing else."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from deepfid.families.special import normal_cdf, normal_log_odds


class Operation:
    """`rules` has the chain rule for each of the arguments u, v and w in turn, or None where it gives 0.

    In a rule, f is the operation's value and d the derivative of that argument.
    """

    def __init__(self, value: Callable[..., Tensor], *rules: str | None) -> None:
        self.value, self.rules = value, rules


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    # A zero base comes from the data (a dose of 0), so the power does not move with the parameters there.
    # Autograd would multiply that zero by an infinite derivative.
    zero = base == 0
    at_zero = torch.pow(0.0, exponent.detach())
    return torch.where(zero, at_zero, torch.where(zero, 1.0, base) ** exponent)


def _sqrt(value: Tensor) -> Tensor:
    zero = value == 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, value).sqrt())


def _compare(test: Callable[[Tensor, Tensor], Tensor], left: Tensor, right: Tensor) -> Tensor:
    """1 where the test holds, 0 where it does not, and NaN where a side is undefined."""
    return torch.where(left.isnan() | right.isnan(), math.nan, test(left, right).double())


def _ifelse(condition: Tensor, yes: Tensor, no: Tensor) -> Tensor:
    return torch.where(condition.isnan(), math.nan, torch.where(condition != 0, yes, no))


# Those that a user calls by name.
FUNCTIONS = {
    "exp": Operation(torch.exp, "f*d"),
    "expm1": Operation(torch.expm1, "exp(u)*d"),
    **dict.fromkeys(("log", "ln"), Operation(torch.log, "d/u")),
    "log2": Operation(torch.log2, "d/(u*log(2))"),
    "log10": Operation(torch.log10, "d/(u*log(10))"),
    "log1p": Operation(torch.log1p, "d/(1 + u)"),
    "sqrt": Operation(_sqrt, "d/(2*f)"),
    "abs": Operation(torch.abs, "ifelse(u < 0, -d, d)"),
    "logistic": Operation(torch.sigmoid, "f*logistic(-u)*d"),
    "logit": Operation(torch.logit, "d/(u*(1 - u))"),
    "erf": Operation(torch.erf, "2/sqrt(pi)*exp(-u^2)*d"),
    "erfc": Operation(torch.erfc, "-2/sqrt(pi)*exp(-u^2)*d"),
    "pnorm": Operation(normal_cdf, "exp(-u^2/2)/sqrt(2*pi)*d"),
    "qnorm": Operation(torch.special.ndtri, "sqrt(2*pi)*exp(f^2/2)*d"),
    "lgamma": Operation(torch.lgamma, "polygamma(0, u)*d"),
    "sin": Operation(torch.sin, "cos(u)*d"),
    "cos": Operation(torch.cos, "-sin(u)*d"),
    "tan": Operation(torch.tan, "(1 + f^2)*d"),
    **dict.fromkeys(("asin", "arcsin"), Operation(torch.asin, "d/sqrt(1 - u^2)")),
    **dict.fromkeys(("acos", "arccos"), Operation(torch.acos, "-d/sqrt(1 - u^2)")),
    **dict.fromkeys(("atan", "arctan"), Operation(torch.atan, "d/(1 + u^2)")),
    "sinh": Operation(torch.sinh, "cosh(u)*d"),
    "cosh": Operation(torch.cosh, "sinh(u)*d"),
    "tanh": Operation(torch.tanh, "d/cosh(u)^2"),
    "asinh": Operation(torch.asinh, "d/sqrt(u^2 + 1)"),
    "acosh": Operation(torch.acosh, "d/sqrt(u^2 - 1)"),
    "atanh": Operation(torch.atanh, "d/(1 - u^2)"),
    "pow": Operation(_power, "v*u^(v - 1)*d", "f*log(u)*d"),
    "atan2": Operation(torch.atan2, "v/(u^2 + v^2)*d", "-u/(u^2 + v^2)*d"),
    "min": Operation(torch.minimum, "ifelse(u <= v, d, 0)", "ifelse(u <= v, 0, d)"),
    "max": Operation(torch.maximum, "ifelse(u >= v, d, 0)", "ifelse(u >= v, 0, d)"),
    "ifelse": Operation(_ifelse, None, "ifelse(u != 0, d, 0)", "ifelse(u != 0, 0, d)"),
}
COMPARISONS = {"<": torch.lt, "<=": torch.le, ">": torch.gt, ">=": torch.ge, "==": torch.eq, "!=": torch.ne}
OPERATIONS = {
    **FUNCTIONS,
    "+": Operation(torch.add, "d", "d"),
    "-": Operation(torch.sub, "d", "-d"),
    "*": Operation(torch.mul, "d*v", "u*d"),
    "/": Operation(torch.div, "d/v", "-(f/v)*d"),
    "negative": Operation(torch.neg, "-d"),
    "pi": Operation(lambda: torch.tensor(math.pi, dtype=torch.float64)),
    **{sign: Operation(partial(_compare, test), None, None) for sign, test in COMPARISONS.items()},
    # One side can settle these even if the other is undefined.
    "&": Operation(lambda u, v: torch.where((u == 0) | (v == 0), 0.0, u * v), None, None),
    "|": Operation(lambda u, v: torch.where((u == 1) | (v == 1), 1.0, u + v), None, None),
    "!": Operation(lambda u: 1 - u, None),
    "required": Operation(lambda u: torch.where(u == 1, u, math.nan), None),
    # Only formulas that were rewritten for their tails call these.
    "log_pnorm": Operation(torch.special.log_ndtr, "exp(-u^2/2 - f)/sqrt(2*pi)*d"),
    "log_logistic": Operation(torch.nn.functional.logsigmoid, "logistic(-u)*d"),
    "log_odds_pnorm": Operation(normal_log_odds, "exp(-u^2/2 - log_pnorm(u) - log_pnorm(-u))/sqrt(2*pi)*d"),
    # Only derivatives call these.
    "polygamma": Operation(lambda order, v: torch.polygamma(int(order), v), None, "polygamma(u + 1, v)*d"),
    "finite": Operation(partial(torch.nan_to_num, nan=0.0, posinf=0.0, neginf=0.0), "d"),
}
