"""Choosing a method and an inverse for a model, and running them on batches of data sets."""

from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np
import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.devices import resolve_device
from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, ModelError, suggest
from deepfid.base.seeds import stream
from deepfid.generator.model import Model
from deepfid.methods.afc.encoder_or_solver import prefers_encoder
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.solve.noise_solver import solve_noise

METHODS = ("auto", "no_afc", "afc", "exact", "latent", "surface", "hmc", "rto", "bootstrap")
_BY_REJECTION = ("no_afc", "afc")


@dataclass(frozen=True)
class Plan:
    """A method, why it was chosen, and settings in which nothing is left to choose."""

    method: str
    reason: str
    settings: Settings

    def sample(self, model: Model, observed: Tensor, rng: np.random.Generator) -> list[Draws]:
        """One outcome for each row of `observed` (D, m)."""
        module, function = self._sampler(model)
        # Loaded by name, so that a fit imports only the sampler that it uses.
        sampler = getattr(import_module(f"deepfid.samplers.{module}"), function)
        with torch.no_grad():
            outcomes: list[Draws] = sampler(model, observed, self.settings, rng)
        if self.method in _BY_REJECTION and model.traits.gradients is None:
            for outcome in outcomes:
                outcome.doubts.append(_approximate(model))
        return outcomes

    def _sampler(self, model: Model) -> tuple[str, str]:
        if self.method == "no_afc":
            return "afc", "sample_unrejected"
        if self.method == "afc" and self.settings.sequential:
            return "sequential", "sample"
        if self.method == "afc" and self.settings.sequential is None and self.settings.eps is not None:
            return "sequential", "sample_if_starved"
        if self.method == "exact" and model.noise.size > model.size:
            return "latent", "sample"
        return self.method, "sample_split" if self.method == "latent" else "sample"


def make_plan(model: Model, observed: Tensor, method: str, settings: Settings, seed: int) -> Plan:
    """Probe the model, settle the method, and train an encoder if one is needed."""
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"There is no method {method!r}.", suggest(str(method), METHODS))
    if settings.draws * len(model.names) > limits.DRAWN_VALUES:
        raise InputError(
            f"{settings.draws:,} draws of {len(model.names)} parameters is past the limit of "
            f"{limits.DRAWN_VALUES:,} values.",
            "Ask for fewer draws.",
        )
    asked, reason = method, "It was asked for."
    obstacle = None if method in _BY_REJECTION else _obstacle(model, method)
    if method == "auto":
        method = "afc" if obstacle else "exact"
        reason = obstacle or "The simulator is smooth, so the limit of AFC can be sampled directly."
    elif obstacle:
        raise ModelError(
            f"Method {method} does not apply to {model.name}. {obstacle}", "Use method auto or afc."
        )
    if method in _BY_REJECTION:
        proposals = len(observed) * settings.draws / (settings.keep if method == "afc" else 1)
        settings = _with_inverse(model, observed, settings, proposals, seed)
    if asked == "auto" and method == "afc" and settings.sequential is None and settings.eps is None:
        from deepfid.methods.afc.sequential import threshold_matters

        with torch.no_grad():
            if threshold_matters(model, observed, settings, stream(seed, "stages")):
                settings = replace(settings, sequential=True)
                reason += " The draws change as the threshold falls, so it is lowered in stages."
    return Plan(method, reason, settings)


def _obstacle(model: Model, method: str) -> str | None:
    """Why the model has no fiducial density that can be evaluated, or None if it has one."""
    traits, noise = model.traits, model.noise
    if traits.discrete or not (noise.continuous or noise.size > traits.size):
        return "The data or the noise are discrete."
    if traits.gradients is None:
        return "The simulator is not smooth in its parameters."
    if noise.size < traits.size:
        return "There are fewer noise values than observations."
    if noise.size > traits.size:
        if method in ("hmc", "rto", "bootstrap"):
            return "There are more noise values than observations."
        return (
            f"There are more than {limits.LATENT_NOISE:,} noise values."
            if noise.size > limits.LATENT_NOISE
            else None
        )
    if traits.diagonal:
        return None if traits.monotone else "An observation does not rise or fall steadily with its noise."
    if traits.size > limits.COUPLED_OBSERVATIONS:
        return f"More than {limits.COUPLED_OBSERVATIONS:,} observations share noise values."
    return None if _round_trips(model) else "The noise cannot be recovered from the data."


@torch.no_grad()
def _round_trips(model: Model) -> bool:
    """Whether solving simulated data gives back the noise that made them, as a unique root would."""
    z = model.noise.sample(stream(0, "round trip"), 12 if model.size <= 300 else 2)
    theta = model.space.start.expand(len(z), -1)
    x = model.run(z, theta)
    errors = ((solve_noise(model, x, theta) - z) / model.noise.spread).abs().amax(1)
    return bool((errors[x.isfinite().all(1)] < 1e-3).all())


def _with_inverse(
    model: Model, observed: Tensor, settings: Settings, proposals: float, seed: int
) -> Settings:
    kind, smooth = settings.inverse, model.traits.gradients is not None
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
        from deepfid.fae.training import train

        fae = train(model, settings.training, observed, device=device, progress=settings.progress)
    return replace(settings, inverse=kind, fae=(fae if fae.device == device else fae.to(device)).bind(model))


def _approximate(model: Model) -> Doubt:
    cause = "The data are discrete" if model.traits.discrete else "The simulator is not smooth"
    return Doubt(
        "approximate",
        f"{cause}, so this result is approximate: it depends on the threshold, the distance and the encoder.",
        "Check its coverage by simulation before you rely on it.",
    )
