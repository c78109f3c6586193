"""The noise that gives the data at a fiducial draw, as normal scores. It should look like standard noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.seeds import stream
from deepfid.likelihood.choice import fiducial_likelihood
from deepfid.likelihood.interface import FiducialLikelihood, Unsupported
from deepfid.likelihood.probed.noise_solver import has_density, solve_noise
from deepfid.likelihood.stated import rows
from deepfid.likelihood.stated.latent import LatentEffects
from deepfid.models.family_model import FamilyModel
from deepfid.models.model import Model

JUDGED = Budget(500_000, least=3, most=25)  # draws: enough for a median, and each costs a solve for the noise


@dataclass
class Residuals:
    """Of one data set at its draws theta (N, p). The model's likelihood is given if it has been built."""

    model: Model
    observed: Tensor
    theta: Tensor
    known: FiducialLikelihood | None = None

    @cached_property
    def likelihood(self) -> FiducialLikelihood | None:
        try:
            return self.known or fiducial_likelihood(self.model)
        except Unsupported:
            return None

    @cached_property
    def scores(self) -> Tensor | None:
        """(N, m): the normal scores of each row's noise at some of the draws, or None if unavailable.

        For discrete or censored data they are randomized quantile residuals. Random effects are drawn too.
        """
        model, is_stated = self.model, isinstance(self.model, FamilyModel)
        if has_density(model) and not is_stated:
            return self._by_solving()
        theta = self.theta[: JUDGED.items(model.size)]
        data = self.observed.expand(len(theta), *self.observed.shape)
        if isinstance(model, FamilyModel) and not model.latent_size:
            family, arguments = model.family, model.arguments(theta.split(1, 1))
            if family.has_normal_scores and data.ndim == 2:
                scores = family.noise_of(data, *arguments)
            else:
                scores = rows.row_scores(family, data, arguments, stream(0, "cells"))
        elif self.likelihood is not None:
            scores = self.likelihood.residuals(data, theta, stream(0, "cells"))
        else:
            return None
        finite = scores.isfinite().all(1)
        return scores[finite] if finite.any() else None

    def arguments(self, theta: Tensor) -> Sequence[Tensor]:
        """Of a stated family at theta (N, p), with any random effects drawn given the data."""
        assert isinstance(self.model, FamilyModel)
        u = None
        if self.model.latent_size and isinstance(likelihood := self.likelihood, LatentEffects):
            data = self.observed.expand(len(theta), *self.observed.shape)
            u = likelihood.draw_effects(data, theta, stream(0, "effects"))[0]
        return self.model.arguments(theta.split(1, 1), u)

    def _by_solving(self) -> Tensor | None:
        model = self.model
        theta = self.theta[: JUDGED.items(model.size ** (1 if model.structure.diagonal else 2))]
        z = solve_noise(model, self.observed.expand(len(theta), -1), theta)
        usable = z.isfinite().all(1) & model.noise.log_prob(z).isfinite().all(1)
        # A rejection method's draws need not reproduce the data exactly.
        return model.noise.to_normal(z[usable]) if usable.double().mean() >= 0.5 else None
