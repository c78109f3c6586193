"""The noise about a curve, as the user specified it: a family, and the options that shape it.

The family's values are the curve; any trials; its scale, shape or dispersion; and any chance of an extra zero
or cuts between grades. Late entry and correlation change the law of the rows that were seen, and not that of
a new one, so they are no part of `NoiseSpec.family`.
"""

import math
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import pandas as pd
from torch import Tensor

from deepfid.base.errors import InputError, suggest
from deepfid.families.family import Family
from deepfid.families.special import magnitude
from deepfid.families.support import Support
from deepfid.families.table import NOISES, noise_family
from deepfid.families.wrappers.zeros import ExtraZeros
from deepfid.formula.grades import stated_order
from deepfid.formula.responses import is_number
from deepfid.formula.series import RHO, Correlation
from deepfid.formula.syntax.parser import parse_expression
from deepfid.formula.syntax.tree import Name, Number, Tree
from deepfid.frames.columns import label_of, loose_matches, require

FITTED = "fitted"  # the curve, in a formula for the scale
# Which families take each option.
_TAKES: dict[str, Callable[[Family], bool]] = {
    "df": lambda family: family.takes_df,
    "trials": lambda family: family.has_trials,
    "zeros": lambda family: family.discrete and not family.grades,
    "order": lambda family: bool(family.grades),
    "link": lambda family: bool(family.grades),
    "entry": lambda family: family.is_lifetime,
    "correlation": lambda family: family.is_gaussian,
}
_OTHERWISE = {
    "link": "A regression takes any link, and a curve has it written out, as in exp(a + b*x).",
    "correlation": "For positive values, put log(y) to the left of ~.",
}


@dataclass(frozen=True)
class NoiseSpec:
    """`scale` is a known number, a column, a formula, or None for a parameter. `trials` may be a column.

    So may `entry`. `zeros` is a number or a formula, and `link` is that of grades.
    """

    kind: str = "normal"
    scale: float | str | None = None
    df: float | None = None
    trials: float | str | None = None
    zeros: float | str | None = None
    order: Sequence[str] | None = None
    link: str | None = None
    entry: float | str | None = None
    correlation: str | None = None

    def __post_init__(self) -> None:
        family = noise_family(self.kind)
        if not (isinstance(self.scale, str | None) or _is_positive(self.scale)):
            remedy = "Give a number above 0, the name of a column, or a formula."
            raise InputError(f"The scale is {self.scale!r}.", remedy)
        if self.scale is not None and not family.takes_scale:
            spread = family.parameter
            remedy = f"If its {spread} is known, fix that parameter." if spread else "Leave it out."
            raise InputError(f"scale does not apply to {self.kind} noise.", remedy)
        check_family_options(family, f"{self.kind} noise", vars(self))
        object.__setattr__(self, "order", stated_order(self.order))
        _ = self.series, family.with_grades(None, self.link)
        if self.df is not None and not _is_positive(self.df):
            raise InputError(f"df is {self.df!r}.", "Give degrees of freedom above 0.")
        if not (isinstance(self.trials, str | None) or (_is_positive(self.trials) and self.trials % 1 == 0)):
            raise InputError(f"trials is {self.trials!r}.", "Give a whole number above 0, or name a column.")

    @cached_property
    def family(self) -> Family:
        family = noise_family(self.kind).with_grades(self.order, self.link)
        family = family if self.df is None else family.with_df(float(self.df))
        return family if self.zeros is None else ExtraZeros(family)

    @cached_property
    def series(self) -> Correlation | None:
        return None if self.correlation is None else Correlation.parse(self.correlation)

    @cached_property
    def zero_chance(self) -> Tree | None:
        if not isinstance(self.zeros, str):
            return None if self.zeros is None else Number(float(self.zeros))
        try:
            return parse_expression(self.zeros)
        except InputError as error:
            raise InputError(f"In zeros: {error.cause}", error.remedy) from None

    @property
    def times(self) -> list[str]:
        """The columns of the entries and of a series' time."""
        return [name for name in (self.entry, self.series and self.series.time) if isinstance(name, str)]

    @property
    def added(self) -> list[str]:
        """The parameters that it brings beside `parameter` and those of its formulas."""
        return [*self.family.cuts, *([RHO] if self.series else [])]

    def adds(self, name: str) -> bool:
        """Whether this may be among `added`, once the rows have told the grades."""
        return name.partition("[")[0] in (each.partition("[")[0] for each in self.added)

    def spec(self) -> dict[str, Any]:
        """Plain JSON of its options."""
        given = {name: getattr(self, name) for name in NOISE_OPTIONS}
        return {name: float(value) if is_number(value) else value for name, value in given.items()}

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

    def values(self, mean: Tensor, *others: Tensor) -> tuple[Tensor, ...]:
        if others and self.family.scales_with_curve:
            return mean, others[0] * magnitude(mean)
        return mean, *others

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
        problem = f"there are over {self.family.most_trials:,} trials, which {self.kind} noise cannot take"
        require(
            rows, trials <= self.family.most_trials, problem, "Fit the share itself, with the noise beta."
        )
        if (trials == 1).all() and (self.zeros is not None or self.family.parameter):
            raise InputError(
                "Rows of one trial each cannot show extra zeros or overdispersion.",
                "Give the number of trials, or choose plain binomial noise.",
            )

    def describe(self, parameter: str | None, known: bool) -> str:
        """`parameter` is the name under which the noise's spread was fitted."""
        parts = [self.family.words]
        if self.family.has_trials:
            parts.append(f"trials: {label_of(self.trials or 1)}")
        if isinstance(self.scale, str):
            parts.append(f"its scale is {'known, in the column ' if known else ''}{self.scale}")
        elif self.scale is not None:
            parts.append(f"its scale is known, {self.scale:.15g}")
        elif parameter:
            parts.append(
                f"its {'scale' if self.family.is_additive else 'spread'} is the parameter {parameter}"
            )
        if self.zeros is not None:
            parts.append(f"an extra zero, which the curve leaves out, has the chance {self.zeros}")
        if self.entry is not None:
            parts.append(f"each unit was seen only because it outlasted its entry, {self.entry}")
        if self.series is not None:
            parts.append(self.series.describe())
        return "; ".join(parts)


NOISE_OPTIONS = tuple(item.name for item in fields(NoiseSpec))[1:]


def takes(family: Family, option: str) -> bool:
    return _TAKES[option](family)


def check_family_options(family: Family, called: str, given: Mapping[str, Any]) -> None:
    """Refuse those that mean nothing for the family, and impossible values."""
    for option in _TAKES:
        if given.get(option) is not None and not takes(family, option):
            takers = " or ".join(repr(name) for name, other in NOISES.items() if takes(other, option))
            remedy = f"Choose the noise {takers} with it. {_OTHERWISE.get(option, '')}"
            raise InputError(f"{option} does not apply to {called}.", remedy.strip())
    for option, most, remedy in (
        ("zeros", 1, 'Give a name for the chance of an extra zero, such as "p0", or a known chance below 1.'),
        ("entry", math.inf, "Name a column, or give one age of at least 0 for all rows."),
    ):
        value: Any = given.get(option)
        if not (isinstance(value, str | None) or (is_number(value) and 0 <= value < most)):
            raise InputError(f"{option} is {value!r}.", remedy)


def _is_positive(value: object) -> bool:
    return is_number(value) and value > 0  # type: ignore[operator]
