"""Fit a formula to a table: `fit_curve("rate ~ Vm*conc/(K+conc)", frame)`."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack, overload

import pandas as pd

from deepfid.base.doubts import announce
from deepfid.base.errors import DeepfidError, naming_memory
from deepfid.base.progress import stage
from deepfid.base.workers import Workers, check_workers
from deepfid.formula.dynamics.mean import Functions
from deepfid.formula.responses import with_outcomes
from deepfid.formula.starts import Ranges, Start, Stated
from deepfid.formula.statement import MODEL_OPTIONS, Statement
from deepfid.formula.syntax.conditions import frame_where
from deepfid.formula.syntax.tree import names
from deepfid.formula.terms.regression import Regression, suggesting_regression
from deepfid.formula.terms.stated import label_order_in
from deepfid.frames.columns import Columns, as_frame
from deepfid.frames.times import with_days
from deepfid.likelihood.outcomes import each_of, raised
from deepfid.methods.settings import Options
from deepfid.report.gathering import condensed
from deepfid.results.curve_result import CurveFit
from deepfid.results.fitting.by_group import fit_groups
from deepfid.results.fitting.curves import SamplingRequest, fit_formula
from deepfid.results.groups import Groups
from deepfid.results.infer import check_options


class CurveOptions(Options, total=False):
    """The keywords of `fit_curve`, beside those of `Options`.

    Attributes:
        method: as in `infer`.
        noise: "normal" (the default), "laplace", "student", or "proportional" to the curve; "binomial",
            "betabinomial", "poisson" or "negbin" for counts; "lognormal", "weibull" or "gamma" for positive
            values; "beta" for proportions strictly between 0 and 1; "ordinal" for grades.
        scale: the noise's known scale, a column of them, or a formula such as "s*fitted^p", in which
            `fitted` is the curve. By default it is the parameter `sigma`.
        df: the degrees of freedom of "student" noise; 4 by default.
        trials: of "binomial" or "betabinomial" noise: a column or a number; 1 by default.
        zeros: for any count, the chance of an extra zero: a new name such as "p0", a formula, or a number.
        order: of "ordinal" noise: the grades from the lowest up. Numbers and ordered categories need none.
        entry: for a lifetime, a column or a number: the age at which each unit came under watch.
        correlation: of normal noise: "ar1(time)", or "ar1(time|subject)" for a series in each group. It adds
            `rho`, the correlation over one unit of time.
        random: normal effects on parameters, such as ["a|Subject"], or correlated ones, ["a+b|Subject"].
        linear: terms in R's meaning for any parameters, such as {"ec50": "compound + age"}. The coefficients
            are then `ec50.Intercept`, `ec50.compound[B]` and `ec50.age`.
        reference: for factors among such terms, the label that the others are set against, such as
            {"arm": "placebo"}. By default it is the first, in categorical or else in sorted order.
        event: a column with 1 where the response was seen, and 0 where the unit outlasted it.
        limit: a column or a number: where each response would have been censored. One that equals it was.
        resolution: the step to which the responses were rounded.
        upper: a column of upper ends, for responses known only to lie in a range. An empty cell is no end.
        count: a column that says how often each row occurred.
        ode: for each state, the formula of its rate of change, such as {"A": "-ka*A", "C": "ka*A - ke*C"}.
            The curve then uses the states by name.
        initial: each state's value at the time `origin`: a number, or a formula of columns and parameters.
        time: the column of times for `ode`. By default it is the one called t, time, day or days.
        origin: the time of the initial values; 0 by default.
        doses: a table of `time`, `amount` and `state`, with a `duration` or a `rate` for infusions. Any other
            column, such as the subject, says which rows of the data had the dose.
        tolerance: of the solver's relative error in a step; 1e-6 by default.
        functions: NumPy or torch functions of your own that the formula calls, by name.
        require: inequalities among the parameters, such as ["ka > ke"].
        drop_invalid: leave out rows with a bad value and warn, in place of refusing them.
        bounds: (lower, upper) by name, with None for an open end. These need no start.
        where: a condition that chooses the rows, such as `dose > 0 & state == "treated"`.
        workers: with `by`, a number of processes, a Dask scheduler's address or a Dask client.
    """

    method: str
    noise: str
    scale: float | str | None
    df: float | None
    trials: int | str | None
    zeros: float | str | None
    order: Sequence[object] | None
    entry: float | str | None
    correlation: str | None
    random: str | Sequence[str] | None
    linear: Mapping[str, str] | None
    reference: Mapping[str, object] | None
    event: str | None
    limit: float | str | None
    resolution: float | None
    upper: str | None
    count: str | None
    ode: Mapping[str, str] | None
    initial: Mapping[str, str | float] | None
    time: str | None
    origin: float | None
    doses: Columns | None
    tolerance: float | None
    functions: Functions | None
    require: str | Sequence[str] | None
    drop_invalid: bool
    bounds: Ranges
    where: str
    workers: Workers


@overload
def fit_curve(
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
def fit_curve(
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
def fit_curve(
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
    """Fit `response = curve(predictors, theta) + scale * z`, or other noise, to the rows of a table.

    Args:
        formula: `response ~ curve`, in which each name that is not a column is a parameter.
            `Vm[state]` has a value for each label in the column `state`.
        frame: a frame of pandas, polars or pyarrow, or a dict of columns. A response such as "<0.5" or
            ">40" is a limit.
        start: for any parameter a number, or a `Parameter` to bound or fix it. A search finds the others.
            Starts choose among solutions, unless they lead to none or to a far worse one.
        draws: about this many effective draws.
        seed: decides every random number.
        link: of "ordinal" noise: "logit" (the default) or "probit". Any other link is written in the curve.
        by: a column of labels. Each group of rows is then fitted alone, and the result is `Groups`.
        **options: see `CurveOptions`.

    Examples:
        >>> rows = {"t": [0, 1, 2, 3, 4, 5], "y": [5.02, 3.68, 2.76, 2.01, 1.52, 1.11]}
        >>> fit = deepfid.fit_curve("y ~ a*exp(-k*t)", rows, draws=1000)
        >>> fit.samples[["a", "k"]].median().round(1).to_dict()
        {'a': 5.0, 'k': 0.3}
        >>> late = deepfid.fit_curve("y ~ exponential_decay(t)", rows, bounds={"k": (0, 2)}, where="t > 0")
        >>> late.notes[0]
        '5 of 6 rows meet the condition t > 0.'
    """
    check_options(options, [*CurveOptions.__annotations__, "by", "link"])
    table = as_frame(frame)
    with suggesting_regression(formula, list(table.columns)):
        return fit_table(formula, table, start, draws, seed, by, {**options, "link": link})


def fit_table(
    model: str | Regression,
    frame: pd.DataFrame,
    start: Start | None,
    draws: int,
    seed: int,
    by: str | None,
    options: Mapping[str, Any],
) -> CurveFit | Groups:
    """The work of `fit_curve` and `fit_regression`."""
    given = dict(options)
    method, workers = given.pop("method", "auto"), check_workers(given.pop("workers", 1))
    stated, drop_invalid = Stated.of(start, given.pop("bounds", None)), given.pop("drop_invalid", False)
    of_model = {name: given.pop(name) for name in MODEL_OPTIONS if name in given}
    statement = Statement.of(model, of_model, list(frame.columns), label_order_in(frame))
    formula = statement.formula
    measured = [*names(formula.response), *names(formula.curve), *statement.linear.numbers]
    frame, notes = with_days(frame, [*measured, *statement.noise_spec.times])
    if isinstance(model, Regression):
        frame, recoded = model.with_computed(frame)
        notes += recoded
    frame, selected, doubts = frame_where(frame, given.pop("where", None))
    if by is not None:
        frame, coded = with_outcomes(frame, names(formula.response), statement.noise_spec.support)
        selected = [*selected, *coded]
    request = SamplingRequest(method, draws, given)

    def fit_tables(tables: Sequence[pd.DataFrame], seeds: Sequence[int]) -> list[CurveFit | DeepfidError]:
        read = each_of(tables, lambda rows: statement.read(rows, stated.names, drop_invalid))
        fits = fit_formula(read, stated, seeds, request)
        return each_of(fits, lambda fit: fit.with_notes([*notes, *selected]).with_warnings(doubts))

    result: CurveFit | Groups
    with stage("fit", given.get("progress")):
        if by is None:
            result = raised(fit_tables([frame], [seed])[0])
        else:
            result = fit_groups(frame, by, fit_tables, seed, workers, draws)
    announce(condensed(result.warnings))
    return result
