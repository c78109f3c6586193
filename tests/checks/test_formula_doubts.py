"""Formulas that are fitted as written, with a warning if they probably mean something else."""

import numpy as np
import pytest
from support import codes

from deepfid import InputError, fit_curve

QUICK = {"calibrate": False, "draws": 500}
RNG = np.random.default_rng(0)
X, Z, NOISE = RNG.normal(size=(3, 60))
EXPOSURE, DOSE = RNG.uniform(1, 20, 60), np.linspace(1, 10, 60)
COUNTS = RNG.poisson(5 * DOSE)


@pytest.mark.parametrize(
    ("formula", "y"),
    [
        ("y ~ x + z", 30 + 4 * X + NOISE),
        ("y ~ x + z", 40 * NOISE),
        ("y ~ x", 2 + 3 * X + NOISE),
        ("y ~ x*z", X + Z + 0.2 * NOISE),
        ("y ~ 1 + x", 5 - X + NOISE),
        ("y ~ a + x + z", 5 + 3 * X + NOISE),
        ("y ~ a + b*x + z", 5 + X - 2 * Z + NOISE),
    ],
)
def test_columns_without_coefficients(formula, y):
    doubt = fit_curve(formula, {"x": X, "z": Z, "y": y}, **QUICK).warnings[0]
    assert doubt.code == "no-coefficient" and "+ adds the columns themselves" in doubt.message
    assert "b0 + b1*" in doubt.remedy


@pytest.mark.parametrize("options", [{"noise": "poisson"}, {"scale": 2}, {"random": "1|g"}])
def test_with_nothing_else_to_fit_it_is_an_error_that_says_the_same(options):
    table = {"x": X, "z": Z, "y": COUNTS, "g": np.arange(60) % 6}
    with pytest.raises(InputError, match="adds the columns themselves"):
        fit_curve("y ~ x + z", table, **options)


def test_rs_formula_for_an_intercept():
    assert "no-coefficient" in codes(fit_curve("y ~ 1", {"y": 20 + NOISE}, **QUICK).warnings)


@pytest.mark.parametrize(
    ("formula", "y"),
    [
        ("y ~ x", X + 0.2 * NOISE),
        ("y ~ x - z", X - Z + 0.2 * NOISE),
        ("y ~ a + x", 3 + X + NOISE),
        ("y ~ a + b*x + z", 1 + 2 * X + Z + 5 * NOISE),
        ("y ~ 9.81", 9.81 + NOISE),
    ],
)
def test_offsets_that_the_data_bear_out(formula, y):
    assert not fit_curve(formula, {"x": X, "z": Z, "y": y}, **QUICK).warnings


def test_an_exposure_is_no_fault_and_a_bare_column_in_a_link_is():
    table = {"x": X, "n": EXPOSURE, "y": np.random.default_rng(1).poisson(EXPOSURE * np.exp(0.2 * X))}
    assert not fit_curve("y ~ exp(a + b*x + log(n))", table, noise="poisson", **QUICK).warnings
    doubt = fit_curve("y ~ exp(a + x + log(n))", table, noise="poisson", **QUICK).warnings[0]
    assert doubt.code == "no-coefficient" and "fitted for x," in doubt.message


@pytest.mark.parametrize(
    ("scale", "better"),
    [
        ("sqrt(y)", "sqrt(fitted)"),
        ("s*y", "s*fitted"),
        ("error", "s*abs(fitted)^0.5"),
        ("k*error", "s*abs(fitted)^0.5"),
    ],
)
def test_a_scale_that_comes_from_the_response(scale, better):
    table = {"x": DOSE, "y": COUNTS, "error": np.sqrt(COUNTS).round(2)}
    doubt = fit_curve("y ~ b*x", table, scale=scale, **QUICK).warnings[0]
    assert doubt.code == "response-in-scale" and f'"{better}"' in doubt.remedy


@pytest.mark.parametrize("scale", ["sqrt(fitted)", "s*sqrt(x)", "error"])
def test_a_scale_that_follows_the_curve(scale):
    table = {"x": DOSE, "y": COUNTS, "error": np.sqrt(5 * DOSE).round(2)}
    assert not fit_curve("y ~ b*x", table, scale=scale, **QUICK).warnings
