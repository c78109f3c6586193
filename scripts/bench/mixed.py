"""Effective draws a second on linear mixed models, against nutpie's NUTS without its compile time.

nutpie has flat priors, one chain and its default tuning. Each term is tried centred and not; the best counts.
"""

import json
from functools import partial
from itertools import product
from typing import Any

import arviz
import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import deepfid
from scripts.bench.measure import Rows, public, require, table, timed
from scripts.reference_cases import mismatch

STEPS = 8000  # of NUTS, so that tuning is a small part of its time
PRIOR_SHIFT = 1.0  # in spreads of the draws: flat priors move the medians by less


def run() -> Rows:
    return [compared(*item) for item in json.loads(public("mixed.json").read_text()).items()]


def compared(name: str, case: dict[str, Any]) -> dict[str, Any]:
    frame = table(f"field/{name}")
    draw = partial(deepfid.fit_curve, case["formula"], frame, random=case["random"], calibrate=False)
    draw(draws=500)  # for its late imports
    fit, seconds = timed(draw)
    require(mismatch(fit.samples, case["quantiles"]) <= 1, f"deepfid misses the reference for {name}")
    ours = fit.effective_draws / seconds
    compiled, compiling = timed(nutpie.compile_pymc_model, pymc_model(case, frame))
    tried = [nuts(compiled, centred, fit.samples) for centred in product((0.0, 1.0), repeat=2)]
    rate, divergent = max(tried)
    require(rate > 0, f"nutpie's medians are far from deepfid's on {name}")
    row = {"data": name, "deepfid": ours, "nutpie": rate}
    return row | {"ratio": ours / rate, "divergent": divergent, "compile seconds": compiling}


def pymc_model(case: dict[str, Any], frame: pd.DataFrame) -> pm.Model:
    y = frame[case["formula"].split()[0]].to_numpy()
    terms = [term.split("|") for term in case["random"]]
    with pm.Model() as model:
        centred = pm.Data("centred", np.zeros(len(terms)))
        values = {name: pm.Flat(name, initval=0.0 if name == "b" else y.mean()) for name in dict(terms)}
        for number, (name, by) in enumerate(terms):
            codes, c = frame.groupby(by.split(":")).ngroup().to_numpy(), centred[number]
            spread = pm.HalfFlat(f"sd_{name}_{by.replace(':', '_')}")
            # A parameter's last term is centred on the parameter itself.
            mean = c * model[name] if dict(terms)[name] == by else 0.0
            raw = pm.Normal(f"u{number}", mean, spread**c, shape=int(codes.max()) + 1)
            values[name] = values[name] + ((raw - mean) * spread ** (1 - c))[codes]
        curve = values["mu"] if "mu" in values else values["a"] + values["b"] * frame["Days"].to_numpy()
        pm.Normal("y", curve, pm.HalfFlat("sigma"), observed=y)
    return model


def nuts(compiled: Any, centred: tuple[float, ...], ours: pd.DataFrame) -> tuple[float, int]:
    """The rate for the slowest of deepfid's parameters, or 0 for a wrong answer; and the divergences."""
    options = {
        "draws": STEPS,
        "chains": 1,
        "cores": 1,
        "seed": 0,
        "progress_bar": False,
        "save_warmup": False,
    }
    trace, seconds = timed(nutpie.sample, compiled.with_data(centred=np.array(centred)), **options)
    draws = pd.DataFrame({name: trace.posterior[name].to_numpy()[0] for name in ours})
    right = ((draws.median() - ours.median()).abs() < PRIOR_SHIFT * ours.std()).all()
    effective = min(arviz.ess(draws[name].to_numpy()) for name in draws)
    return right * effective / seconds, int(trace.sample_stats["diverging"].sum())
