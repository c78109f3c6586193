"""From a formula, a table and whatever was said of the parameters, to a `Curve` that starts at a good fit.

The curve is first fitted by least squares with all groups pooled. The other starts follow from that fit.
"""

from collections.abc import Sequence

from deepfid.base.errors import DeepfidError, ModelError
from deepfid.base.progress import stage
from deepfid.formula.curve import Curve
from deepfid.formula.curve_data import CurveData
from deepfid.formula.domain import within_domain
from deepfid.formula.starts import Rival, Stated
from deepfid.likelihood.outcomes import each_of
from deepfid.likelihood.search.choice import StartChoice, choose_starts
from deepfid.likelihood.starts.groups_and_noise import (
    added_starts,
    effect_starts,
    level_starts,
    scale_starts,
    zero_starts,
)
from deepfid.likelihood.starts.likeliest import likeliest
from deepfid.likelihood.starts.pooled import PooledCurve, starts_of
from deepfid.likelihood.starts.signs import clearly_positive
from deepfid.likelihood.starts.stated import by_level, checked
from deepfid.models.parameter import Parameter

MOST_REFITTED = 3  # twins, and as many other optima: each is climbed under the whole likelihood


@stage("search for starts")
def started_curves(tables: Sequence[CurveData], stated: Stated) -> list[Curve | DeepfidError]:
    """For tables of one formula and noise. Unless that has a link, they are searched as one batch."""
    stated = stated.above_zero(tables[0].formula.positive)
    curves = each_of(tables, lambda data: PooledCurve(checked(data, stated)))
    batch = [each for each in curves if isinstance(each, PooledCurve) and each.family.curve_link is None]
    chosen = choose_starts(batch[0].tree, [each.rows(stated) for each in batch], stated) if batch else []
    choices = dict(zip(batch, chosen, strict=True))
    return each_of(curves, lambda each: _started(each, choices.get(each) or each.search(stated), stated))


def _started(pooled: PooledCurve, choice: StartChoice, stated: Stated) -> Curve:
    data, fit = pooled.data, choice.parameters
    if missing := [name for name in data.roles.parameters if name not in fit]:
        raise ModelError(
            f"The search found no values of {', '.join(missing)} at which the curve is finite in every row.",
            "Look for a logarithm, a root or a division that fails at some row, or give starts.",
        )
    fit = fit if pooled.is_whole_model else pooled.with_exact_zeros(fit)
    twins = pooled.twins(fit)[:MOST_REFITTED] if data.effects is not None else []
    labellings = [_completed(pooled, each, stated) for each in (fit, *twins)]
    others = _other_peaks(pooled, choice, stated) if pooled.needs_ranking else []
    curve, rivals = likeliest([*labellings, *others], len(labellings), stated)
    if positive := clearly_positive(curve):
        curve = Curve(data, curve.parameters | positive)
        curve.clearly_positive = list(positive)
        rivals = [rival for rival in rivals if all(rival.values[name] > 0 for name in positive)]
    curve.rivals = [Rival(values, True) for values in choice.rivals] if pooled.is_whole_model else rivals
    if pooled.is_additive:
        curve.model.estimate = choice.estimate
    curve.notes += choice.notes
    curve.model.other_optima = choice.others
    curve.stated_starts = starts_of(by_level(data, stated).parameters)
    return curve


def _other_peaks(pooled: PooledCurve, choice: StartChoice, stated: Stated) -> list[Curve]:
    """Least squares may end where the model has no meaning, as at a negative mean. Those are left out."""

    def started(peak: dict[str, float]) -> Curve:
        moved = {name: stated.near(name, value) for name, value in peak.items()}
        return _completed(pooled, choice.parameters | moved, stated)

    return [curve for curve in each_of(choice.peaks, started) if isinstance(curve, Curve)][:MOST_REFITTED]


def _completed(pooled: PooledCurve, fit: dict[str, Parameter], stated: Stated) -> Curve:
    """From the pooled `fit`, with starts for the levels, the random effects and the noise."""
    data, roles, values = pooled.data, pooled.data.roles, starts_of(fit)
    if roles.scale is None and roles.second is not None and roles.noise_parameters:
        scales = scale_starts(pooled, roles.second, values, stated)
        fit = fit | scales
        stated = stated.above_zero([name for name, item in scales.items() if item.lower == 0])
    if roles.zero_parameters:
        fit = fit | zero_starts(pooled, values, stated)
    every, each = data.parameter_names, by_level(data, stated)
    guesses = {level: fit[name].start for name in fit for level in data.expanded([name])}
    guesses |= (
        level_starts(pooled, values, stated) | effect_starts(pooled, values) | added_starts(pooled, values)
    )
    shared = {name: item for name, item in fit.items() if name not in roles.indexed}
    given = {name: item for name, item in each.parameters.items() if name in every}
    guessed = {name: each.near(name, guess) for name, guess in guesses.items() if name not in given}
    parameters = given | guessed | shared
    if guessed:  # A full set of starts keeps its order, which is that of the results.
        parameters = {name: parameters[name] for name in every if name in parameters}
    # A spread of 0 has left the model, but a derived quantity may still name it.
    omitted = {name: item for name, item in each.parameters.items() if name not in every and item.fixed}
    parameters = within_domain(data, parameters) | omitted
    bounded = Stated(given, {name: ends for name, ends in each.bounds.items() if name in every})
    return Curve(data, bounded.completed(parameters, lambda start: Curve(data, start).parameters))
