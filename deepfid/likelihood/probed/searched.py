"""The likelihood of counted, censored or rounded data, from a generator alone.

Each observation is monotone in its own noise value, so it confines that value's normal score to an interval
(a, b], whose ends bisection finds. Then P = Phi(b) - Phi(a). An exact value is given a very narrow interval.
With g = (phi(b) b' - phi(a) a') / P, the score is the sum of g, and the curvature is taken as that of
g g' + (b phi(b) b' b' - a phi(a) a' a') / P, which leaves out the ends' second derivatives.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from deepfid.base.budget import Budget
from deepfid.base.seeds import stream
from deepfid.families.special import log_complement, normal_cdf
from deepfid.families.standard import NORMAL
from deepfid.likelihood.interface import Expansion, Generated
from deepfid.likelihood.stated import rows
from deepfid.models.differentiate import step_scale
from deepfid.models.model import Model
from deepfid.models.offload import roomy
from deepfid.models.probing.probe import FURTHEST_SCORE, VALUE_ULPS
from deepfid.models.probing.traces import off_chord, turns
from deepfid.numerics.differences import Forward
from deepfid.numerics.linalg import log_or_nothing, log_volume, made_definite, total
from deepfid.numerics.roots import Equations

# The largest normal scores searched; only normal noise has quantiles beyond 8 in float64.
FAR, FAR_NORMAL = 8.0, 32.0
HALVINGS = 24  # narrow 16 scores to 1e-6; linear interpolation does the rest where f is smooth
FINE_HALVINGS, FINE_WIDTH = 18, 0.05  # further ones, for rounding whose intervals are narrower than this
NARROW_POWER = 0.33  # the rounding error to this power is the relative width of an exact value's interval
STEP_POWER = 0.2  # the rounding error to this power is the step in standard errors: 0.0007 in float64
DISCRETE_STEPS = 10  # lengthens that step for counts, whose ends have only the digits of the halvings
VALUE_COST = 0.15  # of one simulated value in the search
BATCH = Budget(60_000)  # values searched at once, which stay in the cache
TRIALS, TRACE = Budget(300_000, least=2, most=12), 33  # points near the start, and scores at each, for checks
TRIAL_WIDTH = 0.2  # the relative spread of those points
SAME_DERIVATIVE = 0.1  # the relative gap allowed between derivatives by one step and by four times it


class SearchedIntervals(Generated):
    coarsened, smooth = True, False

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.far = FAR_NORMAL if model.noise.normal else FAR
        self.halvings = HALVINGS + round(math.log2(self.far / FAR))
        self.linear = model.structure.affine and model.noise.normal and not model.structure.discrete
        self.step = model.simulator.rounding**STEP_POWER
        values = model.size * (len(model.names) + 1)
        self.cost = values * (4.0 if self.linear else 2 * HALVINGS * VALUE_COST)
        self.batch = BATCH.items(values)

    def expand(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, noise: Tensor | None = None
    ) -> Expansion:
        parts = map(self._expand, *(part.split(roomy(self.batch)) for part in (data, theta, standard_error)))
        return Expansion.joined(parts)

    def data_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        return self._logs_and_jacobian(data, theta, standard_error)[1]

    def log_jacobian(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Tensor:
        return log_volume(self.data_jacobian(data, theta, standard_error))

    def log_density(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        standard_error = step_scale(theta, self.model.space) / math.sqrt(self.model.size)
        log, jacobian = self._logs_and_jacobian(data, theta, standard_error)
        return log_or_nothing(total(log) + log_volume(jacobian))

    def row_logs(self, data: Tensor, theta: Tensor) -> Tensor:
        return _log_between(*self.ends(data, theta)[0])

    def residuals(self, data: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        (low, high), _ = self.ends(data, theta)
        return rows.drawn_scores(normal_cdf(low), _log_between(low, high).exp(), normal_cdf(-high), rng)

    def ends(self, data: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The ends a and b (2, N, m), and the width in x (N, m) of each exact value's interval, or else 0."""
        lower, upper = rows.ends(data)
        span, narrow = rows.data_span(data), self.model.simulator.rounding**NARROW_POWER
        size = lower.abs().where(lower != 0, narrow * span)
        half_width = (narrow * size.minimum(span)).maximum(size * narrow**2).where(lower == upper, 0.0)
        targets = torch.stack([lower - half_width, upper + half_width])
        places = (-self.far, 0.0, self.far)
        traces = self._run(lower.new_tensor(places)[:, None, None].expand(-1, 1, self.model.size), theta)
        lowest, _, highest = traces
        tolerance = narrow**2 * (highest.abs() + lowest.abs()) / 2
        if self.linear and not (off_chord(traces, places) > tolerance).any():
            scores = (2 * targets - lowest - highest) / (highest - lowest) * self.far
            return scores.where(highest > lowest, scores.flip(0)), 2 * half_width
        sign = torch.where(highest < lowest, -1.0, 1.0).to(lowest)
        targets, lowest, highest = targets.where(sign > 0, -targets.flip(0)), sign * lowest, sign * highest
        # The search finds where a value is first reached, and an interval holds its upper end too.
        targets = torch.stack([targets[0], targets[1].nextafter(targets.new_tensor(math.inf))])
        inside = (targets > lowest) & (targets < highest)
        scores, rise = self._search(targets, inside, sign, theta, self.halvings)
        is_narrow = inside.all(0) & (scores[1] - scores[0] < FINE_WIDTH)
        fine = (is_narrow & (rise > half_width).all(0)).any()  # f jumps there, so it is rounded finely
        if fine:
            scores, rise = self._search(targets, inside, sign, theta, self.halvings + FINE_HALVINGS)
        scores = scores.where(inside, torch.where(targets <= lowest, -math.inf, math.inf))
        exact = is_narrow & ~fine
        return scores.where(~(lowest + highest).isnan(), math.nan), 2 * half_width * exact

    def _search(
        self, targets: Tensor, inside: Tensor, sign: Tensor, theta: Tensor, halvings: int
    ) -> tuple[Tensor, Tensor]:
        """The scores at which sign * f passes the targets (2, N, m), and its rise over the last bracket."""
        # Where every interval has only one finite end, as with binary data, one search serves both.
        targets = targets if inside.all(0).any() else targets[0].where(inside[0], targets[1])[None]
        far = theta.new_tensor(self.far)
        equations = Equations(lambda _, scores: self._run(scores, theta) * sign, targets, -far, far)
        scores, before, after = equations.by_bisection(halvings)
        return scores.expand(2, -1, -1), (after - before).expand(2, -1, -1)

    def _run(self, scores: Tensor, theta: Tensor) -> Tensor:
        return self.model(self.model.noise.from_normal(scores), theta)

    def _linearize(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> tuple[Tensor, ...]:
        """The ends (2, N, m), their Jacobian (2, N, p, m), log P, phi(end) / P and the exact widths."""
        stencil = Forward(theta, self.step * standard_error, self.model.space)
        copies = len(stencil.points)
        ends, widths = self.ends(torch.cat([data] * copies), stencil.points.flatten(0, 1))
        ends = ends.unflatten(1, (copies, -1))
        jacobian = torch.stack([stencil.jacobian(end) for end in ends]).nan_to_num_(0, 0, 0)
        log = _log_between(*ends[:, 0])
        ratios = (NORMAL.log_density(ends[:, 0]) - log).exp()
        return ends[:, 0].nan_to_num(0, 0, 0), jacobian, log, ratios, widths[: len(data)]

    def _expand(self, data: Tensor, theta: Tensor, standard_error: Tensor) -> Expansion:
        standard_error = DISCRETE_STEPS * standard_error if self.model.structure.discrete else standard_error
        ends, jacobian, log, ratios, _ = self._linearize(data, theta, standard_error)
        weighted = jacobian * ratios[:, :, None]
        row_gradients = weighted[1] - weighted[0]
        end_terms = (weighted * ends[:, :, None]) @ jacobian.mT
        information = made_definite(row_gradients @ row_gradients.mT + end_terms[1] - end_terms[0])
        return Expansion(log_or_nothing(total(log)), total(row_gradients), information, theta[:, :0])

    def _logs_and_jacobian(
        self, data: Tensor, theta: Tensor, standard_error: Tensor
    ) -> tuple[Tensor, Tensor]:
        """log P (N, m) and B. Exact rows are brought to one width, so that their B is dx/dtheta."""
        _, jacobian, log, ratios, widths = self._linearize(data, theta, standard_error)
        scale = (widths * rows.EXACT_WEIGHT / rows.data_span(data)).where(widths > 0, 1.0)
        return log, (jacobian * (ratios * scale)[:, :, None]).mean(0)


def search_obstacle(model: Model) -> str | None:
    """Why the noise's intervals cannot be found by search, or None if they can."""
    noise = model.noise
    if not (model.structure.diagonal and noise.independent and noise.continuous):
        return "Its observations do not each have one continuous noise value of their own."
    rng, count = stream(0, "cells"), TRIALS.items(TRACE * model.size)
    shifts = torch.from_numpy(rng.normal(0, TRIAL_WIDTH, (count, len(model.names))))
    theta = model.space.perturb(model.space.start, shifts)
    unsorted = rng.uniform(-FURTHEST_SCORE, FURTHEST_SCORE, (TRACE, count, model.size))
    scores = torch.from_numpy(np.sort(unsorted, 0))
    curves = model(noise.from_normal(scores), theta)
    tolerance = VALUE_ULPS * model.simulator.rounding * curves[1:].abs()
    if turns(curves, tolerance).any():
        return "An observation does not rise or fall steadily with its noise."
    # Rare events can hide from the probe that rows depend on each other. Shuffling the noise shows it.
    order = torch.from_numpy(rng.random(scores.shape).argsort(0))
    mixed = model(noise.from_normal(scores.gather(0, order)), theta)
    if ((mixed - curves.gather(0, order)).abs() > tolerance.amax(0)).any():
        return "Its observations share noise values."
    likelihood, data = SearchedIntervals(model), model(noise.sample(rng, count), theta)
    scale = step_scale(theta, model.space)
    near, far = (likelihood._linearize(data, theta, multiple * scale)[1] for multiple in (1, 4))
    gaps, sizes = (part.square().sum((0, 3)) for part in (near - far, far))
    if not ((gaps < SAME_DERIVATIVE**2 * sizes).double().mean(0) > 0.5).all():
        return "The chance of its data does not change smoothly with every parameter near the start."
    return None


def _log_between(low: Tensor, high: Tensor) -> Tensor:
    """log(Phi(high) - Phi(low)), from the nearer tail."""
    near, far = (-low).where(low > 0, high), (-high).where(low > 0, low)
    return log_or_nothing(log_ndtr(near) + log_complement(log_ndtr(far) - log_ndtr(near)))
