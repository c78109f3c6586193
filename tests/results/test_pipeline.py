"""One fit, `by=` and a study take the same steps, and no step is taken twice."""

import sys
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import deepfid
import deepfid.results.pipeline  # so that no module is first imported while its functions are counted
from deepfid.families.table import TABLE
from deepfid.likelihood import interface, maximum
from deepfid.likelihood.probed import linear
from deepfid.methods.exact import from_likelihood, from_noise, regression
from deepfid.models.builtin import BOD_OBSERVED, bod
from deepfid.models.probing import probe, split

RNG = np.random.default_rng(0)
X = np.tile(np.linspace(0.1, 2, 8), 4)
GROUP = np.repeat(list("abcd"), 8)
MEAN = np.exp(0.5 + 0.6 * X)
TABLE_OF_ALL = pd.DataFrame(
    {
        "x": X,
        "g": GROUP,
        "real": MEAN + 0.3 * RNG.standard_normal(32),
        "positive": MEAN * RNG.gamma(20, 1 / 20, 32),
        "count": RNG.poisson(MEAN * RNG.gamma(2, 1 / 2, 32)),
        "success": RNG.binomial(40, MEAN / (3 + MEAN)),
        "share": RNG.beta(5 * MEAN, 15),
        "seen": RNG.random(32) < 0.7,
        "grade": np.arange(32) % 3,
    }
)
GROWTH, CHANCE = "exp(a + b*x)", "logistic(a + b*x)"
NOISES = {
    **dict.fromkeys(["normal", "student", "laplace"], (f"real ~ {GROWTH}", {})),
    **dict.fromkeys(["proportional", "lognormal", "weibull", "gamma"], (f"positive ~ {GROWTH}", {})),
    **dict.fromkeys(["poisson", "negbin"], (f"count ~ {GROWTH}", {})),
    "binomial": (f"success ~ {CHANCE}", {"trials": 40}),
    "betabinomial": (f"success ~ {CHANCE}", {"trials": 40}),
    "ordinal": ("grade ~ b*x", {}),
    "beta": (f"share ~ {CHANCE}", {}),
}


def curve_fit(noise, table=TABLE_OF_ALL, **options):
    formula, known = NOISES[noise]
    return deepfid.fit_curve(formula, table, draws=400, noise=noise, **known, **options)


@pytest.fixture
def counts(monkeypatch):
    """How often a likelihood is built, a model is probed, and the observed data's maximum is sought."""
    counts, first = Counter(), []

    def count(label, original, when=lambda *_, **__: True):
        def counted(*arguments, **options):
            counts[label] += bool(when(*arguments, **options))
            return original(*arguments, **options)

        for module in [module for name, module in sys.modules.items() if name.startswith("deepfid")]:
            for name in [name for name, value in vars(module).items() if value is original]:
                monkeypatch.setattr(module, name, counted)
        return counted

    def is_of_observed_data(likelihood, data, start, standard_error, constraint=None, *_, **__):
        first.append(data[0])  # The observed data come before any simulated ones.
        return constraint is None and len(data) == 1 and torch.equal(data[0], first[0])

    monkeypatch.setattr(interface.Generated, "__init__", count("likelihood", interface.Generated.__init__))
    count("maximum", maximum.maximise, is_of_observed_data)
    for function in (probe.probe, split.dependence, linear.linear_form):
        count("probe", function)
    return counts


def test_every_noise_has_a_case():
    assert set(NOISES) == {family.name for family in TABLE if family.words}


@pytest.mark.parametrize(
    ("noise", "options"),
    [
        *((noise, {"calibrate": False} if noise in ("negbin", "betabinomial") else {}) for noise in NOISES),
        ("weibull", {"event": "seen"}),
        ("normal", {"scale": "s*fitted^p"}),
        ("normal", {"random": "a|g", "calibrate": False}),
        ("poisson", {"random": "a|g", "calibrate": False}),
    ],
)
def test_a_formula_builds_one_likelihood_finds_one_maximum_and_is_not_probed(noise, options, counts):
    fit = curve_fit(noise, **options)
    assert +counts == {"likelihood": 1, "maximum": 1}
    assert list(fit.maximum_likelihood) == list(fit.names)


@pytest.mark.parametrize(
    ("family", "column"), [("gev", "real"), ("weibull", "positive"), ("poisson", "count")]
)
def test_the_same_holds_for_one_column(family, column, counts):
    fit = deepfid.fit_family(family, TABLE_OF_ALL[column], draws=400, calibrate=False)
    assert +counts == {"likelihood": 1, "maximum": 1}
    assert list(fit.maximum_likelihood) == list(fit.names)


def test_a_simulator_is_probed_once_and_the_counts_can_rise(counts):
    fit = deepfid.infer(bod(), BOD_OBSERVED, draws=400)
    assert +counts == {"likelihood": 1, "maximum": 1, "probe": 1}
    fit.derive(product="t1*t2")
    assert +counts == {"likelihood": 2, "maximum": 2, "probe": 1}


