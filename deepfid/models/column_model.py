"""Ready models for one column of independent values. Each is a law, with its usual parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.errors import InputError, suggest
from deepfid.families.censoring import Censoring
from deepfid.families.continuous import Additive, Extreme, Weibull
from deepfid.families.family import Family
from deepfid.families.standard import EXPONENTIAL, GUMBEL
from deepfid.generator.family_model import FamilyModel
from deepfid.generator.parameter import Parameter
from deepfid.models import starts
from deepfid.models.columns import as_frame
from deepfid.models.curve_noise import GUMBEL_DEVIATION, KINDS, NoiseSpec
from deepfid.models.responses import Recorded, Responses, Support, read_responses

_POSITIVE = ("sigma", "shape", "scale", "mean", "dispersion", "p")
_SUPPORT_MARGIN = 2  # on the least scale that holds the data, so that none starts at the support's edge


def _moments(x: np.ndarray) -> tuple[float, ...]:
    return x.mean(), x.std() or 1.0


def _laplace_start(x: np.ndarray) -> tuple[float, ...]:
    return float(np.median(x)), np.abs(x - np.median(x)).mean() or 1.0


def _gumbel_start(x: np.ndarray) -> tuple[float, ...]:
    sigma = (x.std() or 1.0) / GUMBEL_DEVIATION
    return x.mean() - np.euler_gamma * sigma, sigma


def _weibull_start(x: np.ndarray) -> tuple[float, ...]:
    mu, sigma = _gumbel_start(-np.log(x))
    return 1 / sigma, math.exp(-mu)


def _gamma_start(x: np.ndarray) -> tuple[float, ...]:
    shape = x.mean() ** 2 / x.var() if np.ptp(x) else 1.0
    return shape, x.mean() / shape


def _negbin_start(x: np.ndarray) -> tuple[float, ...]:
    mean = torch.full(x.shape, x.mean(), dtype=torch.float64)
    return x.mean(), NoiseSpec("negbin").typical_spread(mean, torch.tensor(x))


class Definition(NamedTuple):
    """`values` maps the parameters to the law's. `start` gets stand-ins for the data, inside the support."""

    parameters: tuple[str, ...]
    family: Family
    start: Callable[[np.ndarray], Sequence[float]]
    support: Support = Support.ANY
    values: Callable[..., Sequence[Tensor]] = lambda *values: values


def _of_kind(kind: str, parameters: str, start: Callable[..., Sequence[float]], **rest: Any) -> Definition:
    return Definition(tuple(parameters.split()), KINDS[kind].family, start, KINDS[kind].support, **rest)


FAMILIES = {
    "normal": _of_kind("normal", "mu sigma", _moments),
    "laplace": _of_kind("laplace", "theta sigma", _laplace_start),
    "lognormal": _of_kind(
        "lognormal", "mu sigma", lambda x: _moments(np.log(x)), values=lambda mu, sigma: (mu.exp(), sigma)
    ),
    "weibull": _of_kind("weibull", "shape scale", _weibull_start, values=lambda shape, scale: (scale, shape)),
    "gamma": _of_kind(
        "gamma", "shape scale", _gamma_start, values=lambda shape, scale: (shape * scale, shape)
    ),
    "exponential": Definition(
        ("scale",),
        Weibull(),
        lambda x: [x.mean()],
        Support.POSITIVE,
        lambda scale: (scale, scale.new_ones(1)),
    ),
    "gumbel": Definition(("mu", "sigma"), Additive(GUMBEL), _gumbel_start),
    # At xi = 0 the support has no end, so it holds any data.
    "gev": Definition(("mu", "sigma", "xi"), Extreme(GUMBEL), lambda x: (*_gumbel_start(x), 0.0)),
    "gpd": Definition(
        ("sigma", "xi"),
        Extreme(EXPONENTIAL),
        lambda x: (x.mean(), 0.0),
        Support.POSITIVE,
        lambda sigma, xi: (sigma.new_zeros(1), sigma, xi),
    ),
    "poisson": _of_kind("poisson", "mean", lambda x: [x.mean()]),
    "negbin": _of_kind("negbin", "mean dispersion", _negbin_start),
    "binomial": _of_kind("binomial", "p", lambda x: [x.mean()]),
}
_OTHER_NAMES = dict.fromkeys(("genpareto", "generalized_pareto"), "gpd")


