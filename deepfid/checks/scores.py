"""The noise that gives the data at a fiducial draw, as normal scores. It should look like standard noise."""

import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.seeds import stream
from deepfid.likelihood.choice import fiducial_likelihood
from deepfid.likelihood.probed.noise_solver import has_density, solve_noise
from deepfid.likelihood.stated.regression import Regression, is_regression
from deepfid.models.model import Model

JUDGED = Budget(500_000, least=3, most=25)  # draws: enough for a median, and each costs a solve for the noise


def residual_scores(model: Model, observed: Tensor, theta: Tensor) -> Tensor | None:
    """(N, m): the normal scores of each row's noise at some of the draws, or None if unavailable.

    For discrete or censored data they are randomized quantile residuals. Any random effects are drawn too.
    """
    if is_regression(model):
        theta = theta[None, : JUDGED.items(model.rows)]
        return Regression([model], observed[None]).scores(theta, torch.tensor([0]))[0][0]
    if not has_density(model):
        likelihood, theta = fiducial_likelihood(model), theta[: JUDGED.items(model.size)]
        if likelihood is None or isinstance(likelihood, str):
            return None
        scores = likelihood.residuals(observed.expand(len(theta), *observed.shape), theta, stream(0, "cells"))
        return scores[scores.isfinite().all(1)] if scores.isfinite().all(1).any() else None
    theta = theta[: JUDGED.items(model.size ** (1 if model.structure.diagonal else 2))]
    z = solve_noise(model, observed.expand(len(theta), -1), theta)
    usable = z.isfinite().all(1) & model.noise.log_prob(z).isfinite().all(1)
    # A rejection method's draws need not reproduce the data exactly.
    return model.noise.to_normal(z[usable]) if usable.double().mean() >= 0.5 else None
