"""Simulated problems for the search for starts: the named curves written out, and others."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from deepfid.formula.syntax.named import CURVES
from deepfid.formula.syntax.parser import parse_expression
from deepfid.formula.syntax.values import evaluate
from deepfid.likelihood.search.optima import search
from deepfid.likelihood.search.rows import Rows

# A range for each true value, on x in (0, 1) and y near 1, and then its powers of the units of x and y.
Truth = dict[str, tuple[float, float, int, int]]
SIZE, PLACE, RATE, WIDTH = (0.5, 2, 0, 1), (0.25, 0.75, 1, 0), (1, 10, -1, 0), (0.03, 0.2, 1, 0)
LEVEL, PHASE, HALF = (-1, 1, 0, 1), (-3, 3, 0, 0), (0.05, 0.5, 1, 0)
ONE_COMPARTMENT = {"V": (0.5, 2, 0, -1), "ke": (1, 4, -1, 0)}
TWO_COMPARTMENTS = ONE_COMPARTMENT | {"k12": (4, 10, -1, 0), "k21": (2, 6, -1, 0)}
NAMED: dict[str, Truth] = {
    "exponential_decay": {"initial": SIZE, "k": RATE},
    "exponential_rise": {"plateau": SIZE, "k": RATE},
    "two_exponentials": {"a1": SIZE, "k1": (10, 30, -1, 0), "a2": SIZE, "k2": (0.5, 3, -1, 0)},
    "michaelis_menten": {"Vmax": SIZE, "Km": HALF},
    "logistic4": {"left": (-1, 0, 0, 1), "right": SIZE, "ec50": HALF, "hill": (1, 5, 0, 0)},
    "logistic5": {
        "right": (-1, 0, 0, 1),
        "left": SIZE,
        "location": HALF,
        "hill": (2, 5, 0, 0),
        "asymmetry": (0.4, 2, 0, 0),
    },
    "logistic_growth": {"capacity": SIZE, "k": (5, 30, -1, 0), "midpoint": PLACE},
    "gompertz": {"capacity": SIZE, "k": (4, 20, -1, 0), "inflection": PLACE},
    "power": {"coefficient": SIZE, "exponent": (-1, 3, 0, 0)},
    "gaussian_peak": {"amplitude": SIZE, "centre": PLACE, "width": WIDTH},
    "lorentzian_peak": {"amplitude": SIZE, "centre": PLACE, "width": WIDTH},
    "sine": {"baseline": LEVEL, "amplitude": SIZE, "period": (0.12, 1, 1, 0), "phase": PHASE},
    "broken_stick": {"level": LEVEL, "slope1": (1, 3, -1, 1), "knot": PLACE, "slope2": (-3, 0, -1, 1)},
    "one_compartment_iv": ONE_COMPARTMENT,
    "one_compartment_oral": ONE_COMPARTMENT | {"ka": (10, 30, -1, 0)},
    "two_compartment_iv": TWO_COMPARTMENTS,
    "two_compartment_oral": TWO_COMPARTMENTS | {"ka": (40, 80, -1, 0)},
}
NAMED_FORMULAS = {CURVES[name].formula.replace("dose", "1"): truth for name, truth in NAMED.items()}
OTHER_FORMULAS: dict[str, Truth] = {
    "a*exp(-x/tau)*cos(w*x + p) + c": {
        "a": SIZE,
        "tau": (0.3, 2, 1, 0),
        "w": (10, 60, -1, 0),
        "p": PHASE,
        "c": LEVEL,
    },
    "a*sin(u*x + p) + b*sin(w*x + q)": {
        "a": SIZE,
        "u": (5, 20, -1, 0),
        "p": PHASE,
        "b": SIZE,
        "w": (30, 55, -1, 0),
        "q": PHASE,
    },
    "a*ka/(ka - ke)*(exp(-ke*x) - exp(-ka*x))": {"a": SIZE, "ka": (10, 30, -1, 0), "ke": (1, 4, -1, 0)},
    "V*x/(K + x + x^2/Ki)": {"V": SIZE, "K": (0.05, 0.2, 1, 0), "Ki": (0.2, 1, 1, 0)},
    "V*x^h/(K^h + x^h)": {"V": SIZE, "h": (1, 4, 0, 0), "K": HALF},
    "a*(1 - exp(-(x/s)^b))": {"a": SIZE, "s": PLACE, "b": (1, 5, 0, 0)},
    "K/(1 + (K/n - 1)*exp(-r*x))": {"K": SIZE, "n": (0.01, 0.1, 0, 1), "r": (6, 20, -1, 0)},
    "c + a*exp(-(x - m)^2/(2*s^2)) + b/(1 + ((x - n)/w)^2)": {
        "c": LEVEL,
        "a": SIZE,
        "m": (0.15, 0.4, 1, 0),
        "s": (0.04, 0.1, 1, 0),
        "b": SIZE,
        "n": (0.6, 0.85, 1, 0),
        "w": (0.04, 0.1, 1, 0),
    },
    "a + b*pnorm((x - m)/s)": {"a": LEVEL, "b": SIZE, "m": PLACE, "s": WIDTH},
    "ifelse(x < k, a, a*exp(-r*(x - k)))": {"k": HALF, "a": SIZE, "r": RATE},
    "a/sqrt((1 - (x/f)^2)^2 + (x/(f*Q))^2)": {"a": SIZE, "f": PLACE, "Q": (2, 10, 0, 0)},
    "x/(a + b*x)": {"a": (0.05, 0.5, 1, -1), "b": (0.5, 2, 0, -1)},
}


class Problem(NamedTuple):
    formula: str
    x: np.ndarray
    y: np.ndarray
    truth: dict[str, float]


def draw_problem(formula: str, ranges: Truth, rng: np.random.Generator) -> Problem:
    """20 to 100 even or random places, noise of 0.3% to 5% of the range, and units from 1e-9 to 1e9."""
    across, up = 10 ** rng.uniform(-9, 9, 2)
    size = int(rng.integers(20, 101))
    x = across * (np.arange(1, size + 1) / size if rng.random() < 0.5 else rng.uniform(0.01, 1, size))
    truth = {name: rng.uniform(low, high) * across**i * up**j for name, (low, high, i, j) in ranges.items()}
    if "exponent" in truth:  # The coefficient's unit depends on it.
        truth["coefficient"] /= across ** truth["exponent"]
    curve = _curve(formula, x)(truth)
    return Problem(
        formula, x, curve + np.ptp(curve) * 10 ** rng.uniform(-2.5, -1.3) * rng.normal(size=size), truth
    )


def excess(problem: Problem) -> float:
    """The search's sum of squares over that which SciPy reaches from the truth, less 1."""
    formula, x, y, truth = problem
    curve, unit = _curve(formula, x), np.ptp(y)

    def residuals(factors: np.ndarray) -> np.ndarray:
        return (
            curve({name: truth[name] * factor for name, factor in zip(truth, factors, strict=True)}) - y
        ) / unit

    reference = 2 * optimize.least_squares(residuals, np.ones(len(truth))).cost * unit**2
    (found,) = search(parse_expression(formula), [Rows.of({"x": x}, y)], {}, {})
    return found[0].cost / reference - 1 if found else np.inf


def _curve(formula: str, x: np.ndarray) -> Callable[[dict[str, float]], np.ndarray]:
    tree = parse_expression(formula)
    return lambda values: evaluate(tree, {"x": x, **values}).numpy()
