"""The curves of the survey, each with a way to choose a truth in any units."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from scripts.survey.responses import between

Truth = dict[str, float]


class Shape(NamedTuple):
    """The first parameter is the one that differs between groups. `x` runs up to `span`."""

    formula: str
    mean: Callable[..., np.ndarray]  # of x and the parameters
    choose: Callable[[Generator, float, float], Truth]  # given the mean's size, and the span
    spread: Callable[[Truth], float]  # a large difference between groups in the first parameter
    supports: tuple[str, ...]
    linked: bool = False  # whether any value of the first parameter suits a positive mean or a chance
    derived: tuple[str, Callable[..., float]] | None = None
    plateau: str = ""  # the parameter that says how far x must go for the curve to level off


def _signed(rng: Generator, least: float, most: float) -> float:
    return between(rng, least, most) * float(rng.choice([-1, 1]))


def _share_of(name: str) -> Callable[[Truth], float]:
    return lambda truth: 0.2 * abs(truth[name])


def _half(_: Truth) -> float:
    return 0.5


def _about(middle: float, slope: float, span: float) -> Truth:
    """A line that passes through `middle` halfway along."""
    return {"a": middle - slope * span / 2, "b": slope}


UNBOUNDED = ("real", "positive", "count")
SHAPES = (
    Shape("m", lambda x, m: m + 0 * x, lambda rng, size, span: {"m": size}, _share_of("m"), UNBOUNDED),
    Shape("p", lambda x, p: p + 0 * x, lambda rng, size, span: {"p": size}, _share_of("p"), ("chance",)),
    Shape(
        "a + b*x",
        lambda x, a, b: a + b * x,
        lambda rng, size, span: _about(size, size * _signed(rng, 0.3, 1.2) / span, span),
        _share_of("a"),
        ("real", "real", "positive"),
        derived=("a + 2*b", lambda a, b: a + 2 * b),
    ),
    Shape(
        "exp(a)",
        lambda x, a: np.exp(a + 0 * x),
        lambda rng, size, span: {"a": math.log(size)},
        _half,
        ("positive", "count"),
        linked=True,
    ),
    Shape(
        "exp(a + b*x)",
        lambda x, a, b: np.exp(a + b * x),
        lambda rng, size, span: _about(math.log(size), _signed(rng, 0.5, 2.5) / span, span),
        _half,
        ("positive", "count", "positive", "count"),
        linked=True,
        derived=("exp(a)", lambda a, b: math.exp(a)),
    ),
    Shape(
        "a*exp(-k*x)",
        lambda x, a, k: a * np.exp(-k * x),
        lambda rng, size, span: {"a": 2 * size, "k": between(rng, 1, 3.5) / span},
        _share_of("a"),
        UNBOUNDED,
        derived=("log(2)/k", lambda a, k: math.log(2) / k),
    ),
    Shape(
        "Vm*x/(K + x)",
        lambda x, Vm, K: Vm * x / (K + x),
        lambda rng, size, span: {"Vm": 1.5 * size, "K": span * between(rng, 0.1, 0.3)},
        _share_of("Vm"),
        UNBOUNDED,
        derived=("Vm/K", lambda Vm, K: Vm / K),
        plateau="K",
    ),
    Shape(
        "plateau*(1 - exp(-x/tau))",
        lambda x, plateau, tau: plateau * -np.expm1(-x / tau),
        lambda rng, size, span: {"plateau": 1.4 * size, "tau": span * between(rng, 0.15, 0.3)},
        _share_of("plateau"),
        ("real", "positive"),
        plateau="tau",
    ),
    Shape(
        "power(x)",
        lambda x, coefficient, exponent: coefficient * x**exponent,
        lambda rng, size, span: {
            "coefficient": 2 * size / span ** (exponent := between(rng, 0.4, 2)),
            "exponent": exponent,
        },
        _share_of("coefficient"),
        ("real", "positive"),
    ),
    Shape(
        "logistic_growth(x)",
        lambda x, capacity, k, midpoint: capacity * special.expit(k * (x - midpoint)),
        lambda rng, size, span: {
            "capacity": 2 * size,
            "k": between(rng, 7, 12) / span,
            "midpoint": span * rng.uniform(0.35, 0.5),
        },
        _share_of("capacity"),
        ("real", "positive"),
        plateau="midpoint",
    ),
    Shape(
        "logistic(a)",
        lambda x, a: special.expit(a + 0 * x),
        lambda rng, size, span: {"a": special.logit(size)},
        lambda _: 1.0,
        ("chance",),
        linked=True,
        derived=("logistic(a)", special.expit),
    ),
    Shape(
        "logistic(a + b*x)",
        lambda x, a, b: special.expit(a + b * x),
        lambda rng, size, span: _about(special.logit(size), _signed(rng, 1.5, 5) / span, span),
        lambda _: 1.0,
        ("chance", "chance"),
        linked=True,
        derived=("-a/b", lambda a, b: -a / b),
    ),
    Shape(
        "pnorm(a + b*x)",
        lambda x, a, b: special.ndtr(a + b * x),
        lambda rng, size, span: _about(special.ndtri(size), _signed(rng, 1, 3) / span, span),
        _half,
        ("chance",),
        linked=True,
    ),
)


def choose_shape(rng: Generator, support: str, random: bool) -> Shape:
    """A support that is listed twice makes a shape twice as likely. Effects must keep the mean valid."""
    suited = [shape for shape in SHAPES if not random or shape.linked or support == "real"]
    weights = np.array([shape.supports.count(support) for shape in suited])
    return suited[rng.choice(len(suited), p=weights / weights.sum())]
