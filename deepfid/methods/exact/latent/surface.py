"""The fiducial density on the surface f(z, theta) = x, sampled by constrained Hamiltonian Monte Carlo.

It needs no split of the noise, and does not slow down as a noise scale nears zero.
Each step costs a Jacobian, however, and a factorization of it.
"""

import numpy as np
from torch import Tensor

from deepfid.base.errors import ModelError
from deepfid.methods.chains import chain_count
from deepfid.methods.exact.latent.runs import run
from deepfid.methods.exact.latent.start import MOST_COST, ChainTargets, find_targets
from deepfid.methods.exact.latent.surface_dynamics import SurfaceDynamics
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models.model import Model


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    return sample_rows(find_targets(model, observed, rng), list(range(len(observed))), settings, rng)


def obstacle(targets: ChainTargets) -> str | None:
    """Why the surface cannot be sampled, or None if it can."""
    if not targets.coordinates.model.noise.continuous:
        return "Some of its noise is discrete."
    if targets.blocks.cost > MOST_COST:
        return f"{targets.blocks.shape[1]:,} observations share noise values, which is too many."
    return None


def sample_rows(
    targets: ChainTargets, rows: list[int], settings: Settings, rng: np.random.Generator
) -> list[Draws]:
    coordinates, chains = targets.coordinates, chain_count(settings)
    if reason := obstacle(targets):
        raise ModelError(
            f"The surface sampler does not apply to {coordinates.model.name}. {reason}",
            "Give each observation a continuous error term of its own, or use method afc.",
        )
    outcomes = []
    for batch in targets.batches(rows, chains):
        dynamics = SurfaceDynamics(coordinates, targets.blocks, targets.observed[batch], targets.scale[batch])
        outcomes += run(dynamics, targets.starts(batch, chains, rng), settings, rng)
    return outcomes
