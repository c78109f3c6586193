"""Sequential AFC: reach a small threshold in stages, where plain rejection would starve.

AFC's target at a threshold is the noise distribution confined to the z whose reconstruction lies within it.
Each stage lowers the threshold to a quantile of the particles' distances, copies the survivors and moves them
apart again, as in subset simulation. The cost grows with the logarithm of plain AFC's.

The stages only find a start. The draws come from Markov chains at the last threshold, with their proposals
frozen, so the target is exactly that of plain AFC, and R-hat and the effective size judge the result.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deepfid.base.devices import resolve_device
from deepfid.base.errors import SamplingError
from deepfid.fae.autoencoder import FAE
from deepfid.fae.training import train
from deepfid.generator.model import Model
from deepfid.methods.afc import rejection
from deepfid.methods.afc.doubts import inverse_doubts, inverse_error
from deepfid.methods.afc.inverse import Inverse
from deepfid.methods.afc.particles import Swarm
from deepfid.methods.afc.whitening import standard_ranks
from deepfid.methods.chains import run_chains
from deepfid.methods.sampler import Draws, invalid_doubts
from deepfid.methods.settings import Settings

PARTICLES = 1000
SURVIVING = 0.25
FEWEST_SURVIVORS = 10
# Moves in one stage, when the threshold is given and when it is ours to choose.
SWEEPS = {True: 40, False: 20}
# With no threshold given, the stages end at this share of the first one at the latest.
DEPTH = 0.01
RETRAININGS = 2
# Stages are tried unasked down to an acceptance of 10^-DECADES, and until a batch has failed this often.
DECADES = 10
MOST_FAILURES = 2
# About four standard errors of the difference between two sets of particles.
CHANGE = 0.22
LONGEST_CHAIN = 20_000


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    """With no `eps`, the threshold falls for as long as the particles move freely and the encoder allows."""
    x = model.arrange(observed).to(resolve_device(settings.device))
    return [_sample_one(model, row, settings, rng) for row in x.split(1)]


def sample_if_starved(
    model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator
) -> list[Draws]:
    """Plain AFC, then stages with the rest of the budget where that gave up on a threshold within reach."""
    outcomes, failures = rejection.sample(model, observed, settings, rng), 0
    for row, plain in enumerate(outcomes):
        spent = plain.diagnostics["proposals"]
        starved = isinstance(plain.error, SamplingError) and spent < settings.budget / 2
        if not (starved and failures < MOST_FAILURES and _within_reach(plain.distances, settings.eps)):
            continue
        rest = replace(settings, max_proposals=settings.budget - spent)
        (staged,) = sample(model, observed[[row]], rest, rng)
        if staged.error is None:
            staged.diagnostics["proposals"] += spent
            outcomes[row] = staged
        failures += staged.error is not None
    return outcomes


def _within_reach(distances: np.ndarray | None, eps: float | None) -> bool:
    """Extrapolate the acceptance at `eps` by a power law through the 1% and 10% points of the distances."""
    if eps is None or distances is None or len(distances) < FEWEST_SURVIVORS:
        return False
    first, tenth = np.quantile(distances, [0.01, 0.1])
    return bool(first <= eps or np.log10(first / eps) <= (DECADES - 2) * np.log10(tenth / first))


def threshold_matters(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> bool:
    """Whether the first data set's draws change when the threshold falls below that of `settings.keep`."""
    settings = replace(settings, draws=PARTICLES, progress=False)
    (plain,) = rejection.sample(model, observed[:1], settings, rng)
    if plain.error is not None:
        return False
    x = model.arrange(observed[:1]).to(resolve_device(settings.device))
    swarm = _search(model, x, settings, rng)
    if swarm.eps >= plain.diagnostics["eps"] and swarm.inverse.fae is settings.fae:
        return False
    shares = np.array([0.1, 0.5, 0.9])[:, None]
    ends = np.quantile(swarm.particles.theta.numpy(), shares[:, 0], axis=0)
    misses = np.abs((plain.values[:, None] < ends).mean(0) - shares)
    return bool((misses > CHANGE * np.sqrt(shares * (1 - shares))).any())


def _sample_one(model: Model, x: Tensor, settings: Settings, rng: np.random.Generator) -> Draws:
    swarm = _search(model, x, settings, rng)
    if swarm.eps == torch.inf:
        # Nothing to start from. Plain AFC tries for longer, and says what is wrong if that fails.
        return rejection.sample(model, x, settings, rng)[0]
    outcome, inverse = _finish(swarm, settings, rng), swarm.inverse
    outcome.distances = swarm.first.numpy()
    outcome.diagnostics |= {
        "sampler": "sequential",
        "eps": swarm.eps,
        "stages": swarm.stages,
        "proposals": swarm.tried,
        "invalid": swarm.invalid,
        "inverse": inverse.kind,
        "retrained": inverse.fae is not None and inverse.fae is not settings.fae,
    }
    outcome.doubts += invalid_doubts(model, swarm.invalid, swarm.tried, swarm.example)
    outcome.doubts += inverse_doubts(inverse, [outcome], x.new_tensor([swarm.eps]), rng)[0]
    return outcome


