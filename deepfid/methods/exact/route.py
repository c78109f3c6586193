"""The exact method: which kernels sample a model's fiducial density, and the one loop that runs them.

A route lists its kernels from the quickest to the most general. Each gets the data sets that those before it
could serve only provisionally.
"""

from collections.abc import Sequence
from dataclasses import replace

from deepfid.base.budget import Budget
from deepfid.base.progress import progress_bar
from deepfid.base.seeds import Random, among
from deepfid.formula.curve import CurveModel
from deepfid.likelihood.choice import fiducial_likelihood
from deepfid.likelihood.interface import FiducialLikelihood, Unsupported
from deepfid.likelihood.probed.noise_solver import density_obstacle, has_density
from deepfid.likelihood.stated.independent import FamilyLikelihood
from deepfid.likelihood.stated.normal import NormalRows
from deepfid.methods.batch import Batch, BatchSampler, for_each_model
from deepfid.methods.exact import closed_form, from_likelihood, from_noise, paired, regression
from deepfid.methods.exact.latent import sampling as chains
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models.model import Model

ROWS_TOGETHER = 20_000  # in one batch; the checks hold each of them in memory at dozens of draws
DRAWN_TOGETHER = Budget(300_000)  # drawn values of the data sets in one batch, to bound memory
LEAST_POINTS = 1000  # fitting a proposal takes about this many, however few draws are wanted


def likelihood_for(model: Model, others: Sequence[CurveModel] = ()) -> FiducialLikelihood | None:
    """The likelihood that the kernels need, if they need one. Raises `Unsupported` if none applies."""
    likelihood = fiducial_likelihood(model, others)
    if likelihood is None and (obstacle := density_obstacle(model, latent=True)):
        raise Unsupported(obstacle)
    return likelihood


def kernels(model: Model, likelihood: FiducialLikelihood | None) -> list[BatchSampler]:
    if not has_density(model):
        first = for_each_model(paired.sample) if likelihood is None else from_likelihood.sample
        return [first] if density_obstacle(model, latent=True) else [first, for_each_model(chains.sample)]
    general = for_each_model(from_noise.sample)
    if isinstance(likelihood, NormalRows):
        return [regression.sample, general]
    if closed_form.applies(model):
        return [closed_form.sample, general] if closed_form.has_fallback(model) else [closed_form.sample]
    # Where the support moves with theta, the likelihood may have no peak to centre a proposal on.
    if isinstance(likelihood, FamilyLikelihood) and not likelihood.family.has_edge:
        return [from_likelihood.sample, general]
    return [general]


def batch_limit(settings: Settings, parameters: int) -> Budget:
    """On the total rows, and on the number of data sets, that are sampled together."""
    return Budget(ROWS_TOGETHER, most=DRAWN_TOGETHER.items(max(settings.draws, LEAST_POINTS) * parameters))


def sample(batch: Batch, settings: Settings, rng: Random) -> list[Draws]:
    route, outcomes = kernels(batch.model, batch.likelihood), dict[int, Draws]()
    together = batch_limit(settings, len(batch.model.names)).items(batch.model.size)
    with progress_bar(len(batch), "sampling", settings.progress) as bar:
        for first in range(0, len(batch), together):
            rows = list(range(len(batch))[first : first + together])
            for kernel in route:
                left = [row for row in rows if row not in outcomes or outcomes[row].provisional]
                drawn = kernel(batch.only(left), settings, among(rng, left)) if left else []
                for row, new in zip(left, drawn, strict=True):
                    outcomes[row] = _keeping_maximum(new, outcomes.get(row), batch.model)
            bar.update(len(rows))
    return [outcomes[row] for row in range(len(batch))]


def _keeping_maximum(new: Draws, old: Draws | None, model: Model) -> Draws:
    """An earlier kernel's maximum need not be found again, if it is exact and lies among the new draws."""
    if old is None or old.mle is None or not (has_density(model) and old.mle.converged and len(new.values)):
        return new
    theta = old.mle.theta.numpy()
    is_among = ((theta > new.values.min(0)) & (theta < new.values.max(0))).all()
    return replace(new, mle=old.mle) if is_among else new
