"""Quantities that are functions of the parameters, such as a half-life.

The fiducial distribution of g(theta) is that of g applied to each draw: no linearisation is needed,
and the interval of a monotone g of one parameter is the image of that parameter's interval.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, suggest
from deepfid.models.formula.parser import parse_expression
from deepfid.models.formula.tree import names
from deepfid.models.formula.values import evaluate

Quantity = str | Callable[..., Any]
_parsed = lru_cache(parse_expression)  # A constrained fit evaluates one formula thousands of times.


def evaluate_quantity(
    name: str, quantity: Quantity, values: Mapping[str, np.ndarray], lenient: bool = False
) -> np.ndarray:
    """The quantity at each draw. `values` holds one array of draws per name.

    If `lenient`, a function gives NaN wherever it fails, as a root search may far from the data.
    """
    draws = len(next(iter(values.values())))
    if callable(quantity):
        result = _call(name, quantity, values, lenient)
    elif isinstance(quantity, str):
        result = evaluate(_parsed(quantity), values).numpy()
    else:
        raise InputError(
            f"The quantity {name!r} is {quantity!r}.", 'Give a formula such as "log(2)/k", or a function.'
        )
    if result.shape != (draws,):
        raise InputError(
            f"The quantity {name!r} has shape {result.shape}, not one value per draw: ({draws},).",
            "Compute it from the parameters element by element, with no sum or mean over the draws.",
        )
    return result


def computable(derived: Mapping[str, Quantity], parameters: Iterable[str]) -> dict[str, Quantity]:
    """Those of `derived` that need only the parameters and earlier such quantities."""
    known, found = set(parameters), {}
    for name, quantity in derived.items():
        if isinstance(quantity, str):
            needed = names(_parsed(quantity))
        else:
            arguments = inspect.signature(quantity).parameters.values()
            needed = [a.name for a in arguments if a.default is a.empty and a.kind != a.VAR_KEYWORD]
        if known.issuperset(needed):
            found[name] = quantity
            known.add(name)
    return found


def check_finite(name: str, values: np.ndarray) -> list[Doubt]:
    """Count the draws at which a quantity is undefined or infinite. With no finite draw, refuse it."""
    undefined, infinite = int(np.isnan(values).sum()), int(np.isinf(values).sum())
    remedy = "Check its formula, or give the parameters the bounds within which it has a meaning."
    if undefined + infinite == len(values):
        raise InputError(f"The quantity {name!r} is not finite at any of the {len(values):,} draws.", remedy)
    findings = []
    if undefined:
        findings.append(
            f"{name} is undefined (NaN) at {undefined:,} of {len(values):,} draws. Its summary describes "
            "only the other draws, so its interval may cover less often than stated."
        )
    if infinite:
        findings.append(
            f"{name} is infinite at {infinite:,} of {len(values):,} draws, which count in its tails."
        )
    return [Doubt("not-finite", " ".join(findings), remedy)] if findings else []


def _call(
    name: str, function: Callable[..., Any], values: Mapping[str, np.ndarray], lenient: bool
) -> np.ndarray:
    wanted = _wanted(name, function, values)

    def one(row: tuple[float, ...]) -> Any:
        try:
            return function(**dict(zip(wanted, row, strict=True)))
        except (ArithmeticError, ValueError, RuntimeError):
            if lenient:
                return np.nan
            raise

    try:
        with np.errstate(all="ignore"):  # check_finite counts what NumPy would warn of.
            try:
                # Copies, so that a function that works in place cannot change the fit.
                result = function(**{key: values[key].copy() for key in wanted})
            except (TypeError, ValueError):
                result = [one(row) for row in zip(*(values[key] for key in wanted), strict=True)]
            return np.asarray(result).astype(np.float64, casting="same_kind")
    except Exception as error:
        raise InputError(
            f"The function for {name!r} failed ({type(error).__name__}: {error}).",
            "It gets NumPy draws of each parameter that it names, and must return real numbers.",
        ) from error


def _wanted(name: str, function: Callable[..., Any], known: Mapping[str, np.ndarray]) -> list[str]:
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except ValueError:
        raise InputError(f"The function for {name!r} names no arguments.", "Wrap it in a lambda.") from None
    for argument in arguments:
        if (
            argument.name not in known
            and argument.default is argument.empty
            and argument.kind != argument.VAR_KEYWORD
        ):
            cause = f"The function for {name!r} takes {argument.name!r}, which is not a parameter of the fit."
            raise InputError(cause, suggest(argument.name, known))
    if any(argument.kind == argument.VAR_KEYWORD for argument in arguments):
        return list(known)
    return [argument.name for argument in arguments if argument.name in known]
