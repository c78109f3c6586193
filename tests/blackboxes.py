"""Simulators that draw their own noise, and a small budget for them."""

from functools import cache

import numpy as np

import deepfid
from deepfid import Learning, Model, Parameter

SAMPLE = np.array([3.7, 4.6, 3.6, 0.4, 4.8, 3.9, 1.9, 4.2, 3.7, 3.6])
SMALL = Learning(simulations=2000, rounds=1, epochs=2)


def normal_sample(rng, mu, sigma):
    return rng.normal(mu, sigma, len(SAMPLE))


def normal(mu=0.0, sigma=1.0):
    return Model(normal_sample, None, {"mu": mu, "sigma": Parameter(sigma, lower=0)})


def shift():
    """Four unit normals about mu. The 90% interval is their mean plus or minus 0.822."""
    return Model(lambda rng, mu: rng.normal(mu, 1, 4), None, {"mu": 0.0}, name="shift")


@cache
def shift_fit():
    return deepfid.infer(shift(), [0.1, 1.9, 0.6, 1.4], draws=500, learning=Learning(8000, epochs=4))


def ends(fit, level=0.9):
    return fit.summary(level)[["lower", "upper"]].to_numpy()
