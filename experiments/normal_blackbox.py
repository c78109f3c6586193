"""A normal sample as a black box, beside Student's t and the chi-square, and the cost of further data.

python -m experiments.normal_blackbox
"""

import time

import numpy as np
import pandas as pd
from scipy import stats

import deepfid

SIZE, SAMPLES, TAILS = 10, 3, np.array([0.05, 0.95])
MODEL = deepfid.Model(
    lambda rng, mu, sigma: rng.normal(mu, sigma, SIZE),
    None,
    {"mu": 0.0, "sigma": deepfid.Parameter(1, lower=0)},
)


def row(x: np.ndarray, **options: object) -> tuple[dict[str, object], deepfid.Fit]:
    """The error of each end, as a share of the exact interval's length."""
    start = time.process_time()
    fit = deepfid.infer(MODEL, x, **options)
    ends = fit.summary()[["lower", "upper"]].to_numpy()
    seconds = time.process_time() - start
    mu = stats.t.ppf(TAILS, SIZE - 1, x.mean(), stats.sem(x))
    exact = np.array([mu, x.std() * np.sqrt(SIZE / stats.chi2.isf(TAILS, SIZE - 1))])
    errors = ((ends - exact) / np.diff(exact)).ravel()
    names = ("mu lower", "mu upper", "sigma lower", "sigma upper")
    return {**dict(zip(names, errors, strict=True)), "seconds": seconds, "warnings": len(fit.warnings)}, fit


if __name__ == "__main__":
    rows = []
    for seed in range(SAMPLES):
        first, further = np.random.default_rng(seed).normal(3, 2, (2, SIZE))
        trained, fit = row(first, seed=seed)
        rows += [
            {"data": "first", **trained},
            {"data": "further", **row(further, estimator=fit.estimator)[0]},
        ]
    print(pd.DataFrame(rows).round(3).to_string(index=False))
