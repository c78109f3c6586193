"""Which pivot each interval gets under "auto", what the budget leaves, and what names and Ctrl-C do."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import deepfid
from deepfid.base import budget
from deepfid.intervals import bootstrap, choice, evidence
from deepfid.likelihood import cost
from deepfid.results.fitting import by_group

RATES = {"x": [0, 0, 1, 1], "y": [7, 8, 13, 17]}
ONE_RARE = {"g": list("aabb"), "y": [1, 1, 13, 17]}


def poisson(formula, table, **options):
    return deepfid.fit_curve(formula, table, draws=400, noise="poisson", **options)


def methods(fit):
    return {name: curve.method for name, curve in fit.calibrated.items()}


def codes(fit):
    return [doubt.code for doubt in fit.warnings]


def test_few_events_are_simulated_and_many_are_not():
    fit = poisson("y ~ mu[g]", ONE_RARE)
    assert methods(fit) == {"mu[a]": "bootstrap", "mu[b]": "r*"} and not fit.warnings
    assert set(fit.summary()["interval"]) == {"calibrated"}
    assert (fit.monte_carlo_error().to_numpy() > 0).tolist() == [[True, True], [False, False]]


def test_no_event_is_simulated():
    assert methods(deepfid.fit_family("poisson", [0, 0, 0], draws=400)) == {"mean": "bootstrap"}


def test_a_spread_near_zero_rules_out_r_star(monkeypatch):
    monkeypatch.setattr(choice, "screen", lambda _, __, rows, *___: np.ones(len(rows), bool))
    monkeypatch.setattr(
        bootstrap, "calibrate", lambda *_: (_ for _ in ()).throw(deepfid.SamplingError("Simulated.", ""))
    )

    def mean_of(spread):
        y = spread * np.random.default_rng(0).standard_normal(20)
        table = {"study": np.arange(20), "y": y, "se": np.linspace(0.5, 1, 20)}
        return deepfid.fit_curve("y ~ mu", table, draws=400, scale="se", random="mu|study")

    assert methods(mean_of(3))["mu"] == "r*"
    assert not methods(near_zero := mean_of(0.9)) and "Simulated." in near_zero.warnings[-1].message


def test_names_are_simulated_and_the_rest_are_left_to_auto():
    fit = poisson("y ~ exp(a + b*x)", RATES, calibrate=["b", "ratio"])
    assert methods(fit.derive(ratio="exp(b)", base="exp(a)")) == {
        "a": "r*",
        "b": "bootstrap",
        "ratio": "bootstrap",
        "base": "r*",
    }


def test_an_indexed_name_stands_for_its_levels():
    assert choice.is_forced(("mu",), "mu[a]") and not choice.is_forced(("mu[b]", "m"), "mu[a]")


def test_a_name_that_is_no_parameter_gets_a_note():
    notes = poisson("y ~ exp(slope*x + a)", RATES, calibrate=["slpoe"]).notes
    assert any("'slpoe'" in note and "'slope'" in note for note in notes)


def test_past_the_budget_r_star_stands_and_only_a_large_correction_is_warned_of(monkeypatch):
    monkeypatch.setattr(choice, "BUDGET", 0)
    fit = poisson("y ~ mu[g]", ONE_RARE)
    assert methods(fit) == {"mu[a]": "r*", "mu[b]": "r*"} and not fit.warnings
    monkeypatch.setattr(choice, "LARGEST_SKEWNESS", 0.1)
    (doubt,) = poisson("y ~ mu[g]", ONE_RARE).warnings
    assert doubt.code == "large-correction" and 'calibrate=["mu[a]"]' in doubt.remedy
    assert methods(poisson("y ~ mu[g]", ONE_RARE, calibrate=["mu[a]"]))["mu[a]"] == "bootstrap"


def test_past_the_budget_with_no_r_star_the_fiducial_interval_is_warned_of(monkeypatch):
    monkeypatch.setattr(choice, "BUDGET", 0)
    fit = deepfid.fit_family("poisson", [0, 0, 0], draws=400)
    assert (
        not fit.calibrated and 'calibrate=["mean"]' in fit.warnings[codes(fit).index("uncalibrated")].remedy
    )


def test_an_end_past_the_reach_of_r_star_is_open_and_says_so():
    fit = deepfid.fit_family("poisson", [20], draws=400)
    assert fit.calibrated["mean"].interval(1 - 1e-9) == (0, np.inf)
    assert any("r* does not reach" in doubt for doubt in fit.warnings_at(1 - 1e-9))
    assert not any("r*" in doubt for doubt in fit.warnings_at(0.999))


def test_r_star_is_saved_whole(tmp_path):
    fit = poisson("y ~ exp(a + b*x)", RATES)
    loaded = deepfid.load(fit.save(tmp_path / "fit.safetensors"))
    assert methods(loaded) == {"a": "r*", "b": "r*"} and loaded.summary(0.99).equals(fit.summary(0.99))


def test_ctrl_c_keeps_the_draws_and_the_finished_curves(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(bootstrap, "calibrate", interrupt)
    table = {"g": list("bbaa"), "y": [13, 17, 1, 1]}
    fit = poisson("y ~ mu[g]", table)
    assert methods(fit) == {"mu[b]": "r*"} and codes(fit) == ["interrupted"] and len(fit.samples) == 400
    # The second group has more rows, and so is in a later batch.
    groups = poisson("y ~ mu", pd.DataFrame({"g": list("aa" + "b" * 9), "y": [1, 1, *range(10, 19)]}), by="g")
    assert [(methods(fit), codes(fit)) for fit in groups.values()] == [({}, ["interrupted"])] * 2


def test_a_study_takes_the_same_pivot_and_covers():
    model = deepfid.fit_family("exponential", [1.0] * 4 + [2.0], event=[1, 1, 1, 1, 0], draws=200).model
    table = deepfid.coverage(model, {"scale": 0.8}, datasets=200, draws=200).iloc[0]
    allowed = 3 * np.sqrt(0.05 * 0.95 / 200)
    assert table["calibrated"] == 1 and max(table["above"], table["below"]) == pytest.approx(
        0.05, abs=allowed
    )


def test_work_is_counted_as_it_is_done_and_not_only_planned(monkeypatch):
    table = {"g": list("aabb"), "y": [1, 1, 2, 1]}
    assert set(methods(poisson("y ~ mu[g]", table)).values()) == {"bootstrap"}
    # The plan knows nothing of the steps, so it is the same. The first curve is given up half way.
    monkeypatch.setattr(cost, "STEP_SECONDS", 1.0)
    fit = poisson("y ~ mu[g]", table)
    assert set(methods(fit).values()) == {"r*"} and "uncalibrated" not in codes(fit)
    assert methods(poisson("y ~ mu[g]", table, calibrate=["mu[b]"])) == {"mu[a]": "r*", "mu[b]": "bootstrap"}


def test_the_levels_of_an_indexed_parameter_get_the_budget_last(monkeypatch):
    calibrate = bootstrap.calibrate

    def costly(*arguments):
        budget.spend(0.7 * choice.BUDGET)
        return calibrate(*arguments)

    monkeypatch.setattr(bootstrap, "calibrate", costly)
    monkeypatch.setattr(choice, "FEW_EVENTS", -1)  # so that all are in doubt
    fit = poisson("y ~ exp(a[g] + b*x)", {"g": list("aabb"), "x": [0, 1, 0, 1], "y": [1, 1, 2, 1]})
    assert list(methods(fit).items()) == [("a[a]", "r*"), ("a[b]", "r*"), ("b", "bootstrap")]


def test_a_regression_s_effects_get_the_budget_before_its_intercept():
    names = ["Intercept", "site[b]", "site[c]", "arm[treated]", "age", "sigma"]
    assert choice.by_priority(names).tolist() == [3, 4, 5, 1, 2, 0]


def test_a_curve_is_not_begun_if_the_last_took_most_of_the_budget(monkeypatch):
    calibrate, begun = bootstrap.calibrate, []

    def costly(observed, which, *rest):
        begun.append(which)
        budget.spend(0.7 * choice.BUDGET)
        return calibrate(observed, which, *rest)

    monkeypatch.setattr(bootstrap, "calibrate", costly)
    fit = poisson("y ~ mu[g]", {"g": list("aabb"), "y": [1, 1, 0, 0]})
    assert begun == [0] and methods(fit) == {"mu[a]": "bootstrap"}
    assert 'calibrate=["mu[b]"]' in fit.warnings[codes(fit).index("uncalibrated")].remedy


def test_ctrl_c_between_blocks_keeps_the_groups_that_are_done(monkeypatch):
    def first_block_only(function, blocks, workers):
        yield function(blocks[0])
        raise KeyboardInterrupt

    monkeypatch.setattr(by_group, "spread", first_block_only)
    groups = poisson("y ~ mu", {"g": list("aabb"), "y": [13, 17, 11, 12]}, by="g", workers=2)
    assert list(groups) == ["a"] and methods(groups["a"]) == {"mu": "r*"}
    assert sorted(codes(groups)) == ["group-failed", "interrupted"]


def test_the_limit_on_a_derived_quantity_counts_only_the_parameters_that_it_uses(monkeypatch):
    monkeypatch.setattr(evidence, "MOST_FOR_DERIVED", 2)
    fit = poisson("y ~ mu[g]", {"g": list("abc"), "y": [30, 50, 70]})
    fit = fit.derive(ratio="mu[b]/mu[a]").derive(doubled=lambda ratio: 2 * ratio, all="ratio*mu[c]")
    assert set(fit.calibrated) == {"mu[a]", "mu[b]", "mu[c]", "ratio", "doubled"}
    ends = np.array(fit.calibrated["ratio"].interval(0.9))
    # Given the total, the count of b is binomial, and Jeffreys' interval is all but the mid-p one.
    assert ends / (1 + ends) == pytest.approx(stats.beta(50.5, 30.5).interval(0.9), abs=0.003)
    assert fit.calibrated["doubled"].interval(0.9) == pytest.approx(2 * ends, rel=0.002)


def test_a_share_of_the_variance_may_reach_zero_with_no_warning():
    table = {"g": np.arange(12) // 3, "y": [0.3, -1.1, 0.9, 1.2, -0.4, -0.5, 0.1, 0.8, -1.3, -0.2, 1.4, -0.6]}
    fit = deepfid.fit_curve("y ~ mu", table, random="mu|g", draws=400, calibrate=["share"])
    fit = fit.derive(share="sd_mu_g^2/(sd_mu_g^2 + sigma^2)")
    assert fit.calibrated["share"].interval(0.999)[0] == 0
    assert not any("do not limit share from below" in doubt for doubt in fit.warnings_at(0.999))
