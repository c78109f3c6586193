"""The law of a joint statistic for one data set: simulated as far as a budget of work allows."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Meter, OverBudget
from deepfid.base.doubts import Doubt
from deepfid.base.progress import stage
from deepfid.intervals.asymptotic.canonical import has_independent_rows
from deepfid.intervals.bootstrap import MOST_FAILED, UNFITTED, simulations_for
from deepfid.intervals.choice import USUAL_DRAWS
from deepfid.intervals.evidence import COSTLY, LONGEST
from deepfid.intervals.joint.laws import Heaviest, Law, Simulated
from deepfid.intervals.observed import Observed
from deepfid.likelihood.cost import seconds

BUDGET = 3.0  # seconds for one law; more draws get more in proportion
FEWEST = 199  # simulations, with which a tail of 5% is exact for a pivot
WORTHWHILE = 500  # with fewer, their chance error exceeds that of the large-sample law of many rows
MANY_ROWS = 30  # for each parameter
CLEAR = 1e-5  # a p-value that the first simulations put below this needs no more


class Statistic(Protocol):
    observed: Observed
    refit_pairs: float

    def reference(self, row: int) -> Law:
        """The large-sample law."""

    def simulate(self, rows: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """(len(rows), count), with NaN where a refit failed."""


@stage("calibration")
def calibrated_law(
    statistic: Statistic,
    subject: str,
    rng: np.random.Generator,
    seen: float | None = None,
    share: float = 1.0,
) -> tuple[Law, list[Doubt]]:
    """`seen` is the observed statistic, if only its tail is wanted. `subject` opens any warning.

    `share` is this law's part of the budget.
    """
    observed, reference, row = statistic.observed, statistic.reference(0), torch.tensor([0])
    likelihood, (_, draws, parameters) = observed.likelihood, observed.draws.shape
    each = seconds(likelihood, refits=statistic.refit_pairs)
    effort = max(draws / USUAL_DRAWS, 1)
    count = int(share * min(int(effort * BUDGET / each), simulations_for(draws) - 1))
    has_many_rows = has_independent_rows(likelihood) and likelihood.model.size >= MANY_ROWS * parameters
    if count < share * WORTHWHILE and has_many_rows:
        return reference, []
    if FEWEST * each > share * LONGEST:
        return reference, [_uncalibrated(subject, COSTLY)]
    first = max(count, FEWEST) if seen is None else FEWEST
    meter = Meter(share * effort * LONGEST)  # Refits may take many more steps than were planned.
    try:
        with meter.running():
            simulated = statistic.simulate(row, first, rng)[0].numpy()
    except OverBudget:
        return reference, [_uncalibrated(subject, COSTLY)]
    if np.isnan(simulated).mean() > MOST_FAILED:
        return reference, [_uncalibrated(subject, UNFITTED)]
    has_room = count > first and meter.spent < share * effort * BUDGET
    if seen is not None and has_room and Simulated(simulated, reference).tail(seen) > CLEAR:
        with suppress(OverBudget), meter.running():
            simulated = np.append(simulated, statistic.simulate(row, count - first, rng))
    return Simulated(simulated, reference), []


def heaviest_law(
    statistics: Sequence[Statistic], subject: str, rng: np.random.Generator
) -> tuple[Law, list[Doubt]]:
    """Of one statistic that is simulated at several kinds of truth.

    Sparse data simulate sparse data, in which r is small. So the large-sample law is the least allowed.
    """
    laws = [calibrated_law(each, subject, rng, share=1 / len(statistics)) for each in statistics]
    doubts = list(dict.fromkeys(doubt for _, raised in laws for doubt in raised))
    return Heaviest(statistics[0].reference(0), *(law for law, _ in laws)), doubts


def _uncalibrated(subject: str, obstacle: str) -> Doubt:
    message = f"{subject} rests on its large-sample law, so with few rows or groups it may err too often."
    return Doubt("uncalibrated", f"{message} {obstacle}", "Trust only what is clear by a wide margin.")
