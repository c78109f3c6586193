"""Systems of differential equations, whose truth comes from SciPy's solver and not from deepfid's."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.integrate import odeint

from scripts.survey.problem import RESPONSE, Problem
from scripts.survey.responses import between, record, respond


class System(NamedTuple):
    """On a time scale of about 1. `observed` numbers the states that are measured."""

    ode: dict[str, str]
    initial: dict[str, str | float]
    rates: Callable[..., list[float]]  # of the states and the parameters, by name
    truth: Callable[[Generator], dict[str, float]]
    observed: tuple[int, ...]
    noises: tuple[str, ...] = ("normal", "lognormal", "proportional", "gamma", "student")


def _about(**ranges: tuple[float, float]) -> Callable[[Generator], dict[str, float]]:
    return lambda rng: {name: between(rng, *ends) for name, ends in ranges.items()}


SYSTEMS = {
    "saturable": System(
        {"C": "-Vm*C/(Km + C)"},
        {"C": "C0"},
        lambda C, Vm, Km, **_: [-Vm * C / (Km + C)],
        _about(Vm=(150, 250), Km=(20, 50), C0=(80, 120)),
        (0,),
    ),
    "outbreak": System(
        {"S": "-beta*S*I/1000", "I": "beta*S*I/1000 - gamma*I"},
        {"S": 995, "I": 5},
        lambda S, I, beta, gamma: [-beta * S * I / 1000, beta * S * I / 1000 - gamma * I],  # noqa: E741
        _about(beta=(15, 30), gamma=(3, 7)),
        (1,),
        ("poisson", "negbin", "lognormal"),
    ),
    "chain": System(
        {"A": "-k1*A", "B": "k1*A - k2*B"},
        {"A": "A0", "B": 0},
        lambda A, B, k1, k2, **_: [-k1 * A, k1 * A - k2 * B],
        _about(k1=(2, 6), k2=(0.5, 4), A0=(10, 1e4)),
        (0, 1),
    ),
    "harvested": System(
        {"N": "r*N*(1 - N/K) - 20"},
        {"N": "N0"},
        lambda N, r, K, **_: [r * N * (1 - N / K) - 20],
        _about(r=(5, 12), K=(300, 3000), N0=(15, 40)),
        (0,),
        ("normal", "lognormal", "poisson"),
    ),
    "predators": System(
        {"H": "(a - b*L)*H", "L": "(d*H - c)*L"},
        {"H": 30, "L": 5},
        lambda H, L, a, b, c, d: [(a - b * L) * H, (d * H - c) * L],
        _about(a=(6, 12), b=(0.4, 0.8), c=(6, 14), d=(0.3, 0.5)),
        (0, 1),
        ("lognormal", "negbin", "normal"),
    ),
}


def dynamics(rng: Generator) -> Problem:
    name = str(rng.choice(list(SYSTEMS)))
    system, span = SYSTEMS[name], float(f"{between(rng, 0.5, 500):.1g}")
    truth, count = system.truth(rng), round(between(rng, 7, 40))
    times = np.sort(rng.uniform(0.01, 1, count)) if rng.random() < 0.5 else np.arange(1, count + 1) / count

    def rates(y: np.ndarray, _: float) -> list[float]:
        return system.rates(**dict(zip(system.ode, y, strict=True)), **truth)

    initial = [truth.get(str(value), value) for value in system.initial.values()]
    solved = odeint(rates, initial, np.insert(times, 0, 0), rtol=1e-10, atol=1e-12)[1:, system.observed]
    first, *second = states = [list(system.ode)[place] for place in system.observed]
    curve = f'ifelse(state == "{first}", {first}, {second[0]})' if second else first
    table = pd.DataFrame({"t": np.tile(times * span, len(states)), "state": np.repeat(states, count)})
    problem = Problem("dynamics", table, dict(truth), f"{RESPONSE} ~ {curve}", structure=[name])
    ode = {state: f"({rate})/{span}" for state, rate in system.ode.items()}
    problem.options |= {"ode": ode, "initial": system.initial}
    record(problem, respond(problem, str(rng.choice(system.noises)), solved.T.ravel(), rng, rare=False), rng)
    return problem
