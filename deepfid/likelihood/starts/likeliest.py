"""Which of several starts the likelihood prefers, where pooled least squares cannot tell.

Twins, in which two parameters trade values, draw one curve when pooled, but not once either has random
effects. And least squares on counts or limits may rank two optima the wrong way round.
"""

import math

import torch
from torch import Tensor

from deepfid.formula.curve import Curve
from deepfid.formula.starts import Rival, Stated
from deepfid.likelihood.maximum import maximise
from deepfid.likelihood.stated.effects import Effects
from deepfid.likelihood.stated.independent import FamilyLikelihood
from deepfid.likelihood.stated.latent import LatentEffects
from deepfid.numerics.linalg import diagonal

CLEARLY_BETTER = 0.5  # in log likelihood; within this the first fit stays
# Under Jeffreys' measure a peak's mass goes as its height, so one that is lower by more holds under 5%.
NEGLIGIBLE = math.log(19)
SAME_HEIGHT = 0.01  # such a peak is the same one, or its mirror image
FLAT = 1e-8  # the least eigenvalue of the information, scaled to a unit diagonal
LEAST_STANDARD_ERROR = 1e-4  # a rough one, for a parameter that starts at 0


@torch.no_grad()
def likeliest(curves: list[Curve], labellings: int, stated: Stated) -> tuple[Curve, list[Rival]]:
    """The curve to fit, and the peaks that it passes over, highest first.

    The likelihood is maximised from each curve's start. The first `labellings` of the curves are the search's
    choice and its twins. Among those, one is a rival only if it is clearly better.
    """
    if len(curves) == 1:
        return curves[0], []
    model, observed = curves[0].model, curves[0].observed
    starts = torch.stack([curve.model.space.start for curve in curves])
    likelihood = (
        LatentEffects(model, Effects.stated(model), starts) if model.latent_size else FamilyLikelihood(model)
    )
    data = observed.expand(len(curves), *observed.shape)
    maxima = maximise(likelihood, data, starts, starts.abs() / 2 + LEAST_STANDARD_ERROR)
    places = torch.arange(len(curves))
    is_twin, is_peak = places < labellings, maxima.converged & _is_nonsingular(maxima.information)
    logs = maxima.log.where(is_twin | is_peak, -math.inf)
    has_start = any(not stated.is_fixed(name) for name in stated.parameters)  # The user's start chooses.
    chosen = 0 if has_start else int((logs - CLEARLY_BETTER * (places > 0)).argmax())
    log_ratios = logs - logs[chosen]
    is_rival = is_peak & (log_ratios > -NEGLIGIBLE) & (log_ratios.abs() > SAME_HEIGHT)
    is_rival = torch.where(is_twin & is_twin[chosen], log_ratios > CLEARLY_BETTER, is_rival)
    return curves[chosen], [
        Rival(dict(zip(model.names, maxima.theta[place].tolist(), strict=True)), bool(log_ratios[place] > 0))
        for place in log_ratios.argsort(descending=True)
        if is_rival[place]
    ]


def _is_nonsingular(information: Tensor) -> Tensor:
    """(N,): it is singular on a ridge that runs to infinity, which the fit's own profile follows."""
    scales = diagonal(information).rsqrt()
    scaled = (information * scales[:, None] * scales[..., None]).nan_to_num(0, 0, 0)
    return torch.linalg.eigvalsh(scaled)[:, 0] > FLAT
