"""Fits of the same data side by side: `compare([line, parabola])`."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from deepfid.base.errors import InputError, naming_memory
from deepfid.base.progress import stage
from deepfid.formula.terms.regression import link_of
from deepfid.models.family_model import FamilyModel
from deepfid.results.comparing.lack_of_fit import LackOfFit, lack_of_fit
from deepfid.results.comparing.likelihood import ObservedRanges, maximum_of, responses_of
from deepfid.results.curve_result import CurveFit
from deepfid.results.fit import Fit

SAME = 1e-12  # relative: the middle of a rounded value's step is that value to rounding


@naming_memory()
@stage("comparing")
def compare(fits: Fit | Iterable[Fit] | Mapping[str, Fit]) -> pd.DataFrame:
    """The log likelihood, AICc and lack of fit of formulas or families that were fitted to the same rows.

    Likelihoods are at their maxima, with all constants, and are those of the response column itself. So fits
    with other noise or with a transformed response compare rightly. Others, such as counts against
    densities, are refused.

    Args:
        fits: one or several, or a dict of them by name.

    Returns:
        A row for each fit, with the number of `parameters` (the noise's included), `log_likelihood`, `aicc`,
        its excess `delta` over the least, and Akaike's `weight`. `lack_of_fit` is the F statistic of the
        curve against a free mean for each set of replicates, with `df`, `error_df` and its `p`. If there is
        no such test, `remark` says why.

    Examples:
        >>> rows = {"x": [0, 0, 1, 1, 2, 2, 3, 3], "y": [0.1, -0.1, 1.1, 0.8, 4.2, 3.9, 8.9, 9.1]}
        >>> fits = [deepfid.fit_curve(f"y ~ a + b*x^{power}", rows, draws=500) for power in (1, 2)]
        >>> deepfid.compare(fits)[["aicc", "weight", "p"]].round(2).to_numpy().tolist()
        [[34.84, 0.0, 0.0], [2.29, 1.0, 0.87]]
    """
    named = _named(fits)
    models = {name: _model(name, fit) for name, fit in named.items()}
    responses = {name: responses_of(fit, models[name]) for name, fit in named.items()}
    _check_alike(responses)
    on_left_scale = not all(math.isfinite(seen.log_jacobian) for seen in responses.values())
    rows = []
    for name, fit in named.items():
        maximum = maximum_of(fit, models[name])
        parameters, count = len(fit.names), len(fit.observed)
        log = maximum.log + (0.0 if on_left_scale else responses[name].log_jacobian)
        aicc = (
            2 * parameters * count / (count - parameters - 1) - 2 * log
            if count > parameters + 1
            else math.nan
        )
        test = lack_of_fit(fit, maximum.theta) if isinstance(fit, CurveFit) else LackOfFit()
        codes = ", ".join(dict.fromkeys(doubt.code for doubt in fit.warnings))
        remarks = {
            f"likelihood of {responses[name].scale}": on_left_scale,
            "too few rows for AICc": count <= parameters + 1,
            f"no test: {test.obstacle}": test.obstacle,
            f"warned: {codes}": codes,
        }
        rows.append(
            (parameters, log, aicc, *test[:4], "; ".join(text for text, holds in remarks.items() if holds))
        )
    columns = ["parameters", "log_likelihood", "aicc", "lack_of_fit", "df", "error_df", "p", "remark"]
    table = pd.DataFrame(rows, pd.Index(named, name="model"), columns)
    table.insert(3, "delta", table["aicc"] - table["aicc"].min())
    table.insert(4, "weight", (odds := np.exp(-table["delta"] / 2)) / odds.sum())
    return table


def _named(fits: Any) -> dict[str, Fit]:
    """By their formulas, with the noise, the random effects and then a number where those are alike."""
    given = list(
        fits.values() if isinstance(fits, Mapping) else fits if isinstance(fits, Iterable) else [fits]
    )
    if not given or not all(isinstance(fit, Fit) for fit in given):
        remedy = "Give a list or a dict of fits. Of `Groups`, take one group's fit from each."
        raise InputError("There is nothing to compare, or something that is no fit.", remedy)
    if isinstance(fits, Mapping):
        return dict(zip(map(str, fits), given, strict=True))
    named, seen = {}, Counter[str]()
    for fit in given:
        name = "saved fit" if fit.model is None else fit.model.name
        if isinstance(fit, CurveFit):
            noise_spec, terms = fit.curve.noise_spec, fit.curve.data.terms
            noise = [] if noise_spec.family.is_least_squares else [noise_spec.kind]
            shaping = {key: getattr(noise_spec, key) for key in ("scale", "zeros", "link", "correlation")}
            noise += [f"{key} {value}" for key, value in shaping.items() if value]
            if (linear := fit.curve.data.linear) is not None and linear.is_regression:
                terms = []  # They are in its text.
                noise += [f"{link} link"] if (link := linear.stated.link) != link_of(None, noise_spec) else []
            elif linear is not None:
                noise += [f"{name} ~ {each.text}" for name, each in linear.stated.by_parameter.items()]
            name = "; ".join([name, *noise, *map(str, terms)])
        seen[name] += 1
        named[name if seen[name] == 1 else f"{name} ({seen[name]})"] = fit
    return named


def _model(name: str, fit: Fit) -> FamilyModel:
    if not isinstance(fit.model, FamilyModel):
        remedy = "Compare fits of formulas or families, whose likelihoods are known with their constants."
        raise InputError(f"{name!r} is a fit of your own simulator.", remedy)
    return fit.model


def _check_alike(responses: Mapping[str, ObservedRanges]) -> None:
    (first, usual), *others = responses.items()
    for name, other in others:
        pair = f"{first!r} and {name!r}"
        if len(other.ranges) != len(usual.ranges):
            raise InputError(
                f"{pair} were fitted to {len(usual.ranges):,} and {len(other.ranges):,} rows.",
                "Fit both to the same rows: choose or drop them first.",
            )
        a, b = usual.ranges, other.ranges
        # The same rows may have been given in another order.
        if not _close(a, b)[:, 0].all() and other.rows.is_unique and set(other.rows) == set(usual.rows):
            b = b[other.rows.get_indexer(usual.rows)]
        if not np.array_equal(usual.entries, other.entries):
            raise InputError(f"{pair} have other entries.", "Give both the same entry.")
        alike = _close(a, b)
        exact_in_only_one = (a[:, 1] == 0) != (b[:, 1] == 0)
        if exact_in_only_one.any() and alike[:, 0].mean() > 0.5:
            raise InputError(
                f"Of {pair}, one has a density where the other has a probability, as of a count or a limit.",
                "Give both the same limits and resolution. Against counts, that is resolution 1.",
            )
        if not alike.all():
            raise InputError(
                f"{pair} have other responses, or other limits or steps for them.",
                "Fit the same column and rows. A transformation goes in the formula, as in log(y) ~.",
            )
    if len({seen.scale for seen in responses.values()}) > 1:
        for name in (name for name, seen in responses.items() if not math.isfinite(seen.log_jacobian)):
            raise InputError(
                f"In {name!r}, {responses[name].scale} turns, or is flat or vertical at some response.",
                "Compare it only with fits that have the same left side.",
            )


def _close(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Where two tables of `ObservedRanges.ranges` agree, to rounding."""
    rounding = SAME * np.nan_to_num(np.abs(a[:, :2]), posinf=0).sum(1, keepdims=True) * np.array([1, 1, 0])
    unstated = (np.isnan(a) & (b != 0)) | (np.isnan(b) & (a != 0))
    with np.errstate(invalid="ignore"):
        return (a == b) | (np.abs(a - b) <= rounding) | unstated
