"""The one table of methods. A new method is a sampler and a row here."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from deepfid.base.errors import InputError, suggest
from deepfid.fae.estimator.rounds import learning_obstacle
from deepfid.likelihood.interface import Unsupported
from deepfid.likelihood.probed.noise_solver import density_obstacle
from deepfid.methods import learned
from deepfid.methods.afc import method as afc
from deepfid.methods.baselines import bootstrap, hmc, rto
from deepfid.methods.batch import BatchSampler, for_each_model
from deepfid.methods.exact import route
from deepfid.methods.exact.latent import sampling as latent
from deepfid.methods.settings import Settings
from deepfid.models.model import Model


@dataclass(frozen=True)
class Method:
    sample: BatchSampler
    # Why the method does not apply to a model, or None if it does.
    obstacle: Callable[[Model], str | None] = lambda model: None
    # Work that is done once for all batches: (model, observed, settings, seed) -> settings.
    prepare: Callable[[Model, Tensor, Settings, int], Settings] | None = None
    # False for one that takes seconds for each data set and gains nothing from a batch.
    batched: bool = True
    # Whether calibrate="auto" applies. Users choose the others to see their uncalibrated intervals.
    screened: bool = False


def _exact_obstacle(model: Model) -> str | None:
    try:
        route.likelihood_for(model)
    except Unsupported as reason:
        return str(reason)
    return None


def _censoring_obstacle(model: Model) -> str | None:
    return None if model.censoring is None else "It compares exact values, and these are censored or rounded."


_chains_obstacle = partial(density_obstacle, latent=True)
METHODS = {
    "no_afc": Method(
        for_each_model(afc.sample_unrejected),
        _censoring_obstacle,
        prepare=partial(afc.prepare, rejects=False),
    ),
    "afc": Method(for_each_model(afc.sample), _censoring_obstacle, prepare=afc.prepare),
    "exact": Method(route.sample, _exact_obstacle, screened=True),
    "latent": Method(
        for_each_model(partial(latent.sample, fall_back=False)), _chains_obstacle, screened=True
    ),
    "surface": Method(for_each_model(latent.sample_surface), _chains_obstacle, batched=False, screened=True),
    "learned": Method(
        for_each_model(learned.sample), learning_obstacle, prepare=learned.prepare, screened=True
    ),
    "hmc": Method(for_each_model(hmc.sample), density_obstacle, batched=False),
    "rto": Method(for_each_model(rto.sample), density_obstacle),
    "bootstrap": Method(for_each_model(bootstrap.sample), density_obstacle),
}


def check_method(name: object) -> None:
    """Refuse anything but "auto" or a name in the table."""
    if not isinstance(name, str) or name not in ("auto", *METHODS):
        raise InputError(f"There is no method {name!r}.", suggest(str(name), ["auto", *METHODS]))
