"""Simulators that draw their own noise and have no likelihood in closed form. Each takes a batch."""

from pathlib import Path

import numpy as np
import torch
from omegaconf import OmegaConf

from deepfid import Model, Parameter

CUSTOMERS = 50
YEARS, BURN_IN = 50, 20
PEOPLE, FIRST_CASES, DAYS = 200, 5, 30


def departures(rng: np.random.Generator, least: np.ndarray, span: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """An M/G/1 queue: the times between departures. Service takes from `least` to `least + span`."""
    shape = (len(rate), CUSTOMERS)
    arrivals, service = (rng.exponential(size=shape) / rate).cumsum(1), least + span * rng.random(shape)
    work = service.cumsum(1)
    # The server is idle for as long in all as any customer came after the earlier ones' work was done.
    return np.diff(work + np.maximum.accumulate(arrivals - work + service, 1), prepend=0)


def counts(rng: np.random.Generator, growth: np.ndarray, sigma: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Ricker's population, N' = N exp(growth - N + sigma e), counted each year as Poisson(scale N)."""
    log_size, sizes = np.zeros((len(growth), 1)), []
    for _ in range(BURN_IN + YEARS):
        log_size = log_size + growth - np.exp(log_size) + sigma * rng.normal(size=log_size.shape)
        sizes.append(np.exp(log_size))
    return rng.poisson(scale * np.hstack(sizes[BURN_IN:]))


def infected(rng: np.random.Generator, infection: np.ndarray, recovery: np.ndarray) -> np.ndarray:
    """A Markov SIR epidemic, event by event (Gillespie's algorithm): the number infected on each day."""
    size, rows = len(infection), np.arange(len(infection))
    well, ill, time = np.full(size, PEOPLE - FIRST_CASES), np.full(size, FIRST_CASES), np.zeros(size)
    changes = np.zeros((size, DAYS + 1))
    for _ in range(2 * PEOPLE):  # Each person falls ill once at most, and recovers once.
        catching = infection[:, 0] * well / PEOPLE
        time += rng.exponential(size=size) / (np.maximum(ill, 1) * (catching + recovery[:, 0]))
        step = np.where(rng.random(size) * (catching + recovery[:, 0]) < catching, 1, -1) * (ill > 0)
        well, ill = well - (step > 0), ill + step
        changes[rows, np.minimum(time, DAYS).astype(int)] += step
        if not ill.any():
            break
    return FIRST_CASES + changes[:, :DAYS].cumsum(1)


def moon(rng: np.random.Generator, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Two moons: a point on a noisy half circle, moved by `b - a` and by `|a + b|`, whose sign is lost."""
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, a.shape), rng.normal(0.1, 0.01, a.shape)
    shift = np.hstack([0.25 - np.abs(a + b) / np.sqrt(2), (b - a) / np.sqrt(2)])
    return shift + radius * np.hstack([np.cos(angle), np.sin(angle)])


def positive(**starts: float) -> dict[str, Parameter]:
    return {name: Parameter(start, lower=0) for name, start in starts.items()}


queue = Model(departures, None, positive(least=2, span=3, rate=0.15))
ricker = Model(counts, None, positive(growth=3, sigma=0.4, scale=8))
epidemic = Model(infected, None, positive(infection=0.6, recovery=0.2))
moons = Model(moon, None, {"a": Parameter(0.0, -1, 1), "b": Parameter(0.0, -1, 1)})
EXAMPLES = {"queue": queue, "ricker": ricker, "epidemic": epidemic, "moons": moons}


def truths_of(name: str) -> torch.Tensor:
    """(3, p): the true values that an example's config studies."""
    config = OmegaConf.load(Path(__file__).parents[1] / "conf" / "experiment" / f"{name}.yaml")
    return torch.stack([EXAMPLES[name].space.vector(dict(truth)) for truth in config.study.truths])
