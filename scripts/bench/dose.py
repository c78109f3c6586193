"""Effective draws a second on a dose-response curve, against nutpie's NUTS without its compile time.

nutpie has flat priors, one chain and its default tuning. emcee, on the fiducial density, checks the answer.
"""

import arviz
import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import deepfid
from scripts.bench.measure import Rows, require, table, timed
from scripts.bench.regressions import DRAWS, ensemble, rate_of, with_slopes
from scripts.reference_cases import PROBABILITIES, mismatch

FORMULA = "rootl ~ c + (d - c)/(1 + (conc/e)^b)"
START = {"b": 3.0, "c": 0.5, "d": 8.0, "e": 3.0}
STEPS, SEEDS = 8000, 3  # of NUTS, which give about as many effective draws as deepfid
NO_DOSE = 1e-12  # stands for 0, at which the peers' slopes are not numbers
PRIOR_SHIFT = 0.5  # in spreads of the draws: flat priors move the medians by less


def run() -> Rows:
    frame = table("field/ryegrass")
    x, y = frame["conc"].to_numpy().clip(NO_DOSE), frame["rootl"].to_numpy()
    curve = with_slopes(lambda x, b, c, d, e: c + (d - c) / (1 + (x / e) ** b), len(START))
    draws = pd.DataFrame(ensemble(curve, x, y, list(START.values())).draws, columns=[*START, "sigma"])
    quantiles = draws.quantile(PROBABILITIES)

    def is_right(fit: deepfid.Fit) -> bool:
        return mismatch(fit.samples, quantiles.to_dict("list")) <= 1

    compiled, compiling = timed(nutpie.compile_pymc_model, pymc_model(x, y))
    peer = float(np.median([nuts(compiled, seed, draws) for seed in range(SEEDS)]))
    rows = []
    for calibrate in ("auto", False):
        rate, fit = rate_of(is_right, FORMULA, frame, START, DRAWS, calibrate=calibrate)
        row = {"calibrate": calibrate, "calibrated": len(fit.calibrated), "deepfid": rate, "nutpie": peer}
        rows.append(row | {"ratio": rate / peer, "compile seconds": compiling})
    return rows


def pymc_model(x: np.ndarray, y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        b, e = (pm.HalfFlat(name, initval=START[name]) for name in "be")
        c, d = (pm.Flat(name, initval=START[name]) for name in "cd")
        pm.Normal(
            "y",
            c + (d - c) * pm.math.sigmoid(b * (pm.math.log(e) - np.log(x))),
            pm.HalfFlat("sigma"),
            observed=y,
        )
    return model


def nuts(compiled: object, seed: int, ours: pd.DataFrame) -> float:
    options = {"draws": STEPS, "chains": 1, "cores": 1, "progress_bar": False, "save_warmup": False}
    trace, seconds = timed(nutpie.sample, compiled, seed=seed, **options)
    draws = pd.DataFrame({name: trace.posterior[name].to_numpy()[0] for name in ours})
    near = (draws.median() - ours.median()).abs() < PRIOR_SHIFT * ours.std()
    require(near.all(), "nutpie's medians are far from the fiducial ones")
    return min(arviz.ess(draws[name].to_numpy()) for name in draws) / seconds
