"""Fit a ready distribution to one column of values."""

from typing import Unpack

import pandas as pd
from numpy.typing import ArrayLike

from deepfid.base.doubts import announce
from deepfid.base.errors import InputError
from deepfid.checks.missing_codes import missing_codes, naming_codes
from deepfid.methods.settings import Options
from deepfid.models.columns import numeric_columns
from deepfid.models.families import family
from deepfid.models.starts import Start
from deepfid.results.fit import Fit
from deepfid.results.infer import infer_quietly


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
    """Fit a ready distribution to independent values.

    Args:
        name: "normal" or "lognormal" (mu, sigma), "laplace" (theta, sigma), "weibull" (shape, scale),
            or "gev" (mu, sigma, xi).
        values: the observations, (m,).
        draws: about this many effective draws.
        seed: decides every random number.
        method: as in `infer`.
        start: starts, bounds or fixed values by name. Those left out come from the data.
        **options: see `Options`.

    Examples:
        For a normal mean the interval is Student's, `mean +- t * s / sqrt(m)`:

        >>> fit = deepfid.fit_family("normal", [9.8, 10.1, 10.0, 10.3, 9.8], draws=1000)
        >>> fit.samples["mu"].quantile([0.05, 0.95]).round(1).tolist()
        [9.8, 10.2]
    """
    if isinstance(values, pd.DataFrame):
        if values.shape[1] != 1:
            raise InputError(f"The values have {values.shape[1]} columns.", "Give one, such as frame[name].")
        values = values.iloc[:, 0]
    model = family(name, values, start)
    column = str(getattr(values, "name", None) or "values")
    with naming_codes(codes := missing_codes(numeric_columns({column: values}, [column])[0])):
        fit = infer_quietly(model, values, method, draws, seed, **options).with_warnings(codes)
    announce(fit.warnings)
    return fit
