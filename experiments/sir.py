"""An SIR epidemic whose infected are counted daily with a lognormal error, in torch and as a SciPy black box.

    S' = -infection * S * I / N,    I' = infection * S * I / N - recovery * I,    count = I * exp(sigma * z)

One of N people is infected the day before the first count. Both forms integrate log(S / N) and log(I / N),
which keeps the counts positive at any parameters.
"""

import math
import warnings
from functools import lru_cache

import numpy as np
import torch
from scipy.integrate import ODEintWarning, odeint
from torch import Tensor
from torch.distributions import Normal

from deepfid import Model, Parameter

PEOPLE = 763
DAYS = 14
FIRST = (math.log(1 - 1 / PEOPLE), math.log(1 / PEOPLE))
STEP = 0.25
NOISE = Normal(0.0, 1.0).expand([DAYS])
PARAMETERS = {
    "infection": Parameter(1.5, lower=0),
    "recovery": Parameter(0.4, lower=0),
    "sigma": Parameter(0.3, lower=0),
}


def torch_counts(z: Tensor, infection: Tensor, recovery: Tensor, sigma: Tensor) -> Tensor:
    """A whole batch at once, by the classical Runge-Kutta rule."""
    gain = torch.cat([-infection, infection], dim=-1)
    loss = torch.cat([torch.zeros_like(recovery), recovery], dim=-1)

    def derivative(state: Tensor) -> Tensor:
        return gain * state.exp().flip(-1) - loss

    state, infected = gain.new_tensor(FIRST), []
    for _ in range(DAYS):
        for _ in range(round(1 / STEP)):
            k1 = derivative(state)
            k2 = derivative(state + STEP / 2 * k1)
            k3 = derivative(state + STEP / 2 * k2)
            k4 = derivative(state + STEP * k3)
            state = state + STEP / 6 * (k1 + 2 * (k2 + k3) + k4)
        infected.append(state[..., 1:])
    return PEOPLE * torch.exp(torch.cat(infected, dim=-1) + sigma * z)


@lru_cache(maxsize=20_000)
def epidemic(infection: float, recovery: float) -> np.ndarray:
    """The infected on each day. Cached, since most calls change only the noise."""

    def derivative(state: np.ndarray, day: float) -> tuple[float, float]:
        return -infection * math.exp(min(state[1], 0)), infection * math.exp(min(state[0], 0)) - recovery

    with warnings.catch_warnings(action="error", category=ODEintWarning):
        try:
            return PEOPLE * np.exp(
                odeint(derivative, FIRST, np.arange(DAYS + 1), rtol=1e-10, atol=1e-10)[1:, 1]
            )
        except ODEintWarning:
            # What a failed integration returns is arbitrary; NaN marks the proposal as invalid.
            return np.full(DAYS, np.nan)


def scipy_counts(z: np.ndarray, infection: float, recovery: float, sigma: float) -> np.ndarray:
    """One data set a call, with no gradients."""
    return np.exp(sigma * z) * epidemic(float(infection), float(recovery))


in_torch = Model(torch_counts, noise=NOISE, parameters=PARAMETERS)
in_scipy = Model(scipy_counts, noise=NOISE, parameters=PARAMETERS)
