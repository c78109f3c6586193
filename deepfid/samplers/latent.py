"""The fiducial distribution of a model with more noise than data, by Hamiltonian Monte Carlo."""

import numpy as np
from torch import Tensor

from deepfid.models.model import Model
from deepfid.models.split import Split, find_split
from deepfid.samplers import surface
from deepfid.samplers.chains import chain_count
from deepfid.samplers.draws import Draws
from deepfid.samplers.latent_dynamics import LatentDynamics
from deepfid.samplers.latent_runs import batches, longest_run, run
from deepfid.samplers.latent_start import Layout, survey
from deepfid.samplers.settings import Settings


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    layout, rows = survey(model, observed, rng), list(range(len(observed)))
    split = find_split(model, layout.pattern, layout.probes, rng)
    if split is None:
        return surface.sample_rows(layout, rows, settings, rng)
    return sample_rows(layout, split, rows, settings, rng)


def sample_rows(layout: Layout, split: Split, rows: list[int], settings: Settings, rng: np.random.Generator) -> list[Draws]:
    coordinates, chains = layout.coordinates, chain_count(settings)
    outcomes = []
    for batch in batches(rows, chains * coordinates.size * (coordinates.group_count + 1)):
        dynamics = LatentDynamics(coordinates, split, layout.observed[batch], layout.scale[batch])
        position = layout.scatter(batch, chains, rng)
        if layout.blocks.cost <= surface.MOST_COST:
            position = layout.project(batch, position)
        outcomes += run(dynamics, position, settings, longest_run(settings), rng)
    return outcomes
