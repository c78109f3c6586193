"""Small models that reach every likelihood, crossed with the families. Each one's start is its truth."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch
from torch.distributions import Exponential, Gumbel, Laplace, Normal, StudentT

from deepfid import Model, Parameter
from deepfid.base.seeds import stream
from deepfid.families.censoring import Censoring
from deepfid.families.table import COLUMN_FAMILIES, NOISES
from deepfid.formula import starts
from deepfid.formula.column_model import ColumnModel
from deepfid.formula.curve import Curve
from deepfid.likelihood.choice import likelihood_of
from experiments.growth import growth
from scripts.hidden_cases import noisy_ar, volatility

ROWS, GROUPS, TRIALS = 36, 6, 8
X = np.tile(np.linspace(0, 2, ROWS // GROUPS), GROUPS)
TIMES = torch.linspace(0, 2, ROWS, dtype=torch.float64)
POSITIVE = partial(Parameter, lower=0)
CHANCE = Parameter(0.3, lower=0, upper=1)
FAMILY_TRUTHS = {
    "mu": Parameter(0.7),
    "theta": Parameter(0.7),
    "xi": Parameter(0.15),
    **{name: POSITIVE(value) for name, value in (("sigma", 0.6), ("shape", 2.5), ("scale", 1.4))},
    **{name: POSITIVE(value) for name, value in (("mean", 5.0), ("dispersion", 0.6), ("precision", 9.0))},
}


def family(name):
    stated = COLUMN_FAMILIES[name]
    pairs = zip(stated.column_parameters, stated.column_bounds, strict=True)
    parameters = {key: CHANCE if bounds == (0, 1) else FAMILY_TRUTHS[key] for key, bounds in pairs}
    return ColumnModel(name, ROWS, parameters, [TRIALS] * ROWS if stated.has_trials else None)


def formula(kind, curve=None, random=(), scale=None, options=(), **parameters):
    """A line on the scale of the link, unless `curve` is given. `random` lists (parameters, column)."""
    link, spread = NOISES[kind].inverse_link, NOISES[kind].parameter
    parameters = {"a": Parameter(-0.7 if link == "logistic" else 1.2), "b": Parameter(0.5)} | parameters
    if NOISES[kind].grades:  # The cuts stand for the intercept.
        parameters |= {"a": Parameter(0.0, fixed=True)} | {f"cut[{j}]": Parameter(j - 1.8) for j in (1, 2, 3)}
        options = {"order": list("1234"), **dict(options)}
    if spread and scale is None:
        parameters[spread] = POSITIVE(0.2) if kind == "proportional" else FAMILY_TRUTHS[spread]
    for names, column in random:
        parameters |= {
            f"sd_{name}_{column}": POSITIVE(0.2 if kind == "proportional" else 0.5) for name in names
        }
        if len(names) == 2:
            parameters[f"cor_a_b_{column}"] = Parameter(0.2, lower=-1, upper=1)
    columns = {
        "y": [1.0, 2.0] * (ROWS // 2),
        "x": X.tolist(),
        "t": np.cumsum(np.resize([1.0, 2, 1, 3], ROWS)).tolist(),
        "e": np.resize([0.0, 1.9, 0.8, 1.5], ROWS).tolist(),
        "g": [f"g{row * GROUPS // ROWS}" for row in range(ROWS)],
        "h": [f"h{row % 5}" for row in range(ROWS)],
    }
    spec = {
        "formula": f"y ~ {curve or (link or '') + '(a + b*x)'}",
        "columns": columns,
        "parameters": starts.to_plain(parameters),
        "noise": kind,
        "scale": scale,
        "df": None,
        "trials": TRIALS if NOISES[kind].has_trials else None,
        **dict(options),
        "random": [[list(names), [column]] for names, column in random],
    }
    return Curve.from_spec(spec).model


def censored(build, side="above"):
    """About a quarter of the values lie beyond one limit. With the side "nowhere", none do."""
    model = build()
    values = model.draw(stream(0, "limit"), model.space.start.expand(20, -1)).numpy()
    limit = {"above": np.quantile(values, 0.75), "below": np.quantile(values, 0.25), "nowhere": 1e3}[side]
    inside = round(limit) + (1 if side == "below" else -1)
    return model.recorded(Censoring(np.full((model.size, 2), inside), np.full(model.size, limit)))


def rounded(build):
    model = build()
    return model.recorded(Censoring(np.tile([0.0, 0.25], (model.size, 1)), resolution=0.25))


def in_ranges(build, ranges):
    """Counts that are known only to lie in ranges such as these."""
    model = build()
    return model.recorded(Censoring(np.resize(np.array(ranges, float), (model.size, 2))))


def as_simulator(build):
    """The same model as a plain function, of which deepfid knows no family."""
    model = build()
    free = {name: model.parameters[name] for name in model.names}

    def simulate(z, **parameters):
        effects, noise = z[..., : model.latent_size], z[..., model.latent_size :]
        return model.family.generate(noise, *model.values(effects, parameters))

    noise = [block.distribution for block in model.noise.blocks]
    return Model(simulate, noise, free).recorded(model.censoring)


def autoregression(noise, bend=lambda x: x):
    def series(z, mu, phi, sigma):
        values = [0 * mu]
        for shock in z.split(1, -1):
            values.append(mu + phi * bend(values[-1]) + sigma * shock)
        return torch.cat(values[1:], -1)

    parameters = {"mu": 0.5, "phi": Parameter(0.5, lower=-1, upper=1), "sigma": POSITIVE(0.8)}
    return Model(series, noise.expand([20]), parameters)


def accumulating():
    """Wear that adds up in random steps of one sign."""

    def wear(z, rate, power):
        return (rate * z**power).cumsum(-1)

    return Model(wear, Exponential(1.0).expand([20]), {"rate": POSITIVE(1.0), "power": POSITIVE(0.5)})


def curved_in_noise():
    def skewed(z, a, b, sigma):
        return a + b * TIMES + torch.sinh(sigma * z)

    return Model(skewed, Normal(0.0, 1.0).expand([ROWS]), {"a": 1.0, "b": 0.5, "sigma": POSITIVE(0.8)})


MODELS: dict[str, Callable[[], Model]] = {}
UNGRADED = {name: family for name, family in NOISES.items() if not family.grades}
for name in (name for name, family in COLUMN_FAMILIES.items() if not family.grades):
    MODELS[f"{name} family"] = plain = partial(family, name)
    MODELS[f"{name} family, censored above"] = partial(censored, plain)
    if not COLUMN_FAMILIES[name].discrete:
        MODELS[f"{name} family, rounded"] = partial(rounded, plain)
for kind in UNGRADED:
    MODELS[f"{kind} line"] = plain = partial(formula, kind)
    MODELS[f"{kind} line, censored below"] = partial(censored, plain, "below")
    if kind != "laplace":  # which is refused with random effects
        MODELS[f"{kind} line, one effect"] = partial(formula, kind, random=[("a", "g")])
STICK = {"curve": "a + b*max(x - knot, 0)", "b": Parameter(3.0), "knot": Parameter(0.85, lower=0, upper=2)}
MODELS |= {
    "normal curve": partial(formula, "normal", "a*exp(b*x)"),
    "normal curve, known scale": partial(formula, "normal", "a*exp(b*x)", scale=0.5),
    "normal line, scale formula": partial(formula, "normal", scale="s*exp(x/2)", s=POSITIVE(0.4)),
    "normal broken stick": partial(formula, "normal", **STICK),
    "laplace curve": partial(formula, "laplace", "a*exp(b*x)"),
    "laplace line, censored nowhere": partial(censored, partial(formula, "laplace"), "nowhere"),
    "laplace line, rounded": partial(rounded, partial(formula, "laplace")),
    "poisson family, in classes": partial(in_ranges, MODELS["poisson family"], [(0, 2), (3, 5), (6, np.inf)]),
    "negbin line, some in ranges": partial(in_ranges, MODELS["negbin line"], [(4, 4), (1, 2), (5, 9)]),
    "probit line": partial(formula, "binomial", "pnorm(a + b*x)"),
    "log-log line": partial(formula, "binomial", "1 - exp(-exp(a + b*x))"),
    "normal curve, one effect": partial(formula, "normal", "a*exp(b*x)", [("b", "g")]),
    "normal curve, linear effect": partial(formula, "normal", "a*exp(b*x)", [("a", "g")]),
    "normal line, one effect, censored above": partial(censored, MODELS["normal line, one effect"]),
    "normal line, two effects": partial(formula, "normal", random=[("ab", "g")]),
    "poisson line, two effects": partial(formula, "poisson", random=[("ab", "g")]),
    "normal line, crossed effects": partial(formula, "normal", random=[("a", "g"), ("a", "h")]),
    "poisson line, crossed effects": partial(formula, "poisson", random=[("a", "g"), ("a", "h")]),
}
ZEROS = {"options": {"zeros": "p0"}, "p0": CHANCE}
SERIES = {"options": {"correlation": "ar1(t|g)"}, "rho": Parameter(0.6)}
VARIANTS = {
    "ordinal line": partial(formula, "ordinal"),
    "ordinal probit line": partial(formula, "ordinal", options={"link": "probit"}),
    **{f"{kind} line, extra zeros": partial(formula, kind, **ZEROS) for kind in ("negbin", "binomial")},
    **{
        f"{kind} line, late entry": partial(formula, kind, options={"entry": "e"})
        for kind in ("weibull", "gamma")
    },
    "normal line, series": partial(formula, "normal", **SERIES),
    "proportional curve, series": partial(formula, "proportional", "a*exp(b*x)", **SERIES),
}
VARIANTS |= {
    f"{name}, one effect": partial(VARIANTS[name], random=[("a", "g")])
    for name in (
        "ordinal line",
        "negbin line, extra zeros",
        "weibull line, late entry",
        "normal line, series",
    )
}
VARIANTS["weibull line, late entry, censored"] = partial(censored, VARIANTS["weibull line, late entry"])
MODELS |= VARIANTS
# These are also written as simulators, which take other routes.
TWINS = [
    *(
        f"{kind} line" for kind in UNGRADED if not NOISES[kind].without_spread()
    ),  # whose quantiles are too slow to search
    *(f"{kind} line, censored below" for kind in ("normal", "laplace", "student", "weibull", "poisson")),
    *(f"normal line, {effects}" for effects in ("one effect", "two effects", "crossed effects")),
    "normal line, one effect, censored above",
    "normal curve",
    "normal curve, one effect",
    "normal family, rounded",
    "gev family",
    "poisson family, in classes",
]
MODELS |= {f"{name}, as a simulator": partial(as_simulator, MODELS[name]) for name in TWINS}
MODELS |= {
    "curved in its noise": curved_in_noise,
    "normal autoregression": partial(autoregression, Normal(0.0, 1.0)),
    "laplace autoregression": partial(autoregression, Laplace(0.0, 1.0)),
    "student autoregression": partial(autoregression, StudentT(5.0)),
    "gumbel autoregression, bent": partial(autoregression, Gumbel(0.0, 1.0), torch.sin),
    "accumulating": accumulating,
    "hidden line": partial(noisy_ar, 40, tau=POSITIVE(0.3), sigma=POSITIVE(1.0)),
    "hidden scale": partial(volatility, 40, sigma=POSITIVE(0.7)),
    "hidden growth": partial(growth, 30),
}


@cache
def likelihood(name):
    model = MODELS[name]()
    near = model.space.perturb(
        model.space.start, torch.from_numpy(stream(0, "near").normal(0, 0.1, (4, len(model.names))))
    )
    return likelihood_of(model, near)
