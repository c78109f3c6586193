"""Three worked examples by their own samplers, beside the general ones, which also check their answers."""

import copy
from dataclasses import replace

import numpy as np
from torch import Tensor

import deepfid
from deepfid import Fit
from experiments.worked_examples import Example
from scripts.bench.measure import Rows, require, timed

GENERAL = {"growth": "surface", "alpha_stable": "surface", "sir": "exact"}
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
ERRORS = 4.0  # standard errors by which two samples' quantiles may differ


def run() -> Rows:
    rows = []
    for name, method in GENERAL.items():
        example = Example.read(name)
        observed, plain = example.simulate(), copy.copy(example.model)
        fit, seconds = timed(deepfid.infer, example.model, observed, draws=example.draws, calibrate=False)
        default = timed(deepfid.infer, example.model, observed, draws=example.draws)[1]
        plain.structure = replace(
            example.model.structure, stepwise=False
        )  # Autograd then goes through the loop.
        general, peer = timed(_general, plain, observed, method, example.draws)
        require((gap := gap_between(fit, general)) < ERRORS, f"two samplers differ by {gap:.1f} on {name}")
        ratio = fit.effective_draws / seconds / (general.effective_draws / peer)
        row = {"example": name, "effective": fit.effective_draws, "seconds": seconds, "calibrating": default}
        rows.append(row | {"general seconds": peer, "ratio": ratio, "gap in standard errors": gap})
    return rows


def _general(model: deepfid.Model, observed: Tensor, method: str, draws: int) -> Fit:
    return deepfid.infer(model, observed, method, draws, seed=1, calibrate=False)


def gap_between(fit: Fit, other: Fit) -> float:
    """The largest difference in the shares below their pooled quantiles, in its standard errors."""
    levels, ends = np.array(LEVELS)[:, None], np.quantile(np.vstack([fit.theta, other.theta]), LEVELS, axis=0)
    first, second = ((own.theta[:, None] < ends).mean(0) for own in (fit, other))
    variances = levels * (1 - levels) * (1 / fit.effective_draws + 1 / other.effective_draws)
    return float((np.abs(first - second) / np.sqrt(variances)).max())
