"""Quantities that are functions of the parameters, such as a half-life.

The fiducial distribution of g(theta) is that of g applied to each draw: no linearisation is needed,
and the interval of a monotone g of one parameter is the image of that parameter's interval.
"""

import inspect
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, suggest
from deepfid.formula.syntax.parser import parse_expression
from deepfid.formula.syntax.tails import accurate
from deepfid.formula.syntax.tree import Tree, keys
from deepfid.formula.syntax.values import evaluate
from deepfid.models.parameter import elements

Definition = str | Callable[..., Any]
_PLAIN = re.compile(r"[^\W\d][\w.]*(\[[^\[\]=]*\])?")  # a name that a formula takes as it stands
_SAME = 1e-6  # relative: above what a batch's other order of summing can change, below any mixing of draws


class Resolved(str):
    """A formula whose `tree` holds more than its text, such as the equations behind a state."""

    tree: Tree

    def __new__(cls, text: str, tree: Tree) -> "Resolved":
        resolved = super().__new__(cls, text)
        resolved.tree = tree
        return resolved

    def __reduce__(self) -> tuple[type["Resolved"], tuple[str, Tree]]:
        return Resolved, (str(self), self.tree)


def tree_of(formula: str) -> Tree:
    return formula.tree if isinstance(formula, Resolved) else _parsed(formula)


@lru_cache  # A constrained fit evaluates one formula thousands of times.
def _parsed(formula: str) -> Tree:
    return accurate(parse_expression(formula))


def with_backticks(text: str, known: Iterable[str]) -> str:
    """The text with backticks around each known name that needs them, such as wool[B]:tension[M]."""
    odd = sorted(
        (name for name in known if name in text and not _PLAIN.fullmatch(name)), key=len, reverse=True
    )
    if not odd:
        return text
    pattern = rf"`[^`]*`|(?<![\w.])({'|'.join(map(re.escape, odd))})(?![\w.\[])"
    return re.sub(pattern, lambda match: f"`{match[1]}`" if match[1] else match[0], text)


def evaluate_quantity(
    name: str, quantity: Definition, values: Mapping[str, np.ndarray], lenient: bool = False
) -> np.ndarray:
    """The quantity at each draw. `values` holds one array of draws per name.

    If `lenient`, a function gives NaN wherever it fails, as a root search may far from the data.
    """
    draws = len(next(iter(values.values())))
    if name not in values and elements(name, values):
        raise InputError(f"The fit already has a vector named {name!r}.", "Choose another name.")
    if callable(quantity):
        result = _call(name, quantity, values, lenient)
    elif isinstance(quantity, str):
        result = evaluate(tree_of(quantity), values).numpy()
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


def computable(derived: Mapping[str, Definition], parameters: Iterable[str]) -> dict[str, Definition]:
    """Those of `derived` that need only the parameters and earlier such quantities."""
    known, checked = set(parameters), {}
    for name, quantity in derived.items():
        if isinstance(quantity, str):
            needed = keys(tree_of(quantity))
        else:
            arguments = inspect.signature(quantity).parameters.values()
            needed = [a.name for a in arguments if a.default is a.empty and a.kind != a.VAR_KEYWORD]
        if all(key in known or elements(key, known) for key in needed):
            checked[name] = quantity
            known.add(name)
    return checked


def inputs_of(quantity: Definition, known: Collection[str]) -> set[str]:
    """Those of the `known` names that a quantity may read."""
    if isinstance(quantity, str):
        return set(keys(tree_of(quantity))) & set(known)
    arguments = inspect.signature(quantity).parameters.values()
    if any(argument.kind == argument.VAR_KEYWORD for argument in arguments):
        return set(known)
    return {key for a in arguments for key in (a.name, *elements(a.name, known)) if key in known}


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

    def one(row: tuple[Any, ...]) -> Any:
        try:
            return function(**dict(zip(wanted, row, strict=True)))
        except (ArithmeticError, ValueError, RuntimeError):
            if lenient:
                return np.nan
            raise

    try:
        with np.errstate(all="ignore"):  # check_finite counts what NumPy would warn of.
            try:
                result = _at_once(function, wanted)
            except (TypeError, ValueError, IndexError):
                result = [one(row) for row in zip(*wanted.values(), strict=True)]
            return np.atleast_1d(result).astype(np.float64, casting="same_kind")
    except Exception as error:
        raise InputError(
            f"The function for {name!r} failed ({type(error).__name__}: {error}).",
            "It gets NumPy draws of each parameter that it names, a vector's as (draws, length), and must "
            "return real numbers.",
        ) from error


def _at_once(function: Callable[..., Any], draws: Mapping[str, np.ndarray]) -> Any:
    """One call for all draws. Raises ValueError if the function takes a vector's draws for its elements."""
    # Copies, so that a function that works in place cannot change the fit.
    result = function(**{key: values.copy() for key, values in draws.items()})
    if count := max((len(values) for values in draws.values() if values.ndim > 1), default=0):
        # b.sum() / sigma has the right shape, so only a draw on its own shows that it mixes them.
        alone = function(**{key: values[-1:].copy() for key, values in draws.items()})
        shaped = np.shape(result) == (count,) and np.shape(alone) == (1,)
        if not (shaped and np.allclose(np.asarray(result)[-1:], alone, rtol=_SAME, atol=0, equal_nan=True)):
            raise ValueError("it is written for one draw")
    return result


def _wanted(
    name: str, function: Callable[..., Any], known: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The draws that the function names, with a vector's elements side by side."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except ValueError:
        raise InputError(f"The function for {name!r} names no arguments.", "Wrap it in a lambda.") from None
    wanted: dict[str, np.ndarray] = {}
    for argument in arguments:
        if argument.kind == argument.VAR_KEYWORD:
            wanted |= known
        elif argument.name in known:
            wanted[argument.name] = known[argument.name]
        elif columns := elements(argument.name, known):
            wanted[argument.name] = np.stack([known[column] for column in columns], 1)
        elif argument.default is argument.empty:
            cause = f"The function for {name!r} takes {argument.name!r}, which is not a parameter of the fit."
            raise InputError(cause, suggest(argument.name, known))
    return wanted
