"""Two series with a hidden AR(1) state, as a user would write them, and yardsticks that use none of deepfid.

The fiducial density of theta is its likelihood times the mean of sqrt(det B'B) over the states given the
data.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from deepfid import Model, Parameter

State = Callable[..., Tensor]
STATE = {"mu": Parameter(0.0), "phi": Parameter(0.5, lower=-1, upper=1), "sigma": Parameter(0.5, lower=0)}
NOISY = STATE | {"tau": Parameter(1.0, lower=0)}


def stationary(u: Tensor, phi: Tensor, sigma: Tensor) -> Tensor:
    states = [sigma * u[..., :1] / (1 - phi**2).sqrt()]
    for step in range(1, u.shape[-1]):
        states.append(phi * states[-1] + sigma * u[..., step : step + 1])
    return torch.cat(states, -1)


def noisy_ar(steps: int, state: State = stationary, **parameters: Parameter) -> Model:
    """y = mu + state + tau e"""

    def noisy_ar(z: Tensor, mu: Tensor, phi: Tensor, sigma: Tensor, tau: Tensor) -> Tensor:
        return mu + state(z[..., :steps], phi, sigma) + tau * z[..., steps:]

    return Model(noisy_ar, Normal(0.0, 1.0).expand([2 * steps]), NOISY | parameters)


def volatility(steps: int, state: State = stationary, **parameters: Parameter) -> Model:
    """y = exp((mu + state) / 2) e"""

    def volatility(z: Tensor, mu: Tensor, phi: Tensor, sigma: Tensor) -> Tensor:
        return np.e ** ((mu + state(z[..., :steps], phi, sigma)) / 2) * z[..., steps:]

    return Model(volatility, Normal(0.0, 1.0).expand([2 * steps]), STATE | parameters)


def log_volume(
    y: np.ndarray, states: np.ndarray, phi: np.ndarray, sigma: np.ndarray, own: np.ndarray | None = None
) -> np.ndarray:
    """log sqrt(det B'B), for stationary states (m, N) about zero. `own` is e; volatility has none to give."""
    in_phi = [states[0] * phi / (1 - phi**2)]
    for state in states[:-1]:
        in_phi.append(phi * in_phi[-1] + state)
    columns = [np.ones_like(states), np.array(in_phi), states / sigma]
    slopes = np.array([column * y[:, None] / 2 for column in columns] if own is None else [*columns, own])
    return np.linalg.slogdet(np.einsum("imn,jmn->nij", slopes, slopes))[1] / 2


def kalman(y: np.ndarray, theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """For `noisy_ar` at theta (4, N): the log likelihood, and log sqrt(det B'B) at one draw of the states."""
    mu, phi, sigma, tau = theta
    mean, variance, log, filtered = 0 * mu, sigma**2 / (1 - phi**2), 0 * mu, []
    for value in y:
        miss, total = value - mu - mean, variance + tau**2
        log -= (miss**2 / total + np.log(total)) / 2
        filtered.append((mean + variance / total * miss, variance * tau**2 / total))
        mean, variance = phi * filtered[-1][0], phi**2 * filtered[-1][1] + sigma**2
    states = np.empty((len(y), len(mu)))
    for step, (mean, variance) in reversed(list(enumerate(filtered))):
        if step < len(y) - 1:
            gain = phi * variance / (phi**2 * variance + sigma**2)
            mean, variance = mean + gain * (states[step + 1] - phi * mean), variance * (1 - gain * phi)
        states[step] = mean + np.sqrt(variance) * rng.standard_normal(len(mu))
    return log, log_volume(y, states, phi, sigma, (y[:, None] - mu - states) / tau)


def weighted_quantiles(values: np.ndarray, logs: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    weights = np.exp(logs - logs.max())[values.argsort()]
    return np.interp(probabilities, (weights.cumsum() - weights / 2) / weights.sum(), np.sort(values))
