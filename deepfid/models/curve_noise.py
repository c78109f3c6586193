"""The kinds of noise about a curve. Each is a law, which gets the curve and at most one more value.

That value is a scale, a shape, a dispersion or the number of trials.
"""

import math
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.errors import InputError, suggest
from deepfid.families.continuous import Additive, Gamma, Lognormal, Weibull
from deepfid.families.counts import Binomial, NegativeBinomial, Poisson
from deepfid.families.family import Family
from deepfid.families.standard import LAPLACE, NORMAL, student
from deepfid.models.columns import loose_matches, require
from deepfid.models.formula.parser import parse_expression
from deepfid.models.formula.tree import Name, Number, Tree
from deepfid.models.responses import Support, is_number

FITTED = "fitted"  # the curve, in a formula for the scale
DEFAULT_DF = 4.0  # the usual choice for robust fits: heavy tails, but a finite variance
_LEAST_SHARE = 0.1  # of the responses: the smallest weigh no more than the rest, or one near 0 would decide
_LEAST_EXCESS = 0.1  # of the Poisson variance: a dispersion cannot start on its bound
LIFETIMES = ("weibull", "lognormal", "gamma", "exponential")
GUMBEL_DEVIATION = math.pi / math.sqrt(6)


class Kind(NamedTuple):
    words: str
    family: Family
    support: Support = Support.ANY
    spread: str | None = "sigma"  # the parameter that it brings


KINDS = {
    "normal": Kind("normal", Additive(NORMAL)),
    "proportional": Kind("normal, in proportion to the curve", Additive(NORMAL)),
    "laplace": Kind("Laplace", Additive(LAPLACE)),
    "student": Kind("Student t", Additive(student(DEFAULT_DF))),
    "lognormal": Kind("lognormal, with the curve as its median", Lognormal(), Support.POSITIVE),
    "weibull": Kind("Weibull, with the curve as its scale", Weibull(), Support.POSITIVE, "shape"),
    "gamma": Kind("gamma, with the curve as its mean", Gamma(), Support.POSITIVE, "shape"),
    "poisson": Kind("Poisson, with the curve as its mean", Poisson(), Support.COUNT, None),
    "negbin": Kind(
        "negative binomial, with variance mean + dispersion*mean^2",
        NegativeBinomial(),
        Support.COUNT,
        "dispersion",
    ),
    "binomial": Kind("binomial, with the curve as the chance of a 1", Binomial(), Support.SUCCESSES, None),
}


