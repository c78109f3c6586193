"""Fit a ready distribution to one column of values."""

from typing import Unpack

import pandas as pd
from numpy.typing import ArrayLike

from deepfid.base.errors import InputError
from deepfid.methods.settings import Options
from deepfid.models.families import family
from deepfid.models.starts import Start
from deepfid.results.fit import Fit
from deepfid.results.infer import infer


def fit_family(
    name: str,
    values: ArrayLike,
    draws: int = 4000,
    seed: int = 0,
    method: str = "auto",
    *,
    start: Start | None = None,
    **options: Unpack[Options],
) -> Fit:
    """Fit "normal", "laplace", "lognormal", "weibull" or "gev". `start` can bound or fix parameters."""
    if isinstance(values, pd.DataFrame):
        if values.shape[1] != 1:
            raise InputError(f"The values have {values.shape[1]} columns.", "Give one, such as frame[name].")
        values = values.iloc[:, 0]
    return infer(family(name, values, start), values, method, draws, seed, **options)
