"""From a model and one data set to its fiducial distribution, in one call."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any, Unpack

from numpy.typing import ArrayLike

from deepfid.base.doubts import announce
from deepfid.base.errors import InputError, naming_memory, suggest
from deepfid.base.limits import whole_number
from deepfid.base.progress import stage
from deepfid.families.censoring import Censored, Censoring
from deepfid.likelihood.outcomes import raised
from deepfid.methods.batch import Batch
from deepfid.methods.plan import make_plan
from deepfid.methods.settings import Options, Settings
from deepfid.models.model import Model
from deepfid.results.fit import Fit, fits_of


def infer(
    model: Model,
    x: ArrayLike | Censored,
    method: str = "auto",
    draws: int = 4000,
    seed: int = 0,
    **options: Unpack[Options],
) -> Fit:
    """Draw from the generalized fiducial distribution of a model's parameters, given one data set.

    That is the limit, as eps -> 0, of `argmin_theta |x - f(z, theta)|` for fresh noise z, given that the
    minimum is at most eps. Doubts go to `fit.warnings` and to standard error.

    Args:
        model: how the data arise.
        x: the observations, (m,), or their limits as `Censored`.
        method: "exact" samples the limit, "afc" stops at a threshold, and "auto" takes the first that
            applies, or "learned" for a simulator that draws its own noise, whose draws are not fiducial.
            The others are "no_afc", "latent", "surface", "hmc", "rto" and "bootstrap".
        draws: about this many effective draws.
        seed: decides every random number.
        **options: see `Options`.

    Raises:
        DeepfidError: if the input is unusable, or the work supports no interval.

    Examples:
        >>> from deepfid.models.builtin import BOD_OBSERVED, bod
        >>> fit = deepfid.infer(bod(), BOD_OBSERVED, draws=1000)
        >>> fit.method, fit.samples.median().round(1).to_dict()
        ('exact', {'t1': 0.9, 't2': 0.1})
    """
    fit = infer_quietly(model, x, method, draws, seed, **options)
    announce(fit.warnings)
    return fit


@naming_memory()
def infer_quietly(model: Model, x: Any, method: str, draws: int, seed: int, **options: Any) -> Fit:
    """`infer`, for a caller that announces the doubts itself."""
    if not isinstance(model, Model):
        raise InputError(
            f"The model is a {type(model).__name__}.",
            "Wrap the simulator as deepfid.Model(simulate, noise, parameters); a formula goes to fit_curve.",
        )
    seed = whole_number("seed", seed, 0, 2**63 - 1)
    check_options(options, ["method"])
    settings = Settings(draws=draws, **options)
    if isinstance(x, Censored):
        model = model.recorded(Censoring.of(x.ends()))
    observed = model.check_data(x)
    with stage("fit", settings.progress):
        plan = make_plan(model, observed[None], method, settings, seed)
        return raised(fits_of(plan, Batch.of(model, observed[None], plan.likelihood), [seed])[0])


def check_options(given: Iterable[str], accepted: Iterable[str]) -> None:
    """Refuse a keyword that is neither a sampler's setting nor one of the caller's `accepted`."""
    known = [*accepted, "seed", *(field.name for field in fields(Settings))]
    for name in given:
        if name not in known:
            every = "One fit serves every level: call fit.summary(level) or fit.describe(level)."
            raise InputError(
                f"There is no option {name!r}.", every if name == "level" else suggest(name, known)
            )
