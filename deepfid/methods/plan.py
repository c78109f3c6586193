"""Choosing a method for a model, and running it on batches of data sets."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.errors import InputError, ModelError
from deepfid.base.seeds import Random, Streams, stream
from deepfid.fae.estimator.rounds import learning_obstacle
from deepfid.formula.curve import CurveModel
from deepfid.likelihood.interface import FiducialLikelihood, Unsupported
from deepfid.methods import learned
from deepfid.methods.afc.sequential import threshold_matters
from deepfid.methods.batch import Batch
from deepfid.methods.exact.closed_form import check_width
from deepfid.methods.exact.route import likelihood_for
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Calibrate, Settings
from deepfid.methods.table import METHODS, check_method
from deepfid.models.model import Model
from deepfid.models.offload import large_batches_on

logger = logging.getLogger(__name__)

ASKED = "It was asked for."


@dataclass(frozen=True)
class Plan:
    """A method, why it was chosen, and its fully resolved settings."""

    method: str
    reason: str
    settings: Settings
    likelihood: FiducialLikelihood | None = None  # if the exact method samples from one

    def draw(self, batch: Batch, rng: Random) -> list[Draws]:
        with torch.no_grad(), large_batches_on(self.settings.device):
            return METHODS[self.method].sample(batch, self.settings, rng)

    def sample(self, model: Model, observed: Tensor, rng: np.random.Generator) -> list[Draws]:
        """`draw` for data sets (D, m) of one model. A single one takes its random numbers as a fit does."""
        return self.draw(
            Batch.of(model, observed, self.likelihood), Streams([rng]) if len(observed) == 1 else rng
        )


def make_plan(
    model: Model,
    observed: Tensor,
    method: str,
    settings: Settings,
    seed: int,
    others: Sequence[CurveModel] = (),
) -> Plan:
    """Settle the method, and build its likelihood or train its network.

    `others` are further tables of the model's formula, which the exact method then samples with it.
    """
    check_method(method)
    if settings.draws * len(model.names) > limits.DRAWN_VALUES:
        raise InputError(
            f"{settings.draws:,} draws of {len(model.names)} parameters is past the limit of "
            f"{limits.DRAWN_VALUES:,} values.",
            "Ask for fewer draws.",
        )
    if model.own_noise:
        return _plan_without_noise(model, observed, method, settings, seed)
    check_width(model, method)
    _ = model.structure  # An unusable model raises here, before any long work.
    asked = method
    method, reason, likelihood = _chosen(model, asked, others)
    if asked != "auto" and settings.calibrate == "auto" and not METHODS[method].screened:
        settings = replace(settings, calibrate=False)
    if prepare := METHODS[method].prepare:
        settings = prepare(model, observed, settings, seed)
    if asked == "auto" and method == "afc" and settings.sequential is None and settings.eps is None:
        with torch.no_grad():
            if threshold_matters(model, observed, settings, stream(seed, "stages")):
                settings = replace(settings, sequential=True)
                reason += " The draws change as the threshold falls, so it is lowered in stages."
    if method != "exact" and needs_estimator(model, asked, settings.calibrate):
        return Plan(method, reason, learned.prepare(model, observed, settings, seed))
    if asked == "auto" and (settings.learning or settings.estimator):
        logger.warning(
            "%s needs no learned estimator, so none is used. Method learned forces one.", model.name
        )
    return Plan(method, reason, replace(settings, estimator=None, learning=None), likelihood)


def _chosen(
    model: Model, method: str, others: Sequence[CurveModel]
) -> tuple[str, str, FiducialLikelihood | None]:
    """The method that is to run, the reason for it, and the likelihood if it samples from one."""
    likelihood, obstacle = None, None
    if method in ("auto", "exact"):
        try:
            likelihood = likelihood_for(model, others)
        except Unsupported as unsupported:
            obstacle = str(unsupported)
    else:
        obstacle = METHODS[method].obstacle(model)
    if not obstacle:
        return ("exact", _why_exact(model), likelihood) if method == "auto" else (method, ASKED, likelihood)
    if method != "auto":
        raise ModelError(f"Method {method} does not apply to {model.name}. {obstacle}", "Use method auto.")
    if model.censoring is not None:
        raise ModelError(
            f"Censored data cannot be fitted with {model.name}. {obstacle}",
            "Let the simulator itself censor, as with torch.minimum, and give the values as recorded.",
        )
    return "afc", obstacle, None


def needs_estimator(model: Model, method: str, calibrate: Calibrate) -> bool:
    """Whether a learned estimator gives the intervals: alone, or after AFC if there is no likelihood."""
    if method == "learned" or model.own_noise:
        return method in ("auto", "learned")
    wanted = (method == "auto" and calibrate is not False) or (method == "afc" and calibrate is True)
    return wanted and not learning_obstacle(model) and bool(METHODS["exact"].obstacle(model))


def _plan_without_noise(model: Model, observed: Tensor, method: str, settings: Settings, seed: int) -> Plan:
    reason = "The simulator draws its own noise, so a network estimates from the data alone."
    if method not in ("auto", "learned"):
        raise ModelError(f"Method {method} does not apply to {model.name}. {reason}", "Use method auto.")
    return Plan("learned", reason, learned.prepare(model, observed, settings, seed))


def _why_exact(model: Model) -> str:
    if model.structure.discrete or model.censoring is not None:
        return "Each observation confines its noise to an interval, so the density can be sampled directly."
    return "The simulator is smooth, so the limit of AFC can be sampled directly."
