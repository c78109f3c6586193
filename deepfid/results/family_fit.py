"""Fit a ready distribution to one column of values."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from deepfid.base.doubts import announce
from deepfid.base.errors import InputError
from deepfid.checks.missing_codes import missing_codes, naming_codes
from deepfid.methods.settings import Options
from deepfid.models.columns import as_frame
from deepfid.models.families import Sample
from deepfid.models.responses import Recorded
from deepfid.models.starts import Start
from deepfid.results.fit import Fit
from deepfid.results.infer import check_options, infer_quietly


class FamilyOptions(Options, total=False):
    """The keywords of `fit_family`, beside those of `Options`. A list has an entry for each value.

    Attributes:
        trials: of "binomial": a number or a list; 1 by default.
        event: a list, with 1 where the value was seen and 0 where the unit outlasted it.
        limit: a number or a list: where each value would have been censored. One that equals it was.
        resolution: the step to which the values were rounded.
        upper: a list of upper ends, for values known only to lie in a range. NaN or infinity is no end.
        count: a list of how often each value occurred.
    """

    trials: ArrayLike | None
    event: ArrayLike | None
    limit: ArrayLike | None
    resolution: float | None
    upper: ArrayLike | None
    count: ArrayLike | None


def fit_family(
    name: str,
    values: ArrayLike,
    draws: int = 4000,
    seed: int = 0,
    method: str = "auto",
    *,
    start: Start | None = None,
    **options: Unpack[FamilyOptions],
) -> Fit:
    """Fit a ready distribution to independent values.

    Args:
        name: "normal", "lognormal" or "gumbel" (mu, sigma); "laplace" (theta, sigma); "weibull" or "gamma"
            (shape, scale); "exponential" (scale); "gev" (mu, sigma, xi); "gpd", the generalized Pareto of
            excesses (sigma, xi); "poisson" (mean); "negbin" (mean, dispersion); or "binomial" (p).
        values: the observations, (m,). Text such as "<0.5" or ">40" is a limit.
        draws: about this many effective draws.
        seed: decides every random number.
        method: as in `infer`.
        start: starts, bounds or fixed values by name. Those left out come from the data.
        **options: see `FamilyOptions`.

    Examples:
        For a normal mean the interval is Student's, `mean +- t * s / sqrt(m)`:

        >>> fit = deepfid.fit_family("normal", [9.8, 10.1, 10.0, 10.3, 9.8], draws=1000)
        >>> fit.samples["mu"].quantile([0.05, 0.95]).round(1).tolist()
        [9.8, 10.2]

        No success in 20 trials still limits their chance:

        >>> deepfid.fit_family("binomial", [0], trials=20).summary()[["lower", "upper"]].round(1).values
        array([[0. , 0.1]])
    """
    check_options(options, FamilyOptions.__annotations__)
    given: dict[str, Any] = dict(options)
    own = {
        key: given.pop(key)
        for key in FamilyOptions.__annotations__.keys() - Options.__annotations__ & {*given}
    }
    table, column, own = _table(values, own)
    trials = own.pop("trials", None)
    sample = Sample(name, table, column, Recorded(**own), trials)
    with naming_codes(codes := missing_codes(sample.read.frame)):
        fit = infer_quietly(sample.model(start), sample.observed, method, draws, seed, **given)
    fit = fit.with_warnings(codes).with_notes(sample.read.notes)
    announce(fit.warnings)
    return fit


def _table(values: Any, options: Mapping[str, Any]) -> tuple[pd.DataFrame, str, dict[str, Any]]:
    """The values and each list among `options` as columns, the values' name, and options that name them."""
    if isinstance(values, pd.DataFrame):
        if values.shape[1] != 1:
            raise InputError(f"The values have {values.shape[1]} columns.", "Give one, such as frame[name].")
        values = values.iloc[:, 0]
    column = str(getattr(values, "name", None) or "values")
    column = "values" if column in options else column
    table, named = as_frame({column: [values] if np.isscalar(values) else values}), dict(options)
    for key, given in options.items():
        if isinstance(given, str) or (np.ndim(given) and np.shape(given) != (len(table),)):
            raise InputError(f"{key} is not a list of {len(table):,}.", "Give an entry for each value.")
        if np.ndim(given):
            table[key], named[key] = np.asarray(given), key
    return table, table.columns[0], named
