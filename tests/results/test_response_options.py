"""Grades, extra zeros, late entry and correlated errors, from a table to a fit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import deepfid
from deepfid.formula.curve import CurveModel
from deepfid.formula.series import Correlation, Series
from deepfid.methods.exact import from_likelihood
from deepfid.results.plots.wording import model_in_words

RNG, ROWS, GRADES = np.random.default_rng(0), 48, ["low", "mid", "high"]
X, ENTRY = RNG.uniform(0, 2, ROWS), RNG.uniform(0, 1, ROWS)
TABLE = pd.DataFrame(
    {
        "x": X,
        "arm": np.resize(list("abc"), ROWS),
        "unit": np.arange(ROWS) // 8,
        "t": np.resize([0, 1, 2, 4, 5, 7, 8, 11], ROWS),
        "grade": np.array(GRADES)[np.digitize(X + RNG.logistic(size=ROWS), [0.3, 1.7])],
        "count": RNG.poisson(np.exp(1 + X / 2)) * (RNG.random(ROWS) > 0.3),
        "hits": RNG.binomial(20, RNG.beta(3, 5, ROWS)),
        "entry": ENTRY,
        "exit": np.sqrt(ENTRY**2 + RNG.exponential(size=ROWS)),
        "seen": (RNG.random(ROWS) < 0.8).astype(int),
        "y": X + np.convolve(RNG.normal(size=ROWS + 2), [1, 0.6, 0.3], "valid"),
    }
)
QUICK = {"draws": 300, "calibrate": False}
ORDINAL = {"noise": "ordinal", "order": GRADES}
KINDS = {
    "grade": ORDINAL,
    "count": {"noise": "poisson", "zeros": "p0"},
    "hits": {"noise": "betabinomial", "trials": 20},
    "Surv(entry, exit, seen)": {},
    "y": {"correlation": "ar1(t|unit)"},
}


def fitted(formula, table=TABLE, start=None, **options):
    return deepfid.fit_regression(formula, table, start, **QUICK | options)


@pytest.mark.slow
@pytest.mark.parametrize("response", KINDS)
def test_a_saved_fit_is_the_same_model(response, tmp_path):
    fit = fitted(f"{response} ~ x + arm", **KINDS[response])
    fit.save(tmp_path / "fit")
    loaded = deepfid.load(tmp_path / "fit")
    assert loaded.model.fingerprint() == fit.model.fingerprint()
    assert loaded.curve.describe_noise() == fit.curve.describe_noise()


@pytest.mark.parametrize(
    ("family", "response", "options", "formula"),
    [
        ("ordinal", "grade", {"order": GRADES, "link": "probit"}, "grade ~ 1"),
        ("negbin", "count", {"zeros": "p0"}, "count ~ 1"),
        ("betabinomial", "hits", {"trials": 20}, "hits ~ 1"),
        ("weibull", "exit", {"entry": "entry"}, "exit ~ 1"),
    ],
)
def test_a_family_is_a_regression_on_nothing_and_is_saved(family, response, options, formula, tmp_path):
    lists = options | ({"entry": ENTRY} if "entry" in options else {})
    deepfid.fit_family(family, TABLE[response], **lists, **QUICK).save(tmp_path / "fit")
    logs = deepfid.compare([deepfid.load(tmp_path / "fit"), fitted(formula, noise=family, **options)])
    assert np.ptp(logs["log_likelihood"]) < 1e-3


def test_two_grades_are_a_binomial_whose_intercept_is_minus_the_cut():
    ordinal, binomial = (
        fitted("seen ~ x", noise=noise).maximum_likelihood for noise in ("ordinal", "binomial")
    )
    assert ordinal == pytest.approx({"x": binomial["x"], "cut[0]": -binomial["Intercept"]}, rel=1e-3)


def test_the_order_may_come_from_categories_and_an_unseen_grade_is_merged():
    stated = fitted("grade ~ x", **ORDINAL)
    categories = pd.Categorical(TABLE["grade"], ["low", "rare", "mid", "high"], ordered=True)
    merged = fitted("grade ~ x", TABLE.assign(grade=categories), noise="ordinal")
    assert merged.maximum_likelihood == stated.maximum_likelihood and "'rare'" in merged.notes[0]
    assert list(stated.names) == ["x", "cut[low]", "cut[mid]"]


@pytest.mark.slow
@pytest.mark.parametrize("response", ["grade", "y"])
def test_a_term_is_tested_by_the_ratio_of_two_likelihoods(response):
    fits = [fitted(f"{response} ~ {terms}", **KINDS[response]) for terms in ("x + arm", "x")]
    ratio = 2 * np.ptp(deepfid.compare(fits)["log_likelihood"])
    assert fits[0].anova()[["df", "statistic"]].iloc[1].tolist() == pytest.approx([2, ratio], abs=1e-2)


def test_a_ratio_of_grades_is_an_odds_ratio_wherever_a_predictor_has_its_zero():
    fit = fitted("grade ~ x + arm", TABLE.assign(x=X + 10), **ORDINAL)
    ratios = fit.contrasts("arm", against="a", ratio=True, simultaneous=False)
    effects = fit.summary().set_index("parameter").loc[["arm[b]", "arm[c]"]]
    ends = ["lower", "upper"]
    assert ratios[ends].to_numpy() == pytest.approx(np.exp(effects[ends].to_numpy()), rel=0.05)
    assert ratios.attrs["description"].startswith("Odds ratios of grade")
    assert "shifts of the grades on the logit scale" in fit.means("arm").attrs["description"]


def test_probit_grades_have_no_ratios():
    with pytest.raises(deepfid.InputError, match="probit scale are no logarithms of ratios"):
        fitted("grade ~ arm", **ORDINAL, link="probit").contrasts("arm", ratio=True)


@pytest.mark.parametrize(
    ("response", "options", "described"),
    [
        ("count", {"noise": "poisson"}, "count"),
        ("count", KINDS["count"], "count, without the extra zeros"),
        ("exit", {"noise": "lognormal"}, "exit, as medians"),
        ("exit", {"noise": "weibull", "entry": "entry"}, "exit, as Weibull scales"),
    ],
)
def test_means_say_where_the_curve_is_not_the_mean(response, options, described):
    means = fitted(f"{response} ~ arm", **options).means("arm")
    assert means.attrs["description"] == f"Means of {described}"


def test_the_report_names_the_link_of_grades():
    fit = fitted("grade ~ arm", **ORDINAL, link="probit")
    words = model_in_words(fit.model, fit.observed)
    assert words["Link"].startswith("probit") and "Events" not in words
    assert words["Grades"].startswith(f"{(TABLE['grade'] == 'low').sum()} low")


def test_an_exponential_forgets_its_entry():
    fit = deepfid.fit_family("exponential", TABLE["exit"], entry=ENTRY, draws=2000, calibrate=False)
    watched = (TABLE["exit"] - ENTRY).sum()
    assert stats.kstest(fit.samples["scale"], stats.invgamma(ROWS, scale=watched).cdf).statistic < 0.05
    assert (
        stats.kstest(fit.samples["scale"], stats.invgamma(ROWS, scale=TABLE["exit"].sum()).cdf).statistic
        > 0.5
    )


def test_a_series_with_no_correlation_has_the_likelihood_of_its_mixed_model():
    zero = {"rho": deepfid.Parameter(0.0, fixed=True)}
    fits = [fitted("y ~ x + (1|unit)", start=zero, **KINDS["y"]), fitted("y ~ x + (1|unit)")]
    assert np.ptp(deepfid.compare(fits)["log_likelihood"]) < 1e-3


@pytest.mark.slow
def test_the_ridge_changes_the_proposals_and_not_the_distribution():
    model = fitted("y ~ x", **KINDS["y"]).model
    along = deepfid.infer(model, TABLE["y"], calibrate=False).samples
    model.leading = ""
    straight = deepfid.infer(model, TABLE["y"], calibrate=False, seed=1).samples
    # The 0.1% point of Kolmogorov's distance between two samples, each worth about 3,500 draws.
    assert (
        max(stats.ks_2samp(along[name], straight[name]).statistic for name in along)
        < 1.95 * (2 / 3500) ** 0.5
    )


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.permutations(range(ROWS)))
def test_the_row_before_is_found_in_any_order(order):
    table = TABLE.iloc[order]
    before = table.index[Series(Correlation.parse(" ar1( `t` | unit )"), table).previous.numpy()]
    assert (before == table.index - (table["t"] > 0)).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("grade ~ x", {"noise": "ordinal"}, "no stated order: 'high', 'low', 'mid'"),
        ("grade ~ x", {"noise": "ordinal", "order": ["low", "high"]}, "grade 'mid' is not in the order"),
        ("grade ~ x", {"noise": "ordinal", "order": "low"}, "two or more grades"),
        ("grade ~ x", {**ORDINAL, "link": "log"}, "logit or probit"),
        ("grade ~ x", {**ORDINAL, "event": "seen"}, "cannot be censored"),
        ("grade ~ x", {**ORDINAL, "zeros": "p0"}, "zeros does not apply to ordinal"),
        ("seen ~ x", {"noise": "betabinomial"}, "one trial each"),
        ("hits ~ x", {"noise": "betabinomial", "trials": 20_000}, "over 10,000 trials"),
        ("count ~ x", {"noise": "poisson", "zeros": 1}, "known chance below 1"),
        ("exit ~ 1", {"noise": "weibull", "entry": "x"}, r"In row \d+, the entry, .*, is after the exit"),
        ("exit ~ 1", {"entry": "entry"}, "entry does not apply to normal"),
        ("y ~ x", {"correlation": "ar1(t)"}, "In row 8, t repeats that of row 0"),
        ("y ~ x", {"correlation": "ar2(t)"}, "not understood"),
        ("y ~ x + (1|arm)", KINDS["y"], "has other random effects"),
        ("y ~ x", {**KINDS["y"], "event": "seen"}, "cannot be censored"),
        ("count ~ x", {**KINDS["y"], "noise": "poisson"}, "correlation does not apply to poisson"),
    ],
)
def test_what_has_no_meaning_is_refused(formula, options, message):
    with pytest.raises(deepfid.InputError, match=message):
        fitted(formula, **options)


def test_equal_rows_are_sampled_once_and_give_the_same_draws(monkeypatch):
    table, sizes = TABLE.assign(n=5), []
    only = CurveModel.only
    monkeypatch.setattr(CurveModel, "only", lambda model, kept: sizes.append(kept.sum()) or only(model, kept))
    once = fitted("grade ~ arm", table, count="n", **ORDINAL)
    monkeypatch.setattr(from_likelihood, "LEAST_REPEATS", 10**6)
    each = fitted("grade ~ arm", table, count="n", **ORDINAL)
    np.testing.assert_allclose(once.theta, each.theta, rtol=1e-6)
    assert sizes == [9]
