"""`plan`: a coverage study of one quantity at each size of a design."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from deepfid.base import limits
from deepfid.base.digits import percent
from deepfid.base.doubts import Doubt, announce, silenced
from deepfid.base.errors import InputError, naming_memory, suggest
from deepfid.base.progress import stage
from deepfid.formula.derived import Definition
from deepfid.formula.responses import is_number
from deepfid.formula.starts import Ranges, Start, Stated
from deepfid.formula.statement import MODEL_OPTIONS
from deepfid.frames.columns import Columns, as_frame
from deepfid.methods.table import check_method
from deepfid.models.parameter import Parameter
from deepfid.report.gathering import labelled_doubts
from deepfid.results.infer import check_options
from deepfid.results.planning.design import Design, speaking_of_the_truth
from deepfid.results.planning.search import Goal, least_size
from deepfid.results.planning.table import StudyPlan, row_of
from deepfid.results.planning.target import Target
from deepfid.results.studies.blocks import simulate
from deepfid.results.studies.coverage import run_study
from deepfid.results.summary import ALTERNATIVES

MOST_SIZES = 100
MOST_SEARCHED_ROWS = 10_000
MULTIPLES = (1, 2, 4, 8)  # of the least size, where neither sizes nor a goal are given
FEWEST_ROWS, ROWS_PER_PARAMETER, FEWEST_GROUPS = 8, 2, 4  # in that least size
_SIDES = ("above", "below")
_TRIED = 20  # data sets that show the share which a limit hides


@naming_memory()
def plan(
    model: str,
    design: Columns | int,
    truth: Start,
    quantity: Definition | None = None,
    null: float | None = None,
    replicates: int | Sequence[int] | None = None,
    level: float = 0.9,
    *,
    power: float | None = None,
    length: float | None = None,
    alternative: str = "two-sided",
    new_groups: bool | str | Sequence[str] = True,
    censored: str | None = None,
    datasets: int = 1000,
    seed: int = 0,
    **options: Any,
) -> StudyPlan:
    """Power, median length and coverage of one quantity's interval, for several sizes of a study.

    Args:
        model: a family's name, or a formula. That is a regression if all names right of ~ are columns.
        design: the rows of one replicate, with no response. For a family it may be a number of values.
        truth: the value of every parameter. A `Parameter` also bounds one, or fixes it as known.
        quantity: a parameter, a formula such as "log(2)/k", or a function as in `Fit.derive`.
        null: the value to test. By default it is 0; if the quantity cannot be 0, there is then no power.
        replicates: the numbers of copies of the design to try.
        level: of the intervals. The test has the size `1 - level`.
        power: a wanted power. Sizes are added until the least that reaches it is found, as `needed`.
        length: likewise, a wanted median length.
        alternative: "two-sided", "less" or "greater".
        new_groups: with random effects, whether a replicate brings new groups or more rows in the same ones.
            Or the columns whose groups are new.
        censored: "above" or "below": the values that `limit` hides. By default those above in a Weibull
            model or under Surv(), and else the fewer.
        datasets: how many to simulate at each size.
        seed: decides the data and the draws.
        **options: `noise`, `limit`, `random`, `bounds` and the others that state a fit's model, and those of
            `StudyOptions`, such as `workers` and `cache`.

    Examples:
        >>> design, truth = {"x": [0, 1, 2]}, {"a": 0, "b": 0.5, "sigma": 1}
        >>> result = deepfid.plan("y ~ a + b*x", design, truth, "b", replicates=[2, 8], datasets=100)
        >>> result["rows"].tolist(), result["power"].is_monotonic_increasing
        ([6, 24], True)
    """
    check_options(options, [*MODEL_OPTIONS, "bounds", "derive", "method", "workers", "cache"])
    check_method(options.get("method", "auto"))
    goal = _goal(power, length, limits.share("level", level), alternative)
    of_model = {name: options.pop(name) for name in MODEL_OPTIONS if name in options}
    with speaking_of_the_truth():
        stated = model, _rows(design), _truth(truth, options.pop("bounds", None)), of_model, new_groups
        planned = Design(*stated, side=_side(censored, of_model.get("limit")))
        sizes = _sizes(replicates, planned, goal)
        models = {size: planned.model(size) for size in sizes}  # All are checked before any is simulated.
        if censored is None and planned.has_either_side:
            below = Design(*stated, side="below")
            if _share_censored(below, sizes[-1]) < _share_censored(planned, sizes[-1]):
                planned, models = below, {size: below.model(size) for size in sizes}
    first = models[sizes[0]]
    target = Target.of(first, planned.true_values(first), quantity, options.pop("derive", None), null)
    if power is not None:
        target.require_power(alternative)
    rows, doubts = dict[int, dict[str, float]](), dict[int, list[Doubt]]()

    def progress_at(size: int) -> float:
        sized = models[size] if size in models else planned.model(size)
        with silenced(), stage(f"size {size}", options.get("progress")), speaking_of_the_truth():
            study = run_study(sized, target.truth, datasets, level, seed=seed, **target.options, **options)
        ((records,),) = study.records.values()
        row = row_of(records, level, None if target.null is None else alternative)
        rows[size], doubts[size] = {"replicates": size, "rows": sized.size, **row}, study.warnings
        return goal.progress(row["power"], row["length"])

    progress = {size: progress_at(size) for size in sizes}
    largest = max(MOST_SEARCHED_ROWS * sizes[0] // first.size, sizes[-1])
    needed = least_size(progress, progress_at, largest) if goal.is_set else None
    result = StudyPlan([rows[size] for size in sorted(rows)])
    result.needed, result._quantity, result._level, result._goal = needed, target.name, level, goal
    result.warnings = labelled_doubts("Size", {str(size): doubts[size] for size in sorted(doubts)})
    lines = [
        f"{percent(level)} intervals of {target.name} = {target.value:.4g}, on {datasets:,} simulated "
        "data sets each; Monte Carlo errors in parentheses.",
        target.describe_test(level, alternative),
        planned.describe(_share_censored(planned, sizes[-1])),
        goal.describe(needed, rows[needed or max(rows)]),
    ]
    result.heading = "\n".join(filter(None, lines))
    announce(result.warnings)
    return result


def _goal(power: float | None, length: float | None, level: float, alternative: str) -> Goal:
    if alternative not in ALTERNATIVES:
        raise InputError(
            f"The alternative {alternative!r} is not known.", suggest(str(alternative), ALTERNATIVES)
        )
    if power is not None and limits.share("power", power) <= 1 - level:
        cause = f"A power of {percent(power)} is no more than the test has when the null holds."
        raise InputError(cause, "Ask for more, such as 0.8.")
    if not (length is None or (is_number(length) and length > 0)):
        raise InputError(f"length is {length!r}.", "Give the distance between the interval's ends, above 0.")
    return Goal(power, length, (1 - level) / (2 if alternative == "two-sided" else 1))


def _rows(design: Any) -> pd.DataFrame:
    if isinstance(design, Integral):
        return pd.DataFrame(index=range(limits.whole_number("The design", design, 1, limits.ROWS)))
    return as_frame(design)


def _truth(truth: Start, bounds: Ranges | None) -> Stated:
    if not isinstance(truth, Mapping):
        raise InputError(f"The truth is {truth!r}.", "Give values by name, such as {'a': 5, 'sigma': 0.3}.")
    for name, value in truth.items():
        if not (is_number(value) or isinstance(value, Parameter)):
            raise InputError(f"The truth of {name!r} is {value!r}.", "Give a finite number.")
    return Stated.of(truth, bounds)


def _side(censored: str | None, limit: object) -> str:
    if censored not in (None, *_SIDES):
        raise InputError(f"censored is {censored!r}.", 'Give "above" or "below".')
    if censored is not None and limit is None:
        raise InputError("censored applies only with a limit.", "Give that with `limit=`.")
    return censored or "above"


def _sizes(replicates: Any, design: Design, goal: Goal) -> list[int]:
    if replicates is None:
        rows = max(FEWEST_ROWS, ROWS_PER_PARAMETER * len(design.truth.parameters))
        groups = min((design.rows[column].nunique() for column in design.new_groups), default=FEWEST_GROUPS)
        least = math.ceil(max(rows / len(design.rows), FEWEST_GROUPS / groups))
        return [least] if goal.is_set else [least * multiple for multiple in MULTIPLES]
    given = list(replicates) if np.iterable(replicates) else [replicates]
    if not 0 < len(given) <= MOST_SIZES:
        raise InputError(f"replicates has {len(given):,} sizes.", f"Give 1 to {MOST_SIZES}.")
    return sorted(
        {limits.whole_number("replicates", size, 1, limits.ROWS // len(design.rows)) for size in given}
    )


def _share_censored(design: Design, size: int) -> float:
    if design.recorded.limit is None:
        return 0.0
    model = design.model(size)
    truth = model.space.vector(design.true_values(model))[None]
    return (
        simulate(model, truth, 0, 0, 0, max(_TRIED, 4000 // model.size))
        .isinf()
        .any(-1)
        .double()
        .mean()
        .item()
    )
