"""R's formulas: their algebra, their columns, and what is refused. Expected values were printed by R 4."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import deepfid
from deepfid.formula.statement import Statement
from deepfid.formula.terms.parser import parse_right_side, product_name
from deepfid.formula.terms.predictor import WHOLE
from deepfid.formula.terms.regression import Regression
from deepfid.formula.terms.stated import label_order_in

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "y": RNG.normal(size=36),
        "a": list("QP") * 18,
        "b": np.repeat(list("ZXY"), 12),
        "x": RNG.uniform(1, 5, 36),
        "dose": np.tile([10, 2, 0.5], 12),
        "k": RNG.poisson(3, 36),
        "site": np.tile(np.repeat(list("stu"), 2), 6),
    }
)


def read(formula, table=TABLE, **options):
    regression = Regression.of(formula, list(table))
    statement = Statement.of(regression, options, list(table), label_order_in(table))
    return statement.read(regression.with_computed(table)[0], [])


@pytest.mark.parametrize(
    ("text", "intercept", "terms"),
    [
        ("a*b", True, "a b a:b"),
        ("b:a + a + b - 1", False, "a b b:a"),
        ("0 + a/b/c", False, "a a:b a:b:c"),
        ("(a + b)/c", True, "a b a:b:c"),
        ("(a + b + c)^2 - a:c", True, "a b c a:b b:c"),
        ("-1 + a*b*c - a:b:c + 1", True, "a b c a:b a:c b:c"),
        ("a:a + I(a*b) + offset(c) + (1|g)", True, "a I(a*b)"),
    ],
)
def test_the_algebra_of_terms(text, intercept, terms):
    parsed = parse_right_side(text)
    assert (parsed.intercept, [product_name(product) for product in parsed.products]) == (
        intercept,
        terms.split(),
    )


@pytest.mark.parametrize(
    ("terms", "options", "names"),
    [
        ("a*b", {}, "Intercept a[Q] b[Y] b[Z] a[Q]:b[Y] a[Q]:b[Z]"),
        ("0 + b + a", {}, "b[X] b[Y] b[Z] a[Q]"),
        ("a/x", {}, "Intercept a[Q] a[P]:x a[Q]:x"),
        ("b", {"reference": {"b": "Z"}}, "Intercept b[X] b[Y]"),
        ("factor(dose)", {}, "Intercept factor(dose)[2] factor(dose)[10]"),
        ("factor(dose)", {"reference": {"dose": 10.0}}, "Intercept factor(dose)[0.5] factor(dose)[2]"),
        ("x + (x|site)", {}, "Intercept x sd_Intercept_site sd_x_site cor_Intercept_x_site"),
        ("x + (x||site)", {}, "Intercept x sd_Intercept_site sd_x_site"),
        ("(1|b/site)", {}, "Intercept sd_Intercept_b sd_Intercept_b_site"),
        (". - site - k - dose - b", {}, "Intercept a[Q] x"),
    ],
)
def test_the_names_of_the_coefficients(terms, options, names):
    assert read(f"y ~ {terms}", **options).parameter_names == [*names.split(), "sigma"]


def test_categories_keep_their_order_and_lose_unused_labels():
    table = TABLE.assign(b=pd.Categorical(TABLE["b"], ["none", "Y", "Z", "X"]))
    assert read("y ~ b", table).parameter_names == ["Intercept", "b[Z]", "b[X]", "sigma"]


def test_a_bad_cell_does_not_turn_numbers_into_a_factor():
    table = TABLE.assign(x=["1.5x", *map(str, TABLE["x"][1:])])
    with pytest.raises(deepfid.InputError, match="row 0, column 'x'"):
        read("y ~ x", table)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (
            "poly(x, 3)",
            [-0.497468, 0.631767, -0.810201, -0.017767, -0.387282, 0.156665, 0.835036, 1.827626, 4.095264],
        ),
        (
            "bs(x, df=4)",
            [
                -0.516738,
                0.024422,
                -0.000396,
                0,
                0.307248,
                0.491132,
                0.201041,
                0.000579,
                -0.028855,
                0.432345,
                -2.246661,
                2.843171,
            ],
        ),
        (
            "bs(x, knots=6, degree=2)",
            [-0.450526, 0.010526, 0, 0.454887, 0.499194, 0.045918, 0.093985, -0.935822, 1.841837],
        ),
        (
            "ns(x, df=3)",
            [0.050034, -0.141401, 0.091367, 0.21514, 0.524084, -0.324585, -0.886929, 0.550015, 1.336913],
        ),
        (
            "ns(x, knots=c(5, 12), Boundary.knots=c(2, 18))",
            [0.113419, -0.359159, 0.24574, 0.289392, 0.486853, -0.296094, -1.325088, 0.696113, 1.628975],
        ),
    ],
)
def test_a_basis_at_new_points_is_that_of_r(term, expected):
    table = pd.DataFrame({"x": [1, 2, 4, 7, 8, 11, 15, 16, 20.0], "y": TABLE["y"][:9]})
    predictor = read(f"y ~ 0 + {term}", table).linear.predictors[WHOLE]
    values = predictor.coding.matrix(predictor.kept, pd.DataFrame({"x": [0, 9, 25.0]}))
    assert values.T.ravel() == pytest.approx(expected, abs=1e-6)


def test_cbind_and_surv_state_the_noise():
    counted = read("cbind(k, dose + 0*k) ~ x", TABLE[TABLE["dose"] > 1])
    assert counted.noise_spec.kind == "binomial"
    assert counted.known.tolist() == (counted.frame["k"] + TABLE["dose"][TABLE["dose"] > 1]).tolist()
    lives = read("Surv(x, seen) ~ a", TABLE.assign(seen=[1, 0] * 18))
    assert lives.noise_spec.kind == "weibull" and lives.censoring.above.tolist() == [False, True] * 18


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ c0*exp(-rate*x)", r'fit_curve\("y ~ c0\*exp\(-rate\*x\)", frame\)'),
        ("y ~ mu[b]", "fit_curve"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ x|site", r"\(1\|site\)"),
        ("y ~ log(x - 3)", r"log\(x - 3\) is not finite"),
        ("y ~ bs(dose, df=9)", "knots of bs"),
        ("y ~ poly(dose, 3)", "only 3 distinct"),
        ("y ~ y + x", "also a term"),
        ("y ~ (a + b + x + k + dose + site + log(x) + exp(x) + sin(x) + cos(x))^9", "more than"),
    ],
)
def test_a_mistake_names_its_remedy(formula, words):
    with pytest.raises(deepfid.InputError, match=words):
        read(formula)


@pytest.mark.parametrize("formula", ["y ~ a*b", "y ~ factor(dose)", "y ~ x + (1|site)", "y ~ a:x"])
def test_fit_curve_points_to_fit_regression(formula):
    with pytest.raises(deepfid.InputError) as refused:
        deepfid.fit_curve(formula, TABLE)
    assert f'fit_regression("{formula}", frame)' in str(refused.value) and "acos" not in str(refused.value)


def test_names_and_labels_are_never_run(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    table = pd.DataFrame({"y": TABLE["y"], code: TABLE["a"].map({"P": code, "Q": "1/0"}), "x": TABLE["x"]})
    assert read(f"y ~ x*`{code}`", table).parameter_names[2] == f"{code}[{code}]"
    with pytest.raises(deepfid.InputError):
        read(f"y ~ I({code})", table)
    assert not list(tmp_path.iterdir())


PIECES = [*"ab+-*:/^()|01.,2", "x", "||", "factor(", "bs(", "I(", "df=", "site", "offset("]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(["a", "b", "x", "factor(dose)", "site"]), min_size=1, max_size=4), st.data())
def test_any_terms_keep_independent_columns_that_span_all_their_cells(variables, data):
    text = variables[0] + "".join(data.draw(st.sampled_from("+*:/")) + name for name in variables[1:])
    predictor = read(f"y ~ {text}").linear.predictors[WHOLE]
    kept = predictor.coding.matrix(predictor.kept, TABLE).T
    blocks = [np.ones((36, 1))]
    for product in predictor.terms.products:
        columns = [each.tree.name for each in product if each.text != "x"]
        cells = pd.get_dummies(TABLE.groupby(columns).ngroup()).to_numpy() if columns else np.ones((36, 1))
        blocks.append(cells * (TABLE[["x"]].to_numpy() if len(columns) < len(product) else 1))
    ranks = [np.linalg.matrix_rank(np.hstack(parts)) for parts in ([kept], blocks, [kept, *blocks])]
    assert ranks == [kept.shape[1]] * 3


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(PIECES), max_size=10))
def test_any_text_is_read_or_refused(pieces):
    with suppress(deepfid.InputError):
        assert read(f"y ~ {' '.join(pieces)}").parameter_names[-1] == "sigma"
