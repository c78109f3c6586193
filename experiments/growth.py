"""A population that grows towards its capacity with random shocks, and is counted with error.

log N_t = log N_(t-1) + rate * (1 - N_(t-1) / capacity) + process * u_t,    y_t = log N_t + measurement * e_t
"""

import math

import torch
from torch import Tensor
from torch.distributions import Normal

from deepfid import Model, Parameter


def growth(steps: int = 50, founders: float = 5.0) -> Model:
    """The logarithms of the counts, from a known starting population."""

    def counts(z: Tensor, rate: Tensor, capacity: Tensor, process: Tensor, measurement: Tensor) -> Tensor:
        crowding = rate / capacity
        state = torch.full_like(rate, math.log(founders))
        states = []
        for gain in (rate + process * z[..., :steps]).split(1, dim=-1):
            state = state + gain - crowding * state.exp()
            states.append(state)
        return torch.cat(states, dim=-1) + measurement * z[..., steps:]

    return Model(
        counts,
        noise=Normal(0.0, 1.0).expand([2 * steps]),
        parameters={
            "rate": Parameter(0.2, lower=0),
            "capacity": Parameter(50.0, lower=0),
            "process": Parameter(0.2, lower=0),
            "measurement": Parameter(0.2, lower=0),
        },
    )
