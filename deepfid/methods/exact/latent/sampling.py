"""The fiducial distribution of a model with more noise than data: the limit of the paper's equation (3),
|x - f(z, theta)| <= eps, as eps falls to zero.

The latent sampler moves the parameters and the latent noise u, and solves for the rest. Its steps are cheap,
but where the data determine u closely its density is a thin curved ridge, which the surface sampler follows
with ease. Both have the same target, so a data set goes to the surface sampler in that case, or if the latent
sampler leaves a doubt.
"""

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import ModelError
from deepfid.methods.chains import chain_count
from deepfid.methods.exact.latent.split_dynamics import LatentDynamics
from deepfid.methods.exact.latent.start import MOST_COST, TRIALS, ChainTargets, find_targets
from deepfid.methods.exact.latent.surface_dynamics import SurfaceDynamics
from deepfid.methods.hamiltonian.dynamics import Dynamics
from deepfid.methods.hamiltonian.runs import BRIEF, FULL, Effort, run
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models.model import Model
from deepfid.models.probing.split import Split, find_split

LOOSE = 1.0  # the most information on a latent value, relative to its own distribution's; more makes a ridge
ENOUGH = 0.7  # of the effective draws asked for; a smaller shortfall is not worth a second sampler's run


def sample(
    model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator, fall_back: bool = True
) -> list[Draws]:
    """Without `fall_back`, the latent sampler alone, unless the noise has no split."""
    targets, rows = find_targets(model, observed, rng), list(range(len(observed)))
    split = find_split(model, targets.pattern, targets.probes(rng), rng)
    if split is None or not fall_back or _surface_obstacle(targets):
        return _sample_rows(targets, split, rows, settings, rng)
    loose = (_latent_information(targets, split, rng) < LOOSE).nonzero()[:, 0].tolist()
    tried = zip(loose, _sample_rows(targets, split, loose, settings, rng, BRIEF), strict=True)
    outcomes = {row: outcome for row, outcome in tried if _is_adequate(outcome, settings)}
    rest = [row for row in rows if row not in outcomes]
    outcomes.update(zip(rest, _sample_rows(targets, None, rest, settings, rng), strict=True))
    return [outcomes[row] for row in rows]


def sample_surface(
    model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator
) -> list[Draws]:
    return _sample_rows(find_targets(model, observed, rng), None, list(range(len(observed))), settings, rng)


def _sample_rows(
    targets: ChainTargets,
    split: Split | None,
    rows: list[int],
    settings: Settings,
    rng: np.random.Generator,
    effort: Effort = FULL,
) -> list[Draws]:
    """By the latent sampler, or with no `split` by the surface sampler."""
    chains, outcomes = chain_count(settings), []
    for batch in targets.batches(rows, chains):
        dynamics = _dynamics(targets, split, batch)
        outcomes += run(dynamics, targets.starts(batch, chains, rng), settings, rng, effort)
    return outcomes


def _dynamics(targets: ChainTargets, split: Split | None, rows: list[int]) -> Dynamics:
    coordinates, observed, scale = targets.coordinates, targets.observed[rows], targets.scale[rows]
    if split is not None:
        return LatentDynamics(coordinates, split, observed, scale)
    if reason := _surface_obstacle(targets):
        raise ModelError(
            f"The surface sampler does not apply to {coordinates.model.name}. {reason}",
            "Give each observation a continuous error term of its own, or use method afc.",
        )
    return SurfaceDynamics(coordinates, targets.blocks, observed, scale)


def _surface_obstacle(targets: ChainTargets) -> str | None:
    if not targets.coordinates.model.noise.continuous:
        return "Some of its noise is discrete."
    if targets.blocks.cost > MOST_COST:
        return f"{targets.blocks.shape[1]:,} observations share noise values, which is too many."
    return None


def _latent_information(targets: ChainTargets, split: Split, rng: np.random.Generator) -> Tensor:
    """(D,): the most information that the data hold about one latent value, the sum of (de_i / du)^2."""
    coordinates, largest = targets.coordinates, []
    solvable = torch.isin(coordinates.columns, coordinates.parameters + split.solvable)
    for batch in targets.batches(list(range(len(targets.observed))), TRIALS):
        position = targets.starts(batch, TRIALS, rng)
        squares = coordinates.jacobian_entries(position, targets.scale[batch])[1].square()
        ratios = squares / coordinates.by_row(squares * solvable)[..., coordinates.rows] * ~solvable
        information = torch.zeros_like(position).index_add_(-1, coordinates.columns, ratios)
        largest.append(information[..., coordinates.parameters :].amax(-1).nan_to_num(torch.inf).amax(1))
    return torch.cat(largest)


def _is_adequate(outcome: Draws, settings: Settings) -> bool:
    return not (outcome.error or outcome.doubts) and outcome.diagnostics["ess"] >= ENOUGH * settings.draws