def _search(model: Model, x: Tensor, settings: Settings, rng: np.random.Generator) -> Swarm:
    """Particles at the lowest threshold that half of the budget reaches, with a better encoder if need be."""
    fae, spent, budget = settings.fae, 0, settings.budget / 2
    count = min(max(PARTICLES, 60 * min(model.noise.size, 50)), max(settings.budget // 20, 2))
    for retrainings in reversed(range(RETRAININGS + 1)):
        inverse = Inverse(model, x, settings.inverse, fae, settings.refine, rng)
        swarm = Swarm(inverse, count, rng)
        swarm.tried += spent
        if len(swarm.first) < FEWEST_SURVIVORS:
            return swarm
        floor = _floor(inverse, rng)
        goal = settings.eps or DEPTH * float(swarm.first.quantile(SURVIVING))
        _descend(swarm, max(goal, floor), budget, bool(settings.eps), rng)
        limited = goal < floor and swarm.eps <= floor
        fae = _better_encoder(inverse, swarm.particles.theta) if limited and retrainings else None
        if fae is None:
            break
        # Another inverse has another target, so the particles start afresh.
        spent = swarm.tried
    if settings.eps:
        _descend(swarm, goal, budget, True, rng)
    return swarm


def _floor(inverse: Inverse, rng: np.random.Generator) -> float:
    """The threshold below which AFC mainly selects where the encoder is accurate.

    An error r in the reconstruction leaves a ball of radius sqrt(eps^2 - r^2) for the k directions that no
    parameter can absorb, which weights the draw by about exp(-k r^2 / (2 eps^2)).
    """
    if inverse.fae is None:
        return 0.0
    spare = inverse.model.summarise(inverse.x).shape[-1] - len(inverse.model.names)
    return max(spare, 4) ** 0.5 * float(inverse_error(inverse, rng).nan_to_num(0))


def _descend(swarm: Swarm, goal: float, budget: float, insist: bool, rng: np.random.Generator) -> None:
    """Lower the threshold towards `goal`: if we `insist`, even when the particles hardly move."""
    moving = True
    while swarm.eps > goal and (moving or insist) and (swarm.tried < budget or swarm.eps == torch.inf):
        # Strictly below, or the ties of discrete data would hold the threshold where it is.
        nearer = swarm.particles.distance[swarm.particles.distance < swarm.eps].sort().values
        if len(nearer) < FEWEST_SURVIVORS and swarm.eps < torch.inf:
            break
        swarm.lower(max(float(nearer[: int(SURVIVING * len(swarm.particles.distance))][-1]), goal), rng)
        moving = _spread_out(swarm, SWEEPS[insist], budget, rng)


def _spread_out(swarm: Swarm, sweeps: int, budget: float, rng: np.random.Generator) -> bool:
    """Move the copies apart. Returns whether their parameters came to forget where they began."""
    before = standard_ranks(swarm.particles.theta)
    for sweep in range(sweeps):
        if swarm.tried >= budget:
            break
        swarm.tune(rng)
        if sweep >= 2 and not ((before * standard_ranks(swarm.particles.theta)).mean(0) > 0.5).any():
            return True
    return False


def _better_encoder(inverse: Inverse, theta: Tensor) -> FAE | None:
    """An encoder trained around these draws, if it is clearly more accurate than the present one."""
    model, old = inverse.model, inverse.fae
    assert old is not None
    low, high = theta.quantile(theta.new_tensor([0.005, 0.995]), dim=0)
    if not (low < high).all():
        return None
    ends = torch.stack([low - (high - low) / 3, high + (high - low) / 3], dim=1)
    training = replace(old.training, ranges=dict(zip(model.names, ends.tolist(), strict=True)))
    new = train(model, training, device=old.device)
    return new if new.error < 0.8 * old.error else None


def _finish(swarm: Swarm, settings: Settings, rng: np.random.Generator) -> Draws:
    count, parameters = swarm.particles.theta.shape
    chains = min(settings.chains or min(max(settings.draws // 20, 8), 256), count)
    longest = min((settings.budget - swarm.tried) // chains, LONGEST_CHAIN)
    if longest < 8 or (settings.eps and swarm.eps > settings.eps):
        goal = (
            f"the threshold eps = {settings.eps:.3g}" if settings.eps else "a threshold that it could sample"
        )
        cause = (
            f"Sequential AFC did not reach {goal} in {swarm.tried:,} proposals. "
            f"The best distance was {swarm.best:.3g}."
        )
        reached = f"It came down to eps = {1.01 * swarm.eps:.3g}"
        remedy = f"{reached}: give a threshold above that, or raise max_proposals."
        return Draws.failed(parameters, SamplingError(cause, remedy))
    swarm.freeze(chains, rng)
    (run,) = run_chains(swarm, 1, settings, longest, rng)
    return run.draws(settings.draws, {}, [], "Raise eps or max_proposals, or give the model a summary.")
