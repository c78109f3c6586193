"""Polynomials and splines of one variable, with the columns that R's `poly`, `bs`, `ns` and `scale` give.

A basis is settled once, on the fitted rows. Its `knots` are then all that new rows need: those of a spline,
the recurrence of an orthogonal polynomial, or a mean and a standard deviation.
"""

import math
from collections.abc import Mapping

import numpy as np

from deepfid.base.errors import InputError

Options = tuple[tuple[str, tuple[float, ...]], ...]  # each one's name and numbers
OPTIONS = {
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "Boundary.knots"),
    "ns": ("df", "knots", "Boundary.knots"),
    "scale": (),
}
_MOST = {"degree": 20, "df": 200}
_CUBIC = 3


def checked_options(kind: str, given: Mapping[str, tuple[float, ...]]) -> Options:
    for name, numbers in given.items():
        wanted = {"knots": len(numbers), "Boundary.knots": 2}.get(name, 1)
        if len(numbers) != wanted or not all(map(math.isfinite, numbers)) or wanted > _MOST["df"]:
            remedy = "Write it as in df=4, knots=c(10, 20) or Boundary.knots=c(0, 50)."
            raise InputError(f"The option {name} of {kind} has the wrong numbers.", remedy)
        if name in _MOST and numbers[0] not in range(1, _MOST[name] + 1):
            remedy = f"Give a whole number from 1 to {_MOST[name]}."
            raise InputError(f"The {name} of {kind} is {numbers[0]:g}.", remedy)
    if "df" in given and "knots" in given:
        raise InputError(f"{kind} has both df and knots.", "Give one of them.")
    options = tuple(sorted(given.items()))
    if kind == "bs" and given.get("df", (math.inf,))[0] < (degree := _degree(kind, options)):
        raise InputError(f"The df of bs is below its degree, {degree}.", "Raise df, or lower the degree.")
    return options


def choose_knots(text: str, kind: str, options: Options, x: np.ndarray) -> tuple[float, ...]:
    """For the variable that is written as `text`, from its fitted values."""
    given, degree = dict(options), _degree(kind, options)
    if (distinct := len(np.unique(x))) <= (degree if kind == "poly" else 1):
        raise InputError(f"{text} has only {distinct} distinct value(s).", "Use a simpler term.")
    if kind == "scale":
        return float(x.mean()), float(x.std(ddof=1))
    if kind == "poly":
        return () if _is_raw(options) else _recurrence(x, degree)
    low, high = sorted(given.get("Boundary.knots", (x.min(), x.max())))
    inner, inside = np.sort(given.get("knots", [])), x[(x >= low) & (x <= high)]
    if "df" in given and len(inside):
        count = int(given["df"][0]) - (degree if kind == "bs" else 1)
        inner = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1])
    knots = np.array([low, *inner, high])
    if not (len(inside) and (np.diff(knots) > 0).all()):
        listed = ", ".join(f"{knot:.4g}" for knot in knots[:10])
        remedy = "Lower df, or give distinct knots inside the range of the data, as in knots=c(10, 20)."
        raise InputError(f"The knots of {text} do not rise: {listed}.", remedy)
    return tuple(knots.tolist())


def basis(kind: str, options: Options, knots: tuple[float, ...], x: np.ndarray) -> np.ndarray:
    """(m, k). Beyond its outer knots `bs` goes on as a polynomial, and `ns` as a straight line."""
    degree = _degree(kind, options)
    if kind == "scale":
        return (x[:, None] - knots[0]) / knots[1]
    if kind == "poly":
        return x[:, None] ** np.arange(1, degree + 1) if _is_raw(options) else _orthogonal(x, knots)
    from scipy.interpolate import BSpline

    padded = np.pad(knots, degree, mode="edge")
    splines = BSpline(padded, np.eye(len(padded) - degree - 1)[:, 1:], degree)  # The intercept has the first.
    if kind == "bs":
        return splines(x)
    nearest = x.clip(knots[0], knots[-1])
    extended = splines(nearest) + splines(nearest, 1) * (x - nearest)[:, None]
    # The combinations with no curvature at either end.
    natural = np.linalg.qr(splines([knots[0], knots[-1]], 2).T, mode="complete").Q[:, 2:]
    return extended @ natural


def _degree(kind: str, options: Options) -> int:
    return int(dict(options).get("degree", (1 if kind == "poly" else _CUBIC,))[0])


def _is_raw(options: Options) -> bool:
    return any(dict(options).get("raw", ()))


def _recurrence(x: np.ndarray, degree: int) -> tuple[float, ...]:
    """By Stieltjes' procedure: the first norm, and then for each degree a centre and a norm."""
    numbers = [math.sqrt(len(x))]
    before, last = np.zeros_like(x), np.full_like(x, 1 / numbers[0])
    for _ in range(degree):
        centre = float(x @ last**2)
        rest = (x - centre) * last - numbers[-1] * before
        numbers += [centre, float(np.linalg.norm(rest))]
        before, last = last, rest / numbers[-1]
    return tuple(numbers)


def _orthogonal(x: np.ndarray, recurrence: tuple[float, ...]) -> np.ndarray:
    centres, norms = recurrence[1::2], recurrence[::2]
    columns = [np.zeros_like(x), np.full_like(x, 1 / norms[0])]
    for degree, centre in enumerate(centres):
        columns.append(((x - centre) * columns[-1] - norms[degree] * columns[-2]) / norms[degree + 1])
    return np.column_stack(columns[2:])
