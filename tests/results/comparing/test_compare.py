"""Likelihoods and lack of fit, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import deepfid
from deepfid import InputError

X = np.repeat([1.0, 2, 3, 4, 5, 6], 3)
ROWS = pd.DataFrame(
    {"x": X, "y": np.random.default_rng(0).poisson(20 * X**0.8), "w": np.tile([2.0, 3, 5], 6)}
)
Y = ROWS["y"].to_numpy()


def fitted(formula, rows=ROWS, **options):
    return deepfid.fit_curve(formula, rows, draws=300, calibrate=False, **options)


def highest(log, start):
    for _ in range(3):
        found = optimize.minimize(lambda p: -log(*p), start, method="Nelder-Mead", options={"fatol": 1e-9})
        start = found.x
    return -found.fun


@pytest.fixture(scope="module")
def line():
    return fitted("y ~ a + b*x")


LOGS = {
    "normal": lambda m, s: stats.norm.logpdf(Y, m, s),
    "proportional": lambda m, s: stats.norm.logpdf(Y, m, s * m),
    "laplace": lambda m, s: stats.laplace.logpdf(Y, m, s),
    "student": lambda m, s: stats.t.logpdf(Y, 4, m, s),
    "lognormal": lambda m, s: stats.lognorm.logpdf(Y, s, scale=m),
    "weibull": lambda m, s: stats.weibull_min.logpdf(Y, s, scale=m),
    "gamma": lambda m, s: stats.gamma.logpdf(Y, s, scale=m / s),
    "poisson": lambda m: stats.poisson.logpmf(Y, m),
    "negbin": lambda m, s: stats.nbinom.logpmf(Y, 1 / abs(s), 1 / (1 + abs(s) * m)),
    "binomial": lambda m: stats.binom.logpmf(Y, 400, m),
}


@pytest.mark.parametrize("noise", LOGS)
def test_the_log_likelihood_has_its_constants(noise):
    fit = fitted("y ~ b*x", noise=noise, trials=400 if noise == "binomial" else None)
    row = deepfid.compare(fit).iloc[0]
    expected = highest(lambda b, *rest: LOGS[noise](b * X, *rest).sum(), fit.samples.median().to_numpy())
    size = len(fit.names)
    assert row["log_likelihood"] == pytest.approx(expected, abs=2e-3)
    assert row["aicc"] == pytest.approx(
        -2 * expected + 2 * size + 2 * size * (size + 1) / (17 - size), abs=4e-3
    )


@pytest.mark.slow
def test_a_transformed_response_is_compared_as_the_column_itself_even_with_limits():
    limited = ROWS.assign(y=["<25" if y < 25 else y for y in Y])
    for rows in (ROWS, limited):
        fits = [
            fitted("-log10(y) ~ a + b*log(x)", rows),
            fitted("y ~ power(x)", rows[::-1], noise="lognormal"),
        ]
        table = deepfid.compare(fits)
        assert table["delta"].max() < 2e-3 and table["weight"].tolist() == pytest.approx([0.5, 0.5], abs=1e-3)
        assert table.index.tolist() == ["-log10(y) ~ a + b*log(x)", "y ~ power(x); lognormal"]
    assert "no test: censored" in table["remark"].iloc[0]
    with pytest.raises(InputError, match="one has a density"):
        deepfid.compare([fits[0], fitted("y ~ a*x")])


def squares(design, weights):
    root = np.sqrt(weights)
    return np.sum(
        (root * Y - root[:, None] * design @ np.linalg.lstsq(root[:, None] * design, root * Y)[0]) ** 2
    )


@pytest.mark.parametrize("scale", [None, "s*w", "w"])
def test_lack_of_fit_is_the_classical_test(scale):
    weights = np.ones(18) if scale is None else ROWS["w"].to_numpy() ** -2
    pure = squares(1.0 * (X[:, None] == np.unique(X)), weights)
    excess = squares(np.column_stack([X**0, X]), weights) - pure
    expected = stats.chi2.sf(excess, 4) if scale == "w" else stats.f.sf(excess / 4 / (pure / 12), 4, 12)
    row = deepfid.compare(fitted("y ~ a + b*x", scale=scale)).iloc[0]
    assert (row["p"], row["df"]) == (pytest.approx(expected, rel=1e-4), 4)


def test_lack_of_fit_of_counts_is_pearsons_and_is_withheld_where_it_would_not_hold():
    sums, means = Y.reshape(6, 3).sum(1), Y.sum() * np.unique(X) / 21
    row = deepfid.compare(fitted("y ~ b*x", noise="poisson")).iloc[0]
    assert row["p"] == pytest.approx(stats.chisquare(sums, means).pvalue, rel=1e-3)
    cases = {
        "counts too small": fitted("y ~ b*x", ROWS.assign(y=Y // 50), noise="poisson"),
        "no replicates": fitted("y ~ b*x", ROWS[::3]),
        "a parameter for each": fitted("y ~ a + b*x", ROWS[:6]),
    }
    for words, fit in cases.items():
        row = deepfid.compare(fit).iloc[0]
        assert words in row["remark"] and np.isnan(row["p"])


@pytest.mark.slow
def test_random_effects_are_integrated_out():
    rng, group = np.random.default_rng(1), np.repeat(np.arange(6), 4)
    rows = pd.DataFrame({"g": group, "y": rng.poisson(np.exp(1 + rng.normal(0, 0.8, 6)[group]))})
    y, same, (nodes, weights) = rows["y"].to_numpy(), group[:, None] == group, special.roots_hermitenorm(80)

    def normal(a, spread, sigma):
        return stats.multivariate_normal.logpdf(y, np.full(24, a), spread**2 * same + sigma**2 * np.eye(24))

    def poisson(a, spread):
        logs = stats.poisson.logpmf(y.reshape(6, 4, 1), np.exp(a + spread * nodes)).sum(1)
        return special.logsumexp(logs, 1, weights / weights.sum()).sum()

    for formula, noise, log, error in (
        ("y ~ a", "normal", normal, 1e-3),
        ("y ~ exp(a)", "poisson", poisson, 0.03),
    ):
        fit = fitted(formula, rows, noise=noise, random="a|g")
        expected = highest(log, fit.samples.median().to_numpy())
        assert deepfid.compare(fit)["log_likelihood"].item() == pytest.approx(expected, abs=error)


def test_families_and_saved_fits_are_compared_too(line, tmp_path):
    fits = {
        "line": deepfid.load(line.save(tmp_path / "fit")),
        "none": deepfid.fit_family("normal", Y, draws=300),
    }
    expected = [deepfid.compare(line)["log_likelihood"].item(), stats.norm.logpdf(Y, Y.mean(), Y.std()).sum()]
    assert deepfid.compare(fits)["log_likelihood"].tolist() == pytest.approx(expected, abs=1e-3)


def test_what_cannot_be_compared_is_refused(line):
    counts = fitted("y ~ a + b*x", noise="poisson")
    others = {
        "18 and 17 rows": fitted("y ~ a + b*x", ROWS[1:]),
        "other responses": fitted("y ~ a + b*x", ROWS.assign(y=np.log(Y))),
        "one has a density": counts,
        "turns": fitted("abs(y - 50.5) ~ a + b*x"),
        "no fit": "y ~ x",
    }
    for words, other in others.items():
        with pytest.raises(InputError, match=words):
            deepfid.compare([line, other])
    rounded = deepfid.compare([counts, fitted("y ~ a + b*x", resolution=1)])["log_likelihood"].iloc[1]
    assert rounded == pytest.approx(deepfid.compare(line)["log_likelihood"].item(), abs=0.02)
