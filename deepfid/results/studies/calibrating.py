"""Calibrate a block of a study's data sets as a fit would, but with the truth as the only trial value.

The confidence at the truth decides whether an interval covers. Its length needs the whole confidence curve,
which is computed only for the first `MEASURED` data sets of each truth.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import SamplingError
from deepfid.checks.calibrated import refit_doubts, remaining_doubts, uncalibrated
from deepfid.fae.estimator.estimator import Estimator
from deepfid.intervals.at_truth import confidence_at
from deepfid.intervals.bootstrap import calibrate
from deepfid.intervals.choice import Choice, choose
from deepfid.intervals.quantities import Quantities
from deepfid.methods.sampler import Draws
from deepfid.results.calibrating import calibrate_learned
from deepfid.results.studies.records import MEASURED, PROBABILITIES, Records

# B + 1, for each 1,000 draws: the ranks that the observed r can take among B simulated ones. With 200, the
# tails of every whole-percent level are exact.
RANKS = 200
TOLERATED_FAILURES = 4  # of refits: with so few of them, this many can fail where a fit would not warn
UNFITTED = "Too many of its simulated data sets could not be refitted."


def fiducial_records(
    quantities: Quantities, wanted: list[int], outcomes: Sequence[Draws], truth: Tensor
) -> Records:
    """The records of the `wanted` quantities, from the draws alone."""

    def values(theta: Tensor) -> np.ndarray:
        return quantities.table(theta)[:, wanted].contiguous().numpy()

    drawn = [replace(outcome, values=values(torch.tensor(outcome.values))) for outcome in outcomes]
    return Records.of(drawn, values(truth[None])[0])


def learned_records(
    quantities: Quantities,
    wanted: list[int],
    data: Tensor,
    outcomes: Sequence[Draws],
    truth: Tensor,
    first: int,
    estimator: Estimator,
) -> Records:
    """The records of the data sets numbered from `first`. The estimator gives each its whole curves."""
    names = [quantities.names[i] for i in wanted]
    true_values = quantities.table(truth[None])[0, wanted]
    answered = [row for row, outcome in enumerate(outcomes) if not outcome.error]
    calibrations = calibrate_learned(quantities, names, data[answered].numpy(), estimator) if answered else []
    outcomes = list(outcomes)
    for row, (_, doubts) in zip(answered, calibrations, strict=True):
        outcomes[row] = replace(outcomes[row], doubts=[*outcomes[row].doubts, *doubts])
    records = fiducial_records(quantities, wanted, outcomes, truth)
    for row, (curves, _) in zip(answered, calibrations, strict=True):
        for name, curve in curves.items():
            column = names.index(name)
            records.cdf[row, column] = curve.confidence(float(true_values[column]))
            records.calibrated[row, column] = True
            records.grid[row, column] = curve.quantiles(PROBABILITIES) if first + row < MEASURED else np.nan
    return records


def calibrated_records(
    quantities: Quantities,
    wanted: list[int],
    data: Tensor,
    outcomes: Sequence[Draws],
    truth: Tensor,
    first: int,
    forced: bool,
    rng: np.random.Generator,
) -> Records:
    """The records of the data sets numbered from `first`, calibrated wherever a fit of them would be."""
    names = [quantities.names[i] for i in wanted]
    true_values = quantities.table(truth[None])[0, wanted].numpy()
    answered = [row for row, outcome in enumerate(outcomes) if not outcome.error]
    if not answered:
        return fiducial_records(quantities, wanted, outcomes, truth)
    count = min(len(outcomes[row].values) for row in answered)
    draws = torch.tensor(np.stack([outcomes[row].values[:count] for row in answered]))
    effective = torch.tensor([min(outcomes[row].diagnostics.get("ess") or count, count) for row in answered])
    choice = choose(quantities, wanted, data[answered], draws, effective.double(), forced)
    simulations = RANKS * max(count // 1000, 1) - 1
    trials = _try_truth(choice, wanted, truth, simulations, rng)
    calibrated = ~np.isnan(trials.confidence)
    outcomes = list(outcomes)
    for place, row in enumerate(answered):
        outcomes[row] = _with_doubts(outcomes[row], names, trials, place)
    records = fiducial_records(quantities, wanted, outcomes, truth)
    # A forced calibration that fails gives no interval: its confidence is NaN, which counts as a miss.
    replaced = calibrated | trials.unmet if forced else calibrated
    for place, column in zip(*np.nonzero(replaced), strict=True):
        row = answered[place]
        # An interval cannot lie beyond a truth that is on the bound.
        lower, upper = quantities.bounds(wanted[column])
        least = 0.5 if true_values[column] >= upper else 0.0
        most = 0.5 if true_values[column] <= lower else 1.0
        records.cdf[row, column] = np.clip(trials.confidence[place, column], least, most)
        records.calibrated[row, column], records.grid[row, column] = True, np.nan
        if first + row < MEASURED and choice.observed is not None and calibrated[place, column]:
            observed, seed = choice.observed.only(torch.tensor([place])), int(rng.integers(2**63))
            with suppress(SamplingError):
                curve = calibrate(observed, wanted[column], simulations, seed)
                records.grid[row, column] = curve.quantiles(PROBABILITIES)
    return records


class _Trials(NamedTuple):
    """The calibration at the truth. Each array has a row for each data set and a column for each quantity."""

    confidence: np.ndarray  # NaN where the quantity was not calibrated
    failed: np.ndarray  # how many of the refits failed
    refits: np.ndarray
    unmet: np.ndarray  # where calibration was needed and could not be done
    obstacles: np.ndarray  # why not, as text


def _try_truth(
    choice: Choice, wanted: list[int], truth: Tensor, simulations: int, rng: np.random.Generator
) -> _Trials:
    confidence, obstacles = np.full(choice.doubted.shape, np.nan), choice.obstacles.copy()
    failed, refits = np.zeros(confidence.shape, dtype=int), np.zeros(confidence.shape, dtype=int)
    rows, columns = np.nonzero(choice.doubted & (obstacles == ""))
    if len(rows) and choice.observed is not None:
        at_truth = confidence_at(
            choice.observed, torch.tensor(rows), torch.tensor(wanted)[columns], truth, simulations, rng
        )
        confidence[rows, columns] = at_truth.confidence.numpy()
        failed[rows, columns], refits[rows, columns] = at_truth.failed.numpy(), at_truth.refits.numpy()
        obstacles[(obstacles == "") & np.isnan(confidence)] = UNFITTED
    return _Trials(confidence, failed, refits, choice.doubted & np.isnan(confidence), obstacles)


def _with_doubts(outcome: Draws, names: list[str], trials: _Trials, row: int) -> Draws:
    """Add the doubts that calibrating this data set raised, and drop those that it settled."""
    doubts = [uncalibrated([names[i]], trials.obstacles[row, i]) for i in np.flatnonzero(trials.unmet[row])]
    for name, failed, refits in zip(
        names, trials.failed[row].tolist(), trials.refits[row].tolist(), strict=True
    ):
        if failed > TOLERATED_FAILURES:
            doubts += refit_doubts(name, failed, refits)
    kept = outcome.doubts
    if "maximum_likelihood" in outcome.diagnostics:
        calibrated = [names[i] for i in np.flatnonzero(~np.isnan(trials.confidence[row]))]
        kept = remaining_doubts(kept, calibrated, names)
    return replace(outcome, doubts=[*kept, *doubts])
