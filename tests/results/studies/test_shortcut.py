"""A study tries the truth alone, where a fit makes a whole curve. On one data set the two must agree.

So the study is handed the user's data, with its truth at the ends of the user's intervals.
"""

import numpy as np
import pytest
import torch

import deepfid
from deepfid.results.studies import blocks, calibrating

DRAWS = 4000
SHORTCUT_SIMULATIONS = calibrating.RANKS * DRAWS // 1000


def continuous(rng):
    t = np.arange(1.0, 8)
    table = {"t": t, "y": 5 * t / (3 + t) + rng.normal(0, 0.15, len(t))}
    return deepfid.fit_curve("y ~ top*t/(half + t)", table, draws=DRAWS, calibrate=True)


def counted(rng):
    dose = np.linspace(-2, 2, 7)
    table = {"dose": dose, "dead": rng.binomial(10, 1 / (1 + np.exp(-dose)))}
    return deepfid.fit_curve("dead ~ logistic(a + b*dose)", table, noise="binomial", trials=10, draws=DRAWS)


def censored(rng):
    return deepfid.fit_family("weibull", np.minimum(10 * rng.weibull(2, 15), 10), limit=10, draws=DRAWS)


def random_effects(rng):
    group = np.repeat(np.arange(6), 4)
    table = {"g": group, "y": rng.normal(0, 2, 6)[group] + rng.normal(size=len(group))}
    return deepfid.fit_curve("y ~ mu", table, random="mu|g", draws=DRAWS, calibrate=True)


def shortcut(fit, level, monkeypatch):
    """(2, p): the tails that a study finds beyond the ends of the fit's intervals, and if it calibrated."""
    monkeypatch.setattr(blocks, "simulate", lambda *_: torch.tensor(fit.observed)[None])
    monkeypatch.setattr(calibrating, "MEASURED", 0)
    table = fit.summary(level).set_index("parameter")
    truths = [table["lower"].to_dict(), table["upper"].to_dict()]
    study = deepfid.run_study(fit.model, truths, 1, draws=DRAWS, calibrate=fit.calibrate)
    ((lower, upper),) = study.records.values()
    tails = np.array([lower.cdf[0].mean(1), 1 - upper.cdf[0].mean(1)])
    return tails, lower.calibrated[0] & upper.calibrated[0]


@pytest.mark.slow
@pytest.mark.parametrize("fitted", [continuous, counted, censored, random_effects])
def test_the_shortcut_puts_five_percent_beyond_each_end_of_a_users_interval(fitted, monkeypatch):
    fit = fitted(np.random.default_rng(0))
    tails, calibrated = shortcut(fit, 0.9, monkeypatch)
    assert calibrated.all() and list(fit.calibrated) == list(fit.names)
    simulations = min(curve.simulations or np.inf for curve in fit.calibrated.values())  # r* has none
    error = np.sqrt(0.05 * 0.95 * (1 / SHORTCUT_SIMULATIONS + 1 / simulations))
    assert np.abs(tails - 0.05).max() < 3.5 * error
    too_short, _ = shortcut(fit, 0.75, monkeypatch)
    assert np.abs(too_short - 0.05).min() > 3.5 * error
