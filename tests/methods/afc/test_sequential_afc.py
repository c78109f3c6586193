"""Sequential AFC keeps the target of plain AFC, at a fraction of its cost."""

import numpy as np
import pytest
import torch
from rejection import LAYOUT, errors
from scipy import stats
from support import PROBABILITIES, codes, mismatch
from torch.distributions import Cauchy, Normal

import deepfid
from deepfid import Model, Parameter, Training
from deepfid.methods.afc import rejection, sequential
from deepfid.methods.afc.whitening import Whitening
from deepfid.methods.settings import Settings

SAMPLE = np.array([0.3, -0.8, 1.1, 0.2, 2.0, -0.1, 0.6, 0.9])
STAGED = {"method": "afc", "sequential": True}


def location():
    """Unsorted, so that plain AFC's acceptance is a noncentral chi-square probability."""
    return Model(
        lambda z, mu: mu + z,
        Normal(0.0, 1.0).expand([len(SAMPLE)]),
        {"mu": 0.0},
        inverse=lambda x, z: (x - z).mean(-1, keepdim=True),
        exchangeable=False,
    )


def rounded():
    parameters = {"mu": 5.0, "sigma": Parameter(2.0, lower=0)}
    return Model(lambda z, mu, sigma: np.round(mu + sigma * z), Normal(0.0, 1.0).expand([6]), parameters)


@pytest.mark.slow
@pytest.mark.long
def test_it_agrees_with_plain_rejection_at_a_small_threshold():
    eps = 0.3
    model = LAYOUT.model(inverse=lambda x, z: torch.from_numpy(LAYOUT.invert(x, z)[0]))
    fit = deepfid.infer(model, LAYOUT.observed, eps=eps, draws=1000, **STAGED)
    assert fit.diagnostics["eps"] == eps
    assert errors(fit, LAYOUT.quantiles(eps)) <= 4 < errors(fit, LAYOUT.quantiles(np.inf))


@pytest.mark.slow
def test_sorted_noise_gives_the_chi_square_law_of_a_scale():
    model = Model(
        lambda z, sigma: sigma * z,
        Normal(0.0, 1.0).expand([len(SAMPLE)]),
        {"sigma": Parameter(1.0, lower=0)},
        inverse=lambda x, z: (x * z).sum(-1, keepdim=True) / (z * z).sum(-1, keepdim=True),
    )
    assert model.structure.exchangeable
    fit = deepfid.infer(model, SAMPLE, eps=0.1, **STAGED)
    right, wrong = (np.linalg.norm(SAMPLE) / stats.chi(df).isf(PROBABILITIES) for df in (8, 7))
    assert mismatch(fit.samples, {"sigma": right}) <= 1 < mismatch(fit.samples, {"sigma": wrong})


def test_it_needs_a_hundred_times_fewer_calls_than_plain_afc():
    model = location()
    fit = deepfid.infer(model, SAMPLE, eps=0.5, **STAGED)
    acceptance = stats.ncx2(len(SAMPLE) - 1, len(SAMPLE) * SAMPLE.var()).cdf(0.5**2)
    assert 100 * model.calls < fit.effective_draws / acceptance
    exact = stats.norm(SAMPLE.mean(), len(SAMPLE) ** -0.5)
    assert mismatch(fit.samples, {"mu": exact.ppf(PROBABILITIES)}) <= 1


def test_starved_rejection_turns_to_stages():
    observed, settings = torch.from_numpy(SAMPLE)[None], Settings(draws=200, eps=0.2, inverse="closed")
    with pytest.raises(deepfid.SamplingError):
        deepfid.infer(location(), SAMPLE, method="afc", draws=200, eps=0.2, sequential=False)
    (outcome,) = sequential.sample_if_starved(location(), observed, settings, np.random.default_rng(0))
    assert len(outcome.values) == 200
    assert outcome.diagnostics["proposals"] <= settings.budget


def test_a_data_set_that_rejection_leaves_short_gets_its_draws_in_stages():
    observed, settings = torch.from_numpy(SAMPLE)[None], Settings(draws=400, eps=0.95, inverse="closed")
    (plain,) = rejection.sample(location(), observed, settings, np.random.default_rng(0))
    assert 100 <= len(plain.values) < 400
    (outcome,) = sequential.sample_if_starved(location(), observed, settings, np.random.default_rng(0))
    assert len(outcome.values) == 400 and not outcome.doubts


def test_an_unreachable_threshold_is_an_error_within_the_budget():
    model = location()
    with pytest.raises(
        deepfid.SamplingError, match=r"did not reach the threshold eps = 1e-12.*best distance"
    ):
        deepfid.infer(model, SAMPLE, eps=1e-12, max_proposals=30_000, **STAGED)
    assert model.calls < 30_000


@pytest.mark.slow
def test_a_rough_encoder_is_trained_again_around_the_draws():
    observed = np.array([212.0, 187, 230, 205, 199, 221])
    wide = deepfid.train(
        rounded(), Training(ranges={"mu": (-3000, 3000), "sigma": (1, 300)}, simulations=8000)
    )
    fit = deepfid.infer(rounded(), observed, fae=wide, draws=1000, **STAGED)
    assert fit.diagnostics["retrained"]
    assert fit.diagnostics["inverse_error"] < wide.error / 2
    assert "approximate" in codes(fit.warnings)
    # Rounding to whole numbers adds little to a spread of 15, so Student's t is all but exact.
    ends = stats.t(5, observed.mean(), stats.sem(observed)).ppf([0.05, 0.5, 0.95])
    assert np.allclose((fit.theta[:, :1] < ends).mean(0), [0.05, 0.5, 0.95], atol=[0.03, 0.065, 0.03])


def test_the_whitening_is_a_density_with_an_inverse():
    generator = torch.Generator().manual_seed(0)
    along, across = torch.randn(2, 500, 2, generator=generator, dtype=torch.float64)
    scores = torch.cat([along, along**2 + 0.1 * along[:, :1].exp() * across], 1)
    whitening = Whitening(scores, along)
    flat = whitening.whiten(scores)
    assert torch.allclose(whitening.restore(flat), scores)
    volumes = torch.stack(
        [torch.func.jacrev(whitening.whiten)(row[None]).squeeze().slogdet()[1] for row in scores[:5]]
    )
    assert (whitening.log_density(flat[:5]) + 0.5 * flat[:5].square().sum(1) - volumes).std() < 1e-9


def test_stages_are_chosen_only_where_the_threshold_matters():
    def matters(model, x):
        observed, settings = torch.tensor([x]).double(), Settings(inverse="closed", keep=0.3)
        return sequential.threshold_matters(model, observed, settings, np.random.default_rng(0))

    heavy = Model(lambda z, mu: mu + z, Cauchy(0.0, 1.0).expand([3]), {"mu": 0.0}, inverse=location().inverse)
    assert matters(heavy, [0.2, 1.1, 30.0]) and not matters(location(), SAMPLE.tolist())
