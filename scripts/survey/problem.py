"""One problem of the survey: a table from a known truth, and how a user would ask for its fit."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

import deepfid
from deepfid.results.fit import Fit

RESPONSE = "y"
COLUMN_OPTIONS = ("event", "upper", "trials", "entry")  # fit_family takes these as values, not as names


@dataclass
class Problem:
    """The model is always the one that made the data, so every problem is sound."""

    kind: str
    table: pd.DataFrame
    truth: dict[str, float]  # of each parameter and derived quantity
    formula: str = ""
    family: str = ""
    factor: str = ""  # of a formula in R's meaning, whose terms are then tested and whose labels compared
    options: dict[str, Any] = field(default_factory=dict)
    derive: dict[str, str] = field(default_factory=dict)
    structure: list[str] = field(default_factory=list)  # for the report: the noise, the censoring, and so on
    weaknesses: list[str] = field(default_factory=list)  # of the design; judged before any fit

    @property
    def well_determined(self) -> bool:
        return not self.weaknesses

    def __str__(self) -> str:
        structure = ", ".join([*self.structure, f"{len(self.table)} rows", *self.weaknesses])
        return f"{self.kind}: {self.formula or self.family} ({structure})"

    def fit(self, seed: int = 0) -> list[Fit]:
        """From Python. There is one fit, or one for each group of `by`."""
        if self.family:
            given = self.options.items()
            options = {key: self.table[value] if key in COLUMN_OPTIONS else value for key, value in given}
            result: Any = deepfid.fit_family(self.family, self.table[RESPONSE], seed=seed, **options)
        elif self.factor:
            result = deepfid.fit_regression(self.formula, self.table, seed=seed, **self.options)
            result = result.with_warnings(_doubts_of(result.anova(), result.contrasts(self.factor)))
        else:
            result = deepfid.fit_curve(self.formula, self.table, seed=seed, **self.options)
        result = result.derive(**self.derive) if self.derive else result
        if isinstance(result, Fit):
            return [result]
        if failures := [doubt for doubt in result.warnings if doubt.code == "group-failed"]:
            raise deepfid.SamplingError(failures[0].message, failures[0].remedy)
        return list(result.values())

    def arguments(self, file: Path) -> list[str]:
        """The same request, as the arguments of the command."""
        model = (
            ["--family", self.family, "--column", RESPONSE] if self.family else ["--formula", self.formula]
        )
        if self.factor:
            model = ["--regression", self.formula, "--anova", "--contrasts", self.factor]
        words = ["fit", str(file), *model]
        for name, value in self.options.items():
            value = [f"{key}={each}" for key, each in value.items()] if isinstance(value, dict) else value
            words += [f"--{name}", *map(str, value if isinstance(value, list) else [value])]
        if self.derive:
            words += ["--derive", *(f"{name}={formula}" for name, formula in self.derive.items())]
        return words


def _doubts_of(tests: pd.DataFrame, contrasts: pd.DataFrame) -> list[deepfid.Doubt]:
    """Every problem is estimable, so a missing p-value or an interval without its median is a crash."""
    is_ordered = (contrasts["lower"] <= contrasts["median"]) & (contrasts["median"] <= contrasts["upper"])
    if not (is_ordered.all() and all(table["p"].between(0, 1).all() for table in (tests, contrasts))):
        raise ArithmeticError(f"\n{tests}\n{contrasts}")
    return [deepfid.Doubt.from_dict(each) for table in (tests, contrasts) for each in table.attrs["warnings"]]
