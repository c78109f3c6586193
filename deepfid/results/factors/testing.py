"""Tests of hypotheses: by the F law where that is exact, and otherwise by a calibrated likelihood ratio."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from deepfid.base.doubts import Doubt
from deepfid.base.errors import SamplingError
from deepfid.intervals.joint.calibration import calibrated_law
from deepfid.intervals.joint.laws import Simulated
from deepfid.intervals.joint.likelihood_ratio import LikelihoodRatio
from deepfid.results.factors.analysis import INESTIMABLE, Analysis, Answer
from deepfid.results.factors.hypotheses import Hypothesis
from deepfid.results.summary import PValue


class Outcome(NamedTuple):
    """`statistic` is F, or twice the log likelihood ratio. `test` says which, and what it is referred to."""

    statistic: float
    p: PValue
    error_df: float
    test: str
    doubts: Sequence[Doubt] = ()


def tested(analysis: Analysis, hypothesis: Hypothesis) -> Outcome:
    name, df, null, alternative = hypothesis
    if not df:
        return Outcome(math.nan, PValue(math.nan), math.nan, INESTIMABLE)
    if analysis.exact is not None and (exact := analysis.exact.f_test(null, alternative)):
        return Outcome(exact.statistic, PValue(exact.p, 0.0, name), exact.error_df, "F")
    ratio = LikelihoodRatio(analysis.observed(), null, alternative)
    if math.isnan(root := float(ratio.roots[0])):
        raise SamplingError(
            f"For the test of {name}, no parameters were found that meet the hypothesis and suit the data.",
            "Check that it can hold within the bounds.",
        )
    law, doubts = calibrated_law(ratio, f"The test of {name}", analysis.stream("test"), root)
    p = law.tail(root)
    if isinstance(law, Simulated):
        return Outcome(root**2, PValue(p, law.error(p), name), math.nan, "LR, calibrated", doubts)
    return Outcome(root**2, PValue(p, 0.0, name), math.nan, "LR, chi-squared", doubts)


def tests_table(analysis: Analysis, hypotheses: Sequence[Hypothesis]) -> Answer:
    rows, doubts = [], list[Doubt]()
    for hypothesis in hypotheses:
        outcome = tested(analysis, hypothesis)
        rows.append(
            (
                hypothesis.name,
                hypothesis.df,
                outcome.statistic,
                float(outcome.p),
                outcome.error_df,
                outcome.test,
            )
        )
        doubts += outcome.doubts
    return pd.DataFrame(rows, columns=["term", "df", "statistic", "p", "error_df", "test"]), doubts
