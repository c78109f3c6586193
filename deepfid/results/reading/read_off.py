"""The set of x behind an unknown's readings: those at which the readings' score is not too large.

Readings that no x would give lie off the curve's range, and that set shrinks to nothing as they go further.
They get also the set of readings on the curve where it comes nearest, which only adds to the coverage.
"""

import math
from itertools import pairwise
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError
from deepfid.base.progress import stage
from deepfid.base.quantiles import tails
from deepfid.formula.curve import Curve
from deepfid.formula.starts import Stated
from deepfid.frames.columns import listing
from deepfid.results.bands import DrawsFor
from deepfid.results.limits.confidence import CALIBRATED, FIDUCIAL
from deepfid.results.limits.points import Effects, Group, Points
from deepfid.results.limits.predictive import KNOTS, Replicas
from deepfid.results.limits.targets import mean_readings
from deepfid.results.reading.scores import Scores, Stretch
from deepfid.results.reading.trials import Piece, SearchRange, Trials, accepted, crossing, trials_for, union
from deepfid.results.reading.unknowns import Unknown, unknowns_of

RARE = 1e-3  # the chance of a warning on sound readings
MARGIN = 1.5  # in scores: a trial value this far past the level by a few draws is past it by all
PLATEAU = 1e-3  # a score this near 0 may be that of a whole plateau, as for no counts at all


class Answer(NamedTuple):
    pieces: list[Piece]
    medians: list[float]
    nearest: float  # the trial value that suits the readings best
    least_score: float  # in size, or 0 if the score passes through 0


@torch.no_grad()
@stage("reading off")
def read_off(
    curve: Curve,
    draws_for: DrawsFor,
    replicas: Replicas,
    readings: Any,
    level: float,
    by: str | None,
    within: tuple[float | None, float | None] | None,
    group: Group | None = None,
) -> tuple[pd.DataFrame, list[Doubt]]:
    """The table of `CurveFit.read_off`, and the doubts about it."""
    if curve.noise_spec.family.grades:
        raise InputError(
            "A predictor cannot be read off from grades.", "Use prediction_band() at some values."
        )
    if group == "population":
        raise InputError("A reading belongs to some group.", 'Give group="known" or "new".')
    critical = NormalDist().inv_cdf(tails(level)[1])
    unknowns = unknowns_of(curve, readings, by)
    predictor = unknowns[0].predictor
    standards, rows, off, scattered = curve.frame[predictor].to_numpy(), [], [], []
    search = SearchRange(standards, _stated(predictor, within))
    stretches, doubts = dict[str, Stretch | None](), list[Doubt]()
    for unknown in unknowns:
        # Unknowns with as many readings and the same labels share a calibration.
        if (
            kind := unknown.rows.select_dtypes(exclude="number").assign(row=0).to_csv(index=False)
        ) not in stretches:
            stretches[kind], doubts = _stretch(curve, replicas, unknown, group, critical)
        scores = Scores(curve, *draws_for(unknown.rows, group, "new")[:2], unknown, search, stretches[kind])
        interval = FIDUCIAL if stretches[kind] is None else CALIBRATED
        answer = _answer(scores, trials_for(scores.central, search), critical)
        for number, (low, high) in enumerate(answer.pieces, start=1):
            inside = [x for x in answer.medians if low <= x <= high]
            median = inside[0] if len(inside) == 1 else math.nan
            remarks = {
                f"piece {number} of {len(answer.pieces)}": len(answer.pieces) > 1,
                "off the curve's range": answer.least_score > 0,
                "beyond the standards": median < standards.min() or median > standards.max(),
                "two or more values fit": len(inside) > 1,
            }
            remark = "; ".join(words for words, holds in remarks.items() if holds)
            rows.append((unknown.label, scores.count, median, low, high, remark, interval))
        if answer.least_score > NormalDist().inv_cdf(1 - RARE):
            off.append(unknown.label)
        elif scores.agreement([*answer.medians, answer.nearest][0]) < RARE:
            scattered.append(unknown.label)
    table = pd.DataFrame(
        rows, columns=["unknown", "readings", "median", "lower", "upper", "remark", "interval"]
    )
    return table.set_index("unknown").rename_axis(columns=predictor), [
        *doubts,
        *_doubts(predictor, off, scattered),
    ]


