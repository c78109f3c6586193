"""The designs. Each was written down before any method was run on it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from deepfid import Model, Parameter
from deepfid.models.families import family


class Design(NamedTuple):
    title: str
    label: str  # of the quantity
    build: Callable[[], Model]
    truth: dict[str, float]
    quantity: str  # a parameter, or a formula of them
    least: float = 3.5  # percent of misses on a side; 0 where data are discrete or a bound is near


def _model(simulate: Callable[..., Tensor], size: int, **parameters: float | Parameter) -> Model:
    return Model(simulate, Normal(0.0, 1.0).expand([size]), parameters)


def _positive(start: float) -> Parameter:
    return Parameter(start, lower=0)


def ten_means() -> Model:
    def simulate(z: Tensor, **means: Tensor) -> Tensor:
        return torch.cat(list(means.values()), -1) + z

    return _model(simulate, 10, **{f"m{i}": 0.5 for i in range(10)})


def autoregression() -> Model:
    def simulate(z: Tensor, phi: Tensor, sigma: Tensor) -> Tensor:
        first, *shocks = (sigma * z).movedim(-1, 0).contiguous()
        steps, phi = [first], phi[..., 0].contiguous()
        for shock in shocks:
            steps.append(phi * steps[-1] + shock)
        return torch.stack(steps).movedim(0, -1)

    return _model(simulate, 30, phi=0.5, sigma=_positive(1.0))


def two_means() -> Model:
    first = torch.arange(16) < 8
    return _model(lambda z, top, bottom: top.where(first, bottom) + z, 16, top=1.0, bottom=1.0)


def half_a_logistic() -> Model:
    """Eight doses in halves up to the EC50, twice each."""
    log_doses = torch.arange(-7.0, 1).repeat(2).double() * np.log(2)

    def simulate(z: Tensor, bottom: Tensor, top: Tensor, ec50: Tensor, hill: Tensor, sigma: Tensor) -> Tensor:
        return bottom + (top - bottom) * torch.sigmoid(hill * (log_doses - ec50.log())) + sigma * z

    positive = {"ec50": _positive(1.0), "hill": _positive(1.0), "sigma": _positive(2.0)}
    return _model(simulate, 16, bottom=0.0, top=100.0, **positive)


def enzyme() -> Model:
    conc = torch.tensor([0.25, 0.5, 1, 2, 4, 8], dtype=torch.float64)

    def simulate(z: Tensor, V: Tensor, K: Tensor, cv: Tensor) -> Tensor:
        return V * conc / (K + conc) * (1 + cv * z)

    return _model(simulate, 6, V=_positive(10.0), K=_positive(2.0), cv=_positive(0.1))


DESIGNS = {
    "means": Design(
        "10 means of 0.5, one value each",
        "sum of squares",
        ten_means,
        {f"m{i}": 0.5 for i in range(10)},
        "+".join(f"m{i}^2" for i in range(10)),
    ),
    "ar1": Design("AR(1), 30 steps", "coefficient", autoregression, {"phi": 0.7, "sigma": 1}, "phi"),
    "gev": Design(
        "25 GEV maxima",
        "100-year level",
        lambda: family("gev", -np.log(-np.log(np.linspace(0.02, 0.98, 25)))),
        {"mu": 0, "sigma": 1, "xi": 0.1},
        "mu + sigma*((-log(0.99))^(-xi) - 1)/xi",
    ),
    "ratio": Design(
        "Two means from 8 values each", "ratio", two_means, {"top": 1, "bottom": 0.5}, "top/bottom"
    ),
    "ec50": Design(
        "Logistic whose doses end at its EC50",
        "EC50",
        half_a_logistic,
        {"bottom": 0, "top": 100, "ec50": 1, "hill": 1, "sigma": 2},
        "ec50",
    ),
    "enzyme": Design("Michaelis-Menten, 6 rows, 10% noise", "K", enzyme, {"V": 10, "K": 2, "cv": 0.1}, "K"),
}
