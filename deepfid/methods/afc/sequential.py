"""Sequential AFC: reach a small threshold in stages, where plain rejection would accept too little.

    p_k(z) is proportional to p(z) where |x - f(z, g(x, z))| <= eps_k,  with eps_1 > eps_2 > ... >= eps.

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
from deepfid.base.errors import ModelError, SamplingError
from deepfid.fae.autoencoder import FAE
from deepfid.fae.training import train
from deepfid.methods.afc import rejection
from deepfid.methods.afc.doubts import add_inverse_doubts, inverse_error
from deepfid.methods.afc.inverse import Inverse
from deepfid.methods.afc.particles import Population
from deepfid.methods.afc.whitening import standard_ranks
from deepfid.methods.chains import run_chains
from deepfid.methods.sampler import Draws, invalid_doubts
from deepfid.methods.settings import Settings
from deepfid.models.model import Model

# Enough to place the 10% and 90% points. Long noise gets more, up to a limit, for the whitening's fit.
PARTICLES = 1000
PARTICLES_PER_SCORE, MOST_SCORES = 60, 50
# The budget must hold at least this many sweeps of all the particles.
FEWEST_SWEEPS = 20
# Each stage keeps this share, near the best for subset simulation, and needs this many to copy.
SURVIVING = 0.25
FEWEST_SURVIVORS = 10
# The most moves in one stage, and twice that for a threshold that the user gave.
SWEEPS = 20
# A stage ends once every parameter's rank correlation with its start is down to this.
DECORRELATED = 0.5
# With no threshold given, the stages end at this share of the first one at the latest.
DEPTH = 0.01
# Each retraining narrows the encoder's range severalfold, and a third has little left to gain.
RETRAININGS = 2
# A new encoder's range is the particles' central 99% and this share more on each side, for the tails.
CENTRAL, PADDING = (0.005, 0.995), 1 / 3
# It replaces the old one if its error is below this share, which is beyond the luck of training.
CLEARLY_BETTER = 0.8
# With at least this many spare directions, the floor is twice the encoder's error or more, where the doubt
# `encoder-error` begins.
FEWEST_SPARE = 4
# By default, stages are tried down to an acceptance of 10^-DECADES, until MOST_FAILURES data sets fail.
DECADES = 10
MOST_FAILURES = 2
# A real shift in a quantile: about four standard errors of the difference between two sets of particles.
CHANGE = 0.22
# Many short chains fill a batch; R-hat needs a few of them, and a few steps in each.
DRAWS_PER_CHAIN = 20
FEWEST_CHAINS, MOST_CHAINS = 8, 256
SHORTEST_CHAIN, LONGEST_CHAIN = 8, 20_000


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    """With no `eps`, the threshold falls for as long as the particles move freely and the encoder allows."""
    x = model.arrange(observed).to(resolve_device(settings.device))
    return [_sample_one(model, row, settings, rng) for row in x.split(1)]


def sample_if_starved(
    model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator
) -> list[Draws]:
    """Plain AFC, then stages for each data set that it left short at a threshold within reach."""
    outcomes, failures = rejection.sample(model, observed, settings, rng), 0
    for row, plain in enumerate(outcomes):
        spent = plain.diagnostics["proposals"]
        # A user's limit covers both samplers. The default applies to each.
        left = settings.budget - spent if settings.max_proposals else settings.budget
        short = len(plain.values) < settings.draws and not isinstance(plain.error, ModelError)
        affordable = left > settings.budget / 2 and failures < MOST_FAILURES
        if not (short and affordable and _within_reach(plain.distances, settings.eps)):
            continue
        (staged,) = sample(model, observed[[row]], replace(settings, max_proposals=left), rng)
        # Independent draws, though few, are not given up for chains that mixed badly.
        if staged.error is None and (plain.error or len(staged.doubts) < len(plain.doubts)):
            staged.diagnostics["proposals"] += spent
            outcomes[row] = staged
        else:
            failures += 1
    return outcomes


def _within_reach(distances: np.ndarray | None, eps: float | None) -> bool:
    """Extrapolate the acceptance at `eps` by a power law through the 1% and 10% points of the distances."""
    if eps is None or distances is None or len(distances) < FEWEST_SURVIVORS:
        return False
    first, tenth = np.quantile(distances, [0.01, 0.1])
    return bool(first <= eps or np.log10(first / eps) <= (DECADES - 2) * np.log10(tenth / first))


def threshold_matters(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> bool:
    """Whether the first data set's draws change when the threshold falls below that of `settings.keep`."""
    settings = replace(settings, draws=PARTICLES, progress=None)
    (plain,) = rejection.sample(model, observed[:1], settings, rng)
    if plain.error is not None:
        return False
    x = model.arrange(observed[:1]).to(resolve_device(settings.device))
    population = _search(model, x, settings, rng)
    if population.eps >= plain.diagnostics["eps"] and population.inverse.fae is settings.fae:
        return False
    shares = np.array([0.1, 0.5, 0.9])[:, None]
    ends = np.quantile(population.particles.theta.numpy(), shares[:, 0], axis=0)
    misses = np.abs((plain.values[:, None] < ends).mean(0) - shares)
    return bool((misses > CHANGE * np.sqrt(shares * (1 - shares))).any())


