"""The designs. Each was written down before any method was run on it."""

from collections.abc import Callable
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Normal

from deepfid import Model, Parameter
from deepfid.families.censoring import Censoring
from deepfid.formula.column_model import ColumnData, ColumnModel, family
from deepfid.formula.curve import Curve
from deepfid.formula.curve_data import curve_data
from deepfid.formula.curve_noise import NoiseSpec
from deepfid.formula.dynamics.mean import Mean
from deepfid.formula.grouping import parse_terms
from deepfid.intervals.quantities import Quantities


class Design(NamedTuple):
    title: str
    label: str  # of the quantity
    build: Callable[[], Model]
    truth: dict[str, float]
    quantity: str  # a parameter, or a formula of them
    least: float = 3.5  # percent of misses on a side; 0 where data are discrete or a bound is near

    def quantities(self) -> tuple[Quantities, int]:
        """Those of the model, and the number of the one that is judged."""
        model = self.build()
        found = Quantities(model, {} if self.quantity in model.names else {"quantity": self.quantity})
        return found, found.names.index("quantity" if found.derived else self.quantity)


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


def by_formula(
    formula: str,
    columns: dict[str, Any],
    start: dict[str, float],
    random: str | list[str] | None = None,
    system: dict[str, Any] | None = None,
    **noise: Any,
) -> Model:
    """The model that fit_curve builds. The responses are placeholders. A `system` has positive rates."""
    rows = len(next(iter(columns.values())))
    table = {"y": np.arange(rows) % 2, **columns}
    parsed = Mean.of(system or {}, table).formula(formula)
    data = curve_data(parsed, table, start, NoiseSpec(**noise), parse_terms(random))
    return Curve(data, {name: _positive(value) if system else value for name, value in start.items()}).model


def by_family(name: str, size: int, start: dict[str, float], **recorded: Any) -> Model:
    """Every row has the same `limit`, which is above `typical` values or below them; or a `resolution`."""
    ends = np.full((size, 2), recorded.pop("typical")) + np.array([-0.5, 0.5]) * recorded.get("resolution", 0)
    limit = np.full(size, recorded["limit"]) if "limit" in recorded else None
    parameters = {key: Parameter(value, None if key == "mu" else 0) for key, value in start.items()}
    return ColumnModel(name, size, parameters, None, Censoring(ends, limit, recorded.get("resolution")))


def _of_formula(
    title: str, label: str, quantity: str, least: float, formula: str, truth: dict[str, float], **rest: Any
) -> Design:
    start = {name: 0.3 if name.startswith("sd_") and not value else value for name, value in truth.items()}
    return Design(title, label, partial(by_formula, formula, start=start, **rest), truth, quantity, least)


def _meta_analysis(title: str, errors: list[float], spread: float, least: float = 0) -> Design:
    columns = {"study": np.arange(len(errors)), "se": errors}
    truth = {"mu": 0.0, "sd_mu_study": spread}
    return _of_formula(
        title, "mean", "mu", least, "y ~ mu", truth, columns=columns, random="mu|study", scale="se"
    )


