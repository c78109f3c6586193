"""The one table of methods. A new method is a sampler and a row here."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from deepfid.base.errors import InputError, suggest
from deepfid.fae.estimator.rounds import learning_obstacle
from deepfid.likelihood.choice import fiducial_likelihood
from deepfid.likelihood.probed.noise_solver import density_obstacle
from deepfid.likelihood.stated.regression import is_regression
from deepfid.methods import learned
from deepfid.methods.afc import method as afc
from deepfid.methods.baselines import bootstrap, hmc, rto
from deepfid.methods.exact import closed_form, likelihood_importance, paired, regression
from deepfid.methods.exact.latent import sampling as latent
from deepfid.methods.sampler import Draws, Sampler
from deepfid.methods.settings import Settings
from deepfid.models.model import Model


@dataclass(frozen=True)
class Method:
    sample: Sampler
    # Why the method does not apply to a model, or None if it does.
    obstacle: Callable[[Model], str | None] = lambda model: None
    # Work that is done once for all batches: (model, observed, settings, seed) -> settings.
    prepare: Callable[[Model, Tensor, Settings, int], Settings] | None = None
    # False for one that takes seconds for each data set and gains nothing from a batch.
    batched: bool = True
    # Whether calibrate="auto" applies. Users choose the others to see their uncalibrated intervals.
    screened: bool = False


def _exact(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    if is_regression(model):
        return regression.sample_model(model, observed, settings, rng)
    likelihood = fiducial_likelihood(model)
    if likelihood is None or isinstance(likelihood, str):
        sampler = _more_noise_than_data if model.noise.size > model.size else closed_form.sample
        return sampler(model, observed, settings, rng)
    outcomes = likelihood_importance.sample(likelihood, observed, settings, rng)
    # MCMC needs no normal approximation to the latent noise, so it takes over where that was poor.
    poor = [
        row for row, outcome in enumerate(outcomes) if likelihood_importance.wants_chains(likelihood, outcome)
    ]
    if poor and model.noise.size > model.size and _chains_obstacle(model) is None:
        for row, outcome in zip(poor, latent.sample(model, observed[poor], settings, rng), strict=True):
            outcomes[row] = outcome
    return outcomes


def _more_noise_than_data(
    model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator
) -> list[Draws]:
    """Quadrature if each observation has two separate noise values, and MCMC for the other data sets."""
    outcomes = paired.sample(model, observed, settings, rng)
    if rest := [row for row in range(len(observed)) if row not in outcomes]:
        outcomes.update(zip(rest, latent.sample(model, observed[rest], settings, rng), strict=True))
    return [outcomes[row] for row in range(len(observed))]


def _exact_obstacle(model: Model) -> str | None:
    likelihood = fiducial_likelihood(model)
    if likelihood is None:
        return _chains_obstacle(model)
    return likelihood if isinstance(likelihood, str) else None


def _censoring_obstacle(model: Model) -> str | None:
    return None if model.censoring is None else "It compares exact values, and these are censored or rounded."


_chains_obstacle = partial(density_obstacle, latent=True)
METHODS = {
    "no_afc": Method(afc.sample_unrejected, _censoring_obstacle, prepare=partial(afc.prepare, rejects=False)),
    "afc": Method(afc.sample, _censoring_obstacle, prepare=afc.prepare),
    "exact": Method(_exact, _exact_obstacle, screened=True),
    "latent": Method(partial(latent.sample, fall_back=False), _chains_obstacle, screened=True),
    "surface": Method(latent.sample_surface, _chains_obstacle, batched=False, screened=True),
    "learned": Method(learned.sample, learning_obstacle, prepare=learned.prepare, screened=True),
    "hmc": Method(hmc.sample, density_obstacle, batched=False),
    "rto": Method(rto.sample, density_obstacle),
    "bootstrap": Method(bootstrap.sample, density_obstacle),
}


def check_method(name: object) -> None:
    """Refuse anything but "auto" or a name in the table."""
    if not isinstance(name, str) or name not in ("auto", *METHODS):
        raise InputError(f"There is no method {name!r}.", suggest(str(name), ["auto", *METHODS]))
