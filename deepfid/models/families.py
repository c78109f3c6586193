"""Ready models for one column of independent values.

normal      mu + sigma * z                         z normal
laplace     theta + sigma * z                      z Laplace
lognormal   exp(mu + sigma * z)                    z normal
weibull     scale * exp(-z / shape)                z Gumbel, since exp(-z) is exponential
gev         mu + sigma * (exp(xi * z) - 1) / xi    z Gumbel; xi > 0 is a heavy upper tail
"""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Gumbel, Laplace, Normal

from deepfid.base.errors import InputError, suggest
from deepfid.generator.model import Model
from deepfid.generator.parameter import Parameter
from deepfid.models import starts
from deepfid.models.columns import numeric_columns, row_name

_POSITIVE = ("sigma", "shape", "scale")
_GUMBEL_DEVIATION = math.pi / math.sqrt(6)
_SERIES_BELOW = 0.01  # where the first term that the series leaves out is below rounding error
_SUPPORT_MARGIN = 2  # on the least scale that holds the data, so that none starts at the support's edge


def _normal(z: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    return mu + sigma * z


def _laplace(z: Tensor, theta: Tensor, sigma: Tensor) -> Tensor:
    return theta + sigma * z


def _lognormal(z: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    return torch.exp(mu + sigma * z)


def _weibull(z: Tensor, shape: Tensor, scale: Tensor) -> Tensor:
    return scale * torch.exp(-z / shape)


def _gev(z: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
    # expm1(u) / u is 0 / 0 at xi = 0, and its derivatives cancel near there; the series does neither.
    u = xi * z
    near = u.abs() < _SERIES_BELOW
    far = torch.where(near, 1.0, u)
    series = 1 + u / 2 * (1 + u / 3 * (1 + u / 4 * (1 + u / 5 * (1 + u / 6 * (1 + u / 7)))))
    return mu + sigma * z * torch.where(near, series, far.expm1() / far)


def _moments(x: np.ndarray) -> dict[str, float]:
    return {"mu": x.mean(), "sigma": x.std() or 1.0}


def _laplace_start(x: np.ndarray) -> dict[str, float]:
    return {"theta": np.median(x), "sigma": np.abs(x - np.median(x)).mean() or 1.0}


def _gumbel_start(x: np.ndarray) -> dict[str, float]:
    """Gumbel's moment estimates. At xi = 0 the support is the whole line, so it holds any data."""
    sigma = (x.std() or 1.0) / _GUMBEL_DEVIATION
    return {"mu": x.mean() - np.euler_gamma * sigma, "sigma": sigma, "xi": 0.0}


def _weibull_start(x: np.ndarray) -> dict[str, float]:
    gumbel = _gumbel_start(-np.log(x))
    return {"shape": 1 / gumbel["sigma"], "scale": math.exp(-gumbel["mu"])}


class _Definition(NamedTuple):
    simulate: Callable[..., Tensor]
    noise: Callable[[Tensor, Tensor], Distribution]
    start: Callable[[np.ndarray], dict[str, float]]
    positive_data: bool = False


FAMILIES = {
    "normal": _Definition(_normal, Normal, _moments),
    "laplace": _Definition(_laplace, Laplace, _laplace_start),
    "lognormal": _Definition(_lognormal, Normal, lambda x: _moments(np.log(x)), positive_data=True),
    "weibull": _Definition(_weibull, Gumbel, _weibull_start, positive_data=True),
    "gev": _Definition(_gev, Gumbel, _gumbel_start),
}


class Family(Model):
    """One of FAMILIES for `size` values. Unlike a user's simulator, it can be rebuilt from plain JSON."""

    def __init__(self, name: str, size: int, parameters: Mapping[str, Parameter]) -> None:
        definition = _definition(name)
        zero = torch.zeros(size, dtype=torch.float64)
        super().__init__(definition.simulate, definition.noise(zero, zero + 1), parameters, name=name)

    def spec(self) -> dict[str, Any]:
        return {"family": self.name, "size": self.size, "parameters": starts.to_plain(self.parameters)}

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> "Family":
        return cls(spec["family"], spec["size"], starts.from_plain(spec["parameters"]))


def family(name: str, values: Any, start: starts.Start | None = None) -> Family:
    """The named model for these values. Starts come from the data, unless `start` gives some."""
    definition = _definition(name)
    column = str(getattr(values, "name", None) or "values")
    frame, _ = numeric_columns({column: values}, [column])
    x = frame[column].to_numpy()
    if definition.positive_data and x.min() <= 0:
        raise InputError(
            f"In {row_name(frame, int(x.argmin()))}, the value is {x.min():g}; {name} values are above 0.",
            "Correct it, or choose another family.",
        )
    parameters, given = starts.as_parameters(definition.start(x)), starts.as_parameters(start or {})
    starts.require_known(given, parameters)
    parameters |= given
    if name == "gev" and "sigma" not in given:
        # The support is xi * (mu - x) < sigma.
        least = _SUPPORT_MARGIN * (parameters["xi"].start * (parameters["mu"].start - x)).max()
        parameters["sigma"] = replace(parameters["sigma"], start=max(parameters["sigma"].start, float(least)))
    parameters |= {key: starts.positive(key, parameters[key]) for key in _POSITIVE if key in parameters}
    starts.require_rows(len(x), parameters)
    return Family(name, len(x), parameters)


def parameter_names(name: str) -> list[str]:
    return list(inspect.signature(_definition(name).simulate).parameters)[1:]


def _definition(name: str) -> _Definition:
    if name not in FAMILIES:
        raise InputError(f"The family {name!r} is unknown.", suggest(name, FAMILIES))
    return FAMILIES[name]
