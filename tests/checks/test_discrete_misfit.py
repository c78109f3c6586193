"""misfit tells extra zeros from overdispersion, sees unequal slopes, and names the options that help."""

import numpy as np
import pytest

import deepfid

X = np.linspace(0, 1, 300)


def misfit(y, **options):
    fit = deepfid.fit_regression("y ~ x", {"x": X, "y": y}, draws=200, calibrate=False, **options)
    return " ".join(str(doubt) for doubt in fit.warnings if doubt.code == "misfit")


def counts(dispersion, zeros):
    rng = np.random.default_rng(0)
    spread = rng.gamma(1 / dispersion, dispersion, len(X)) if dispersion else 1
    return rng.poisson(np.exp(1.5 + X) * spread) * (rng.random(len(X)) >= zeros)


@pytest.mark.parametrize(
    ("dispersion", "zeros", "noise", "named"),
    [
        (0, 0, "poisson", set()),
        (0, 0.3, "poisson", {"p0"}),
        (0.7, 0, "poisson", {"negbin"}),
        (0.3, 0.3, "poisson", {"p0", "negbin"}),
        (0, 0.3, "negbin", {"p0"}),
        (0.7, 0, "negbin", set()),
    ],
)
def test_the_remedy_names_what_the_counts_have(dispersion, zeros, noise, named):
    text = misfit(counts(dispersion, zeros), noise=noise)
    assert {word for word in ("p0", "negbin") if word in text} == named and bool(text) == bool(named)


def test_the_remedy_for_extra_zeros_silences_it():
    assert misfit(counts(0, 0.3), noise="poisson", zeros="p0") == ""


@pytest.mark.parametrize("fanning", [0, 2])
def test_slopes_that_differ_among_the_cuts_are_reported(fanning):
    latent = X + np.random.default_rng(0).logistic(size=len(X)) * np.exp(fanning * (X - 0.5))
    assert ("not parallel" in misfit(np.digitize(latent, [-0.5, 0.5, 1.5]), noise="ordinal")) == bool(fanning)


def test_serial_correlation_names_its_option():
    y = np.convolve(np.random.default_rng(0).normal(size=len(X) + 3), [1, 0.6, 0.4, 0.2], "valid")
    assert 'correlation="ar1(x)"' in misfit(y)


@pytest.mark.parametrize("memory", [0, 0.7])
def test_serial_correlation_is_seen_within_the_groups_of_a_random_effect(memory):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(15, 21))
    y = noise[:, 1:] + memory * noise[:, :-1] + rng.normal(size=(15, 1))
    table = {"y": y.T.ravel(), "t": np.arange(300) // 15, "g": np.arange(300) % 15}
    fit = deepfid.fit_regression("y ~ t + (1|g)", table, draws=200, calibrate=False)
    assert ['correlation="ar1(t|g)"' in doubt.remedy for doubt in fit.warnings] == [True] * bool(memory)
