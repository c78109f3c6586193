"""What gives the confidence at a value of a quantity, where the fiducial draws will not do.

A fit asks its pivot for whole curves. A coverage study asks the same pivot for the confidence at the truth.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.fae.estimator.estimator import Estimator
from deepfid.intervals import bootstrap
from deepfid.intervals.at_truth import AtTruth, confidence_at
from deepfid.intervals.confidence import Calibrated
from deepfid.intervals.learned import Statistic
from deepfid.intervals.observed import Observed
from deepfid.intervals.quantities import Quantities
from deepfid.methods.learned import estimator_doubts

Progress = Callable[[int], object]  # is told how many more refits are done


class Pivot(Protocol):
    """For D data sets. `which` is the number of a quantity."""

    @property
    def cost(self) -> float:
        """Of one refit, as `Likelihood.cost` counts."""

    def curve(
        self, row: int, which: int, simulations: int, seed: int, progress: Progress = int
    ) -> Calibrated:
        """The confidence at every value. Raises `SamplingError` if that cannot be had for this data set."""

    def at_truth(
        self, rows: Tensor, which: Tensor, truth: Tensor, simulations: int, rng: np.random.Generator
    ) -> AtTruth:
        """The confidence of quantity `which[i]` in data set `rows[i]`, at its value under `truth` (p,)."""

    def doubts(self, row: int) -> list[Doubt]:
        """Those that hold for all quantities of a data set."""


@dataclass(frozen=True)
class Bootstrap:
    """The signed likelihood root r, referred to its distribution in simulations at the trial value."""

    observed: Observed

    @property
    def cost(self) -> float:
        return self.observed.likelihood.cost

    def curve(
        self, row: int, which: int, simulations: int, seed: int, progress: Progress = int
    ) -> Calibrated:
        return bootstrap.calibrate(self.observed.alone(row), which, simulations, seed, progress)

    def at_truth(
        self, rows: Tensor, which: Tensor, truth: Tensor, simulations: int, rng: np.random.Generator
    ) -> AtTruth:
        return confidence_at(self.observed, rows, which, truth, simulations, rng)

    def doubts(self, row: int) -> list[Doubt]:
        return []


class Learned:
    """A trained estimator's standardised error, whose distribution its unseen simulations already give."""

    cost = 0.0

    def __init__(self, estimator: Estimator, quantities: Quantities, wanted: list[int], data: Tensor) -> None:
        estimates, novelty = estimator.estimate(quantities.model, data)
        self.estimator, self.quantities = estimator, quantities
        self.novelty, self.nearby = novelty.tolist(), estimator.nearby(estimates).tolist()
        # None where the quantity is flat or undefined.
        self.curves = {which: Statistic(estimator, quantities, which).curves(estimates) for which in wanted}

    def curve(
        self, row: int, which: int, simulations: int = 0, seed: int = 0, progress: Progress = int
    ) -> Calibrated:
        curve = self.curves[which][row]
        assert curve is not None
        return curve

    def at_truth(
        self, rows: Tensor, which: Tensor, truth: Tensor, simulations: int, rng: np.random.Generator
    ) -> AtTruth:
        true_values = self.quantities.table(truth[None])[0].tolist()
        pairs = zip(rows.tolist(), which.tolist(), strict=True)
        confidence = [self.curve(row, number).confidence(true_values[number]) for row, number in pairs]
        return AtTruth(truth.new_tensor(confidence), torch.zeros_like(rows), torch.zeros_like(rows))

    def doubts(self, row: int) -> list[Doubt]:
        return estimator_doubts(self.estimator, self.novelty[row], self.nearby[row])
