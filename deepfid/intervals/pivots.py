"""What gives the confidence at a value of a quantity, where the fiducial draws will not do.

A fit asks its pivot for whole curves. A coverage study asks the same pivot for the confidence at the truth.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Meter, OverBudget
from deepfid.fae.estimator.estimator import Estimator
from deepfid.fae.estimator.solutions import Solutions
from deepfid.intervals import bootstrap
from deepfid.intervals.at_truth import AtTruth, confidence_at
from deepfid.intervals.confidence import Calibrated
from deepfid.intervals.learned import Statistic
from deepfid.intervals.observed import Observed
from deepfid.intervals.quantities import Quantities

OVERRUN = 2.0  # times the budget: a curve that has been begun may go on to here, lest its work be lost

Progress = Callable[[int], object]  # is told how many more refits are done


class Pivot(Protocol):
    """For D data sets. `which` is the number of a quantity."""

    def curve(
        self, row: int, which: int, simulations: int, seed: int, progress: Progress = int
    ) -> Calibrated:
        """The confidence at every value. Raises `SamplingError` if that cannot be had for this data set."""

    def at_truth(
        self, rows: Tensor, which: Tensor, truth: Tensor, simulations: int, rng: np.random.Generator
    ) -> AtTruth:
        """The confidence of quantity `which[i]` in data set `rows[i]`, at its value under `truth` (p,)."""


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The signed likelihood root r, referred to its distribution in simulations at the trial value."""

    observed: Observed

    def curve(
        self, row: int, which: int, simulations: int, seed: int, progress: Progress = int
    ) -> Calibrated:
        return bootstrap.calibrate(self.observed.alone(row), which, simulations, seed, progress)

    def at_truth(
        self, rows: Tensor, which: Tensor, truth: Tensor, simulations: int, rng: np.random.Generator
    ) -> AtTruth:
        return confidence_at(self.observed, rows, which, truth, simulations, rng)


@dataclass(frozen=True, eq=False)
class Rationed(Bootstrap):
    """The bootstrap within a budget of work for each data set. Past it, `fallback(row, which)` stands."""

    budget: float
    fallback: Callable[[int, int], Calibrated]
    costs: dict[int, list[float]] = field(default_factory=dict)  # of each data set's curves so far

    def curve(
        self, row: int, which: int, simulations: int, seed: int, progress: Progress = int
    ) -> Calibrated:
        costs = self.costs.setdefault(row, [])
        # The next curve may well cost what those before it did.
        if costs and sum(costs) + np.mean(costs) > self.budget:
            return self.fallback(row, which)
        meter = Meter(OVERRUN * self.budget - sum(costs))
        try:
            with meter.running():
                return super().curve(row, which, simulations, seed, progress)
        except OverBudget:
            return self.fallback(row, which)
        finally:
            costs.append(meter.spent)


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A pivot that needs no refits, and so has its whole curves at once: r*, or a learned estimate."""

    quantities: Quantities
    curves: Mapping[tuple[int, int], Calibrated]  # by data set and quantity

    def curve(
        self, row: int, which: int, simulations: int, seed: int, progress: Progress = int
    ) -> Calibrated:
        return self.curves[row, which]

    def at_truth(
        self, rows: Tensor, which: Tensor, truth: Tensor, simulations: int, rng: np.random.Generator
    ) -> AtTruth:
        true_values = self.quantities.table(truth[None])[0].tolist()
        pairs = zip(rows.tolist(), which.tolist(), strict=True)
        confidence = [self.curves[row, number].confidence(true_values[number]) for row, number in pairs]
        return AtTruth(truth.new_tensor(confidence), torch.zeros_like(rows), torch.zeros_like(rows))


def learned(
    estimator: Estimator, quantities: Quantities, wanted: list[int], solutions: Solutions
) -> Tabulated:
    """A trained estimator's standardised error. A quantity that is flat or undefined gets no curve."""
    columns = {which: Statistic(estimator, quantities, which).curves(solutions) for which in wanted}
    curves = {(row, which): curve for which in wanted for row, curve in enumerate(columns[which]) if curve}
    return Tabulated(quantities, curves)
