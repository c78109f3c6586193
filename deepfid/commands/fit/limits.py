"""What `deepfid fit` is asked about bands, predictions, tolerance limits and future failures."""

import itertools
from argparse import Namespace
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import pandas as pd

from deepfid.base.digits import percent
from deepfid.base.errors import InputError
from deepfid.commands.fit.factors import with_doubts
from deepfid.report.comparisons import intervals_appendix
from deepfid.report.tables import Appendix
from deepfid.results.curve_result import CurveFit
from deepfid.results.factors.analysis import Answer
from deepfid.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each method of a fit that has a flag of its name, with the keywords that have one too.
_KEYWORDS = {
    "confidence_band": ("simultaneous", "group"),
    "prediction_band": ("future", "side", "group"),
    "tolerance_band": ("content", "side", "group"),
    "failures_by": ("side",),
}
_MOST_DRAWN = 12  # fits, whose curves are drawn out


class Limit:
    def __init__(self, arguments: Namespace, name: str) -> None:
        self.arguments, self.name, self.option = arguments, name, f"--{name.replace('_', '-')}"
        self.options = {
            key: value for key in _KEYWORDS[name] if (value := getattr(arguments, key)) is not None
        }

    def ask(self, fit: Fit) -> Answer:
        where = self.arguments.failures_by if self.name == "failures_by" else self._at(fit)
        answer = getattr(fit, self.name)(where, level=self.arguments.level, **self.options)
        table, doubts = with_doubts(answer.assign(interval=answer["interval"]).rename_axis(columns=None))
        table.insert(int("running" in table), "level", self.arguments.level)
        # A predictor gives way to a result of the same name.
        keys = table.index.to_frame(index=False).filter(
            [name for name in table.index.names if name is not None]
        )
        keys = keys.rename(columns=lambda name: name + "_" * (name in [*table, "median", "group", "p"]))
        return pd.concat([keys, table.reset_index(drop=True)], axis=1), doubts

    def appendix(self, table: pd.DataFrame) -> Appendix:
        options, level = self.options, percent(self.arguments.level)
        side = options.get("side", "both")
        limits = "{} limits" if side == "both" else side + " {} limit"
        whose = {"new": " of a new group", "population": " of the population"}.get(
            options.get("group", ""), ""
        )
        where = "all the points together" if options.get("simultaneous") else "one point at a time"
        values = (
            f"all of {future:,} new values" if (future := options.get("future", 1)) > 1 else "a new value"
        )
        content = percent(options.get("content", 0.95))
        heading = {
            "confidence_band": f"Confidence band for the curve{whose}, at {where}",
            "prediction_band": f"{limits.format('prediction')} for {values}{whose}",
            "tolerance_band": f"{limits.format('tolerance')} for {content} of all values{whose}",
            "failures_by": f"{limits.format('prediction')} for failures among the units still running",
        }[self.name]
        return intervals_appendix(self.name, heading.capitalize(), f"The confidence is {level}.", table)

    def _at(self, fit: Fit) -> Any:
        """All combinations of --at, or else the distinct points of the data."""
        if at := dict(self.arguments.at):
            return pd.DataFrame(itertools.product(*at.values()), columns=list(at))
        if not isinstance(fit, CurveFit):
            return None
        curve, is_known = fit.curve, self.arguments.group == "known"
        numbers, labelled = curve.needs(noise=self.name != "confidence_band")
        columns = list(dict.fromkeys([*numbers, *labelled, *(curve.data.roles.groups if is_known else ())]))
        return curve.frame[columns].drop_duplicates() if columns else {}


def limit_questions(arguments: Namespace) -> list[Limit]:
    return [Limit(arguments, name) for name in _KEYWORDS if getattr(arguments, name)]


def drawn_out(fits: list[Fit], arguments: Namespace) -> dict[str, "Figure"]:
    """For the report: each curve that a band was asked of, out to the points of --at."""
    figures = {}
    for fit in fits[:_MOST_DRAWN] if arguments.at and limit_questions(arguments) else []:
        with suppress(InputError):  # It has no one curve.
            title = "The curve, drawn out" if fit.group is None else f"Group {fit.group}, drawn out"
            figures[title] = fit.plot(arguments.level, dict(arguments.at))
    return figures
