"""Where the bootstrap simulates, which simulations it refits, and how a study reads its far tails."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import deepfid
from deepfid import Model
from deepfid.intervals import at_truth, roots
from deepfid.intervals.bootstrap import SCORES, expected_refits, root_quantiles
from deepfid.intervals.quantities import Quantities
from deepfid.intervals.refitting import Refits
from deepfid.likelihood.choice import likelihood_of
from deepfid.likelihood.maximum import Constraint
from deepfid.results.studies import calibrating
from experiments.hard.designs import DESIGNS, EASY
from experiments.hard.peers import fitted
from tests.support import tail_error


def tensor(*rows):
    return torch.tensor(rows, dtype=torch.float64)


def held_at(quantities, which, theta):
    """The likelihood, the constraint that theta (K, p) meets, and theta."""
    numbers = torch.full((len(theta),), which)
    constraint = Constraint(quantities, numbers, quantities(theta, numbers))
    return likelihood_of(quantities.model, theta), constraint, theta


def test_only_a_nuisance_spread_near_zero_is_raised_and_only_as_far_as_the_data_allow():
    """Four groups of five with equal means lose 2 log(1 + 5 (spread/sigma)^2) of log likelihood."""
    model, theta = DESIGNS["groups"].build(), tensor([0.0, 0.01, 2.0], [0.0, 0.6, 2.0])
    assert model.names == ("mu", "sd_mu_g", "sigma")
    quantities = Quantities(model, {"variance": "sd_mu_g^2", "total": "sd_mu_g + mu"})
    data = tensor([-3, -1, 0, 1, 3] * 4).expand(2, -1)

    def raised(name, standard_error=0.32):
        likelihood, constraint, _ = held_at(quantities, quantities.names.index(name), theta)
        held = Refits(likelihood, data, torch.full_like(theta, standard_error), constraint)
        return roots.with_visible_spreads(held, theta)

    torch.testing.assert_close(raised("mu"), tensor([0.0, 0.4, 2.0], [0.0, 0.6, 2.0]))
    assert torch.equal(raised("sd_mu_g"), theta)
    torch.testing.assert_close(raised("variance"), theta, atol=1e-4, rtol=0)
    assert raised("total")[0, 1] > 0.1 and raised("total")[0, :2].sum() == pytest.approx(0.01)
    loss = 2 * (5 * (raised("mu", standard_error=4.0)[0, 1] / 2) ** 2).log1p()
    assert 0.3 * roots.MOST_LOSS < loss < roots.MOST_LOSS


@pytest.mark.slow
@pytest.mark.long
def test_a_meta_analysis_with_one_precise_study_misses_as_stated(monkeypatch):
    """The design is symmetric, so both sides count. The wrong control simulates at the held fit."""
    design, datasets = DESIGNS["six-0.3"], 2000
    monkeypatch.setattr(calibrating, "MEASURED", 0)  # Lengths would take most of the time.

    def misses():
        study = deepfid.run_study(design.build(), design.truth, datasets, only=["mu"], calibrate=True)
        return 1 - study.table()["coverage"].item()

    most = 0.1 + 3.5 * (0.1 * 0.9 / datasets) ** 0.5
    assert 0.07 < misses() < most
    monkeypatch.setattr(roots, "LEAST_SPREAD", 0.0)
    assert misses() > most


@pytest.mark.parametrize("side", [1.0, -1.0])
def test_thinning_keeps_the_distribution_of_r_even_on_the_wrong_side(side):
    """For a line's slope, r is a function of Student's t on 6 degrees of freedom."""
    where, count, rate = held_at(*EASY["line"].quantities(), tensor([1.0, 2.0, 1.0])), 4000, 0.2
    thinning = roots.Thinning(tensor(side), tensor(0.25), tensor(rate))
    rng = np.random.default_rng(0)
    simulated = roots.simulate_roots(*where, where[2] / 4, count, rng, thinning=thinning)
    assert (simulated.weights > 0).sum() == pytest.approx(count * (0.25 + 0.75 * rate), abs=1)

    def error(weights, tail):
        root = np.interp(stats.norm.ppf(tail), SCORES, root_quantiles(simulated.roots[0], weights, 0.0))
        seen = stats.t(6).sf(np.sign(root) * (6 * np.expm1(root**2 / 8)) ** 0.5)
        return abs(seen - tail) / (tail * (1 - tail) / (count * (1 if side > 0 else rate))) ** 0.5

    assert all(error(simulated.weights[0], tail) < 3.5 for tail in (0.005, 0.025, 0.05))
    assert error(torch.ones_like(simulated.weights[0]), 0.05) > 3.5


def test_the_ends_at_99_percent_are_students_from_about_the_expected_refits():
    sample = np.array([9.1, 10.4, 10.0, 11.7, 9.6])
    fit = deepfid.fit_family("normal", sample, calibrate=True, draws=20_000)
    assert tail_error(fit, "mu", stats.t(4, sample.mean(), stats.sem(sample)).cdf, 0.99) < 1
    assert tail_error(fit, "mu", stats.t(6, sample.mean(), stats.sem(sample)).cdf, 0.99) > 1
    assert fit.calibrated["mu"].refits < expected_refits(10_000) < 3 * fit.calibrated["mu"].refits


@pytest.mark.slow
def test_a_study_judges_far_tails_without_bias(monkeypatch):
    """The r of a normal mean is a pivot. The wrong control stops every data set after 39 simulations."""
    model, datasets = Model(lambda z, mu: mu + z, Normal(0.0, 1.0).expand([1]), {"mu": 0.0}), 4000
    rng, rows, truth = np.random.default_rng(0), torch.arange(datasets), tensor(0.0)
    observed = fitted(Quantities(model, {}), torch.from_numpy(rng.normal(size=(datasets, 1))), truth, rng)

    def error(tail):
        both_sides = (confidence.minimum(1 - confidence) < tail).double().mean()
        return abs(both_sides - 2 * tail) / (2 * tail * (1 - 2 * tail) / datasets) ** 0.5

    confidence = at_truth.confidence_at(observed, rows, 0 * rows, truth, 199, rng).confidence
    assert all(error(tail) < 3.5 for tail in (0.005, 0.025, 0.05))
    monkeypatch.setattr(at_truth, "MAY_BE_TAIL", 0.0)
    confidence = at_truth.confidence_at(observed, rows, 0 * rows, truth, 199, rng).confidence
    assert error(0.005) > 3.5
