"""r* against closed forms, with the plain root r as the control that must fail."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import deepfid
from deepfid.intervals.asymptotic import canonical, curves, modified_root
from deepfid.intervals.evidence import Evidence
from deepfid.methods.batch import Batch
from deepfid.methods.sampler import Draws

LEVELS = (0.9, 0.95, 0.99)
VALUES = np.array([2.3, 0.4, 1.1, 5.2, 0.9, 1.7, 3.1, 0.6, 2.0, 1.4])


def r_star(fit, name):
    """The curve by r*, whatever the screen says."""
    batch = Batch.of(fit.model, torch.tensor(fit.observed)[None])
    evidence = Evidence(batch, [Draws(fit.theta, fit.diagnostics)], fit.derived)
    which = torch.tensor([evidence.quantities.names.index(name)])
    with torch.no_grad():
        (result,) = curves.approximations(modified_root.ModifiedRoot(evidence.observed), 0 * which, which)
    return result.curve


def worst_score(curve, cdf):
    """The largest error, in normal scores, of the ends at three levels."""
    ends = [
        (end, side * stats.norm.ppf((1 + level) / 2))
        for level in LEVELS
        for side, end in zip((-1, 1), curve.interval(level), strict=True)
    ]
    return max(abs(stats.norm.ppf(cdf(end)) - score) for end, score in ends)


@pytest.fixture
def plain_root(monkeypatch):
    """Call it to put r in the place of r*."""
    honest = modified_root.ModifiedRoot.at

    def uncorrected(*arguments):
        roots = honest(*arguments)
        return roots._replace(modified=roots.plain)

    return lambda: monkeypatch.setattr(modified_root.ModifiedRoot, "at", uncorrected)


N, MEAN, DEVIATION = len(VALUES), VALUES.mean(), VALUES.std(ddof=1)
EXACT = {
    "an exponential scale": ("exponential", "scale", lambda v: stats.gamma.sf(VALUES.sum() / v, N), 0.003),
    "a normal mean": ("normal", "mu", lambda v: stats.t.cdf((v - MEAN) * N**0.5 / DEVIATION, N - 1), 0.04),
    "a normal scale": (
        "normal",
        "sigma",
        lambda v: stats.chi2.sf((N - 1) * (DEVIATION / v) ** 2, N - 1),
        0.04,
    ),
    "a normal quantile": (
        "normal",
        "upper",
        lambda v: stats.nct.cdf((v - MEAN) * N**0.5 / DEVIATION, N - 1, 1.2 * N**0.5),
        0.04,  # The error of r* falls as n^(-3/2), which is 0.03 here.
    ),
}


@pytest.mark.parametrize("case", EXACT)
def test_continuous_data_get_their_exact_tails_to_third_order(case, plain_root):
    family, name, cdf, tolerance = EXACT[case]
    fit = deepfid.fit_family(family, VALUES, draws=400, calibrate=False)
    fit = fit.derive(upper="mu + 1.2*sigma") if name == "upper" else fit
    assert worst_score(r_star(fit, name), cdf) < tolerance
    plain_root()
    assert worst_score(r_star(fit, name), cdf) > 3 * tolerance


def mid_p_gap(distance):
    """Between r* and mid-p at 99%, this far from the estimate on the log scale (Davison and Wang, 2002)."""
    return distance**2 / (12 * stats.norm.ppf(0.995))


def test_a_count_gets_its_mid_p_tails(plain_root):
    def mid_p(mean):
        return stats.poisson.sf(20, mean) + stats.poisson.pmf(20, mean) / 2

    fit = deepfid.fit_family("poisson", [20], draws=400)
    assert fit.calibrated["mean"].method == "r*" and worst_score(
        fit.calibrated["mean"], mid_p
    ) < 1.2 * mid_p_gap(0.64)
    plain_root()
    assert worst_score(r_star(fit, "mean"), mid_p) > 0.03


def test_a_ratio_of_rates_gets_the_tails_of_its_conditional_test():
    """Given their total, one of two counts is binomial, with no nuisance parameter."""

    def mid_p(log_ratio):
        count = stats.binom(45, 1 / (1 + np.exp(-log_ratio)))
        return count.sf(30) + count.pmf(30) / 2

    fit = deepfid.fit_curve(
        "y ~ exp(a + b*x)", {"x": [0, 0, 1, 1], "y": [7, 8, 13, 17]}, draws=400, noise="poisson"
    )
    assert fit.calibrated["b"].method == "r*" and worst_score(fit.calibrated["b"], mid_p) < 1.2 * mid_p_gap(
        0.85
    )
    assert fit.p_value("b", 0, "greater") == pytest.approx(mid_p(0), rel=0.05)
    assert fit.p_value("b", 0).error == 0 and not fit.p_value("b", -3).resolved
    assert optimize.brentq(lambda b: mid_p(b) - 0.5, 0, 2) == pytest.approx(
        fit.calibrated["b"].median, abs=0.02
    )


def test_simulating_by_row_and_by_data_set_give_one_curve(monkeypatch):
    rng = np.random.default_rng(0)
    x, life = np.linspace(0, 1, 20), rng.weibull(2, 20)
    table = {"x": x, "y": np.minimum(life * np.exp(x), 2), "seen": life * np.exp(x) < 2}
    fit = deepfid.fit_curve(
        "y ~ exp(a + b*x)", table, draws=400, noise="weibull", event="seen", calibrate=False
    )
    by_row = r_star(fit, "shape")
    monkeypatch.setattr(canonical, "has_independent_rows", lambda _: False)
    monkeypatch.setattr(canonical, "SIMULATIONS", 2000)
    assert worst_score(r_star(fit, "shape"), by_row.confidence) < 0.04


def test_the_exact_hessian_and_differences_give_one_curve(monkeypatch):
    x = np.tile(np.linspace(0.3, 4, 6), 2)
    table = pd.DataFrame({"x": x, "y": np.random.default_rng(1).poisson(30 * x / (1 + x))})
    fit = deepfid.fit_curve("y ~ a*x/(k + x)", table, draws=400, noise="poisson", calibrate=False)
    by_differences = r_star(fit, "k")
    monkeypatch.setattr(modified_root, "FEW_PARAMETERS", 1)
    assert worst_score(r_star(fit, "k"), by_differences.confidence) < 1e-3


def test_the_published_interval_for_leukaemia_survival(shared_data, plain_root, monkeypatch):
    """The vignette of R's likelihoodAsy uses Skovgaard's q, by a simulation that errs by about 0.01."""
    patients = pd.read_csv(shared_data / "field" / "leuk.csv").query("ag == 'present'")
    fit = deepfid.fit_curve(
        "time ~ exp(a + b*log10(wbc))", patients, draws=40_000, noise="weibull", calibrate=False
    )
    fit = fit.derive(log_survival="-(130/exp(a + 4*b))^shape")
    # The fiducial interval is exact here, given the residuals. Its ends have Monte Carlo errors under 0.01.
    exact = fit.samples["log_survival"].quantile([0.05, 0.95]).tolist()
    assert r_star(fit, "log_survival").interval(0.9) == pytest.approx(exact, abs=0.03)
    monkeypatch.setattr(canonical, "canonical_of", canonical.ByRow)
    assert r_star(fit, "log_survival").interval(0.9) == pytest.approx((-3.139, -1.289), abs=0.02)
    plain_root()
    assert r_star(fit, "log_survival").interval(0.9) == pytest.approx((-3.487, -1.456), abs=0.003)


def test_the_spline_follows_a_pole_and_a_line_exactly():
    x = np.array([-1.0, 0.0, 0.5, 0.9])
    for value, derivative in (
        (lambda x: 1 / (1 - x), lambda x: (1 - x) ** -2),
        (lambda x: 2 * x, lambda x: 2 + 0 * x),
    ):
        fine_x, fine_y = curves._interpolated(x, value(x), derivative(x))
        assert fine_y == pytest.approx(value(fine_x))
