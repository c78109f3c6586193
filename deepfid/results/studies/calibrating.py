"""The records of a block of data sets, calibrated as fits would be but only at the truth and the null.

The confidence at the truth decides whether an interval covers. Its length needs the whole confidence curve,
which the bootstrap computes only for the first `MEASURED` data sets of each truth.
"""

from collections.abc import Mapping, Sequence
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
from deepfid.intervals.pivots import Bootstrap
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
    nulls: Mapping[int, Tensor],
    first: int,
    rng: np.random.Generator,
) -> Records:
    """For the quantities `wanted`, in the data sets numbered from `first`.

    `nulls` has, by a quantity's place in `wanted`, the parameters (p,) at which its null holds.
    """
    answered, outcomes = [row for row, outcome in enumerate(outcomes) if not outcome.error], list(outcomes)
    if settings.calibrate is False or not answered:
        return _from_draws(quantities, wanted, outcomes, truth, nulls)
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
    records = _from_draws(quantities, wanted, outcomes, truth, nulls)
    # A forced calibration that fails gives no interval: its confidence is NaN, which counts as a miss.
    forced_but_failed = (trials.obstacles != "") & choice.forced
    for place, column in zip(*np.nonzero(calibrated | forced_but_failed), strict=True):
        row, which = answered[place], wanted[column]
        records.cdf[row, column] = _within_bounds(trials.confidence[place, column], quantities, which, truth)
        records.calibrated[row, column], records.grid[row, column] = True, np.nan
        pivot = choice.pivots[place, column]
        records.bootstrapped[row, column] = isinstance(pivot, Bootstrap)
        if calibrated[place, column] and (first + row < MEASURED or not isinstance(pivot, Bootstrap)):
            with suppress(SamplingError):
                curve = pivot.curve(int(place), which, simulations, int(rng.integers(2**63)))
                records.grid[row, column] = curve.quantiles(PROBABILITIES)
    for column, point in nulls.items():
        if point.equal(truth):
            records.null_cdf[:, column] = records.cdf[:, column]
            continue
        alone = replace(choice, pivots=np.full_like(choice.pivots, None))
        alone.pivots[:, column] = choice.pivots[:, column]
        confidence = _try_truth(alone, wanted, point, simulations, rng).confidence[:, column]
        # Where the refits fail at the null the draws stand, as they do in a fit.
        tried = ~np.isnan(confidence) | forced_but_failed[:, column]
        confidence = _within_bounds(confidence[tried, None], quantities, wanted[column], point)
        records.null_cdf[np.compress(tried, answered), column] = confidence
    return records


def _within_bounds(confidence: np.ndarray, quantities: Quantities, which: int, theta: Tensor) -> np.ndarray:
    """An interval cannot lie beyond a value that is on the bound."""
    value, (lower, upper) = quantities.table(theta[None])[0, which], quantities.bounds(which)
    return np.clip(confidence, 0.5 if value >= upper else 0.0, 0.5 if value <= lower else 1.0)


def _from_draws(
    quantities: Quantities,
    wanted: list[int],
    outcomes: Sequence[Draws],
    truth: Tensor,
    nulls: Mapping[int, Tensor],
) -> Records:
    def values(theta: Tensor) -> np.ndarray:
        return quantities.table(theta)[:, wanted].contiguous().numpy()

    drawn = [replace(outcome, values=values(torch.tensor(outcome.values))) for outcome in outcomes]
    null = np.full(len(wanted), np.nan)
    for column, point in nulls.items():
        null[column] = values(point[None])[0, column]
    return Records.of(drawn, values(truth[None])[0], null)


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
