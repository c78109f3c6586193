"""From a target's dynamics to draws: start the chains, warm them up, run them, and judge what happened."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.errors import SamplingError
from deepfid.samplers.chains import Run, chain_count, run_chains
from deepfid.samplers.draws import Draws
from deepfid.samplers.hamiltonian import Dynamics, Hamiltonian, healthy_donors
from deepfid.samplers.settings import Settings

# Values that one batch of chains may hold in a simulation.
BATCH_VALUES = 2_000_000
# Transitions allowed for each effective draw.
PATIENCE = 25


def batches(rows: list[int], values: int) -> Iterator[list[int]]:
    """Groups of data sets that fit in memory, when each needs this many values."""
    size = max(BATCH_VALUES // values, 1)
    return (rows[first : first + size] for first in range(0, len(rows), size))


def start_chains(dynamics: Dynamics, position: Tensor, rng: np.random.Generator) -> tuple[Hamiltonian, list[int]]:
    """Warmed-up chains from positions (D, C, d), and the data sets that had a start at all."""
    point = dynamics.place(position)
    valid = (point.guide + point.correction).isfinite()
    started = valid.any(1).nonzero()[:, 0].tolist()
    position = point.position[torch.arange(len(valid))[:, None], healthy_donors(valid)]
    chains = Hamiltonian(dynamics, dynamics.place(position))
    chains.keep(started)
    if started:
        chains.warm_up(rng)
    return chains, started


def longest_run(settings: Settings, patience: int = PATIENCE) -> int:
    """The most transitions of a chain. `max_proposals` counts those of all chains."""
    count = chain_count(settings)
    if settings.max_proposals:
        return max(settings.max_proposals // count, 8)
    return patience * max(settings.draws // count, 30)


def run(
    dynamics: Dynamics, position: Tensor, settings: Settings, longest: int, rng: np.random.Generator
) -> list[Draws]:
    """An outcome for each data set of `position` (D, C, d)."""
    coordinates = dynamics.coordinates
    outcomes = [Draws.failed(coordinates.parameters, _no_start(coordinates.model.name)) for _ in position]
    chains, started = start_chains(dynamics, position, rng)
    if not started:
        return outcomes
    rough = coordinates.mistaken(chains.point.position, dynamics.scale, rng).double().mean(1).tolist()
    for row, share, done in zip(started, rough, run_chains(chains, len(started), settings, longest, rng), strict=True):
        diagnostics = {"sampler": dynamics.name, "divergent": done.mean("divergent"), "steps": done.mean("steps")}
        outcomes[row] = done.draws(settings.draws, diagnostics, _doubts(done, share, coordinates.model.name))
    return outcomes


def _doubts(done: Run, rough: float, name: str) -> list[Doubt]:
    return []


def _no_start(name: str) -> SamplingError:
    return SamplingError(
        f"No noise and parameters were found at which the simulator {name} gives these data.",
        "Check that the model can produce them, and start nearer the answer; or use method afc.",
    )
