"""The latent and surface samplers, against plain rejection and the reference for Dyestuff."""

import numpy as np
import pandas as pd
import pytest
import torch
from rejection import BOUNDED, CURVED, GROUP, LAYOUT, MIXTURE, errors
from support import codes, mismatch
from torch.distributions import Normal

import deepfid
from deepfid import Model, Parameter
from deepfid.methods.exact.latent import sampling as latent
from deepfid.methods.settings import Settings
from experiments.random_effects import one_way

CASES = {
    "layout": (LAYOUT, 0.3),
    "curved": (CURVED, 0.2),
    "bounded": (BOUNDED, 0.2),
    "mixture": (MIXTURE, 0.2),
}
slow = pytest.mark.slow


def by_rejection(name):
    case, eps = CASES[name]
    return case.quantiles(eps)


@pytest.mark.parametrize(
    ("name", "method", "sampler"),
    [
        pytest.param("layout", "latent", "latent", marks=slow),
        ("layout", "surface", "surface"),
        pytest.param("curved", "latent", "latent", marks=slow),
        pytest.param("bounded", "latent", "surface", marks=slow),
        pytest.param("bounded", "auto", "quadrature", marks=slow),
        ("mixture", "auto", "latent"),
    ],
)
@pytest.mark.slow
def test_the_samplers_agree_with_plain_rejection(name, method, sampler):
    case = CASES[name][0]
    fit = deepfid.infer(case.model(), case.observed, method=method, draws=1000)
    assert fit.diagnostics["sampler"] == sampler
    assert fit.effective_draws > 700
    assert errors(fit, by_rejection(name)) <= 4 < errors(fit, case.quantiles(np.inf))


@slow
def test_a_numpy_black_box_agrees_with_plain_rejection():
    def layout(z, mu, between, within):
        return mu + between * np.take(np.asarray(z), GROUP, axis=-1) + within * z[..., 3:]

    model = Model(layout, LAYOUT.noise, LAYOUT.model().parameters)
    assert model.structure.gradients == "finite"
    assert errors(deepfid.infer(model, LAYOUT.observed, draws=1000), by_rejection("layout")) <= 4


@slow
@pytest.mark.reference
def test_dyestuff_matches_its_reference(shared_data, references):
    fit = deepfid.infer(one_way(), pd.read_csv(shared_data / "real" / "Dyestuff.csv")["Yield"])
    assert mismatch(fit.samples, references["other"]["Dyestuff"]["quantiles"]) <= 1
    assert not fit.warnings


@pytest.mark.slow
def test_each_data_set_of_a_batch_gets_its_own_answer():
    """The second is the first in other units."""
    first = torch.tensor(MIXTURE.observed, dtype=torch.float64)
    with torch.no_grad():
        small, large = latent.sample(
            MIXTURE.model(), torch.stack([first, 1e6 * first]), Settings(draws=600), np.random.default_rng(0)
        )
    shares = (large.values / 1e6 < np.median(small.values, axis=0)).mean(0)
    assert np.abs(shares - 0.5).max() < 4 * np.sqrt(2 * 0.25 / 500)


@pytest.mark.slow
def test_chains_cut_short_give_no_quiet_interval():
    try:
        fit = deepfid.infer(LAYOUT.model(), LAYOUT.observed, draws=1000, chains=8, max_proposals=200)
    except deepfid.SamplingError as error:
        assert "did not mix" in str(error)
    else:
        assert "few-draws" in codes(fit.warnings)


def test_an_observation_without_noise_is_refused():
    def pinned(z, mu):
        return torch.cat([mu + z[..., :2] + z[..., 2:], mu], -1)

    with pytest.raises(deepfid.ModelError, match="Observation 3 of pinned has no noise"):
        deepfid.infer(Model(pinned, Normal(0.0, 1.0).expand([4]), {"mu": 1.0}), [1.0, 2.0, 1.5])


def test_data_beyond_the_models_reach_are_an_error():
    def squashed(z, mu):
        return torch.tanh(mu + z[..., :3] + z[..., 3:])

    model = Model(squashed, Normal(0.0, 0.5).expand([6]), {"mu": Parameter(0.1)})
    with pytest.raises(deepfid.SamplingError, match="No noise and parameters were found"):
        deepfid.infer(model, [0.1, 0.5, 3.0], draws=200)
