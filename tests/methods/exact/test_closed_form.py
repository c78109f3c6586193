"""Wide linear models against Student's t, and what happens to those that only look like one."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Laplace, Normal

import deepfid
from deepfid import Model, ModelError, Parameter, SamplingError
from deepfid.base.seeds import stream
from deepfid.methods.exact import from_noise
from deepfid.methods.settings import Settings

SIGMA = {"sigma": Parameter(1, lower=0)}
SHARES = np.array([0.05, 0.5, 0.95])


class Regression:
    """Weighted, with an offset, and with columns in very different units."""

    def __init__(self, size, rows):
        rng = np.random.default_rng(size)
        self.units = 10.0 ** rng.uniform(-3, 3, size)
        self.X = torch.tensor((rng.normal(size=(rows, size)) + 0.5) * self.units)
        self.w = torch.tensor(rng.uniform(0.5, 2, rows))
        self.noise, self.b = Normal(0.0, 1.0).expand([rows]), rng.normal(size=size) / self.units
        self.y = 7 + self.X.numpy() @ self.b + 0.3 * self.w.numpy() * rng.normal(size=rows)
        design, response = (self.X / self.w[:, None]).numpy() / self.units, (self.y - 7) / self.w.numpy()
        estimate, (self.rss,), *_ = np.linalg.lstsq(design, response)
        self.estimate, self.freedom = estimate / self.units, rows - size
        self.unit_errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design))) / self.units

    def model(self, scale=lambda sigma: sigma, others=SIGMA, link=lambda b: b, noise=None, **bounds):
        def simulate(z, b, **rest):
            return 7 + link(b) @ self.X.T + scale(**rest) * self.w * z

        return Model(simulate, noise or self.noise, {"b": Parameter(0 * self.b, **bounds), **others})

    def pivots(self, fit, scale=None):
        errors = self.unit_errors * (scale or np.sqrt(self.rss / self.freedom))
        return (fit.theta[:, : len(self.b)] - self.estimate) / errors


def follows(values, distribution):
    """Whether each column's tails and median are the distribution's, to 4.5 Monte Carlo errors."""
    below = (np.reshape(values, (len(values), -1, 1)) < distribution.ppf(SHARES)).mean(0)
    return (np.abs(below - SHARES) < 4.5 * np.sqrt(SHARES * (1 - SHARES) / len(values))).all()


@pytest.fixture(scope="module")
def small():
    return Regression(24, 30)


@pytest.fixture(scope="module")
def wide():
    return Regression(101, 120)


@pytest.mark.slow
def test_500_coefficients_match_students_t():
    data = Regression(500, 1000)
    fit = deepfid.infer(data.model(), data.y)
    assert not fit.warnings and follows(data.pivots(fit), stats.t(500))
    assert follows(data.rss / fit.samples["sigma"] ** 2, stats.chi2(500))
    assert not follows(data.rss / fit.samples["sigma"] ** 2, stats.chi2(510))


@pytest.mark.parametrize(
    ("scale", "parameter"),
    [(lambda t: t, SIGMA["sigma"]), (lambda t: t**-0.5, Parameter(3, lower=0)), (lambda t: np.e**t, 0.0)],
)
def test_few_degrees_of_freedom_give_t_however_the_scale_is_stated(small, scale, parameter):
    fit = deepfid.infer(small.model(scale, {"t": parameter}), small.y, draws=10_000)
    assert fit.diagnostics["closed_form"] == "Student's t" and not fit.warnings and not fit.calibrated
    assert follows(small.pivots(fit), stats.t(6)) and not follows(small.pivots(fit), stats.norm)
    squares = small.rss / scale(fit.samples["t"]) ** 2
    assert follows(squares, stats.chi2(6)) and not follows(squares, stats.chi2(7))
    np.testing.assert_allclose(list(fit.least_squares.values()), small.estimate, rtol=1e-8)


def test_a_known_scale_gives_the_normal(small):
    fit = deepfid.infer(small.model(lambda: 0.3, {}), small.y)
    assert follows(small.pivots(fit, 0.3), stats.norm) and not follows(small.pivots(fit, 0.35), stats.norm)


@pytest.mark.slow
def test_it_is_the_distribution_that_importance_sampling_finds():
    data = Regression(20, 45)
    model, x = data.model(), torch.tensor(data.y)[None]
    with torch.no_grad():
        (drawn,) = from_noise.sample(model, x, Settings(draws=1000), stream(0, "test"))
    fit = deepfid.infer(model, data.y)
    assert "closed_form" in fit.diagnostics
    assert stats.ks_2samp(drawn.values, fit.theta).pvalue.min() > 1e-4


def test_a_bound_cuts_the_normal_off(small):
    lower = [None] * 24
    column = int(np.argmin(small.estimate / small.unit_errors))
    lower[column] = small.estimate[column]
    fit = deepfid.infer(small.model(lambda: 0.3, {}, lower=lower), small.y, calibrate=False)
    assert follows(small.pivots(fit, 0.3)[:, column], stats.halfnorm)
    assert [doubt.code for doubt in fit.warnings] == ["at-bound"]


def test_scalars_by_group_cover_in_a_study():
    group = torch.arange(240) % 120

    def simulate(z, sigma, **means):
        return torch.cat(list(means.values()), -1)[..., group] + sigma * z

    means = {f"mu[g{index}]": float(index) for index in range(120)}
    model = Model(simulate, Normal(0.0, 1.0).expand([240]), means | SIGMA)
    table = deepfid.coverage(model, means | {"sigma": 2}, datasets=30, draws=400)
    assert abs(table["coverage"].mean() - 0.9) < 0.025 and not table["calibrated"].any()


def test_exact_data_are_doubted(wide):
    fit = deepfid.infer(wide.model(), 7 + wide.X.numpy() @ wide.b, draws=200)
    assert [doubt.code for doubt in fit.warnings] == ["rounding"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"link": torch.sinh}, "not linear in its parameters"),
        ({"noise": Laplace(0.0, 1.0).expand([120])}, "not independent and normal"),
        ({"others": {"sigma": 1.0}}, "no lower bound of 0"),
        ({"scale": lambda sigma: sigma + 1}, "does not simply multiply"),
        ({"scale": lambda sigma, p: sigma + p * torch.arange(120), "others": SIGMA | {"p": 1}}, "sigma, p"),
    ],
)
def test_past_100_parameters_another_form_is_refused_with_its_cause(wide, change, cause):
    with pytest.raises(ModelError, match=cause):
        deepfid.infer(wide.model(**change), wide.y)


def test_a_bend_that_only_the_data_reach_is_refused(wide):
    model = wide.model(scale=lambda sigma: sigma.clamp_max(1e5))
    assert deepfid.infer(model, wide.y, draws=200).diagnostics["closed_form"]
    with pytest.raises(ModelError, match="not near the data"):
        deepfid.infer(model, 1e8 * wide.y, draws=200)


def test_past_100_parameters_what_needs_sampling_is_refused(wide):
    with pytest.raises(SamplingError, match=r"bounds of b\["):
        deepfid.infer(wide.model(lower=-1e-9), wide.y, draws=200)
    model = wide.model()
    with pytest.raises(ModelError, match="limit of 100 for method afc"):
        deepfid.infer(model, wide.y, "afc")


def test_a_wide_fit_prints_briefly_and_doubts_a_curved_quantity(wide):
    fit = deepfid.infer(wide.model(), wide.y, draws=400).derive(
        gap=lambda b: b[:, 0] - b[:, 1], size=lambda b: (((b - wide.estimate) * wide.units) ** 2).sum(1)
    )
    (doubt,) = fit.warnings
    assert doubt.code == "uncalibrated" and "of size may" in doubt
    text = fit.describe(warnings=False)
    assert len(text.splitlines()) < 20 and "94 rows are not shown" in text and "\nsigma" in text
    assert len(fit.summary()) == 104
