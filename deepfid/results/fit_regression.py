"""Fit a formula in R's meaning: `fit_regression("breaks ~ wool*tension", frame)`."""

from typing import Unpack, overload

from deepfid.base.errors import InputError, naming_memory
from deepfid.formula.starts import Start
from deepfid.formula.statement import NAMING_A_COLUMN
from deepfid.formula.terms.regression import Regression
from deepfid.frames.columns import Columns, as_frame
from deepfid.results.curve_result import CurveFit
from deepfid.results.fit_curve import CurveOptions, fit_table
from deepfid.results.groups import Groups
from deepfid.results.infer import check_options


@overload
def fit_regression(
    formula: str,
    frame: Columns,
    start: Start | None = ...,
    draws: int = ...,
    seed: int = ...,
    *,
    link: str | None = ...,
    by: None = ...,
    **options: Unpack[CurveOptions],
) -> CurveFit: ...
@overload
def fit_regression(
    formula: str,
    frame: Columns,
    start: Start | None = ...,
    draws: int = ...,
    seed: int = ...,
    *,
    link: str | None = ...,
    by: str,
    **options: Unpack[CurveOptions],
) -> Groups: ...
@naming_memory()
def fit_regression(
    formula: str,
    frame: Columns,
    start: Start | None = None,
    draws: int = 4000,
    seed: int = 0,
    *,
    link: str | None = None,
    by: str | None = None,
    **options: Unpack[CurveOptions],
) -> CurveFit | Groups:
    """Fit `link(curve) = X beta`, with any noise, where R's `lm`, `glm`, `survreg` or `lmer` would be used.

    Args:
        formula: `response ~ terms`, such as `y ~ arm*age + ns(x, df=3) + (1|site)`. The response may be
            `cbind(successes, failures)`, which implies binomial noise, or `Surv(time, event)` or
            `Surv(entry, exit, event)`, which imply Weibull's.
        frame: as in `fit_curve`. Columns of text, categories or booleans are factors.
        start: as in `fit_curve`, by the names of the coefficients. It is needed only to fix or bound one.
        draws: about this many effective draws.
        seed: decides every random number.
        link: "identity", "log", "logit", "probit", "cloglog", "inverse" or "sqrt". By default it is the log
            for counts and positive values, the logit for chances and proportions, and else the identity.
            Grades take "logit" or "probit".
        by: a column of labels. Each group of rows is then fitted alone, and the result is `Groups`.
        **options: see `CurveOptions`. Random effects and linear terms go in the formula.

    Examples:
        >>> rows = {"arm": list("AAABBB"), "y": [1.0, 1.1, 0.9, 3.0, 3.1, 2.9]}
        >>> fit = deepfid.fit_regression("y ~ arm", rows, draws=500)
        >>> fit.samples.median().round(1).to_dict()
        {'Intercept': 1.0, 'arm[B]': 2.0, 'sigma': 0.1}
    """
    check_options(options, [*CurveOptions.__annotations__, "by", "link"])
    if options.get("linear"):
        raise InputError("linear applies only to the parameters of a curve.", "Put the terms in the formula.")
    table = as_frame(frame)
    named = [value for name, value in {**options, "by": by}.items() if name in NAMING_A_COLUMN]
    regression = Regression.of(formula, list(table.columns), named)
    return fit_table(regression, table, start, draws, seed, by, {**options, "link": link})
