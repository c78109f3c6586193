"""The parametric bootstrap: fit, simulate data sets at the estimate, and fit each of them again.

This is a frequentist comparison, not a fiducial method. The refitted estimates are the draws, so its
intervals are percentile intervals. The estimate maximises the likelihood rho(z) / |det A|.
"""

import math

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.doubts import Doubt
from deepfid.base.errors import ModelError, SamplingError
from deepfid.likelihood.choice import likelihood_of
from deepfid.likelihood.locating.pilot import pilot
from deepfid.likelihood.maximum import is_peak, maximise, off_bounds
from deepfid.methods.sampler import Draws, without_chains
from deepfid.methods.settings import Settings
from deepfid.models.model import Model

UNFITTED_SHARE = 0.01  # a smaller share of failed refits cannot move an interval's end by much
_BATCH = Budget(2_000_000)  # values in the data and information of one batch, to bound memory


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    """Draws for each row of `observed` (D, m)."""
    start, standard_error = pilot(model, observed, rng)
    likelihood = likelihood_of(model, start)
    mle = maximise(likelihood, observed, start, standard_error)
    estimate, fitted = mle.theta, mle.finished & is_peak(likelihood, observed, mle, standard_error)
    refits, rows = [], _BATCH.items(model.size + len(model.names) ** 2)
    for datasets in fitted.nonzero()[:, 0].repeat_interleave(settings.draws).split(rows):
        if len(datasets):
            data = model.run(model.noise.sample(rng, len(datasets)), estimate[datasets])
            inside = off_bounds(model.space, estimate[datasets], standard_error[datasets])
            refit = maximise(likelihood, data, inside, standard_error[datasets])
            refits.append(refit.theta.where(refit.finished[:, None], math.nan))
    in_order = iter(torch.cat(refits).split(settings.draws) if refits else ())
    return [
        _outcome(model, point, next(in_order).numpy()) if good else _no_maximum(model)
        for point, good in zip(estimate, fitted, strict=True)
    ]


def _outcome(model: Model, estimate: Tensor, refits: np.ndarray) -> Draws:
    values = refits[np.isfinite(refits).all(1)]
    lost = len(refits) - len(values)
    diagnostics = {
        **without_chains("bootstrap", values),
        "ess": float(len(values)),
        "proposals": len(refits),
        "invalid": lost,
        "estimate": dict(zip(model.names, estimate.tolist(), strict=True)),
    }
    message = f"{lost:,} of {len(refits):,} bootstrap data sets had no maximum of the likelihood"
    remedy = "The data may be too few for this model. Use method='exact'."
    if 2 * lost > len(refits):
        return Draws(values[:0], diagnostics, error=SamplingError(f"{message}.", remedy))
    doubt = Doubt("invalid-proposals", f"{message}, and were left out.", remedy)
    return Draws(values, diagnostics, [doubt] if lost > UNFITTED_SHARE * len(refits) else [])


def _no_maximum(model: Model) -> Draws:
    error = ModelError(
        f"The likelihood of {model.name} has no regular maximum for these data, so the bootstrap does not "
        "apply. The estimate runs away, or lies on the edge of a support that depends on the parameters.",
        "Use method='exact', which needs no maximum.",
    )
    return Draws.failed(len(model.names), error)
