"""Fit a ready distribution to one column of values."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from deepfid.base.doubts import announce
from deepfid.base.errors import InputError
from deepfid.base.spelling import respell
from deepfid.checks.missing_codes import missing_codes, naming_codes
from deepfid.formula.column_model import COLUMN_OPTIONS, ColumnData
from deepfid.formula.responses import Recorded
from deepfid.formula.starts import Start
from deepfid.frames.columns import as_frame
from deepfid.frames.conversion import is_table, plain_values
from deepfid.methods.settings import Options
from deepfid.results.fit import Fit
from deepfid.results.infer import check_options, infer_quietly


class FamilyOptions(Options, total=False):
    """The keywords of `fit_family`, beside those of `Options`. A list has an entry for each value.

    If the values are a pandas Series, another Series is paired with them by its index.

    Attributes:
        trials: of "binomial" or "betabinomial": a number or a list; 1 by default.
        zeros: for any count, a name for the chance of an extra zero, such as "p0", or its known value.
        order: of "ordinal": the grades from the lowest up. Numbers and ordered categories need none.
        link: of "ordinal": "logit" (the default) or "probit".
        entry: for a lifetime, a number or a list: the age at which each unit came under watch.
        event: a list, with 1 where the value was seen and 0 where the unit outlasted it.
        limit: a number or a list: where each value would have been censored. One that equals it was.
        resolution: the step to which the values were rounded.
        upper: a list of upper ends, for values known only to lie in a range. NaN or infinity is no end.
        count: a list of how often each value occurred.
    """

    trials: ArrayLike | None
    zeros: float | str | None
    order: Sequence[object] | None
    link: str | None
    entry: ArrayLike | None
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
            excesses (sigma, xi); "poisson" (mean); "negbin" (mean, dispersion); "binomial" (p);
            "betabinomial" (p, dispersion); "ordinal" (cut[grade]); or "beta" (mean, precision).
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
    if "correlation" in options:
        remedy = 'For a series, call fit_regression("y ~ 1", frame, correlation="ar1(time)").'
        raise InputError("A family describes independent values, so it takes no correlation.", remedy)
    check_options(options, FamilyOptions.__annotations__)
    given: dict[str, Any] = dict(options)
    family_keys = FamilyOptions.__annotations__.keys() - Options.__annotations__
    family_options = {key: given.pop(key) for key in family_keys & {*given}}
    of_family = {key: family_options.pop(key, None) for key in ("zeros", "order", "link")}
    table, column, family_options = _table(values, family_options)
    of_family |= {key: family_options.pop(key) for key in COLUMN_OPTIONS if key in family_options}
    try:
        sample = ColumnData(name, table, column, Recorded(**family_options), **of_family)
    except InputError as error:
        raise InputError(error.cause, error.remedy.replace(respell(" with drop_invalid=True"), "")) from None
    with naming_codes(codes := missing_codes(sample.read.frame)):
        fit = infer_quietly(sample.model(start), sample.observed, method, draws, seed, **given)
    fit = fit.with_warnings(codes).with_notes(sample.read.notes)
    announce(fit.warnings)
    return fit


def _table(values: Any, options: Mapping[str, Any]) -> tuple[pd.DataFrame, str, dict[str, Any]]:
    """The values and each list among `options` as columns, the values' name, and options that name them."""
    if is_table(values) and not isinstance(values, Mapping):
        values = as_frame(values)
        if values.shape[1] != 1:
            raise InputError(f"The values have {values.shape[1]} columns.", "Give one, such as frame[name].")
        values = values.iloc[:, 0]
    column = _name(values, "values", options)
    _refuse_masked("values", values)
    table, named = as_frame({column: [values] if np.isscalar(values) else values}), dict(options)
    series = [given for given in (values, *options.values()) if isinstance(given, pd.Series)]
    share_an_index = all(given.index.equals(series[0].index) for given in series)
    if not (share_an_index or isinstance(values, pd.Series)):
        raise InputError(
            "The Series differ in their index, and the values have none, so it is unclear which entries "
            "belong together.",
            "Give the values as a Series too.",
        )
    for key, given in options.items():
        _refuse_masked(key, given)
        name, given = _name(given, key, [*table.columns, *options]), plain_values(given)
        if isinstance(given, pd.Series) and isinstance(values, pd.Series):
            given = _aligned(key, given, values.index)
        if isinstance(given, str) or (np.ndim(given) and np.shape(given) != (len(table),)):
            raise InputError(f"{key} is not a list of {len(table):,}.", "Give an entry for each value.")
        if np.ndim(given):
            table[name], named[key] = given.array if isinstance(given, pd.Series) else np.asarray(given), name
    return table, table.columns[0], named


def _name(values: Any, default: str, taken: Collection[str]) -> str:
    """Messages call a Series by its name, unless another column has that."""
    name = str(getattr(values, "name", None) or default)
    return default if name in taken or name == "values" else name


def _aligned(key: str, given: pd.Series, index: pd.Index) -> pd.Series:
    """The entries for these rows, in their order."""
    if given.index.equals(index):
        return given
    remedy = f"Take both from one DataFrame or, to pair them by position, give {key} as .to_numpy()."
    if not given.index.is_unique:
        raise InputError(f"The index of {key} has repeats, and differs from that of the values.", remedy)
    positions = given.index.get_indexer(index)
    if (positions < 0).any():
        row = index[positions.argmin()]
        raise InputError(f"Series are paired by their index, and {key} has no entry for row {row}.", remedy)
    return given.iloc[positions]


def _refuse_masked(key: str, given: Any) -> None:
    """Under a mask lies a value that was not meant to be used."""
    if np.ma.isMaskedArray(given) and np.ma.is_masked(given):
        row = int(np.ma.getmaskarray(given).argmax())
        raise InputError(
            f"In row {row}, {key} is masked.", "Fill it in, or leave that row out of every list."
        )