def test_a_wide_linear_formula_has_its_closed_form_with_no_probe(counts):
    labels = np.repeat(np.arange(120), 3)
    y = labels % 7 + np.random.default_rng(1).standard_normal(len(labels))
    fit = deepfid.fit_curve("y ~ mu[g]", {"g": labels.astype(str), "y": y}, draws=400)
    assert fit.diagnostics["sampler"] == "closed-form" and +counts == {"likelihood": 1}
    means = y.reshape(-1, 3).mean(1)
    expected = [*means, np.sqrt(np.mean((y - means[labels]) ** 2))]
    assert list(fit.maximum_likelihood.values()) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("noise", "log_density"),
    [
        ("normal", stats.norm.logpdf),
        ("student", lambda y, mean, scale: stats.t.logpdf(y, 4, mean, scale)),
        ("laplace", stats.laplace.logpdf),
    ],
)
@pytest.mark.parametrize("calibrate", ["auto", False])
def test_the_estimate_is_the_maximum_that_scipy_finds(noise, log_density, calibrate):
    def cost(theta):
        return -log_density(TABLE_OF_ALL["real"], np.exp(theta[0] + theta[1] * X), theta[2]).sum()

    fit = curve_fit(noise, calibrate=calibrate)
    best = optimize.minimize(
        cost, [0.5, 0.6, 0.3], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}
    )
    shortfall = 1e-3 if noise == "laplace" else 1e-8  # A kink is followed less closely.
    assert cost(list(fit.maximum_likelihood.values())) < best.fun + shortfall
    assert cost(fit.samples.median().to_numpy()) > best.fun + 10 * shortfall


@pytest.mark.parametrize("method", ["exact", "bootstrap", "afc"])
def test_a_simulator_has_its_estimate_by_any_method(method):
    y = np.array([2.3, 0.4, 1.1, 5.2, 0.9, 1.7])
    noise, rate = torch.distributions.Exponential(1.0).expand([6]), deepfid.Parameter(1, lower=0)
    fit = deepfid.infer(deepfid.Model(lambda z, rate: z / rate, noise, {"rate": rate}), y, method, draws=200)
    assert fit.maximum_likelihood == pytest.approx({"rate": 1 / y.mean()}, rel=1e-4)


def test_an_estimate_that_diverges_is_not_given():
    separated = {"x": [-2, -1, 1, 2], "y": [0, 0, 1, 1]}
    fit = deepfid.fit_curve(f"y ~ {CHANCE}", separated, draws=400, noise="binomial", calibrate=False)
    assert fit.maximum_likelihood == {}


@pytest.mark.parametrize("noise", NOISES)
def test_groups_are_one_batch_and_each_is_the_fit_of_its_rows_alone(noise, monkeypatch):
    table, sizes = TABLE_OF_ALL.assign(g=np.repeat(list("abc"), [9, 12, 11])), []
    kernel = regression if noise == "normal" else from_likelihood
    sample = kernel.sample
    monkeypatch.setattr(
        kernel, "sample", lambda batch, *rest: sizes.append(len(batch)) or sample(batch, *rest)
    )
    fits = curve_fit(noise, table, by="g", calibrate=False)
    assert sizes[0] == 3
    for group, fit in fits.items():
        alone = curve_fit(noise, table[table["g"] == group], seed=fit.seed, calibrate=False)
        errors = 1e-3 * alone.samples.std()
        assert ((fit.samples.median() - alone.samples.median()).abs() < errors).all()
        assert fit.maximum_likelihood == pytest.approx(alone.maximum_likelihood, rel=1e-3)
        assert [doubt.code for doubt in fit.warnings] == [doubt.code for doubt in alone.warnings]


def test_a_group_is_calibrated_on_its_own_design():
    table = TABLE_OF_ALL.assign(g=np.repeat(list("ab"), [8, 24]))[:20]
    fit = curve_fit("poisson", table, by="g")["b"]
    alone = curve_fit("poisson", table[8:], seed=fit.seed)
    assert set(fit.calibrated) == {"a", "b"}
    pd.testing.assert_frame_equal(fit.summary(), alone.summary(), rtol=1e-2)


@pytest.mark.parametrize("noise", ["student", "laplace", "proportional", "lognormal", "weibull"])
def test_the_likelihood_and_the_generator_give_one_fiducial_distribution(noise):
    formula, table = NOISES[noise][0], TABLE_OF_ALL[:8]
    fit = deepfid.fit_curve(formula, table, noise=noise, calibrate=False)
    settings, observed = deepfid.methods.settings.Settings(draws=4000), torch.tensor(fit.observed)[None]
    with torch.no_grad():
        (general,) = from_noise.sample(fit.model, observed, settings, np.random.default_rng(0))
    # The 0.1% point of Kolmogorov's distance between two samples, each worth about 3,500 draws.
    allowed = 1.95 * np.sqrt(2 / 3500)
    for ours, theirs in zip(fit.theta.T, general.values.T, strict=True):
        assert stats.ks_2samp(ours, theirs).statistic < allowed
    assert stats.ks_2samp(1.1 * fit.theta[:, -1], general.values[:, -1]).statistic > allowed


def test_dir_shows_what_a_user_needs_and_the_rest_still_works():
    fit = curve_fit("normal")
    shown = set(dir(fit))
    assert {
        "summary",
        "samples",
        "maximum_likelihood",
        "derive",
        "confidence_band",
        "save",
        "report",
    } <= shown
    assert not {name for name in shown if name.startswith(("_", "from_", "with_"))}
    assert all(hasattr(fit, name) for name in [*shown, "with_notes", "cells", "from_draws"])
