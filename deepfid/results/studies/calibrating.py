"""Calibrate a block of a study's data sets as their own fits would be, but at the truth alone.

Whether an interval covers needs only that one trial value. Its length needs the whole curve, which is made
for the first data sets of each truth.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import SamplingError
from deepfid.calibration.at_truth import confidence_at
from deepfid.calibration.bootstrap import calibrate
from deepfid.calibration.choice import choose
from deepfid.calibration.quantities import Quantities
from deepfid.checks.calibrated import refit_doubts, still_matter, uncalibrated
from deepfid.fae.estimator.estimator import Estimator
from deepfid.methods.sampler import Draws
from deepfid.results.calibrating import calibrate_learned
from deepfid.results.studies.records import MEASURED, PROBABILITIES, Records

PLACES = 200  # for each 1,000 draws, among which the observed r falls: every whole level is then exact
BY_CHANCE = 4  # of so few refits, this many may fail where a fit would have no warning
UNFITTED = "Too many of its simulated data sets could not be refitted."


def fiducial_records(
    quantities: Quantities, wanted: list[int], outcomes: Sequence[Draws], truth: Tensor
) -> Records:
    """The records of the `wanted` quantities, from the draws alone."""

    def values(theta: Tensor) -> np.ndarray:
        return quantities.table(theta)[:, wanted].contiguous().numpy()

    drawn = [replace(own, values=values(torch.tensor(own.values))) for own in outcomes]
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
    """The records of the data sets numbered from `first`. Here each has the whole curves of its own fit."""
    names, true_values = [quantities.names[i] for i in wanted], quantities.table(truth[None])[0, wanted]
    answered, outcomes = [row for row, outcome in enumerate(outcomes) if not outcome.error], list(outcomes)
    found = calibrate_learned(quantities, names, data[answered].numpy(), estimator) if answered else []
    for row, (_, doubts) in zip(answered, found, strict=True):
        outcomes[row] = replace(outcomes[row], doubts=[*outcomes[row].doubts, *doubts])
    records = fiducial_records(quantities, wanted, outcomes, truth)
    for row, (curves, _) in zip(answered, found, strict=True):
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
    """The records of the data sets numbered from `first`."""
    true_values, names = (
        quantities.table(truth[None])[0, wanted].numpy(),
        [quantities.names[i] for i in wanted],
    )
    answered = [row for row, outcome in enumerate(outcomes) if not outcome.error]
    if not answered:
        return fiducial_records(quantities, wanted, outcomes, truth)
    count = min(len(outcomes[row].values) for row in answered)
    draws = torch.tensor(np.stack([outcomes[row].values[:count] for row in answered]))
    effective = torch.tensor([min(outcomes[row].diagnostics.get("ess") or count, count) for row in answered])
    choice = choose(quantities, wanted, data[answered], draws, effective.double(), forced)
    rows, which = np.nonzero(choice.doubted & (choice.obstacles == ""))
    simulations, confidence = PLACES * max(count // 1000, 1) - 1, np.full(choice.doubted.shape, np.nan)
    counts, obstacles = np.zeros((*confidence.shape, 2), dtype=int), choice.obstacles.copy()
    if len(rows) and choice.observed is not None:
        found = confidence_at(
            choice.observed, torch.tensor(rows), torch.tensor(wanted)[which], truth, simulations, rng
        )
        confidence[rows, which], counts[rows, which] = found.confidence.numpy(), np.stack(found[1:], 1)
        obstacles[(obstacles == "") & np.isnan(confidence)] = UNFITTED
    left, outcomes = choice.doubted & np.isnan(confidence), list(outcomes)
    for place, row in enumerate(answered):
        doubts = [uncalibrated([names[i]], obstacles[place, i]) for i in np.flatnonzero(left[place])]
        for name, (lost, refits) in zip(names, counts[place].tolist(), strict=True):
            doubts += refit_doubts(name, lost, refits) if lost > BY_CHANCE else []
        own, done = outcomes[row], [names[i] for i in np.flatnonzero(~np.isnan(confidence[place]))]
        kept = (
            still_matter(own.doubts, done, names) if "maximum_likelihood" in own.diagnostics else own.doubts
        )
        outcomes[row] = replace(own, doubts=[*kept, *doubts])
    records = fiducial_records(quantities, wanted, outcomes, truth)
    for place, column in zip(*np.nonzero(~np.isnan(confidence) | (left & forced)), strict=True):
        row, (least, most) = answered[place], quantities.bounds(wanted[column])
        # An interval cannot lie beyond a truth that is on the bound.
        ends = 0.5 * (true_values[column] >= most), 1 - 0.5 * (true_values[column] <= least)
        records.cdf[row, column] = np.clip(confidence[place, column], *ends)
        records.calibrated[row, column], records.grid[row, column] = True, np.nan
        if first + row < MEASURED and choice.observed is not None and not left[place, column]:
            one, seed = choice.observed.only(torch.tensor([place])), int(rng.integers(2**63))
            with suppress(SamplingError):
                records.grid[row, column] = calibrate(one, wanted[column], simulations, seed).quantiles(
                    PROBABILITIES
                )
    return records
