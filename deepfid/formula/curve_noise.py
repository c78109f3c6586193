"""The noise about a curve, as the user specified it: a family, and any known scale, trials or df.

The family gets the curve and at most one more value: a scale, a shape, a dispersion or the number of trials.
"""

import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
from torch import Tensor

from deepfid.base.errors import InputError, suggest
from deepfid.families.family import Family
from deepfid.families.special import magnitude
from deepfid.families.support import Support
from deepfid.families.table import WITH_DF, WITH_TRIALS, noise_family
from deepfid.formula.responses import is_number
from deepfid.formula.syntax.parser import parse_expression
from deepfid.formula.syntax.tree import Name, Number, Tree
from deepfid.frames.columns import loose_matches, require

FITTED = "fitted"  # the curve, in a formula for the scale


@dataclass(frozen=True)
class NoiseSpec:
    """`scale` is a known number, a column, a formula, or None for a parameter. `trials` may be a column."""

    kind: str = "normal"
    scale: float | str | None = None
    df: float | None = None
    trials: float | str | None = None

    def __post_init__(self) -> None:
        family = noise_family(self.kind)
        if not (isinstance(self.scale, str | None) or _is_positive(self.scale)):
            remedy = "Give a number above 0, the name of a column, or a formula."
            raise InputError(f"The scale is {self.scale!r}.", remedy)
        if self.scale is not None and not family.takes_scale:
            spread = family.parameter
            remedy = f"If its {spread} is known, fix that parameter." if spread else "Leave it out."
            raise InputError(f"scale does not apply to {self.kind} noise.", remedy)
        for option, takers in (("df", WITH_DF), ("trials", WITH_TRIALS)):
            if getattr(self, option) is not None and family.name not in takers:
                remedy = f"Choose the noise {takers[0]!r} with it."
                raise InputError(f"{option} does not apply to {self.kind} noise.", remedy)
        if self.df is not None and not _is_positive(self.df):
            raise InputError(f"df is {self.df!r}.", "Give degrees of freedom above 0.")
        if not (isinstance(self.trials, str | None) or (_is_positive(self.trials) and self.trials % 1 == 0)):
            raise InputError(f"trials is {self.trials!r}.", "Give a whole number above 0, or name a column.")

    @cached_property
    def family(self) -> Family:
        family = noise_family(self.kind)
        return family if self.df is None else family.with_df(float(self.df))

    @property
    def support(self) -> Support:
        return self.family.support

    @property
    def parameter(self) -> str | None:
        """The name of the parameter that the noise adds, if it adds one of its own."""
        return self.family.parameter if self.scale is None else None

    def stated(self, columns: Collection[str]) -> Tree | None:
        """The family's second value, if the user gave it."""
        given = (self.trials or 1) if self.family.has_trials else self.scale
        if not isinstance(given, str):
            return None if given is None else Number(float(given))
        name = unicodedata.normalize("NFC", given)
        if name in columns or loose_matches(name, columns) or self.family.has_trials:
            return Name(name)
        try:
            return parse_expression(given)
        except InputError as error:
            cause = f"The scale is not a column. {error.cause}"
            raise InputError(cause, f"{suggest(name, columns)} {error.remedy}") from None

    def values(self, mean: Tensor, second: Tensor | None) -> tuple[Tensor, ...]:
        if second is None:
            return (mean,)
        return mean, second * magnitude(mean) if self.family.scales_with_curve else second

    def check_known(self, rows: pd.DataFrame, second: Tensor) -> None:
        """Refuse known scales or trials that are impossible."""
        if self.family.has_trials:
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

    def describe(self, parameter: str | None, known: bool) -> str:
        """`parameter` is the name under which the noise's spread was fitted."""
        words = self.family.words
        if self.family.has_trials:
            return f"{words}; trials: {self.trials or 1}"
        if self.scale is None:
            role = "scale" if self.family.is_additive else "spread"
            return f"{words}; its {role} is the parameter {parameter}" if parameter else words
        if not isinstance(self.scale, str):
            return f"{words}; its scale is known, {self.scale:.15g}"
        return f"{words}; its scale is {'known, in the column ' if known else ''}{self.scale}"


def _is_positive(value: object) -> bool:
    return is_number(value) and value > 0  # type: ignore[operator]
