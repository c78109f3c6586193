"""Limits for what is itself random: new values, a group's effect or curve, or a number of failures.

They are quantiles of the target over the fiducial draws. To calibrate them, data sets are simulated at draws
and each is fitted as the data were. The target's true law, given such a data set, then shows at which
quantile of that fit's draws a limit must be put for the stated chance of a miss.

A limit is only ever moved outwards. Data that understate a spread simulate data whose limits look too wide,
so narrowing would hit just those limits that are already too short.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from deepfid.base.doubts import Doubt
from deepfid.base.progress import stage
from deepfid.base.seeds import stream
from deepfid.formula.curve import CurveModel
from deepfid.intervals.bootstrap import MOST_FAILED, UNFITTED
from deepfid.intervals.choice import USUAL_DRAWS
from deepfid.intervals.evidence import COSTLY
from deepfid.intervals.joint.calibration import BUDGET, MANY_ROWS
from deepfid.likelihood.cost import seconds
from deepfid.likelihood.interface import Generated, Likelihood
from deepfid.likelihood.mixed.likelihood import LinearMixed
from deepfid.likelihood.stated.latent import LatentEffects
from deepfid.methods.plan import make_plan
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.results.factors.analysis import Analysis
from deepfid.results.limits.confidence import CALIBRATED, FIDUCIAL, SIDES, Ends
from deepfid.results.limits.knots import RANKED_DRAWS, Knots, by_parts, in_parts
from deepfid.results.pipeline import NO_LIKELIHOOD
from deepfid.results.studies.blocks import is_finite

SAMPLES = 12_000  # of the target; few draws are each used with several noise values, for the sake of the ends
KNOTS = 12
REPLICAS, BATCH = 200, 50  # simulated data sets: the most for the usual number of draws, and at a time
DRAWS, TRUE_DRAWS = 400, 200  # of the target for each: by its fit, and under its truth
USUAL_PROPOSALS, DENSITY = 3000, 0.6  # in a fit to one of them, and the cost of each in expansions
LEAST_TAIL = 0.01  # the correction of a smaller one, which so few draws do not resolve, is taken from here
ROW_SECONDS = 1e-7  # the least that a row adds to a proposal
LONGEST = 8.0  # seconds for one batch; past this, calibration must be asked for
MANY_GROUPS = 10


@dataclass(frozen=True, eq=False)
class Sample:
    """Values (N, p) of the parameters, to go with one data set."""

    likelihood: Likelihood
    data: Tensor
    theta: Tensor
    rng: np.random.Generator

    @cached_property
    @torch.no_grad()
    def u(self) -> Tensor:
        """(N, q): the scores of the random effects, given theta and the data."""
        assert isinstance(self.likelihood, LatentEffects | LinearMixed)
        return self.likelihood.effects_given(self.data, self.theta, self.rng)


# From a sample and a number of copies, what is to be held (copies * N, K). If that is several values, it
# gives the least, any one, and the greatest.
Drawer = Callable[[Sample, int, np.random.Generator], list[Tensor]]
Target = Callable[[np.ndarray], Drawer]  # at the points of this index


class Replicas:
    """Data sets like a fit's own. They are simulated and fitted once, for all that is asked of the fit."""

    def __init__(self, analysis: Analysis, is_doubted: bool) -> None:
        """`is_doubted` says whether the screen doubted any of the fit's own intervals."""
        assert analysis.likelihood is not None
        self.analysis, self.likelihood, self.is_doubted = analysis, analysis.likelihood, is_doubted

    @property
    def are_needed(self) -> bool:
        """The error of a prediction falls faster with the rows or the groups than that of an estimate."""
        analysis, model, data = self.analysis, self.likelihood.model, self.analysis.data[0]
        calibrate, effects = (
            analysis.settings.calibrate,
            isinstance(model, CurveModel) and model.curve.effects,
        )
        if calibrate is False or any(doubt.code in NO_LIKELIHOOD for doubt in analysis.draws.doubts):
            return False
        if not effects and analysis.exact is not None:
            return False
        if calibrate is True:
            return True
        has_many_rows = data.view(len(data), -1).isfinite().all(1).sum() >= MANY_ROWS * len(model.names)
        if effects:
            return min(effects.sizes) < MANY_GROUPS and not (has_many_rows and self._are_costly)
        return (self.is_doubted or self.likelihood.coarsened) and not has_many_rows

    @property
    def _effort(self) -> float:
        return max(len(self.analysis.theta) / USUAL_DRAWS, 1)

    @property
    def _proposal_seconds(self) -> float:
        """A density takes all the rows, even where a refit needs only their statistics."""
        return max(seconds(self.likelihood, expansions=DENSITY), ROW_SECONDS * self.likelihood.model.size)

    @property
    def _are_costly(self) -> bool:
        return BATCH * USUAL_PROPOSALS * self._proposal_seconds > self._effort * LONGEST

    @cached_property
    @stage("calibration")
    def samples(self) -> list[Sample] | str:
        """Each has `DRAWS` of its fit, then its truth `TRUE_DRAWS` times. Text says why there are none."""
        analysis, effort, samples = self.analysis, self._effort, list[Sample]()
        if self._are_costly and analysis.settings.calibrate is not True:
            return COSTLY
        rng, tried, spent = analysis.stream("replicas"), 0, 0.0
        while tried < effort * REPLICAS and spent < effort * BUDGET:
            tried += BATCH
            for data, truth, draws in self._fitted(rng):
                spent += self._proposal_seconds * draws.diagnostics.get("proposals", USUAL_PROPOSALS)
                if not draws.error:
                    fitted = torch.from_numpy(np.resize(draws.values, (DRAWS, truth.shape[1])))
                    theta = torch.cat([fitted, truth.expand(TRUE_DRAWS, -1)])
                    samples.append(Sample(self.likelihood, data, theta, rng))
        return samples if len(samples) >= (1 - MOST_FAILED) * tried else UNFITTED

    def _fitted(self, rng: np.random.Generator) -> Iterable[tuple[Tensor, Tensor, Draws]]:
        """A batch of data sets, each with its truth (1, p) and its fit."""
        likelihood, model, theta = self.likelihood, self.likelihood.model, self.analysis.theta
        truths = theta[rng.integers(len(theta), size=BATCH), None]
        # A linear mixed model may simulate its sufficient statistics alone, and a fit needs the rows.
        simulator = Generated(model) if isinstance(likelihood, LinearMixed) else likelihood
        data = torch.cat([simulator.simulate(truth, 1, rng)[0] for truth in truths])
        if not (usable := is_finite(data)).any():
            return []
        plan = make_plan(model, data[usable], "exact", Settings(draws=DRAWS, progress=False), 0)
        return zip(data[usable], truths[usable], plan.sample(model, data[usable], rng), strict=True)

    def shifts(self, draw: Drawer, scores: np.ndarray) -> tuple[np.ndarray | None, list[Doubt]]:
        """(K, 2): how far outwards to move limits at these normal scores (K,). None if they stand."""
        if not self.are_needed:
            return None, []
        if isinstance(samples := self.samples, str):
            message = f"These limits come from the fiducial draws, and may miss too often. {samples}"
            return None, [
                Doubt(
                    "uncalibrated",
                    message,
                    "To simulate all the same, give calibrate=True."
                    if samples == COSTLY
                    else "Quote them as rough.",
                )
            ]
        rng, sides = self.analysis.stream("predictive"), []
        drawn = [draw(sample, 1, rng) for sample in samples]
        for sign, end in zip(SIDES, (0, -1), strict=True):
            outwards = sign * torch.stack([values[end] for values in drawn]).permute(2, 0, 1)
            sides.append([_shift(*pair, rng) for pair in zip(outwards, scores, strict=True)])
        return np.transpose(sides).clip(0), []


