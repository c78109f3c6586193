"""A plan's power, length and size against closed forms, and against fits of the same data sets."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import deepfid
from deepfid.families.table import COLUMN_FAMILIES
from deepfid.formula.starts import Stated
from deepfid.results.planning.design import Design
from deepfid.results.planning.search import CLOSE, least_size
from deepfid.results.planning.sizes import plan
from deepfid.results.planning.table import median_length
from deepfid.results.studies import blocks
from deepfid.results.studies.records import MEASURED, PROBABILITIES, Records

ARMS, SHIFT = {"arm": ["A", "B"]}, {"Intercept": 3, "arm[B]": 2, "sigma": 1}
LINE, X, SLOPE = "y ~ a + b*x", {"x": [0.0, 1, 2, 3]}, {"a": 0, "b": 0.5, "sigma": 1}
GRADES = {"noise": "ordinal", "order": ["L", "M", "H"]}
KNOWN = deepfid.Parameter(1, fixed=True)
QUICK = {"datasets": 10, "draws": 200, "calibrate": False}


def t_power(shift, freedom, level=0.95):
    critical = stats.t.ppf((1 + level) / 2, freedom)
    return stats.nct.sf(critical, freedom, shift) + stats.nct.cdf(-critical, freedom, shift)


def design_of(text, rows, truth, new_groups=True, side="above", **options):
    return Design(text, pd.DataFrame(rows), Stated.of(truth), options, new_groups, side)


def data_sets(design, size, count):
    model = design.model(size)
    return blocks.simulate(model, model.space.vector(design.true_values(model))[None], 0, 0, 0, count).numpy()


@pytest.mark.slow
def test_the_power_and_the_median_length_are_those_of_the_t_test():
    result = plan("y ~ arm", ARMS, SHIFT, quantity="arm[B]", null=0, replicates=[3, 5], level=0.95)
    size = result["replicates"]
    shift, freedom = 2 * np.sqrt(size / 2), 2 * size - 2
    assert (abs(result["power"] - t_power(shift, freedom)) < 3.5 * result["power_se"]).all()
    with_known_sigma = stats.norm.sf(1.96 - shift)
    assert (abs(result["power"] - with_known_sigma) > 3.5 * result["power_se"]).all()
    median = 2 * stats.t.ppf(0.975, freedom) * np.sqrt(2 / size * stats.chi2.median(freedom) / freedom)
    assert (abs(result["length"] - median) < 3.5 * result["length_se"]).all()
    assert (abs(result["length"] - 2 * 1.96 * np.sqrt(2 / size)) > 3.5 * result["length_se"]).all()
    assert (abs(result["coverage"] - 0.95) < 3.5 * result["coverage_se"]).all()


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_the_power_is_the_share_of_the_same_data_sets_that_scipy_rejects(alternative):
    result = plan("y ~ arm", ARMS, SHIFT, "arm[B]", 1, 4, alternative=alternative, datasets=100)
    y = data_sets(design_of("y ~ arm", ARMS, SHIFT), 4, 100)
    p = stats.ttest_ind(y[:, 1::2] - 1, y[:, ::2], axis=1, alternative=alternative).pvalue
    # From 1,000 draws, a p-value near 0.1 has a standard error of at most 0.014.
    assert (p < 0.07).mean() <= result.loc[0, "power"] <= (p < 0.13).mean()
    assert isinstance(result, pd.DataFrame) and type(result.iloc[:1]) is pd.DataFrame
    assert list(result.columns[:5]) == ["replicates", "rows", "power", "length", "coverage"]
    assert result.iloc[0]["rows"] == 8 and result.needed is None
    assert "Power is the chance" in repr(result)
    result["cost"] = 5 * result["rows"]
    assert "cost" in repr(result) and "cost" in result._repr_html_()


@pytest.mark.slow
@pytest.mark.long
def test_the_search_finds_the_size_of_the_t_test():
    result = plan("normal", 1, {"mu": 1, "sigma": 1}, "mu", level=0.95, power=0.8, datasets=400)
    assert abs(t_power(np.sqrt(result.needed), result.needed - 1) - 0.8) < 0.09  # a step, and 2.5 errors
    by_size = result.set_index("replicates")["power"]
    assert by_size[result.needed - 1] < 0.8 <= by_size[result.needed]
    assert f"For a power of 80%: {result.needed} replicates" in repr(result)


def test_a_search_stops_above_the_sizes_that_the_model_refuses():
    result = plan(LINE, {"x": [0.0, 1]}, SLOPE, "b", length=1e4, **QUICK)
    assert result.needed == result["replicates"].min() == 2


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 3000), st.integers(1, 200), st.floats(0.35, 0.8))
def test_the_search_ends_within_five_percent_above_the_least_size(least, first, exponent):
    def progress(size):
        return (size / least) ** exponent

    assert least <= least_size({first: progress(first)}, progress, 10_000) <= least * CLOSE
    assert least_size({first: 0.2}, lambda size: 0.2, 10_000) is None


@pytest.mark.slow
def test_the_power_of_the_bootstrap_is_near_that_of_the_exact_poisson_test():
    result = plan("poisson", 2, {"mean": 1.5}, "mean", 0.4, 1, datasets=150, calibrate=True)
    totals = data_sets(design_of("poisson", {"row": [0, 1]}, {"mean": 1.5}), 1, 150).sum(1)
    # The mid-p value is 0.119 for a total of 2, 0.028 for 3, and 0.005 for 4.
    assert (totals >= 3).mean() - 0.04 <= result.loc[0, "power"] <= (totals >= 3).mean() + 0.01
    assert (totals >= 4).mean() + 0.1 < (totals >= 3).mean() < (totals >= 2).mean() - 0.1
    assert result.loc[0, "calibrated"] == 1


def test_a_derived_quantity_rejects_as_its_parameter_does():
    truth, decay = {"a": 5, "k": 0.3, "sigma": 0.3}, "y ~ a*exp(-k*x)"
    options = {"replicates": 2, **QUICK, "datasets": 40}
    rate = plan(decay, X, truth, "k", 0.35, **options)
    half_life = plan(decay, X, truth, "log(2)/k", np.log(2) / 0.35, **options)
    function = plan(decay, X, truth, lambda k: 1 / k, 1 / 0.35, **options)
    assert 0 < rate.loc[0, "power"] == half_life.loc[0, "power"] == function.loc[0, "power"] < 1
    assert plan(decay, X, truth, "log(2)/k", **options)["power"].isna().all()


def test_the_lengths_that_the_bootstrap_measured_stand_for_the_others():
    count = 10 * MEASURED
    bootstrapped = np.arange(count) % 5 < 3
    lengths = np.where(bootstrapped, np.where(np.arange(count) < MEASURED, 7.0, np.nan), 1.0)
    unused = dict.fromkeys(["draws", "cdf", "null_cdf", "mean", "calibrated", "diagnostics", "first_error"])
    grid = lengths[:, None, None] * PROBABILITIES / 0.9
    records = Records(grid=grid, bootstrapped=bootstrapped[:, None], doubts={}, **unused)
    assert median_length(records, 0.9)[0] == pytest.approx(7) and np.nanmedian(lengths) == 1


@pytest.mark.parametrize(
    ("new_groups", "sizes"), [(True, [6, 9]), (False, [2, 3]), ("subject", [6, 3]), (["item"], [2, 9])]
)
def test_a_replicate_brings_new_groups_or_more_rows(new_groups, sizes):
    rows = {"subject": list("aaabbb"), "item": list("uvwuvw")}
    truth = {"Intercept": 0, "sigma": 1, "sd_Intercept_subject": 1, "sd_Intercept_item": 0}
    design = design_of("y ~ (1|subject) + (1|item)", rows, truth, new_groups)
    model = design.model(3)
    assert model.data.effects.sizes == sizes and model.size == 18
    assert design.true_values(model) == truth


def test_a_fixed_factor_keeps_its_labels_within_a_random_term():
    rows = {"arm": list("AABB"), "site": list("aaaa")}
    design = design_of("y ~ arm + (1|arm:site)", rows, SHIFT | {"sd_Intercept_arm_site": 1})
    assert design.new_groups == ["site"] and design.model(3).data.effects.sizes == [6]


def test_a_polynomial_has_the_same_curve_at_every_size():
    truth = {"Intercept": 0, "poly(x,2)[1]": 3, "poly(x,2)[2]": 1, "sigma": 1e-9}
    small, large = (data_sets(design_of("y ~ poly(x,2)", X, truth), size, 1)[0, :4] for size in (2, 8))
    assert small == pytest.approx(large, abs=1e-7) and np.linalg.norm(small) == pytest.approx(10**0.5)


@pytest.mark.parametrize(
    ("text", "truth", "options", "side", "limit", "share"),
    [
        ("weibull", {"shape": 2, "scale": 3}, {}, "above", 1, np.exp(-1 / 9)),
        ("lognormal", {"mu": 0, "sigma": 1}, {}, "below", 0.5, stats.norm.cdf(np.log(0.5))),
        ("poisson", {"mean": 2}, {}, "above", 3, stats.poisson.sf(2, 2)),
        ("y ~ a", {"a": 2}, {"noise": "poisson"}, "below", 1, stats.poisson.cdf(1, 2)),
        ("1/y ~ a", {"a": 2, "sigma": 0.5}, {}, "above", 0.4, stats.norm.cdf(1)),
        ("Surv(t, d) ~ 1", {"Intercept": 0, "shape": 1}, {}, "above", "x", np.exp(-2)),
    ],
)
def test_a_limit_censors_its_share(text, truth, options, side, limit, share):
    ends = data_sets(design_of(text, {"x": [2.0]}, truth, side=side, limit=limit, **options), 200, 20)
    is_open_above = (side == "above") != text.startswith("1/")
    censored = np.isinf(ends).mean((0, 1))[:: 1 if is_open_above else -1]
    assert censored[0] == 0 and abs(censored[1] - share) < 4 * np.sqrt(share * (1 - share) / 4000)


@pytest.mark.parametrize(
    "family", [each for each in COLUMN_FAMILIES.values() if not each.grades], ids=lambda f: f.name
)
def test_every_family_starts_at_its_truth(family):
    truth = dict.fromkeys(family.column_parameters, 0.4)
    design = design_of(family.name, X, truth, trials=5 if family.has_trials else None)
    assert design.model(2).space.start.tolist() == [*truth.values()]
    assert np.isfinite(data_sets(design, 2, 3)).all()


@pytest.mark.parametrize(
    ("text", "truth", "options", "statistic", "expected"),
    [
        ("y ~ b*x", {"b": KNOWN, "cut[L]": 0, "cut[M]": 1}, GRADES, lambda y: y == 2, stats.logistic.cdf(1)),
        ("ordinal", {"cut[L]": 0, "cut[M]": 1}, {"order": GRADES["order"]}, lambda y: y == 0, 0.5),
        ("poisson", {"mean": 1, "p0": 0.5}, {"zeros": "p0"}, lambda y: y == 0, (1 + np.exp(-1)) / 2),
        ("exponential", {"scale": 1}, {"entry": "x"}, lambda y: y > 3, np.exp(-1)),
    ],
)
def test_the_options_of_the_noise_reach_the_data(text, truth, options, statistic, expected):
    share = statistic(data_sets(design_of(text, {"x": [2.0]}, truth, **options), 200, 20)).mean()
    assert abs(share - expected) < 4 * np.sqrt(expected * (1 - expected) / 4000)


def test_each_replicate_is_a_series_of_its_own():
    truth, rows = {"a": 1e6, "sigma": 1, "rho": 0.6}, {"t": [0, 1], "s": ["a", "a"]}
    y = data_sets(design_of("y ~ a", rows, truth, correlation="ar1(t|s)"), 2, 400)
    assert np.corrcoef(y.T)[1, [0, 2]] == pytest.approx([0.6, 0], abs=0.17)


def test_values_are_rounded_to_multiples_of_the_resolution():
    ends = data_sets(design_of(LINE, X, SLOPE, resolution=0.3), 5, 5)
    steps = ends.mean(2) / 0.3
    assert np.allclose(steps, steps.round()) and np.allclose(np.diff(ends), 0.3) and np.ptp(steps) > 8


def test_the_side_of_a_limit_is_the_stated_one_or_the_rarer_but_a_life_test_ends():
    def heading(name, truth, **options):
        return plan(
            name, 30, truth, "log(2)*" + list(truth)[1], replicates=1, limit=0.7, **QUICK, **options
        ).heading

    assert "values below it" in heading("lognormal", {"mu": 0, "sigma": 1})
    assert "values above it" in heading("lognormal", {"mu": 0, "sigma": 1}, censored="above")
    assert "values above it" in heading("weibull", {"scale": 1, "shape": 2})


def test_a_plan_resumes_from_its_cache_and_keeps_another_null_apart(tmp_path, monkeypatch):
    first = plan(LINE, X, SLOPE, "b", 0, [1, 2], cache=tmp_path, **QUICK)
    assert not plan(LINE, X, SLOPE, "b", 5, [1, 2], cache=tmp_path, **QUICK).equals(first)
    monkeypatch.setattr(blocks.BlockRunner, "__call__", None)
    assert plan(LINE, X, SLOPE, "b", 0, [1, 2], cache=tmp_path, **QUICK).equals(first)


@pytest.mark.slow
def test_equations_and_a_function_give_the_plan_of_their_closed_form():
    truth, options = {"a": 5, "k": 0.3, "sigma": 0.1}, {"replicates": 3, "null": 2.7, **QUICK, "draws": 2000}
    closed = plan("y ~ a*exp(-k*x)", X, truth, "a*exp(-2*k)", **options)
    solved = plan("y ~ C", X, truth, "C(2)", ode={"C": "-k*C"}, initial={"C": "a"}, time="x", **options)
    called = plan(
        "y ~ f(x, a, k)",
        X,
        truth,
        "f(2, a, k)",
        functions={"f": lambda x, a, k: a * np.exp(-k * x)},
        **options,
    )
    for other in (solved, called):
        assert other.loc[0, "length"] == pytest.approx(closed.loc[0, "length"], rel=0.1)


def test_a_cache_keeps_another_requirement_apart(tmp_path):
    options = {"replicates": 2, "cache": tmp_path, **QUICK, "datasets": 2}
    for least in (-9, -8):
        plan(LINE, X, SLOPE, "b", require=[f"b > {least}"], **options)
    assert len(list(tmp_path.iterdir())) == 2


def test_a_known_parameter_and_a_value_for_all_levels():
    truth = {"m": 1, "m[B]": 2, "sigma": KNOWN}
    design = design_of("y ~ m[arm]", ARMS, truth)
    assert design.true_values(model := design.model(2)) == {"m[A]": 1, "m[B]": 2}
    assert torch.equal(model.space.start, torch.tensor([1.0, 2.0], dtype=torch.float64))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"truth": {"a": 0, "b": 1}}, "The truth has no value for sigma"),
        ({"truth": {"a": 0, "sigma": 1}}, "The truth has no value for b"),
        ({"truth": SLOPE | {"c": 1}}, "'c' is in the truth"),
        ({"truth": SLOPE | {"sigma": -1}}, "its true value is -1"),
        ({"truth": SLOPE | {"b": float("nan")}}, "The truth of 'b' is nan"),
        ({"truth": [0, 1, 1]}, "Give values by name"),
        ({"model": "weibull", "truth": {"shape": 2}}, "no value for scale"),
        ({"model": "normal", "noise": "poisson"}, "noise does not apply to a family"),
        ({"model": "y ~ z", "truth": {"Intercept": 0}}, "The design has no column 'z'"),
        ({"model": "cbind(dead, alive) ~ x"}, "does not fix the number of trials"),
        ({"model": "Surv(t, d) ~ x"}, "end of follow-up"),
        ({"model": 3}, "Give a formula or a family"),
        ({"quantity": None}, "Give one of a, b, sigma"),
        ({"quantity": "2*slope"}, "no parameter 'slope'"),
        ({"quantity": "1/a"}, "not finite at the truth"),
        ({"quantity": "sigma", "null": 0}, "any data would reject it"),
        ({"quantity": "b^2", "null": 0}, "any data would reject it"),
        ({"quantity": "sigma", "power": 0.8}, "a power needs a null"),
        ({"null": 0.5, "power": 0.8}, "no size gives power"),
        ({"alternative": "less", "power": 0.8}, "no size gives power"),
        ({"alternative": "lesser"}, "Did you mean 'less'"),
        ({"power": 80}, "share between 0 and 1"),
        ({"power": 0.05}, "no more than the test has"),
        ({"length": 0}, "above 0"),
        ({"level": 95}, "share between 0 and 1"),
        ({"replicates": [2, 0]}, "replicates is 0"),
        ({"replicates": []}, "has 0 sizes"),
        ({"design": {"x": [0.0, 1]}, "replicates": 1}, "cannot determine 3 parameters"),
        ({"new_groups": "x"}, "no column of random groups"),
        ({"event": "x"}, "a plan has none"),
        ({"censored": "above"}, "only with a limit"),
        ({"design": {"x": [1.0, 1]}}, "change the design"),
        ({"bounds": {"b": (1, None)}}, "The truth 0.5 is on or outside"),
        ({"method": ["exact", "afc"]}, "method"),
        ({"noise": "ordinal"}, "cannot tell the grades"),
        ({"model": "y ~ b*x", "truth": {"b": 1, "cut[L]": 1, "cut[M]": 0}, **GRADES}, "cuts do not rise"),
        ({"truth": SLOPE | {"rho": 0.5}, "correlation": "ar1(x)"}, "would repeat its times"),
        ({"model": "exponential", "entry": [1, 2]}, "Name a column"),
        ({"datasets": 0}, "datasets is 0"),
        ({"nosie": "poisson"}, "Did you mean 'noise'"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((deepfid.InputError, deepfid.ModelError)) as caught:
        plan(**{"model": LINE, "design": X, "truth": SLOPE, "quantity": "b", **QUICK} | change)
    assert message in f"{caught.value.cause} {caught.value.remedy}"
