"""The one table of methods. A new method is a sampler and a row here."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from deepfid.base.errors import InputError, suggest
from deepfid.generator.model import Model
from deepfid.methods.afc import method as afc
from deepfid.methods.baselines import bootstrap, hmc, rto
from deepfid.methods.exact import closed_form
from deepfid.methods.exact.latent import sampling as latent
from deepfid.methods.exact.latent import surface
from deepfid.methods.sampler import Draws, Sampler
from deepfid.methods.settings import Settings
from deepfid.solve.noise_solver import density_obstacle


@dataclass(frozen=True)
class Method:
    sample: Sampler
    # Why the method does not apply to a model, or None if it does.
    obstacle: Callable[[Model], str | None] = lambda model: None
    # Work that is done once for all batches: (model, observed, settings, seed) -> settings.
    prepare: Callable[[Model, Tensor, Settings, int], Settings] | None = None
    # False for one that takes seconds for each data set and gains nothing from a batch.
    batched: bool = True
    # Whether calibrate="auto" applies. The others are asked for in order to see their own intervals.
    screened: bool = False


def _exact(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    return (latent.sample if model.noise.size > model.size else closed_form.sample)(
        model, observed, settings, rng
    )


_allowing_latent = partial(density_obstacle, latent=True)
METHODS = {
    "no_afc": Method(afc.sample_unrejected, prepare=partial(afc.prepare, rejects=False)),
    "afc": Method(afc.sample, prepare=afc.prepare),
    "exact": Method(_exact, _allowing_latent, screened=True),
    "latent": Method(partial(latent.sample, fall_back=False), _allowing_latent, screened=True),
    "surface": Method(surface.sample, _allowing_latent, batched=False, screened=True),
    "hmc": Method(hmc.sample, density_obstacle, batched=False),
    "rto": Method(rto.sample, density_obstacle),
    "bootstrap": Method(bootstrap.sample, density_obstacle),
}


def check_method(name: object) -> None:
    """Refuse anything but "auto" or a name in the table."""
    if not isinstance(name, str) or name not in ("auto", *METHODS):
        raise InputError(f"There is no method {name!r}.", suggest(str(name), ["auto", *METHODS]))
