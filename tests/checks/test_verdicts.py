"""One data set gets one verdict, whatever the seed."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from support import codes

import deepfid
from deepfid import Model, Parameter

SEEDS = range(12)
QUICK = {"calibrate": False, "draws": 1000}
T = np.linspace(0, 1, 20)


def quiet_noise(size):
    """Normal scores in an order that has no trend, bend or run."""
    return stats.norm.ppf((np.arange(size) * 0.382 + 0.3) % 1 * 0.96 + 0.02)


def verdicts(fit_with):
    return {frozenset(codes(fit_with(seed).warnings)) for seed in SEEDS}


def test_the_readmes_first_fit_is_quiet_for_every_seed():
    table = pd.read_csv(Path(__file__).parents[2] / "experiments" / "decay.csv")
    assert verdicts(lambda seed: deepfid.fit_curve("y ~ a*exp(-k*t)", table, seed=seed)) == {frozenset()}


def test_many_data_sets_with_a_bend_at_the_threshold():
    y = 10 * (T - 0.5) ** 2 + np.random.default_rng(0).normal(size=(40, 20))
    table = {"t": np.tile(T, 40), "y": y.ravel(), "g": np.repeat(np.arange(40), 20)}

    def warned(seed):
        fits = deepfid.fit_curve("y ~ a + b*t", table, by="g", seed=seed, **QUICK)
        return tuple("misfit" in codes(fit.warnings) for fit in fits.values())

    (verdict,) = set(map(warned, range(4)))
    assert any(verdict) and not all(verdict)


@pytest.mark.parametrize("errors", [1.9, 2.1, 2.3])
def test_a_bound_at_the_edge_of_the_draws(errors):
    table = {"t": T, "y": T + quiet_noise(20)}
    slope, error = np.polyfit(T, table["y"], 1)[0], 1 / np.sqrt(20 * T.var())
    start = {"b": Parameter(slope, lower=slope - errors * error)}
    found = verdicts(lambda seed: deepfid.fit_curve("y ~ a + b*t", table, start, seed=seed, scale=1, **QUICK))
    assert len(found) == 1


def test_a_tail_at_the_threshold_in_a_simulator_of_ones_own():
    noise = torch.distributions.StudentT(1.6).expand([1])
    model = Model(lambda z, mu: mu + z, noise, {"mu": 1.0})
    assert stats.t.ppf(0.995, 1.6) / stats.t.ppf(0.75, 1.6) == pytest.approx(18, rel=0.1)
    assert len(verdicts(lambda seed: deepfid.infer(model, [0.3], seed=seed, **QUICK))) == 1


def test_a_weak_curve_that_only_some_seeds_sample_as_a_regression():
    x = np.array([0.1, 0.3, 0.6, 1, 1.5, 2])
    table = {"x": x, "y": np.random.default_rng(10).normal(x / (1.2 + x), 0.05)}
    fits = [deepfid.fit_curve("y ~ V*x/(K + x)", table, seed=seed, **QUICK) for seed in range(3)]
    assert len({"heavy-tail" in codes(fit.warnings) for fit in fits}) == 1