class ColumnModel(FamilyModel):
    """One of FAMILIES for `size` values. Unlike a user's simulator, it can be rebuilt from plain JSON."""

    def __init__(
        self,
        name: str,
        size: int,
        parameters: Mapping[str, Parameter],
        trials: Sequence[float] | None = None,
        censoring: Censoring | None = None,
        column: str = "values",
    ) -> None:
        self.definition, self.trials, self.column = definition(name), trials, column
        self._known = [] if trials is None else [torch.tensor(trials, dtype=torch.float64)]
        family = KINDS["poisson"].family if _has_no_dispersion(parameters) else self.definition.family
        vanishing = ["dispersion"]
        super().__init__(family, self._values, size, parameters, None, censoring, vanishing, name=name)
        self.spread = "shape" if "shape" in parameters else "sigma"

    def refit_ranges(self) -> dict[str, tuple[float, float]]:
        """The likelihood is infinite with the support's end on the largest value, once xi < -1.

        With a free location, so it is with that end on the least value, once xi > n - 1.
        """
        ranges = super().refit_ranges()
        most = (self.size - 1) / 2 if "mu" in self.names else math.inf
        if "xi" in self.names and -1 < self.parameters["xi"].start < most:
            ranges["xi"] = (-1.0, most)
        return ranges

    def _values(self, u: Tensor, parameters: Mapping[str, Tensor]) -> Sequence[Tensor]:
        own = self.definition.values(*(parameters[name] for name in self.definition.parameters))
        return [*own, *(known.to(u.device) for known in self._known)]

    def spec(self) -> dict[str, Any]:
        parameters = starts.to_plain(self.parameters)
        return {
            "family": self.name,
            "size": self.rows,
            "parameters": parameters,
            "trials": self.trials,
            "column": self.column,
        }

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any], censoring: Censoring | None = None) -> "ColumnModel":
        parameters = starts.from_plain(spec["parameters"])
        return cls(
            spec["family"],
            spec["size"],
            parameters,
            spec.get("trials"),
            censoring,
            spec.get("column", "values"),
        )


class ColumnData:
    """The `column` of a table, read for a family. `trials` is a number or a column."""

    def __init__(
        self,
        name: str,
        table: pd.DataFrame,
        column: str,
        recorded: Recorded | None = None,
        trials: float | str | None = None,
    ) -> None:
        self.name, self.definition, recorded = name, definition(name), recorded or Recorded()
        if trials is not None and name != "binomial":
            raise InputError(f"trials does not apply to the family {name}.", "Choose 'binomial' with it.")
        noise_spec, others = NoiseSpec("binomial", trials=trials), [trials] if isinstance(trials, str) else []
        self.read: Responses = read_responses(table, column, self.definition.support, recorded, others)
        frame, self.column = self.read.frame, column
        self.shown, self.trials = frame[column].to_numpy(), None
        self.censoring = Censoring.of(self.read.ends, self.read.limit, recorded.resolution)
        self.observed = self.shown if self.censoring is None else self.censoring.ends
        if name == "binomial":
            self.trials = np.full(len(frame), frame[trials] if others else trials or 1, dtype=float)
            noise_spec.check_successes(frame, torch.tensor(self.shown), torch.tensor(self.trials))

    def model(self, start: starts.Start | None = None) -> ColumnModel:
        """Starts come from the data, unless `start` gives some."""
        x, own = self._stand_ins(), self.definition
        parameters = starts.as_parameters(dict(zip(own.parameters, own.start(x), strict=True)))
        starts.require_known(given := starts.as_parameters(start or {}), parameters)
        parameters |= given
        if "xi" in parameters and "sigma" not in given:
            # The support is xi * (mu - x) < sigma.
            mu = parameters["mu"].start if "mu" in parameters else 0.0
            least = float(_SUPPORT_MARGIN * (parameters["xi"].start * (mu - x)).max())
            parameters["sigma"] = replace(parameters["sigma"], start=max(parameters["sigma"].start, least))
        positive = [key for key in _POSITIVE if key != "dispersion" or not _has_no_dispersion(parameters)]
        parameters |= {key: starts.positive(key, parameters[key]) for key in positive if key in parameters}
        if "p" in parameters:
            parameters["p"] = replace(parameters["p"], upper=min(parameters["p"].interval[1], 1.0))
        starts.require_rows(len(x), parameters)
        trials = None if self.trials is None else self.trials.tolist()
        return ColumnModel(self.name, len(x), parameters, trials, self.censoring, self.column)

    def _stand_ins(self) -> np.ndarray:
        x, support = self.shown, self.definition.support
        if self.trials is not None:
            return np.full(len(x), (x.sum() + 0.5) / (self.trials.sum() + 1))
        if support is Support.ANY:
            return x
        if support.discrete:
            return x + 0.5 / len(x)
        return np.where(x > 0, x, x[x > 0].min(initial=x.max() or 1.0) / 2)


def _has_no_dispersion(parameters: Mapping[str, Parameter]) -> bool:
    return "dispersion" in parameters and starts.is_fixed_at_zero(parameters["dispersion"])


def family(name: str, values: Any, start: starts.Start | None = None) -> ColumnModel:
    """The named model for these values."""
    column = str(getattr(values, "name", None) or "values")
    return ColumnData(name, as_frame({column: values}), column).model(start)


def definition(name: str) -> Definition:
    if not isinstance(name, str) or _OTHER_NAMES.get(name, name) not in FAMILIES:
        raise InputError(f"The family {name!r} is unknown.", suggest(str(name), FAMILIES))
    return FAMILIES[_OTHER_NAMES.get(name, name)]