def _shift(values: Tensor, score: float, rng: np.random.Generator) -> float:
    """For an upper limit, from the target's values in each replica: by its fit, and then under its truth."""
    values = values[~values.isnan().any(1)]
    if len(values) < 2:
        return np.nan
    fitted, true = values[:, :DRAWS].sort().values, values[:, DRAWS:].contiguous()
    below, up_to = (torch.searchsorted(fitted, true, right=right) for right in (False, True))
    # Ties are broken at random, so that for a perfect fit the places are uniform, even those of counts.
    places = (below + torch.from_numpy(rng.random(below.shape)) * (up_to - below + 1)) / (DRAWS + 1)
    share = ndtr(torch.tensor(score)).clamp(LEAST_TAIL, 1 - LEAST_TAIL)
    held = (places <= share).double().mean(1)
    # A departure is believed as far as it exceeds its Monte Carlo error.
    believed = (1 - held.var() / len(held) / (held.mean() - share) ** 2).nan_to_num(0).clamp(0)
    return float(believed * (ndtri(torch.tensor(np.quantile(places, float(share)))) - ndtri(share)))


@torch.no_grad()
def predictive_limits(
    sample: Sample,
    seed: int,
    target: Target,
    scores: np.ndarray,
    joint: str = "",
    replicas: Replicas | None = None,
    shifts: np.ndarray | None = None,
) -> Ends:
    """At the normal `scores` (K,). `joint` is "sides" or "points" if their chance is that of all those.

    They are moved outwards as the `replicas` show, or by known `shifts` (K, 2).
    """
    copies = -(-SAMPLES // len(sample.theta))

    def drawn(index: np.ndarray) -> list[np.ndarray]:
        """The noise is the same at every point, which makes a band smooth."""
        return [values.numpy() for values in target(index)(sample, copies, stream(seed, "prediction"))]

    parts = list(in_parts(len(scores), copies * len(sample.theta)))
    if joint:
        scores = _joint_scores(map(drawn, parts), float(ndtr(torch.tensor(scores[0]))), joint == "points")
    doubts: list[Doubt] = []
    if replicas is not None and replicas.are_needed:
        knots = Knots(np.hstack([drawn(part)[0][:RANKED_DRAWS] for part in parts]), KNOTS)
        at_knots, doubts = replicas.shifts(target(knots.index), scores[knots.index])
        shifts = None if at_knots is None else knots.interpolated(at_knots).clip(0)
    places = scores[:, None] + (np.zeros(2) if shifts is None else shifts)
    table = by_parts(
        lambda part: _quantiles(drawn(part), places[part]), len(scores), copies * len(sample.theta)
    )
    return Ends(table, FIDUCIAL if shifts is None else CALIBRATED, doubts)


def _joint_scores(parts: Iterable[list[np.ndarray]], share: float, all_points: bool) -> np.ndarray:
    """(K,): the score at which both limits hold together with the chance that `share` gives two tails."""
    furthest, scores, count = 0.0, [], 0
    for values in parts:
        places = np.maximum(_places(-values[0]), _places(values[-1]))
        furthest, count = np.maximum(furthest, places.max(1)), count + places.shape[1]
        scores.append(np.quantile(places, 2 * share - 1, 0))
    joint = np.full(count, np.quantile(furthest, 2 * share - 1)) if all_points else np.concatenate(scores)
    return ndtri(torch.from_numpy(joint)).numpy()


def _places(values: np.ndarray) -> np.ndarray:
    """The share of each column that lies below each of its values. A constant one sets no limit."""
    from scipy.stats import rankdata

    return np.nan_to_num((rankdata(values, "min", axis=0) - 0.5) / len(values))


def _quantiles(drawn: list[np.ndarray], scores: np.ndarray) -> np.ndarray:
    """(K, 3): the median, and the draws at these outward scores (K, 2). NaN where any draw is."""
    ordered, (count, points) = [np.sort(values.T.copy()) for values in drawn], drawn[0].shape
    lower, upper = (ndtr(torch.from_numpy(scores * SIDES)).numpy() * count).clip(0, count - 1).astype(int).T
    median, rows = ordered[len(ordered) // 2][:, count // 2], np.arange(points)
    table = np.column_stack([median, ordered[0][rows, lower], ordered[-1][rows, upper]])
    return np.where(np.isnan(ordered[-1][:, -1:]), np.nan, table)
