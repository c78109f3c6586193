"""A noise's domain bounds the parameters that it can, so a group at its edge gets a one-sided interval."""

import math

import pandas as pd
import pytest

import deepfid
from deepfid.formula.curve_data import curve_data
from deepfid.formula.curve_noise import NoiseSpec
from deepfid.formula.starts import Stated
from deepfid.formula.syntax.parser import parse
from deepfid.likelihood.starts.curves import started_curves

INF = math.inf
ROWS = pd.DataFrame({"g": list("aaabbb"), "x": [0.0, 1, 2, 1, 2, 4], "y": [4, 3, 2, 5, 4, 1], "n": 9})


def _ends(fit, name):
    return fit.summary().set_index("parameter").loc[name, ["lower", "upper"]].astype(float).tolist()


@pytest.mark.parametrize(
    ("curve", "noise", "expected"),
    [
        ("p[g]", "binomial", {"p[a]": (0, 1), "p[b]": (0, 1)}),
        ("p[g]*x", "binomial", {"p[a]": (0, 0.5), "p[b]": (0, 0.25)}),
        ("1 - q", "binomial", {"q": (0, 1)}),
        ("p*exp(-k*x)", "binomial", {"p": (0, 1), "k": (-INF, INF)}),
        ("n/wait[g]", "poisson", {"wait[a]": (0, INF), "wait[b]": (0, INF)}),
        ("-loss*n", "gamma", {"loss": (-INF, 0)}),
        ("a[g] + b*x", "poisson", {"a[a]": (0, INF), "a[b]": (-INF, INF), "b": (-INF, INF)}),
        ('ifelse(g == "a", u, v)', "negbin", {"u": (0, INF), "v": (0, INF)}),
        ('a*r^(g == "b")', "poisson", {"a": (0, INF), "r": (0, INF)}),
        ("(a + b*x)^2", "poisson", {"a": (-INF, INF), "b": (-INF, INF)}),
        ("exp(a[g])", "poisson", {"a[a]": (-INF, INF)}),
        ("m[g]", "normal", {"m[a]": (-INF, INF)}),
    ],
)
def test_bounds_cut_off_only_what_the_noise_cannot_take(curve, noise, expected):
    rows = ROWS.assign(y=ROWS["y"] * (ROWS["x"] > 0)) if curve == "p[g]*x" else ROWS
    noise_spec = NoiseSpec(noise, trials="n" if noise == "binomial" else None)
    data = curve_data(parse(f"y ~ {curve}"), rows, [], noise_spec)
    parameters = started_curves([data], Stated.of(None))[0].parameters
    assert {name: parameters[name].interval for name in expected} == expected


def _tail_error(slope):
    """Four standard errors of an end at which 10% of 1,000 simulated tables tie with the data."""
    return 4 * math.sqrt(0.1 * 0.9 / 1000) / (0.1 * slope)


@pytest.mark.parametrize("curve", ["p[arm]", "logistic(p[arm])"])
def test_arms_with_no_event_get_the_mid_p_limit(curve):
    rows = {"arm": ["drug", "placebo"], "events": [0, 0], "n": [40, 120]}
    fit = deepfid.fit_curve(f"events ~ {curve}", rows, noise="binomial", trials="n", draws=1000)
    for arm, trials in zip(rows["arm"], rows["n"], strict=True):
        ends = _ends(fit, f"p[{arm}]")
        low, high = ends if curve == "p[arm]" else [1 / (1 + math.exp(-end)) for end in ends]
        assert low == 0
        assert high == pytest.approx(1 - 0.1 ** (1 / trials), abs=_tail_error(trials))


def test_a_group_of_zero_counts_gets_the_mid_p_limit():
    rows = {"g": list("aaabbb"), "years": [1, 2, 5, 1, 2, 3], "cases": [0, 0, 0, 3, 7, 8]}
    fit = deepfid.fit_curve("cases ~ years*rate[g]", rows, noise="poisson", draws=1000)
    low, high = _ends(fit, "rate[a]")
    assert low == 0
    assert high == pytest.approx(math.log(10) / 8, abs=_tail_error(8))


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["lognormal", "weibull", "gamma"])
@pytest.mark.parametrize("cell", ["<0.5", ">9"])
@pytest.mark.parametrize("curve", ["m[g]", "exp(m[g])"])
def test_a_group_beyond_its_limit_is_open_on_that_side_alone(noise, cell, curve):
    rows = {"g": list("aaabbbbbb"), "y": [cell] * 3 + [1.1, 0.7, 2.9, 3.4, 1.6, 2.2]}
    ends = _ends(deepfid.fit_curve(f"y ~ {curve}", rows, noise=noise, draws=1000), "m[a]")
    low, high = ends if curve == "m[g]" else map(math.exp, ends)
    assert (low == 0 and high < 1) if cell == "<0.5" else (low > 4.5 and high == INF)


def test_an_edge_that_is_no_bound_is_not_calibrated_from_a_stuck_fit():
    rows = {"treated": [1, 1, 1, 0, 0, 0], "y": [0, 0, 0, 6, 3, 7]}
    fit = deepfid.fit_curve("y ~ a + b*treated", rows, noise="poisson", draws=1000)
    low, high = _ends(fit, "a")
    assert low < 4 and high > 7  # Mid-p gives 3.5 to 7.9.
    assert "uncalibrated" in [doubt.code for doubt in fit.warnings]
