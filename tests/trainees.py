"""Small models and quick recipes for the tests of training."""

from dataclasses import replace

import numpy as np
import torch
from torch.distributions import Normal

from deepfid import Model, Parameter, Training

RANGES = {"a": (2.0, 8.0), "k": (0.1, 0.6)}
QUICK = Training(widths=(16, 16), ranges=RANGES, simulations=600, epochs=3, batch=64)


def quick(**changes):
    return replace(QUICK, **changes)


def decay(times=range(10), sigma=0.1):
    t = torch.tensor(list(times), dtype=torch.float64)
    return Model(
        lambda z, a, k: a * torch.exp(-k * t) + sigma * z,
        Normal(0.0, 1.0).expand([len(t)]),
        {"a": Parameter(5.0), "k": Parameter(0.3, lower=0)},
        design=t,
        name="decay",
    )


def simulated(model, count=1, seed=0, **truth):
    """(count, m) data sets, by default at the model's start."""
    theta = model.space.vector(truth) if truth else model.space.start
    return model(model.noise.sample(np.random.default_rng(seed), count), theta)


def same_weights(first, second):
    a, b = first.encoder.state_dict(), second.encoder.state_dict()
    return a.keys() == b.keys() and all(torch.equal(a[name], b[name]) for name in a)
