"""Tables 1 to 4 of Li and Hannig, "Deep fiducial inference", as printed.

These are quotations, to be shown beside our results. Nothing is computed from them.
"""

import pandas as pd

from deepfid.base.seeds import stream
from deepfid.models.builtin import laplace, nonlinear
from deepfid.models.model import Model

LEVEL = 0.9
_COLUMNS = ["table", "method", "parameter", "truth", "coverage", "length", "mean", "median"]
# Kept as text, so that they are quoted to the paper's digits.
_LAPLACE = [
    (1, "no_afc", "theta", 0.0, "0.835", "0.4468", "0.0042", "0.0048"),
    (1, "no_afc", "sigma", 1.0, "0.935", "0.3636", "0.9717", "0.9657"),
    (2, "afc", "theta", 0.0, "0.870", "0.4244", "0.0033", "0.0032"),
    (2, "afc", "sigma", 1.0, "0.940", "0.3466", "0.9872", "0.9796"),
]
_NONLINEAR = [
    (3, "no_afc", "mu", 1.0, "0.985", "2.03", "1.07", "0.90"),
    (3, "no_afc", "mu", 2.0, "0.905", "3.50", "2.64", "2.49"),
    (3, "no_afc", "mu", 3.0, "0.865", "4.25", "3.85", "3.81"),
    (3, "no_afc", "mu", 4.0, "0.870", "4.28", "4.48", "4.45"),
    (4, "afc", "mu", 1.0, "0.95", "3.10", "1.44", "1.06"),
    (4, "afc", "mu", 2.0, "0.95", "4.07", "2.55", "2.18"),
    (4, "afc", "mu", 3.0, "0.97", "3.43", "3.22", "2.99"),
    (4, "afc", "mu", 4.0, "0.94", "3.30", "3.98", "3.89"),
]


def paper_values(model: Model) -> pd.DataFrame | None:
    """The paper's rows for this model, or None if it does not simulate what one of the paper's does."""
    for studied, rows in ((laplace(), _LAPLACE), (nonlinear(), _NONLINEAR)):
        if _same_data(model, studied):
            return pd.DataFrame(rows, columns=_COLUMNS)
    return None


def _same_data(model: Model, other: Model) -> bool:
    """Whether both give the same data from the same random numbers. Bounds and sorting may differ."""
    if (model.names, model.noise.size, model.size) != (other.names, other.noise.size, other.size):
        return False
    theta = other.space.start + 0.5
    ours, theirs = (one(one.noise.sample(stream(0, "quoted"), 4), theta) for one in (model, other))
    return bool(ours.allclose(theirs))
