"""Early rejection saves most inversions and keeps the target of plain rejection."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import deepfid
from deepfid import Model
from deepfid.fae.random_source import RandomSource
from deepfid.methods.afc import screen
from deepfid.methods.afc.inverse import Inverse
from deepfid.methods.afc.rejection import PILOT_PROPOSALS
from deepfid.models.builtin import BOD_OBSERVED, bod

LEVEL = 1e-3
TIMES = torch.tensor([0.5, 1.0, 2.0, 4.0], dtype=torch.float64)


def bent():
    """Noise this large bends the residual, and skews the draws."""
    noise = Normal(0.0, 1.0).expand([4])
    return Model(lambda z, k: torch.exp(-k * TIMES) + 0.08 * z, noise, {"k": deepfid.Parameter(0.5, lower=0)})


def plain_rejection(model, observed, eps, proposals):
    rng = np.random.default_rng(1)
    inverse = Inverse(model, torch.tensor([observed], dtype=torch.float64), "solver", None, 0, rng)
    with torch.no_grad():
        owners = torch.zeros(proposals, dtype=torch.long)
        theta, distance = inverse(owners, model.draw_noise(rng, proposals), eps)
    return theta[distance <= eps].numpy()


@pytest.mark.parametrize(
    ("build", "observed", "eps"), [(bod, BOD_OBSERVED, 0.01), (bent, (0.8, 0.58, 0.39, 0.12), 0.04)]
)
def test_it_agrees_with_plain_rejection(build, observed, eps):
    plain = plain_rejection(build(), observed, eps, 60_000)
    fit = deepfid.infer(build(), observed, "afc", 3000, eps=eps, inverse="solver")
    assert fit.diagnostics["inverted"] < fit.diagnostics["proposals"] / 3
    assert stats.ks_2samp(fit.theta, plain).pvalue.min() > LEVEL
    assert stats.ks_2samp(fit.theta, plain + 0.2 * plain.std(0)).pvalue.min() < LEVEL
    error = (1 / len(plain) + 1 / 3000) ** 0.5
    assert fit.diagnostics["acceptance"] == pytest.approx(len(plain) / 60_000, rel=3.5 * error)


def test_a_data_set_that_accepts_one_in_four_thousand_gets_its_draws():
    observed, eps = np.array([0.9, 1.9, 4.1, 5.1]), 0.55
    model = Model(lambda z, mu: mu + z, Normal(0.0, 1.0).expand([4]), {"mu": 0.0}, exchangeable=False)
    fit = deepfid.infer(model, observed, "afc", 1000, eps=eps, sequential=False)
    acceptance = stats.ncx2(3, 4 * observed.var()).cdf(eps**2)
    assert acceptance < 1 / 4000 and len(fit.theta) == 1000 and not fit.warnings
    assert fit.diagnostics["acceptance"] == pytest.approx(acceptance, rel=3.5 / 1000**0.5)
    assert model.calls < fit.diagnostics["proposals"] / 10
    right, wrong = (stats.kstest(fit.theta[:, 0], stats.norm(3, sd).cdf).pvalue for sd in (0.5, 0.7))
    assert wrong < LEVEL < right


def test_a_limit_on_proposals_counts_the_screened_ones():
    fit = deepfid.infer(bod(), BOD_OBSERVED, "afc", eps=0.01, max_proposals=30_000)
    assert fit.diagnostics["inverted"] < 10_000 and fit.diagnostics["proposals"] == 30_000


def test_a_screen_that_stops_acceptable_proposals_is_caught_by_its_audit(monkeypatch):
    """The prediction is spoilt for a part of the noise, in a way that the pilot does not show."""
    predict, observed = screen.predict, (0.8, 0.58, 0.39, 0.12)

    def spoilt(coefficients, z):
        return predict(coefficients, z) + (len(z) != PILOT_PROPOSALS) * (z.sum(1) > 1)

    def agreement():
        fit = deepfid.infer(bent(), observed, "afc", 2000, eps=0.04, inverse="solver")
        return stats.ks_2samp(fit.theta[:, 0], plain[:, 0]).pvalue

    plain = plain_rejection(bent(), observed, 0.04, 60_000)
    monkeypatch.setattr(screen, "predict", spoilt)
    assert agreement() > LEVEL
    monkeypatch.setattr(screen.Screen, "refuted_by", lambda *_: False)
    assert agreement() < LEVEL


def test_a_residual_far_from_linear_is_not_screened():
    noise, scale = Normal(0.0, 1.0).expand([3]), deepfid.Parameter(1.0, lower=0)
    model = Model(lambda z, scale: scale * z**2, noise, {"scale": scale})
    diagnostics = deepfid.infer(model, [0.3, 2.0, 1.1], "afc", 300).diagnostics
    assert diagnostics["inverted"] == diagnostics["proposals"]


@pytest.mark.slow
def test_every_data_set_of_the_bod_study_gets_its_draws_by_rejection():
    options = {"method": "afc", "eps": 0.01, "inverse": "fae", "sequential": False}
    table = deepfid.coverage(bod(), {"t1": 0.9, "t2": 0.1}, 200, **options)
    assert not table.attrs["warnings"] and not table["short"].any()
    assert (abs(table["coverage"] - 0.9) < 3 * table["coverage_se"]).all()


def test_drawing_one_score_first_passes_the_same_noise():
    """The noise is neither centred nor of one scale, and the screen passes about 3% of it."""
    noise = Normal(torch.tensor([0.5, -1.0, 2.0]), torch.tensor([1.0, 2.0, 0.5]))
    model = Model(lambda z, mu: mu + z, noise, {"mu": 0.0})
    coefficients = torch.tensor([[1.0, 0.5, -1.0, 4.0], [0.0, 0.4, 1.0, -0.5]], dtype=torch.float64)

    def passing(seed, noise):
        fitted = screen.Screen(coefficients, eps=0.7, error=0.1, pilot=np.zeros(1), noise=noise)
        source = RandomSource(model, np.random.default_rng(seed), torch.device("cpu"))
        z, indices, passed = fitted.draw(source, 200_000)
        audited = indices % screen.AUDIT == 0
        return z[passed & ~audited], z[audited], len(z)

    early, audits, drawn = passing(0, model.noise)
    plain, _, all_drawn = passing(1, None)
    assert drawn < all_drawn / 3
    assert len(early) == pytest.approx(len(plain), abs=3.5 * (2 * len(plain)) ** 0.5)
    assert stats.ks_2samp(early, plain).pvalue.min() > LEVEL
    unscreened = model.draw_noise(np.random.default_rng(2), 20_000)
    assert stats.ks_2samp(audits, unscreened).pvalue.min() > LEVEL
    assert stats.ks_2samp(early, unscreened).pvalue.max() < LEVEL