def _sample_one(model: Model, x: Tensor, settings: Settings, rng: np.random.Generator) -> Draws:
    population = _search(model, x, settings, rng)
    if population.eps == torch.inf:
        # Nothing to start from. Plain AFC tries for longer, and says what is wrong if that fails.
        return rejection.sample(model, x, settings, rng)[0]
    outcome, inverse = _finish(population, settings, rng), population.inverse
    outcome.distances = population.first_distances.numpy()
    outcome.diagnostics |= {
        "sampler": "sequential",
        "eps": population.eps,
        "stages": population.stages,
        "proposals": population.proposals,
        "invalid": population.invalid,
        "inverse": inverse.kind,
        "retrained": inverse.fae is not None and inverse.fae is not settings.fae,
    }
    outcome.doubts += invalid_doubts(model, population.invalid, population.proposals, population.example)
    add_inverse_doubts(inverse, [outcome], [population.eps], rng)
    return outcome


def _search(model: Model, x: Tensor, settings: Settings, rng: np.random.Generator) -> Population:
    """Particles at the lowest threshold that half of the budget reaches, with a better encoder if need be."""
    fae, spent, budget = settings.fae, 0, settings.budget / 2
    count = max(PARTICLES, PARTICLES_PER_SCORE * min(model.noise.size, MOST_SCORES))
    count = min(count, max(settings.budget // FEWEST_SWEEPS, 2))
    for retrainings in reversed(range(RETRAININGS + 1)):
        inverse = Inverse(model, x, settings.inverse, fae, settings.refine, rng)
        population = Population(inverse, count, rng)
        population.proposals += spent
        if len(population.first_distances) < FEWEST_SURVIVORS:
            return population
        floor = _floor(inverse, rng)
        goal = settings.eps or DEPTH * float(population.first_distances.quantile(SURVIVING))
        _descend(population, max(goal, floor), budget, bool(settings.eps), rng)
        limited = goal < floor and population.eps <= floor
        fae = _better_encoder(inverse, population.particles.theta) if limited and retrainings else None
        if fae is None:
            break
        # Another inverse has another target, so the particles start afresh.
        spent = population.proposals
    if settings.eps:
        _descend(population, goal, budget, True, rng)
    return population


def _floor(inverse: Inverse, rng: np.random.Generator) -> float:
    """The threshold below which AFC mainly selects where the encoder is accurate.

    An error r in the reconstruction leaves a ball of radius sqrt(eps^2 - r^2) for the k directions that no
    parameter can absorb, which weights the draw by about exp(-k r^2 / (2 eps^2)).
    """
    if inverse.fae is None:
        return 0.0
    spare = inverse.model.summarise(inverse.x).shape[-1] - len(inverse.model.names)
    return max(spare, FEWEST_SPARE) ** 0.5 * float(inverse_error(inverse, rng).nan_to_num(0))


def _descend(
    population: Population, goal: float, budget: float, insist: bool, rng: np.random.Generator
) -> None:
    """Lower the threshold towards `goal`: if we `insist`, even when the particles hardly move."""
    moving = True
    while (
        population.eps > goal
        and (moving or insist)
        and (population.proposals < budget or population.eps == torch.inf)
    ):
        # Strictly below, or the ties of discrete data would hold the threshold where it is.
        nearer = population.particles.distance[population.particles.distance < population.eps].sort().values
        if len(nearer) < FEWEST_SURVIVORS and population.eps < torch.inf:
            break
        survivors = nearer[: int(SURVIVING * len(population.particles.distance))]
        population.lower_threshold(max(float(survivors[-1]), goal), rng)
        moving = _spread_out(population, 2 * SWEEPS if insist else SWEEPS, budget, rng)


def _spread_out(population: Population, sweeps: int, budget: float, rng: np.random.Generator) -> bool:
    """Move the copies apart. Returns whether their parameters became decorrelated from their start."""
    before = standard_ranks(population.particles.theta)
    for sweep in range(sweeps):
        if population.proposals >= budget:
            break
        population.tune(rng)
        if sweep < 2:
            continue
        correlations = (before * standard_ranks(population.particles.theta)).mean(0)
        if not (correlations > DECORRELATED).any():
            return True
    return False


def _better_encoder(inverse: Inverse, theta: Tensor) -> FAE | None:
    """An encoder trained around these draws, if it is clearly more accurate than the present one."""
    model, old = inverse.model, inverse.fae
    assert old is not None
    low, high = theta.quantile(theta.new_tensor(CENTRAL), dim=0)
    if old.focused_on or not (low < high).all():
        return None
    ends = torch.stack([low - PADDING * (high - low), high + PADDING * (high - low)], dim=1)
    training = replace(old.training, ranges=dict(zip(model.names, ends.tolist(), strict=True)))
    new = train(model, replace(training, checkpoints=None), device=old.device)
    return new if new.error < CLEARLY_BETTER * old.error else None


def _finish(population: Population, settings: Settings, rng: np.random.Generator) -> Draws:
    count, parameters = population.particles.theta.shape
    usual = min(max(settings.draws // DRAWS_PER_CHAIN, FEWEST_CHAINS), MOST_CHAINS)
    chains = min(settings.chains or usual, count)
    longest = min((settings.budget - population.proposals) // chains, LONGEST_CHAIN)
    if longest < SHORTEST_CHAIN or (settings.eps and population.eps > settings.eps):
        goal = "a threshold that it could sample"
        if settings.eps:
            goal = f"the threshold eps = {settings.eps:.3g}"
        cause = (
            f"Sequential AFC did not reach {goal} in {population.proposals:,} proposals. "
            f"The best distance was {population.best:.3g}."
        )
        reached = f"It came down to eps = {rejection.ROUNDING_UP * population.eps:.3g}"
        remedy = f"{reached}: give a threshold above that, or raise max_proposals."
        return Draws.failed(parameters, SamplingError(cause, remedy))
    population.freeze(chains, rng)
    (run,) = run_chains(population, 1, settings, longest, rng)
    return run.draws(settings.draws, {}, [], "Raise eps or max_proposals, or give the model a summary.")
