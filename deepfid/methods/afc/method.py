"""AFC as a method: choose the inverse g(x, z) once, then reject plainly or in stages."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from deepfid.base.devices import resolve_device
from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, ModelError
from deepfid.fae.autoencoder import FAE
from deepfid.fae.focus import can_focus, focus
from deepfid.fae.settings import Training
from deepfid.fae.training import train_on_simulations
from deepfid.methods.afc import rejection, sequential
from deepfid.methods.afc.encoder_or_solver import prefers_encoder
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models.model import Model


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    if settings.sequential is None and settings.eps is not None:
        sampler = sequential.sample_if_starved
    else:
        sampler = sequential.sample if settings.sequential else rejection.sample
    outcomes = sampler(model, observed, settings, rng)
    # With an estimator the intervals are calibrated, and so do not depend on the threshold.
    if model.structure.gradients is None and settings.estimator is None:
        for outcome in outcomes:
            outcome.doubts.append(_approximate(model))
    return outcomes


def sample_unrejected(
    model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator
) -> list[Draws]:
    """The paper's baseline: the inverse applied to fresh noise, with nothing rejected."""
    return sample(model, observed, replace(settings, eps=None, keep=1, sequential=False), rng)


def prepare(model: Model, observed: Tensor, settings: Settings, seed: int, rejects: bool = True) -> Settings:
    """The settings with their inverse chosen and, if it is an encoder, trained."""
    proposals = len(observed) * settings.draws / (settings.keep if rejects else 1)
    kind, smooth = settings.inverse, model.structure.gradients is not None
    if kind == "auto" and settings.fae is None and model.inverse is not None:
        kind = "closed"
    elif kind == "auto":
        given = settings.fae is not None or settings.training is not None
        kind = "fae" if given or prefers_encoder(model, observed, proposals, seed) else "solver"
    if kind == "closed" and model.inverse is None:
        raise InputError(
            f"The model {model.name} has no closed-form inverse.", "Use inverse auto, solver or fae."
        )
    if kind == "solver" and not smooth:
        raise ModelError(
            f"The solver needs a smooth simulator, and {model.name} is not.", "Use inverse auto or fae."
        )
    if kind != "fae":
        return replace(settings, inverse=kind)
    device, fae = resolve_device(settings.device), settings.fae
    if fae is None:
        fae = train_on_simulations(
            [model], settings.training or Training(), observed, device, settings.progress
        )
    fae = (fae if fae.device == device else fae.to(device)).bind(model)
    return replace(settings, inverse=kind, fae=_focused_if_needed(fae, model, observed, settings))


def _focused_if_needed(fae: FAE, model: Model, observed: Tensor, settings: Settings) -> FAE:
    """The encoder after any second round that these data need. A round on other data would only harm."""
    asked, needed = fae.training.focus, settings.refine == 0 or fae.focused_on
    if asked is True or (asked == "auto" and needed and can_focus(model)):
        return focus(fae, observed, settings.progress)
    return fae


def _approximate(model: Model) -> Doubt:
    cause = "The data are discrete" if model.structure.discrete else "The simulator is not smooth"
    return Doubt(
        "approximate",
        f"{cause}, so this result is approximate: it depends on the threshold, the distance and the encoder.",
        "Set calibrate to true, or check its coverage by simulation before you rely on it.",
    )
