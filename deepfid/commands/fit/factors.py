"""What `deepfid fit` is asked about factors and hypotheses: --anova, --test, --means and --contrasts."""

from argparse import Namespace
from typing import Any

import pandas as pd

from deepfid.base.doubts import Doubt
from deepfid.report.comparisons import intervals_appendix, tests_appendix
from deepfid.report.tables import Appendix
from deepfid.results.curve_result import CurveFit
from deepfid.results.factors.analysis import Answer
from deepfid.results.factors.testing import tests_table
from deepfid.results.fit import Fit


class Tests:
    """One table: the terms, and then a row for each --test."""

    def __init__(self, arguments: Namespace) -> None:
        self.arguments, self.option = arguments, "--anova" if arguments.anova else "--test"

    def ask(self, fit: Fit) -> Answer:
        answers = [with_doubts(fit.anova())] if self.arguments.anova and isinstance(fit, CurveFit) else []
        if stated := [fit._hypothesis(equations) for equations in self.arguments.test]:
            answers.append(tests_table(fit._analysis, stated))
        doubts = [doubt for _, raised in answers for doubt in raised]
        return pd.concat([table for table, _ in answers]), doubts

    def appendix(self, table: pd.DataFrame) -> Appendix:
        return tests_appendix(table)


class Means:
    """--means, or with the `name` "contrasts" that option."""

    def __init__(self, arguments: Namespace, name: str) -> None:
        self.arguments, self.name, self.option = arguments, name, f"--{name}"
        self.descriptions: list[str] = []

    def ask(self, fit: Fit) -> Answer:
        assert isinstance(fit, CurveFit)
        arguments, (factors, by) = self.arguments, getattr(self.arguments, self.name)
        options: dict[str, Any] = {"at": dict(arguments.at), "of": arguments.of}
        options["link_scale"] = bool(arguments.link_scale)
        if self.name == "contrasts":
            options |= {"against": arguments.against, "ratio": bool(arguments.ratio)}
            options["simultaneous"] = arguments.simultaneous is not False
        ask = fit.contrasts if self.name == "contrasts" else fit.means
        table = ask(factors[0] if len(factors) == 1 else factors, by, arguments.level, **options)
        self.descriptions.append(table.attrs["description"])
        # These two columns are added here, so a factor of the same name gives way.
        table = table.rename(columns={"level": "level_", "group": "group_" if arguments.by else "group"})
        table.insert(list(table.columns).index("median"), "level", arguments.level)
        return with_doubts(table)

    def appendix(self, table: pd.DataFrame) -> Appendix:
        # Each group has its own means of the predictors.
        heading = self.descriptions[0] if len(set(self.descriptions)) == 1 else self.name.capitalize()
        note = "Other factors are averaged over with equal weights, on the scale of the link."
        return intervals_appendix(self.name, heading, note, table)


def factor_questions(arguments: Namespace) -> list[Tests | Means]:
    tests = [Tests(arguments)] if arguments.anova or arguments.test else []
    return [*tests, *(Means(arguments, name) for name in ("means", "contrasts") if getattr(arguments, name))]


def with_doubts(table: pd.DataFrame) -> Answer:
    doubts, table.attrs = [Doubt.from_dict(entry) for entry in table.attrs["warnings"]], {}
    return table, doubts
