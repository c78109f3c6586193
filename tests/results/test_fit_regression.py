"""A regression is the same model as the formula that writes its terms out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import deepfid

RNG = np.random.default_rng(1)
TABLE = pd.DataFrame(
    {
        "arm": list("AB") * 20,
        "x": RNG.uniform(1, 3, 40),
        "site": np.repeat(list("pqrst"), 8),
        "n": RNG.integers(5, 12, 40),
        "seen": RNG.random(40) < 0.8,
    }
)
TABLE["y"] = np.exp(0.4 * TABLE["x"] + RNG.normal(0, 0.3, 40) + np.repeat(RNG.normal(0, 0.4, 5), 8))
TABLE["k"] = RNG.binomial(TABLE["n"], 0.4)
SUM = 'a + b*(arm == "B") + c*x'
QUICK = {"draws": 200, "calibrate": False}


@pytest.mark.parametrize(
    ("regression", "options", "curve", "curve_options"),
    [
        ("y ~ arm + x", {"scale": "s*x"}, f"y ~ {SUM}", {"scale": "s*x"}),
        ("k ~ arm + x + offset(log(n))", {"noise": "poisson"}, f"k ~ n*exp({SUM})", {"noise": "poisson"}),
        (
            "cbind(k, n - k) ~ arm + x",
            {"link": "probit"},
            f"k ~ pnorm({SUM})",
            {"noise": "binomial", "trials": "n"},
        ),
        ("Surv(y, seen) ~ arm + x", {}, f"y ~ exp({SUM})", {"noise": "weibull", "event": "seen"}),
        ("log(y) ~ arm + x + (1|site)", {}, f"log(y) ~ {SUM}", {"random": "a|site"}),
    ],
)
def test_terms_give_the_fit_of_the_written_formula(regression, options, curve, curve_options):
    ours = deepfid.fit_regression(regression, TABLE, **options, **QUICK)
    written = deepfid.fit_curve(curve, TABLE, **curve_options, **QUICK)
    assert ours.names[:3] == ("Intercept", "arm[B]", "x")
    assert list(ours.maximum_likelihood.values()) == pytest.approx(
        list(written.maximum_likelihood.values()), abs=1e-4
    )


def test_a_saved_fit_keeps_its_labels_and_knots(tmp_path):
    table = TABLE.assign(site=pd.Categorical(TABLE["site"], list("tsrqp")))
    fit = deepfid.fit_regression(
        "y ~ site + ns(x, df=2) + (0 + x|arm)", table, reference={"site": "r"}, **QUICK
    )
    again, at = deepfid.load(fit.save(tmp_path / "fit")), {"site": ["p", "t"], "x": [0.0, 2.0]}
    assert again.confidence_band(at).equals(fit.confidence_band(at))
    assert again.means("site")["site"].tolist() == list("rtsqp")
    with pytest.raises(deepfid.InputError, match=r"'z' was not in the data. Its labels are r, t, s, q, p"):
        again.prediction_band({"site": ["z"], "x": [2.0]})


def test_a_regression_of_format_4_still_opens():
    fit = deepfid.load(Path(__file__).parents[1] / "samples" / "fit-4.safetensors")
    assert fit.names == ("Intercept", "arm[A]", "ns(x, df=2)[1]", "ns(x, df=2)[2]", "sigma")
    assert fit.residuals["residual"].mean() == pytest.approx(0, abs=0.1)
    assert fit.anova()["error_df"].tolist() == [8, 8]


def test_a_set_of_regressions_of_format_3_still_opens():
    groups = deepfid.load(Path(__file__).parents[1] / "samples" / "set-of-fits-3.safetensors")
    contrasts = pd.concat([fit.contrasts("arm") for fit in groups.values()])
    assert contrasts["contrast"].tolist() == ["B - A", "C - A"]
    assert contrasts["median"].tolist() == pytest.approx([1.9, 4.0])


def test_groups_with_other_labels_each_get_their_own_coefficients():
    table = TABLE.assign(half=np.arange(40) < 16)
    groups = deepfid.fit_regression("y ~ site", table, by="half", **QUICK)
    assert groups["True"].names == ("Intercept", "site[q]", "sigma")
    assert groups["False"].least_squares["site[t]"] == pytest.approx(
        TABLE["y"][32:].mean() - TABLE["y"][16:24].mean()
    )


def test_a_redundant_column_is_named_and_dropped():
    fit = deepfid.fit_regression("y ~ x + twice", TABLE.assign(twice=2 * TABLE["x"] + 1), **QUICK)
    assert fit.names == ("Intercept", "x", "sigma") and "twice cannot be estimated" in fit.notes[0]
    band = fit.confidence_band({"x": [1, 1], "twice": [3, 4]})
    assert band["median"].isna().tolist() == [False, True]
    assert fit.anova()["test"].tolist() == ["inestimable"] * 2


def test_linear_terms_on_a_parameter_give_the_fit_of_an_indexed_one(tmp_path):
    dose, arm = np.tile(2.0 ** np.arange(-3, 5), 2), np.repeat(["old", "new"], 8)
    rate = 10 * dose / (np.where(arm == "old", 1, 3) + dose) + np.random.default_rng(2).normal(0, 0.2, 16)
    table = {"dose": dose, "arm": arm, "rate": rate}
    options = {"linear": {"Km": "arm"}, "reference": {"arm": "old"}, **QUICK}
    fit = deepfid.load(
        deepfid.fit_curve("rate ~ michaelis_menten(dose)", table, **options).save(tmp_path / "fit")
    )
    indexed = deepfid.fit_curve("rate ~ michaelis_menten(dose, Km=K[arm])", table, **QUICK)
    old, new = (indexed.least_squares[f"K[{label}]"] for label in ("old", "new"))
    assert [fit.least_squares[f"Km.{name}"] for name in ("Intercept", "arm[new]")] == pytest.approx(
        [old, new - old], rel=1e-4
    )
    tests = [each.anova().iloc[0] for each in (fit, indexed)]
    assert [test["term"] for test in tests] == ["Km.arm", "K[arm]"]
    assert tests[0]["statistic"] == pytest.approx(tests[1]["statistic"], abs=1e-3)
    means = fit.means("arm")
    assert means.attrs["description"] == "Means of Km" and means["median"].tolist() == pytest.approx(
        [old, new], rel=0.03
    )


def test_a_derived_quantity_may_name_an_interaction():
    fit = deepfid.fit_regression("y ~ arm*x", TABLE, **QUICK).derive(slope="x + arm[B]:x")
    assert fit.samples["slope"].equals(fit.samples["x"] + fit.samples["arm[B]:x"])
