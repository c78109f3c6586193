"""From dynamics that keep the fiducial density r(q) to draws: start chains, warm up, run, and judge them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.errors import SamplingError
from deepfid.methods.chains import Traces, longest_chain, run_chains
from deepfid.methods.hamiltonian.dynamics import Dynamics
from deepfid.methods.hamiltonian.kernel import Hamiltonian, healthy_donors
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings

BLOCKED, STRAY_FAILURES = 0.02, 2  # this share of short-step trajectories, and a few more, may fail by chance
ROUGH = 0.25  # the share of draws that may have a wrong Jacobian, since some will lie at a kink
UNMIXED_REMEDY = (
    "The parameters may not be identifiable, or have several solutions. Fix one, give bounds or start nearer "
    "the answer."
)


class Effort(NamedTuple):
    steps: int  # the most leapfrog steps in one trajectory
    transitions: int  # the budget for each effective draw


FULL = Effort(64, 30)  # generous, since a failure here is final
BRIEF = Effort(12, 10)  # for a sampler that has another to fall back on


def run(
    dynamics: Dynamics, position: Tensor, settings: Settings, rng: np.random.Generator, effort: Effort = FULL
) -> list[Draws]:
    """An outcome for each data set of `position` (D, C, d)."""
    outcomes = [Draws.failed(dynamics.parameters, _no_start(dynamics.model.name)) for _ in position]
    point = dynamics.state_at(position)
    valid = point.log_density.isfinite()
    started = valid.any(1).nonzero()[:, 0].tolist()
    if not started:
        return outcomes
    position = point.position[torch.arange(len(valid))[:, None], healthy_donors(valid)]
    chains = Hamiltonian(dynamics, dynamics.state_at(position), effort.steps)
    chains.keep(started)
    chains.warm_up(rng)
    rough = dynamics.mispredicts(chains.point.position, rng).double().mean(1).tolist()
    runs = run_chains(chains, len(started), settings, longest_chain(settings, effort.transitions), rng)
    for row, share, result in zip(started, rough, runs, strict=True):
        means = {name: result.mean(name) for name in ("divergent", "steps")}
        diagnostics = {"sampler": dynamics.name, "divergences": int(result.traces["divergent"].sum())} | means
        doubts = _doubts(result, share, dynamics.model.name)
        outcomes[row] = result.draws(settings.draws, diagnostics, doubts, UNMIXED_REMEDY)
    return outcomes


def _doubts(result: Traces, rough: float, name: str) -> list[Doubt]:
    doubts = []
    # Full steps overshoot now and then, which costs only time. If short ones fail, a region is out of reach.
    careful = result.traces["careful"]
    failures = int((result.traces["divergent"] & careful).sum())
    if failures > STRAY_FAILURES + BLOCKED * careful.sum():
        message = (
            f"{failures:,} of {int(careful.sum()):,} trajectories with short steps failed, so the chains "
            "may have missed part of the distribution."
        )
        remedy = f"Look for a jump or NaN in the simulator {name}, or a scale that the data let fall to zero."
        doubts.append(Doubt("divergences", message, remedy))
    if rough > ROUGH:
        message = (
            f"The derivatives of the simulator {name} do not predict its changes at {rough:.0%} of the draws."
        )
        remedy = "Tighten the tolerance of any solver inside it, or use method afc."
        doubts.append(Doubt("rough-simulator", message, remedy))
    return doubts


def _no_start(name: str) -> SamplingError:
    return SamplingError(
        f"No noise and parameters were found at which the simulator {name} gives these data.",
        "Check that the model can produce them, and start nearer the answer; or use method afc.",
    )
