"""Means, contrasts and tests, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import deepfid
from scripts.reference_cases import DATA

RNG = np.random.default_rng(3)
TABLE = pd.DataFrame(
    {"a": list("PQ") * 15, "b": np.repeat(list("XYZ"), [8, 12, 10]), "x": RNG.normal(2, 1, 30)}
)
TABLE["y"] = 5 + TABLE["x"] + (TABLE["b"] == "Y") + RNG.normal(size=30)
UNBALANCED = TABLE.drop([0, 2, 9])
ENDS = ["lower", "upper"]


def fitted(formula, table, **options):
    return deepfid.fit_regression(formula, table, **{"draws": 500, "calibrate": False} | options)


def squares(table, *groupings, y="y"):
    """The residual sum of squares and degrees of freedom, with a mean for each cell of each grouping."""
    columns = np.hstack([pd.get_dummies(table.groupby(list(names)).ngroup()) for names in groupings]).astype(
        float
    )
    coefficients, _, rank, _ = np.linalg.lstsq(columns, table[y], rcond=None)
    return np.array([np.sum((table[y] - columns @ coefficients) ** 2), len(table) - rank])


def test_all_pairs_are_tukeys_and_those_against_a_control_dunnetts():
    table = TABLE.groupby("b").head(8)
    fit, samples = fitted("y ~ b", table), [rows["y"] for _, rows in table.groupby("b")]
    pairs, tukey = fit.contrasts("b", level=0.95), stats.tukey_hsd(*samples)
    assert pairs["contrast"].tolist() == ["Y - X", "Z - X", "Z - Y"]
    assert pairs["lower"].tolist() == pytest.approx(
        tukey.confidence_interval().low[[1, 2, 2], [0, 0, 1]], abs=1e-3
    )
    assert pairs["p"].tolist() == pytest.approx(tukey.pvalue[[1, 2, 2], [0, 0, 1]], abs=1e-4)
    samples = [rows["y"] for _, rows in TABLE.groupby("b")]
    dunnett = stats.dunnett(*samples[:2], control=samples[2], random_state=0)
    assert fitted("y ~ b", TABLE).contrasts("b", against="Z")["p"].tolist() == pytest.approx(
        dunnett.pvalue, abs=1e-3
    )
    alone = fit.contrasts("b", level=0.95, simultaneous=False)
    assert (alone["lower"] > pairs["lower"] + 0.1).all()


def test_means_weigh_cells_equally():
    means, cells = fitted("y ~ a*b", UNBALANCED).means("b"), UNBALANCED.groupby(["b", "a"])["y"]
    total, df = squares(UNBALANCED, "ab")
    errors = np.sqrt(total / df * (1 / cells.size()).groupby("b").sum()) / 2
    expected = cells.mean().groupby("b").mean()
    assert means["upper"].tolist() == pytest.approx((expected + stats.t.ppf(0.95, df) * errors).tolist())
    assert means["median"].tolist() != pytest.approx(UNBALANCED.groupby("b")["y"].mean().tolist(), abs=0.01)


def test_a_covariate_stands_at_its_mean_unless_it_is_given():
    fit = fitted("log(y) ~ b + x", TABLE)
    point = fit.least_squares
    for at, x in ((None, TABLE["x"].mean()), ({"x": 7}, 7)):
        assert fit.means("b", at=at)["median"][0] == pytest.approx(point["Intercept"] + point["x"] * x)
    assert fit.contrasts("b", ratio=True)["median"][0] == pytest.approx(np.exp(point["b[Y]"]))


def test_each_term_is_tested_after_those_that_do_not_contain_it():
    table, (error, df) = fitted("y ~ a*b", UNBALANCED).anova(), squares(UNBALANCED, "ab")
    both = squares(UNBALANCED, "a", "b")
    gains = [squares(UNBALANCED, "b") - both, squares(UNBALANCED, "a") - both, both - [error, df]]
    expected = [gain / lost / (error / df) for gain, lost in gains]
    assert table["statistic"].tolist() == pytest.approx(expected) and table["df"].tolist() == [1, 2, 2]
    assert table["p"].tolist() == pytest.approx(stats.f.sf(expected, [1, 2, 2], df))


def test_a_split_plot_tests_each_term_in_its_own_stratum():
    table = pd.DataFrame(
        {"plot": np.arange(18) // 3, "part": list("uvw") * 6, "kind": np.repeat(list("AB"), 9)}
    )
    table["y"] = np.repeat(RNG.normal(0, 2, 6), 3) + RNG.normal(size=18)
    tests = fitted("y ~ kind + part + (1|plot)", table).anova()
    by_plot = stats.f_oneway(*table.groupby("plot")["y"].mean().to_numpy().reshape(2, 3))
    assert tests["error_df"].tolist() == [4, 10] and tests["p"][0] == pytest.approx(by_plot.pvalue)
    assert fitted("y ~ kind + (1|plot)", table[1:]).anova()["test"].tolist() == ["LR, calibrated"]


@pytest.mark.parametrize("empty", [("P", "X"), ("Q", "Z")])
def test_what_an_empty_cell_hides_is_no_number(empty):
    table = TABLE[(TABLE["a"] != empty[0]) | (TABLE["b"] != empty[1])]
    fit = fitted("y ~ a*b", table)
    assert f"No row has a[{empty[0]}]:b[{empty[1]}]" in " ".join(fit.notes)
    cells = fit.means("a", by="b").set_index(["a", "b"])
    assert cells.loc[empty, "interval"] == "inestimable" and cells.loc[empty, ENDS].isna().all()
    assert cells["median"].dropna().to_dict() == pytest.approx(
        table.groupby(["a", "b"])["y"].mean().to_dict()
    )
    assert fit.contrasts("b")["p"].isna().sum() == 2 and fit.anova()["df"].tolist() == [1, 2, 1]


def test_a_joint_test_counts_only_independent_equations():
    fit = deepfid.fit_curve("y ~ m[b]", TABLE, draws=200)
    expected = stats.f_oneway(*(rows["y"] for _, rows in TABLE.groupby("b"))).pvalue
    assert fit.test("m[X] = m[Y] = m[Z]", "m[Z] == m[X]") == pytest.approx(expected)
    assert fit.derive(gap="m[X] - m[Y]").test("gap = 0", "m[X] = m[Z]") == pytest.approx(expected)
    for equations, words in (
        (["m[X] = 1", "m[X] = 2"], "contradict"),
        (["m[W] = 0"], "no quantity"),
        (["m[X]"], "no equation"),
    ):
        with pytest.raises(deepfid.InputError, match=words):
            fit.test(*equations)


def test_a_simulated_test_agrees_with_the_exact_one():
    """Written as ratios, the same hypothesis takes the route of a curved one."""
    fit = deepfid.fit_curve("y ~ m[b]", TABLE.groupby("b").head(3), draws=4000, calibrate=False)
    exact, simulated = fit.test("m[X] = m[Y] = m[Z]"), fit.test("m[X]/m[Y] = 1", "m[Z]/m[Y] = 1")
    assert exact.error == 0 and abs(simulated - exact) < 3.5 * simulated.error
    large_sample = stats.chi2.sf(9 * np.log1p(stats.f.isf(exact, 2, 6) / 3), 2)
    assert abs(large_sample - exact) > 3.5 * simulated.error


def test_simulated_contrasts_agree_with_tukeys():
    """A bound, however far, sends a normal model by the general route. Five groups have ten pairs."""
    table = pd.DataFrame({"g": list("ABCDE") * 2, "y": RNG.normal(size=10)})
    exact = fitted("y ~ g", table).contrasts("g")
    simulated = fitted("y ~ g", table, bounds={"Intercept": (-1e3, None)}, draws=4000).contrasts("g")
    stretch = (simulated["upper"] - simulated["lower"]) / (exact["upper"] - exact["lower"])
    # Each of two laws has 1,000 simulations, which place this 10% tail to 3.5% of the length.
    assert np.ptp(stretch) < 0.02 and 0.9 < stretch.mean() < 1.12
    assert simulated["p"].tolist() == pytest.approx(exact["p"].tolist(), abs=0.06)


def test_ratios_of_counts_end_where_their_likelihood_roots_are_equal():
    totals = {"A": 0, "B": 9, "C": 30}
    table = pd.DataFrame({"g": np.repeat(list(totals), 3), "y": np.repeat(list(totals.values()), 3) // 3})
    fit = fitted("y ~ g", table, noise="poisson")
    ratios = fit.contrasts("g", ratio=True, level=0.95).set_index("contrast")

    def root(first, second, ratio):
        """Given their sum, the first of two Poisson counts is binomial."""
        counts, shares = np.array([first, second]), np.array([ratio, 1]) / (ratio + 1)
        return np.sqrt(2 * special.rel_entr(counts, counts.sum() * shares).sum())

    roots = [root(30, 9, ratios.loc["C / B", end]) for end in ENDS] + [
        root(9, 0, ratios.loc["B / A", "lower"])
    ]
    assert np.ptp(roots) < 0.01 and 2.2 < roots[0] < 2.8 and ratios.loc["B / A", "upper"] == np.inf
    deviance = 2 * special.rel_entr(list(totals.values()), 13).sum()
    assert fit.anova()["statistic"][0] == pytest.approx(deviance, abs=0.01)
    differences = fit.contrasts("g", level=0.95).set_index("contrast")

    def root_of_difference(gap):
        best = optimize.minimize_scalar(
            lambda m: special.kl_div([30, 9], [3 * (m + gap), 3 * m]).sum(), bounds=(0, 20)
        )
        return np.sqrt(2 * best.fun)

    assert np.ptp([root_of_difference(differences.loc["C - B", end]) for end in ENDS]) < 0.01


def test_a_test_may_put_a_parameter_on_its_bound():
    table = pd.DataFrame(
        {"g": np.arange(20) // 4, "y": RNG.normal(size=20) + np.repeat(RNG.normal(0, 0.7, 5), 4)}
    )
    p = fitted("y ~ (1|g)", table, draws=2000).test("sd_Intercept_g = 0")
    assert abs(p - stats.f_oneway(*table["y"].to_numpy().reshape(5, 4)).pvalue) < 3.5 * p.error < 0.05


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda fit: fit.means("c"), "no factor 'c'"),
        (lambda fit: fit.means("x"), r"factor\(x\)"),
        (lambda fit: fit.means("b", by="b"), "twice"),
        (lambda fit: fit.means("b", at={"b": "W"}), "labels are X, Y, Z"),
        (lambda fit: fit.means("b", of="k"), "no means of 'k'"),
        (lambda fit: fit.contrasts("b", against="W"), "no label 'W'"),
        (lambda fit: fit.contrasts("b", ratio=True), "no clear meaning"),
        (lambda fit: fit.contrasts("b", level=95), "level"),
    ],
)
def test_a_question_that_cannot_be_answered(ask, words):
    with pytest.raises(deepfid.InputError, match=words):
        ask(fitted("sqrt(y) ~ b + x", TABLE, draws=100))


@pytest.mark.reference
@pytest.mark.skipif(not DATA.exists(), reason="the public data are not beside the checkout")
def test_published_values():
    warpbreaks, quine, oats = (
        pd.read_csv(DATA / f"field/{name}.csv") for name in ("warpbreaks", "quine", "Oats")
    )
    looms = fitted("breaks ~ wool*tension", warpbreaks, reference={"tension": "L"})
    tukey = looms.contrasts("tension", level=0.95).set_index("contrast")
    ends = tukey.loc[["M - L", "H - L"], ENDS].to_numpy().ravel()
    assert ends == pytest.approx([-18.820, -1.180, -23.542, -5.903], abs=1e-3)
    assert round(tukey.loc["M - L", "p"], 4) == 0.0229
    assert looms.anova()["p"].tolist() == pytest.approx([0.0582, 0.000693, 0.0210], rel=3e-3)
    absence = fitted("log(Days+1) ~ Eth*Sex + Age + Lrn", quine).anova().set_index("term")
    assert absence["p"][["Eth", "Age", "Eth:Sex"]].tolist() == pytest.approx(
        [0.000133, 0.1733, 0.6859], rel=4e-3
    )
    variety = fitted("yield ~ Variety*factor(nitro) + (1|Block/Variety)", oats).anova().round(3).iloc[0]
    assert variety[["df", "error_df", "statistic", "p"]].tolist() == [2, 10, 1.485, 0.272]
