"""Effective draws a second on hidden states of 500 steps, against nutpie's NUTS without its compile time.

deepfid has its default options and a simulator that loops over time; probing it is part of the time. nutpie
has one chain and its default tuning. Three ways to state the states are tried, and the best counts.

The AR(1) is checked by a quadrature of the Kalman filter. The volatility is checked by nutpie's draws, which
are fiducial too once they are weighted by the Jacobian over their prior.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import arviz
import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.stats import qmc

import deepfid
from deepfid import Fit, Model
from deepfid.base.seeds import stream
from scripts.bench.measure import Rows, require, timed
from scripts.hidden_cases import kalman, log_volume, noisy_ar, volatility, weighted_quantiles
from scripts.reference_cases import mismatch

LENGTH, STEPS = 500, 8000  # of the series; and of NUTS, so that tuning is a small part of its time
CASES = {
    "AR(1)": (noisy_ar, {"mu": 1.0, "phi": 0.8, "sigma": 0.5, "tau": 0.5}),
    "volatility": (volatility, {"mu": -1.0, "phi": 0.95, "sigma": 0.25}),
}
FORMS = ("centred", "scaled", "shocks")  # NUTS moves the states, the states over sigma, or their shocks
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
ERRORS = 4.0  # standard errors by which two samples' quantiles may differ
POINTS, PARTS, REACH = 2**16, 16, 4.5  # of the quadrature, whose box spans this many spreads each way


class Peer(NamedTuple):
    rate: float
    form: str
    miss: float  # in standard errors
    divergent: int
    compiling: float


def run() -> Rows:
    return [compared(name, *case) for name, case in CASES.items()]


def compared(name: str, make: Callable[[int], Model], truth: dict[str, float]) -> dict[str, Any]:
    source = make(LENGTH)
    y = source(source.noise.sample(stream(0, "example")), source.space.vector(truth)).numpy()
    deepfid.infer(make(20), y[:20], draws=100, calibrate=False)  # for its late imports
    fit, seconds = timed(deepfid.infer, make(LENGTH), y)
    if make is noisy_ar:
        require(mismatch(fit.samples, by_kalman(y, fit), LEVELS) <= 1, "deepfid misses the Kalman filter")
    peers = [nuts(y, form, fit) for form in FORMS]
    # A chain that diverges misses the corner where phi nears 1. It may set the rate, but it is no yardstick.
    best, miss = max(peers), max((peer.miss for peer in peers if not peer.divergent), default=np.inf)
    require(miss < ERRORS or make is noisy_ar, f"nutpie differs by {miss:.1f} standard errors on {name}")
    ours = fit.effective_draws / seconds
    row = {"model": name, "seconds": seconds, "deepfid": ours, "nutpie": best.rate, "ratio": ours / best.rate}
    peer = {"form": best.form, "divergent": best.divergent, "compile seconds": best.compiling}
    return row | peer | {"gap in standard errors": miss}


def by_kalman(y: np.ndarray, fit: Fit) -> dict[str, np.ndarray]:
    """The draws only place the box. One that cut off mass would give other quantiles than theirs."""
    centre, spread, space = fit.samples.mean().to_numpy(), fit.samples.std().to_numpy(), fit.model.space
    low, high = (np.clip(centre + side * spread, space.lower, space.upper) for side in (-REACH, REACH))
    points, rng = qmc.scale(qmc.Sobol(len(centre), seed=0).random(POINTS), low, high), stream(0, "kalman")
    logs = np.concatenate([sum(kalman(y, part.T, rng)) for part in np.split(points, PARTS)])
    return {
        name: weighted_quantiles(own, logs, LEVELS) for name, own in zip(fit.samples, points.T, strict=True)
    }


def pymc_model(y: np.ndarray, form: str, noisy: bool) -> pm.Model:
    """The priors are flat, but for an arcsine law on phi, which has the Jacobian's pole."""
    with pm.Model() as model:
        mu, sigma = pm.Flat("mu"), pm.HalfFlat("sigma", initval=0.5)
        phi = pm.Deterministic("phi", 2 * pm.Beta("share", 0.5, 0.5, initval=0.75) - 1)
        raw, first = pm.Flat("raw", shape=len(y)), 1 / pt.sqrt(1 - phi**2)
        if form == "shocks":
            later = pytensor.scan(
                lambda shock, last, phi: phi * last + shock,
                sequences=raw[1:],
                outputs_info=first * raw[0],
                non_sequences=phi,
                return_updates=False,
            )
            states, log = sigma * pt.concatenate([first * raw[:1], later]), -pt.sum(raw**2) / 2
        else:
            unit = (raw - mu) / sigma if form == "centred" else raw
            squares = (unit[0] / first) ** 2 + pt.sum((unit[1:] - phi * unit[:-1]) ** 2)
            states = sigma * unit
            log = -squares / 2 - pt.log(first) - (form == "centred") * len(y) * pt.log(sigma)
        pm.Potential("prior", log)
        pm.Deterministic("states", states)
        if noisy:
            pm.Normal("y", mu + states, pm.HalfFlat("tau"), observed=y)
        else:
            pm.Normal("y", 0, pt.exp((mu + states) / 2), observed=y)
    return model


def nuts(y: np.ndarray, form: str, fit: Fit) -> Peer:
    """The rate is that of the slowest parameter, before any weighting."""
    compiled, compiling = timed(nutpie.compile_pymc_model, pymc_model(y, form, "tau" in fit.samples))
    options = {"chains": 1, "cores": 1, "seed": 0, "progress_bar": False, "save_warmup": False}
    trace, seconds = timed(nutpie.sample, compiled, draws=STEPS, **options)
    draws = {name: trace.posterior[name].to_numpy()[0] for name in fit.samples}
    effective = {name: arviz.ess(values) for name, values in draws.items()}
    states, phi = trace.posterior["states"].to_numpy()[0].T, draws["phi"]
    own = (y[:, None] - draws["mu"] - states) / draws["tau"] if "tau" in draws else None
    logs = log_volume(y, states, phi, draws["sigma"], own) + np.log(1 - phi**2) / 2
    weights, misses = np.exp(logs - logs.max()), []
    for name, values in draws.items():
        below = values[:, None] < fit.samples[name].quantile(LEVELS).to_numpy()
        shares = weights @ below / weights.sum()
        terms = (weights[:, None] / weights.mean() * (below - shares)).T
        variances = [term.var() / arviz.ess(term, method="mean") for term in terms]
        errors = np.sqrt(variances + LEVELS * (1 - LEVELS) / fit.effective_draws)
        misses.append((np.abs(shares - LEVELS) / errors).max())
    divergent = int(trace.sample_stats["diverging"].sum())
    return Peer(min(effective.values()) / seconds, form, max(misses), divergent, compiling)
