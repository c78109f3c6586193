"""Refits keep to one labelling, in a formula or a simulator, and are otherwise left free."""

import math

import numpy as np
import pandas as pd
import torch

import deepfid
from deepfid.likelihood.choice import likelihood_of
from deepfid.likelihood.search.twins import in_one_labelling

X = torch.linspace(-6, 6, 40, dtype=torch.float64)
NOISE = 0.01 * np.random.default_rng(0).normal(size=40)


def _logs(fit, *changes):
    """The log likelihood at the medians with each of these changes: plain, and kept to one labelling."""
    draws = torch.from_numpy(fit.theta)[None]
    plain = likelihood_of(fit.model, draws)
    theta = torch.tensor(pd.DataFrame([fit.samples.median().to_dict() | one for one in changes]).to_numpy())
    data = torch.from_numpy(fit.observed).expand(len(theta), -1)
    both = plain, in_one_labelling(plain, draws)
    return [likelihood.expand(data, theta, theta.abs() / 100).log.tolist() for likelihood in both]


def test_a_simulator_has_no_likelihood_at_its_twin():
    def decays(z, a1, k1, a2, k2):
        return a1 * torch.exp(-k1 * (X + 6)) + a2 * torch.exp(-k2 * (X + 6)) + 0.01 * z

    truth = {"a1": 3.0, "k1": 2.0, "a2": 1.0, "k2": 0.2}
    model = deepfid.Model(decays, torch.distributions.Normal(0.0, 1.0).expand([40]), truth)
    fit = deepfid.infer(model, decays(0, **truth).numpy() + NOISE, draws=400, calibrate=False)
    plain, restricted = _logs(fit, truth, {"a1": 1.0, "k1": 0.2, "a2": 3.0, "k2": 2.0})
    assert math.isclose(*plain) and restricted == [plain[0], -math.inf]


def test_the_centres_of_a_narrow_and_a_broad_peak_may_pass_each_other():
    rows = {"x": X.numpy(), "y": (torch.exp(-(X**2)) + torch.exp(-((X / 4) ** 2))).numpy() + NOISE}
    formula = "y ~ a1*exp(-((x - m1)/s1)^2) + a2*exp(-((x - m2)/s2)^2)"
    fit = deepfid.fit_curve(formula, rows, {"s1": 1, "s2": 4}, draws=400, calibrate=False)
    plain, restricted = _logs(fit, {"m1": 0.05}, {"m1": -0.05}, {"s1": 4.0, "s2": 1.0})
    assert restricted == [*plain[:2], -math.inf] and math.isfinite(plain[2])