def _stretch(
    curve: Curve, replicas: Replicas, unknown: Unknown, group: Group | None, critical: float
) -> tuple[Stretch | None, list[Doubt]]:
    """At the true x the readings are new values, so their mean is calibrated as a prediction is."""
    x = np.unique(np.quantile(curve.frame[unknown.predictor], np.linspace(0, 1, KNOTS), method="nearest"))
    rows = unknown.at(x)
    points = Points(curve.model, rows, True, Effects.of(curve, rows, group, "new"))
    shifts, doubts = replicas.shifts(mean_readings(points, len(unknown.rows)), np.full(len(x), critical))
    if shifts is None:
        return None, doubts
    return Stretch(x, 1 + np.nan_to_num(shifts) / critical), doubts


def _stated(predictor: str, within: Any) -> Piece:
    try:
        return Stated.of(None, {predictor: (None, None) if within is None else within}).interval(predictor)
    except InputError:
        remedy = "Give a lower end and then a greater upper one. Either may be left open."
        raise InputError(f"The range of {predictor} is {within!r}.", remedy) from None


def _answer(scores: Scores, trials: Trials, critical: float) -> Answer:
    trials, trial_scores = _scored(scores, trials, critical)
    x, pieces = trials.values, accepted(scores, trials, trial_scores, critical)
    best = np.nanargmin(np.abs(trial_scores))
    nearest, least_score = float(x[best]), float(abs(trial_scores[best]))
    clear = np.flatnonzero(np.abs(trial_scores) > PLATEAU)
    roots = [pair for pair in pairwise(clear) if trial_scores[pair[0]] * trial_scores[pair[1]] < 0]
    if roots or least_score <= PLATEAU:
        medians = [crossing(scores, x[i], x[j], 0.0) for i, j in roots]
        return Answer(pieces, medians, nearest, 0.0)
    # Far off, every score is at its largest, so the curve itself tells where it comes nearest.
    heights = np.where(np.isnan(trial_scores), np.nan, scores.central(x))
    nearest = float(x[np.nanargmax(heights * np.sign(np.nanmean(trial_scores)))])
    on_curve = scores.on_curve(nearest)
    pieces += accepted(on_curve, *_scored(on_curve, trials, critical), critical)
    return Answer(union([*pieces, (nearest, nearest)]), [], nearest, least_score)


def _scored(scores: Scores, trials: Trials, critical: float) -> tuple[Trials, np.ndarray]:
    """Without any trial values at the ends that have no score."""
    trial_scores = scores(trials.values, few=True)
    if np.isnan(trial_scores).all():
        raise InputError(
            f"The model has no value for unknown {scores.unknown.label} anywhere in the range tried.",
            "Check its other columns, and any range that you gave.",
        )
    if (near := np.abs(trial_scores) < critical + MARGIN).any():
        trial_scores[near] = scores(trials.values[near])
    first, last = np.flatnonzero(~np.isnan(trial_scores))[[0, -1]]
    return trials._replace(values=trials.values[first : last + 1]), trial_scores[first : last + 1]


def _doubts(predictor: str, off: list[Any], scattered: list[Any]) -> list[Doubt]:
    doubts = []
    if off:
        message = (
            f"For {listing('unknown', off)}, no {predictor} gives such readings, even with their noise. "
            "The interval is that of readings where the curve comes nearest."
        )
        doubts.append(Doubt("off-the-curve", message, "Check the readings, or dilute and measure again."))
    if scattered:
        message = (
            f"For {listing('unknown', scattered)}, the replicates differ by far more than the fitted noise, "
            "so the interval is too short."
        )
        doubts.append(Doubt("replicates-differ", message, "Check that they are of one and the same unknown."))
    return doubts