def _gauge_study() -> dict[str, np.ndarray]:
    """10 parts by 3 operators by 2, less a tenth of the rows."""
    rows = np.sort(np.random.default_rng(0).permutation(60)[6:])
    return {"part": rows // 6, "operator": rows // 2 % 3}


def _of_family(
    title: str, label: str, quantity: str, name: str, size: int, truth: dict[str, float], **recorded: Any
) -> Design:
    return Design(title, label, partial(by_family, name, size, truth, **recorded), truth, quantity, 0)


_LIVES = "weibull", 30, {"shape": 2.0, "scale": 1.0}
_STOPPED: dict[str, Any] = {"limit": (-np.log(0.8)) ** 0.5, "typical": 0.1}
_GROUPS: dict[str, Any] = {"columns": {"g": np.arange(20) // 5}, "random": "mu|g"}
_UNEQUAL_STUDIES = {"three": [0.1, 0.3, 0.5], "six": [0.05, 0.4, 0.4, 0.5, 0.5, 0.6]}
_SPREADS = {0.0: 0.0, 0.3: 0.0, 1.2: 3.5}  # each with its least percent of misses
_TRIAL = np.arange(16) // 2
_PREDICTORS = {f"x{i}": column for i, column in enumerate(np.random.default_rng(0).normal(size=(6, 40)), 1)}
DESIGNS = {
    "slope": _of_formula(
        "20 yes/no rows",
        "slope",
        "b",
        0,
        "y ~ logistic(a + b*x)",
        {"a": 0.3, "b": 1.5},
        columns={"x": np.linspace(-2, 2, 20)},
        kind="binomial",
    ),
    "rate": _of_formula(
        "8 Poisson counts of a decay",
        "rate",
        "k",
        0,
        "y ~ a*exp(-k*t)",
        {"a": 5.0, "k": 0.5},
        columns={"t": np.arange(8.0)},
        kind="poisson",
    ),
    "shape": _of_family("30 Weibull lives, a fifth seen", "shape", "shape", *_LIVES, **_STOPPED),
    "life": _of_family(
        "30 Weibull lives, a fifth seen", "1% life", "scale*(-log(0.99))^(1/shape)", *_LIVES, **_STOPPED
    ),
    "detection": _of_family(
        "12 lognormal values, 40% undetected",
        "mean",
        "exp(mu + sigma^2/2)",
        "lognormal",
        12,
        {"mu": 0.0, "sigma": 1.0},
        limit=np.exp(NormalDist().inv_cdf(0.4)),
        typical=2.0,
    ),
    "rounded": _of_family(
        "10 values rounded to integers",
        "sigma",
        "sigma",
        "normal",
        10,
        {"mu": 0.3, "sigma": 0.6},
        resolution=1.0,
        typical=0.0,
    ),
    "studies": _meta_analysis("Meta-analysis of 5 studies", [0.2, 0.3, 0.5, 0.8, 0.4], 0.6),
    "groups": _of_formula(
        "4 groups of 5", "mean", "mu", 0, "y ~ mu", {"mu": 0.0, "sd_mu_g": 1.0, "sigma": 1.0}, **_GROUPS
    ),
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
    "clusters": _of_formula(
        "8 clusters of 10 yes/no rows",
        "effect of a treatment",
        "b",
        0,
        "y ~ logistic(a + b*treated)",
        {"a": -0.5, "b": 1.0, "sd_a_cluster": 1.0},
        columns={"cluster": np.arange(8), "treated": np.arange(8) // 4},
        random="a|cluster",
        kind="binomial",
        trials=10,
    ),
    "between": _of_formula(
        "4 groups of 5 that differ little",
        "spread between",
        "sd_mu_g",
        0,
        "y ~ mu",
        {"mu": 0.0, "sd_mu_g": 1 / 3, "sigma": 1.0},
        **_GROUPS,
    ),
    **{
        f"{name}-{spread:g}": _meta_analysis(
            f"{len(errors)} unequal studies, spread {spread:g}", errors, spread, least
        )
        for name, errors in _UNEQUAL_STUDIES.items()
        for spread, least in _SPREADS.items()
    },
    "rare": _of_formula(
        "7 studies of a rare event",
        "mean log odds",
        "mu",
        0,
        "y ~ logistic(mu)",
        {"mu": -4.0, "sd_mu_study": 1.0},
        columns={"study": np.arange(7), "n": np.arange(20, 81, 10)},
        random="mu|study",
        kind="binomial",
        trials="n",
    ),
    "trials": _of_formula(
        "8 two-arm trials, 2% events",
        "log odds ratio",
        "b",
        0,
        "y ~ logistic(a[study] + b*(treated - 0.5))",
        {**{f"a[{study}]": np.log(0.02 / 0.98) for study in range(8)}, "b": -0.5, "sd_b_study": 0.5},
        columns={"study": _TRIAL, "treated": np.arange(16) % 2, "n": 50 * (_TRIAL + 1)},
        random="b|study",
        kind="binomial",
        trials="n",
    ),
    "gauge": _of_formula(
        "10 parts by 3 operators by 2, 6 rows missing",
        "gauge's share of the variance",
        "1 - sd_mu_part^2/(sd_mu_part^2 + sd_mu_operator^2 + sigma^2)",
        0,
        "y ~ mu",
        {"mu": 0.0, "sd_mu_part": 1.0, "sd_mu_operator": 0.2, "sigma": 0.3},
        columns=_gauge_study(),
        random=["mu|part", "mu|operator"],
    ),
    "predictors": _of_formula(
        "40 yes/no rows, 6 predictors",
        "slope",
        "b1",
        0,
        f"y ~ logistic(a + {' + '.join(f'b{i}*x{i}' for i in range(1, 7))})",
        {"a": 0.0, "b1": 1.0, "b2": -1.0, "b3": 0.5, "b4": -0.5, "b5": 0.0, "b6": 0.0},
        columns=_PREDICTORS,
        kind="binomial",
    ),
    "overdispersed": _of_formula(
        "Two groups of 6 negative binomial counts",
        "ratio",
        "exp(b)",
        0,
        "y ~ exp(a + b*treated)",
        {"a": np.log(5), "b": np.log(2), "dispersion": 0.5},
        columns={"treated": np.arange(12) // 6},
        kind="negbin",
    ),
    "grades": _of_formula(
        "Two arms of 12, in four grades",
        "effect of a treatment",
        "b",
        0,
        "y ~ b*treated",
        {"b": 1.0, "cut[0]": -0.7, "cut[1]": 0.5, "cut[2]": 1.7},
        columns={"treated": np.arange(24) // 12, "y": np.arange(24) % 4},
        kind="ordinal",
    ),
    "zeros": Design(
        "30 Poisson counts, 30% extra zeros",
        "rate",
        lambda: ColumnData("poisson", pd.DataFrame({"y": np.arange(30) % 4}), "y", zeros="p0").model(),
        {"mean": 2.0, "p0": 0.3},
        "mean",
        0,
    ),
    "entry": _of_formula(
        "20 Weibull lives that enter late",
        "shape",
        "shape",
        3.5,
        "y ~ exp(a)",
        {"a": 0.0, "shape": 2.0},
        columns={"age": np.linspace(0.05, 1, 20), "y": np.linspace(1, 2, 20)},
        kind="weibull",
        entry="age",
    ),
    "trend": _of_formula(
        "25 values with AR(1) errors, rho 0.6",
        "trend",
        "b",
        3.5,
        "y ~ a + b*t",
        {"a": 0.0, "b": 0.1, "sigma": 1.0, "rho": 0.6},
        columns={"t": np.arange(25.0)},
        correlation="ar1(t)",
    ),
    "outbreak": _of_formula(
        "An SIR outbreak, 14 negative binomial counts",
        "reproduction number",
        "beta/gamma",
        0,
        "y ~ I",
        {"beta": 1.7, "gamma": 0.5, "dispersion": 0.1},
        columns={"day": np.arange(1.0, 15)},
        system={"ode": {"S": "-beta*S*I/763", "I": "beta*S*I/763 - gamma*I"}, "initial": {"S": 762, "I": 1}},
        kind="negbin",
    ),
    "elimination": _of_formula(
        "Saturable elimination, 8 rows",
        "Km",
        "Km",
        3.5,
        "y ~ C",
        {"Vm": 1.2, "Km": 3.0, "C0": 10.0, "sigma": 0.2},
        columns={"t": [0.5, 1, 2, 4, 6, 8, 12, 16]},
        system={"ode": {"C": "-Vm*C/(Km + C)"}, "initial": {"C": "C0"}},
    ),
}
# Where fiducial intervals are right or nearly so, and the screen should be quiet.
EASY = {
    "line": _of_formula(
        "A line of 8 rows",
        "slope",
        "b",
        3.5,
        "y ~ a + b*x",
        {"a": 1, "b": 2, "sigma": 1},
        columns={"x": np.arange(8.0)},
    ),
    "decay": _of_formula(
        "A decay of 10 rows",
        "rate",
        "k",
        3.5,
        "y ~ a*exp(-k*t)",
        {"a": 5, "k": 0.3, "sigma": 0.3},
        columns={"t": np.arange(10.0)},
    ),
}