@dataclass(frozen=True)
class NoiseSpec:
    """`scale` is a known number, a column, a formula, or None for a parameter. `trials` may be a column."""

    kind: str = "normal"
    scale: float | str | None = None
    df: float | None = None
    trials: float | str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.kind, str) or self.kind not in KINDS:
            raise InputError(f"The noise {self.kind!r} is unknown.", suggest(str(self.kind), KINDS))
        if not (isinstance(self.scale, str | None) or _is_positive(self.scale)):
            remedy = "Give a number above 0, the name of a column, or a formula."
            raise InputError(f"The scale is {self.scale!r}.", remedy)
        if self.scale is not None and (spread := KINDS[self.kind].spread) != "sigma":
            remedy = f"If its {spread} is known, fix that parameter." if spread else "Leave it out."
            raise InputError(f"scale does not apply to {self.kind} noise.", remedy)
        for option, kind in (("df", "student"), ("trials", "binomial")):
            if getattr(self, option) is not None and self.kind != kind:
                remedy = f"Choose the noise {kind!r} with it."
                raise InputError(f"{option} does not apply to {self.kind} noise.", remedy)
        if self.df is not None and not _is_positive(self.df):
            raise InputError(f"df is {self.df!r}.", "Give degrees of freedom above 0.")
        if not (isinstance(self.trials, str | None) or (_is_positive(self.trials) and self.trials % 1 == 0)):
            raise InputError(f"trials is {self.trials!r}.", "Give a whole number above 0, or name a column.")

    @cached_property
    def family(self) -> Family:
        return KINDS[self.kind].family if self.df is None else Additive(student(float(self.df)))

    @property
    def support(self) -> Support:
        return KINDS[self.kind].support

    @property
    def parameter(self) -> str | None:
        """The name of the parameter that the noise adds, if it adds one of its own."""
        return KINDS[self.kind].spread if self.scale is None else None

    def stated(self, columns: Collection[str]) -> Tree | None:
        """The law's second value, if the user gave it."""
        given = (self.trials or 1) if self.kind == "binomial" else self.scale
        if not isinstance(given, str):
            return None if given is None else Number(float(given))
        name = unicodedata.normalize("NFC", given)
        if name in columns or loose_matches(name, columns) or self.kind == "binomial":
            return Name(name)
        try:
            return parse_expression(given)
        except InputError as error:
            cause = f"The scale is not a column. {error.cause}"
            raise InputError(cause, f"{suggest(name, columns)} {error.remedy}") from None

    @property
    def power(self) -> int:
        """Of the absolute residuals whose sum best compares two fits under this noise."""
        return 1 if self.kind in ("laplace", "student") else 2

    def values(self, mean: Tensor, second: Tensor | None) -> tuple[Tensor, ...]:
        if second is None:
            return (mean,)
        return mean, second * mean.abs() if self.kind == "proportional" else second

    def allows(self, mean: Tensor) -> Tensor:
        """Where the curve has a value that this noise can take."""
        if self.support is Support.ANY:
            return mean.isfinite()
        return (mean >= 0 if self.support.discrete else mean > 0) & ((mean <= 1) | (self.kind != "binomial"))

    def check_known(self, rows: pd.DataFrame, second: Tensor) -> None:
        """Refuse known scales or trials that are impossible."""
        if self.kind == "binomial":
            problem = f"the number of trials in {self.trials!r} is not a whole number above 0"
            require(rows, (second > 0) & (second % 1 == 0), problem, "Correct or remove the row.")
        else:
            where = f"in column {self.scale!r}" if self.scale in rows else f"{self.scale!r}"
            problem = f"the scale {where} is not above 0"
            require(rows, (second > 0) & second.isfinite(), problem, "Give each row a positive scale.")

    def check_successes(self, rows: pd.DataFrame, successes: Tensor, trials: Tensor) -> None:
        self.check_known(rows, trials)
        remedy = "Correct one of them." if self.trials else "Give the number of trials; the default is one."
        require(rows, successes <= trials, "there are more successes than trials", remedy)

    def stand_in(self, shown: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Responses and weights for least squares before there is a curve. `known` are scales or trials."""
        if self.kind == "binomial":
            chances = (shown + 0.5) / (known + 1)
            return chances, known / (chances * (1 - chances))
        if self.support.discrete:
            return np.maximum(shown, 0.5), 1 / (shown + 1)
        spread, sizes = known, np.abs(shown)
        if (self.kind == "proportional" or self.support is Support.POSITIVE) and sizes.any():
            spread = known * np.maximum(sizes, np.quantile(sizes[sizes > 0], _LEAST_SHARE))
            shown = shown if self.support is Support.ANY else np.maximum(shown, sizes[sizes > 0].min() / 2)
        return shown, (spread.min() / spread) ** 2

    def typical_spread(self, mean: Tensor, shown: Tensor) -> float:
        """A start for the noise's parameter, from the misfit at the start."""
        if self.kind == "negbin":
            excess = ((shown - mean).square() - mean).sum().maximum(_LEAST_EXCESS * mean.sum())
            return min(filter(_is_positive, [(excess / mean.square().sum()).item()]), default=1.0)
        if self.support is Support.POSITIVE:
            mean, shown = mean[shown > 0].log(), shown[shown > 0].log()
        if self.kind == "proportional":
            guesses = [((shown - mean) / mean).square().mean().sqrt().item(), 1.0]
        else:  # No more than the data's own spread.
            guesses = [(shown - mean).square().mean().sqrt().item(), _deviation(shown)]
        spread = min(filter(_is_positive, guesses), default=1.0)
        return {"weibull": GUMBEL_DEVIATION / spread, "gamma": spread**-2 + 0.5}.get(self.kind, spread)

    def describe(self, parameter: str | None, known: bool) -> str:
        """`parameter` is the name under which the noise's own was fitted."""
        words = KINDS[self.kind].words
        if self.kind == "student":
            words += f" with {self.df or DEFAULT_DF:g} degrees of freedom"
        if self.kind == "binomial":
            return f"{words}; trials: {self.trials or 1}"
        if self.scale is None:
            role = "scale" if self.support is Support.ANY else "spread"
            return f"{words}; its {role} is the parameter {parameter}" if parameter else words
        if not isinstance(self.scale, str):
            return f"{words}; its scale is known, {self.scale:.15g}"
        return f"{words}; its scale is {'known, in the column ' if known else ''}{self.scale}"


def _deviation(values: Tensor) -> float:
    return torch.std(values, correction=0).item() if len(values) else 0.0


def _is_positive(value: object) -> bool:
    return is_number(value) and value > 0  # type: ignore[operator]
