"""The number of failures by some ages, among the units of a data set that are still running.

A unit that has reached the age t fails by h with the chance 1 - S(h) / S(t), independently given its group.
"""

import math
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import InputError
from deepfid.formula.curve import CurveModel
from deepfid.formula.curve_data import transformed
from deepfid.intervals.joint.functions import Differenced, VectorFunction
from deepfid.models.family_model import FamilyModel
from deepfid.results.limits.knots import VALUES
from deepfid.results.limits.predictive import Drawer, Sample

_NUDGE = 1e-6  # relative: shows whether the formula's left side rises with the age


class Failures:
    """`running` (H,) counts the observed units that have yet to reach each of the `horizons`."""

    def __init__(self, model: FamilyModel, observed: Tensor, horizon: Any) -> None:
        given = np.array(horizon, object).ravel().tolist()
        if not (given and all(isinstance(each, Real) and math.isfinite(each) for each in given)):
            raise InputError(f"The horizon is {horizon!r}.", "Give a finite age, in the unit of the data.")
        if observed.ndim == 1 or not observed[:, 1].isinf().any():
            raise InputError("No unit is still running.", "Mark those that are with event, or as in >40.")
        self.model, self.observed, self.horizons = model, observed, np.array(given, float)
        self.ends = torch.from_numpy(self._on_left_side(self.horizons))
        self.running = ((observed[:, 0] < self.ends) & observed[:, 1].isinf()).sum(1).numpy()
        if not self.running.all():
            cause = (
                f"Every unit that is still running has reached the horizon, {given[self.running.argmin()]:g}."
            )
            raise InputError(cause, "Give an age beyond theirs, in the unit of the data.")
        if not (self._on_left_side(self.horizons + _NUDGE * abs(self.horizons)) >= self.ends.numpy()).all():
            raise InputError("The formula's left side falls with the age.", "Fit the age or its logarithm.")

    def counts(self, index: np.ndarray) -> Drawer:
        """The target, at these horizons. Units that are alike are counted together."""

        def draw(sample: Sample, copies: int, rng: np.random.Generator) -> list[Tensor]:
            u, data = sample.u if self.model.latent_size else sample.theta[:, :0], sample.data
            running, counts = data[:, 1].isinf().nonzero()[:, 0], []
            traits = torch.cat([data[:, :1].T, self.ends, *self._arguments(sample.theta[:2], u[:2])])
            _, firsts, sizes = np.unique(traits.T[running].numpy(), True, return_counts=True, axis=0)
            step = VALUES.items(len(data) + copies * len(sizes) * len(index))
            for theta, effects in zip(sample.theta.split(step), u.split(step), strict=True):
                hazards = self._hazards(data, running[firsts], index, theta, effects)
                counts.append(rng.binomial(sizes, -(-hazards).expm1().repeat(copies, 1, 1).numpy()).sum(2))
            return [torch.from_numpy(np.vstack(counts)).double()]

        return draw

    def log_hazard(self, index: np.ndarray) -> VectorFunction:
        """Of all the observed survivors up to these horizons, with any random effects at zero."""
        rows = self.observed[:, 1].isinf().nonzero()[:, 0]
        return Differenced(lambda theta: self._hazards(self.observed, rows, index, theta, None).sum(2).log())

    def _hazards(
        self, data: Tensor, rows: Tensor, index: np.ndarray, theta: Tensor, u: Tensor | None
    ) -> Tensor:
        """(N, H, rows): log S(t) - log S(h), which is 0 for a unit that is past h."""
        family, arguments = self.model.family, [part[:, None, rows] for part in self._arguments(theta, u)]
        now, then = (
            family.log_sf(age, *arguments)
            for age in (family.before(data[rows, 0]), self.ends[index][:, rows])
        )
        return (now - then).nan_to_num(torch.inf).clamp(min=0)

    def _arguments(self, theta: Tensor, u: Tensor | None) -> list[Tensor]:
        return [
            part.expand(len(theta), self.model.size) for part in self.model.arguments(theta.split(1, 1), u)
        ]

    def _on_left_side(self, ages: np.ndarray) -> np.ndarray:
        """(H, m): on the scale of each row's response, such as `log(hours)`."""
        model, ends = self.model, np.repeat(ages[:, None], self.model.size, 1)
        if not isinstance(model, CurveModel):
            return ends
        return np.array([transformed(model.curve.formula, model.curve.frame, row) for row in ends])
