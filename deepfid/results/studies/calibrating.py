"""The records of a block of a study's data sets, calibrated as fits would be but only at the truth.

The confidence at the truth decides whether an interval covers. Its length needs the whole confidence curve,
which is computed only for the first `MEASURED` data sets of each truth.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import SamplingError
from deepfid.intervals.bootstrap import UNFITTED
from deepfid.intervals.choice import Choice, choose
from deepfid.intervals.evidence import Evidence
from deepfid.intervals.quantities import Quantities
from deepfid.methods.batch import Batch
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.results.pipeline import with_calibration
from deepfid.results.studies.records import MEASURED, PROBABILITIES, Records

# B + 1, for each 1,000 draws: the ranks that the observed r can take among B simulated ones. With 200, the
# tails of every whole-percent level are exact.
RANKS = 200
TOLERATED_FAILURES = 4  # of refits: with so few of them, this many can fail where a fit would not warn


def block_records(
    settings: Settings,
    batch: Batch,
    outcomes: Sequence[Draws],
    quantities: Quantities,
    wanted: list[int],
    truth: Tensor,
    first: int,
    rng: np.random.Generator,
) -> Records:
    """For the quantities `wanted`, in the data sets numbered from `first`."""
    answered, outcomes = [row for row, outcome in enumerate(outcomes) if not outcome.error], list(outcomes)
    if settings.calibrate is False or not answered:
        return _from_draws(quantities, wanted, outcomes, truth)
    evidence = Evidence(batch.only(answered), [outcomes[row] for row in answered], quantities.derived)
    choice = choose(evidence, wanted, settings)
    simulations = RANKS * max(evidence.draws.shape[1] // 1000, 1) - 1
    trials, names = _try_truth(choice, wanted, truth, simulations, rng), [quantities.names[i] for i in wanted]
    calibrated = ~np.isnan(trials.confidence)
    for place, row in enumerate(answered):
        counts = zip(trials.failed[place].tolist(), trials.refits[place].tolist(), strict=True)
        failures = dict(compress(zip(names, counts, strict=True), calibrated[place]))
        obstacles = trials.obstacles[place].tolist()
        outcomes[row] = with_calibration(settings, evidence, choice, place, names, failures, obstacles)
    records, true_values = _from_draws(quantities, wanted, outcomes, truth), quantities.table(truth[None])[0]
    # A forced calibration that fails gives no interval: its confidence is NaN, which counts as a miss.
    forced_but_failed = (trials.obstacles != "") & choice.forced
    for place, column in zip(*np.nonzero(calibrated | forced_but_failed), strict=True):
        row, which = answered[place], wanted[column]
        # An interval cannot lie beyond a truth that is on the bound.
        lower, upper = quantities.bounds(which)
        least, most = 0.5 if true_values[which] >= upper else 0.0, 0.5 if true_values[which] <= lower else 1.0
        records.cdf[row, column] = np.clip(trials.confidence[place, column], least, most)
        records.calibrated[row, column], records.grid[row, column] = True, np.nan
        if first + row < MEASURED and calibrated[place, column]:
            with suppress(SamplingError):
                curve = choice.pivots[place, column].curve(
                    int(place), which, simulations, int(rng.integers(2**63))
                )
                records.grid[row, column] = curve.quantiles(PROBABILITIES)
    return records


def _from_draws(
    quantities: Quantities, wanted: list[int], outcomes: Sequence[Draws], truth: Tensor
) -> Records:
    def values(theta: Tensor) -> np.ndarray:
        return quantities.table(theta)[:, wanted].contiguous().numpy()

    drawn = [replace(outcome, values=values(torch.tensor(outcome.values))) for outcome in outcomes]
    return Records.of(drawn, values(truth[None])[0])


class _Trials(NamedTuple):
    """The calibration at the truth. Each array has a row for each data set and a column for each quantity."""

    confidence: np.ndarray  # NaN where the quantity was not calibrated
    failed: np.ndarray  # how many of the refits failed, if that is more than chance
    refits: np.ndarray
    obstacles: np.ndarray  # why calibration was needed and could not be done, as text


def _try_truth(
    choice: Choice, wanted: list[int], truth: Tensor, simulations: int, rng: np.random.Generator
) -> _Trials:
    confidence, obstacles = np.full(choice.pivots.shape, np.nan), choice.obstacles.copy()
    failed, refits = np.zeros(confidence.shape, dtype=int), np.zeros(confidence.shape, dtype=int)
    for pivot in filter(None, dict.fromkeys(choice.pivots.flat)):
        uses = choice.pivots == pivot
        rows, columns = np.nonzero(uses)
        at_truth = pivot.at_truth(torch.tensor(rows), torch.tensor(wanted)[columns], truth, simulations, rng)
        confidence[uses], failed[uses], refits[uses] = (part.numpy() for part in at_truth)
        obstacles[uses & np.isnan(confidence)] = UNFITTED
    return _Trials(confidence, failed * (failed > TOLERATED_FAILURES), refits, obstacles)
