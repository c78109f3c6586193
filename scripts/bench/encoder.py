"""Accepted AFC draws a second at one threshold on the nonlinear model, against the authors' encoder.

Training is timed for neither. The last column is the share of this machine's matrix-multiply rate that the
network alone reaches.
"""

from dataclasses import replace

import numpy as np
import torch

import deepfid
from deepfid import FAE, Model
from deepfid.commands.run.config import compose_config
from deepfid.methods.plan import make_plan
from deepfid.methods.settings import Settings
from deepfid.models.builtin import nonlinear
from deepfid.results.studies.blocks import simulate
from experiments.paper import quadrature
from scripts.bench.measure import Rows, require, timed

EPS = 1.0  # the smallest threshold that the authors' encoder can serve within the budget
DATASETS = 8
BUDGET = 150_000  # ten seconds of the authors' encoder for each data set
DRAWS = 1000
GAP_ERROR = 0.008  # the standard deviation of the Kolmogorov distance of 1,000 draws


def run() -> Rows:
    unsorted, model = nonlinear(upper=6, exchangeable=False), nonlinear(upper=6)
    observed = simulate(model, torch.tensor([[3.5]], dtype=torch.float64), 0, 0, 0, DATASETS)
    authors = deepfid.train(unsorted, compose_config(["experiment=paper_nonlinear"]).training)
    own = deepfid.train(model, observed=observed)
    rows = [
        measure(
            "authors' encoder, unrefined", unsorted, observed, Settings(DRAWS, eps=EPS, refine=0, fae=authors)
        ),
        measure("default encoder, refined", model, observed, Settings(DRAWS, eps=EPS, fae=own)),
        measure("solver alone", model, observed, Settings(DRAWS, eps=EPS)),
    ]
    slack = 3 * GAP_ERROR * (2 / DATASETS) ** 0.5
    require(
        all(row["gap to exact"] < rows[0]["gap to exact"] + slack for row in rows),
        "ours is further from exact",
    )
    return [row | {"ratio": row["accepted a second"] / rows[0]["accepted a second"]} for row in rows]


def measure(name: str, model: Model, observed: torch.Tensor, settings: Settings) -> dict:
    plan = make_plan(model, observed, "afc", replace(settings, max_proposals=BUDGET, sequential=False), 0)
    outcomes, seconds = timed(plan.sample, model, observed, np.random.default_rng(0))
    pairs = [
        (own.values[:, 0], x.numpy()) for own, x in zip(outcomes, observed, strict=True) if len(own.values)
    ]
    return {
        "inverse": name,
        "accepted a second": sum(len(own.values) for own in outcomes) / seconds,
        "proposals a second": sum(own.diagnostics["proposals"] for own in outcomes) / seconds,
        "gap to exact": np.mean(
            [quadrature.largest_gap(mu, quadrature.nonlinear(x, 6)["mu"]) for mu, x in pairs]
        ),
        "data sets served": len(pairs),
        "share of matmul rate": None if settings.fae is None else matmul_share(settings.fae, model),
    }


def matmul_share(fae: FAE, model: Model, rows: int = 100_000) -> float:
    square = torch.randn(1500, 1500)
    peak = 2 * 1500**3 / min(timed(torch.mm, square, square)[1] for _ in range(5))
    weights = sum(part.numel() for part in fae.encoder.parameters() if part.ndim == 2)
    passes = 1 if fae.training.encoder == "dense" else model.size
    z = model.draw_noise(np.random.default_rng(0), rows)
    return 2 * weights * passes * rows / timed(fae, model(z, model.space.start), z)[1] / peak
