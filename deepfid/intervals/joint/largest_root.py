"""Intervals that hold together: each holds the values at which its likelihood root r is at most c in size.

c comes from the law of the largest |r| in the family, each r taken at its quantity's true value. That law is
simulated at fiducial draws, and again at the best fit with equal means, and the heavier tail counts. Draws
alone would err where a group has no events or a spread is estimated as zero, since r is short-tailed there.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from deepfid.formula.terms.predictor import independent
from deepfid.intervals.joint.functions import VectorFunction, VectorQuantities, selected
from deepfid.intervals.joint.laws import LargestT
from deepfid.intervals.joint.likelihood_ratio import LikelihoodRatio
from deepfid.intervals.joint.restricted import jacobian_of
from deepfid.intervals.observed import Observed
from deepfid.intervals.refitting import Refits
from deepfid.intervals.roots import BATCH, signed_root
from deepfid.likelihood.maximum import Constraint, Maximum, inverse_root, off_bounds, project

TRUTHS, FEWEST_EACH = 50, 10  # the most draws at which to simulate, as each costs a call; data sets at each
# In a simulated data set, only the quantities with the largest score statistics are refitted: so many, and
# one more for each further so many in the family.
CANDIDATES, PER_CANDIDATE = 3, 20
NEAREST_START = 1.0  # in normal scores: a draw nearer the median would give the search no scale
ROUNDS = 25  # in the search for the ends; about four are usual
SETTLED = 0.003  # in r
LEVELLED = 0.02  # if r changes by less as the distance doubles, it will never reach the critical value
NEAR_EDGE = 0.02  # of the first distance: an interval that comes so near to its range's end is open
LONGEST_STRIDE = 3.0  # outwards, in multiples of the distance from the median
FAR = 50.0  # times that of the draws' own end: an end beyond this counts as infinite


class LargestRoot:
    """For the D data sets of `observed`, and the family of K quantities that follow its parameters."""

    def __init__(self, observed: Observed, truths: Tensor | None = None) -> None:
        """Data sets are simulated at the `truths` (D, S, p), which are by default the draws."""
        assert isinstance(observed.quantities, VectorQuantities)
        self.observed, self.quantities = observed, observed.quantities
        self.truths = observed.draws if truths is None else truths
        self.which = torch.tensor(self.quantities.wanted)
        self.candidates = min(len(self.which), CANDIDATES + len(self.which) // PER_CANDIDATE)
        self.refit_pairs = (1 + self.candidates) / 2  # for each simulation

    def under_null(self, differences: VectorFunction) -> "LargestRoot":
        """The same, simulated at the best fit at which all the `differences` are zero."""
        observed = self.observed
        centre, scale = observed.draws[0].median(0, keepdim=True).values, observed.standard_error[0]
        is_new = independent((jacobian_of(differences, centre, scale)[0] * scale).numpy())
        null = selected(is_new, differences)
        return LargestRoot(observed, LikelihoodRatio(observed, null).theta[:, None])

    def reference(self, row: int) -> LargestT:
        """The large-sample law, with the correlations that the quantities have near the medians."""
        draws = self.observed.draws[row]
        low, centre, high = draws.quantile(draws.new_tensor([0.01, 0.5, 0.99]), 0)
        gradients = self._gradients(centre[None], self.observed.standard_error[row, None])[0]
        covariance = torch.atleast_2d(draws.clamp(low, high).T.cov())
        return LargestT((gradients @ covariance @ gradients.T).numpy())

    @torch.no_grad()
    def roots(self, values: Tensor) -> Tensor:
        """(D, nK): the size of r, with the quantities held in turn at each of n sets of `values` (nK,)."""
        observed, datasets, sets = self.observed, len(self.observed.data), len(values) // len(self.which)
        rows, which = (
            torch.arange(datasets).repeat_interleave(len(values)),
            self.which.repeat(datasets * sets),
        )
        drawn = (
            self.quantities.function(observed.draws.flatten(0, 1))
            .repeat(1, sets)
            .unflatten(0, (datasets, -1))
        )
        nearest = (drawn - values).abs().nan_to_num(torch.inf).argmin(1).flatten()
        constraint = Constraint(self.quantities, which, values.repeat(datasets))
        fits = self._held(rows, constraint, observed.draws[rows, nearest], observed.mle.only(rows))
        return signed_root(constraint, fits, observed.mle.only(rows)).abs().view(datasets, -1)

    def outwards(self, ends: Tensor) -> Tensor:
        """(K, 2): r at these ends for the first data set, as `ends` takes it. NaN at an infinite one."""
        estimates = self.quantities.function(self.observed.mle.theta[:1]).T
        finite = ends.where(ends.isfinite(), estimates)
        sizes = self.roots(finite.T.flatten()).view(2, -1).T
        return (sizes * (ends - estimates).sign() * ends.new_tensor([-1, 1])).where(
            ends.isfinite(), torch.nan
        )

    @torch.no_grad()
    def simulate(self, rows: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """(len(rows), count): the largest |r|. NaN where a refit failed."""
        observed, model, largest = self.observed, self.observed.likelihood.model, []
        each = max(count // TRUTHS, FEWEST_EACH)
        chosen = rng.integers(self.truths.shape[1], size=(len(rows), count // each + 1))
        places = torch.from_numpy(chosen).repeat_interleave(each, 1)[:, :count].flatten()
        pairs = torch.stack([rows.repeat_interleave(count), places], 1)
        values = model.noise.size + len(model.names) * len(self.quantities.names)
        for part in pairs.split(BATCH.items(self.candidates * values)):
            distinct, counts = part.unique_consecutive(dim=0, return_counts=True)
            runs = zip(self.truths[distinct[:, 0], distinct[:, 1]].split(1), counts.tolist(), strict=True)
            data = torch.cat([observed.likelihood.simulate(theta, size, rng)[0] for theta, size in runs])
            truth = self.truths[part[:, 0], part[:, 1]]
            largest.append(self._largest(data, truth, observed.standard_error_at(part[:, 0], truth)))
        return torch.cat(largest).view(len(rows), count)

    def at_ends(self, critical: float) -> "LargestRoot":
        """The same, simulated at the best fits at those ends that are closed: the truths that just miss."""
        ends, theta = self._ends(critical)
        is_closed = ends.isfinite().flatten()
        return LargestRoot(self.observed, theta[None, is_closed]) if is_closed.any() else self

    def ends(self, critical: float | Tensor) -> Tensor:
        """(K, 2), for the first data set."""
        return self._ends(critical)[0]

    @torch.no_grad()
    def _ends(self, critical: float | Tensor) -> tuple[Tensor, Tensor]:
        """With the last fits (2K, p). Each end starts from a draw at about the same normal score."""
        observed, count = self.observed, len(self.which)
        critical = torch.as_tensor(critical, dtype=torch.float64).expand(count, 2)
        shares = torch.special.ndtr(critical.mean().clamp(min=NEAREST_START) * critical.new_tensor([-1, 1]))
        drawn = observed.draws_at(0 * self.which, self.which, shares).flatten(0, 1)
        which, sides = self.which.repeat_interleave(2), drawn.new_tensor([-1.0, 1.0]).repeat(count)
        medians = self.quantities.function(observed.draws[0]).nanmedian(0).values.repeat_interleave(2)
        units, latest = self.quantities(drawn, which) - medians, observed.mle.only(0 * which)
        estimates = self.quantities(latest.theta, which)

        def roots_at(ends: Tensor, distances: Tensor) -> Tensor:
            """r, which is positive where the value lies outwards of the estimate."""
            values = medians[ends] + distances * units[ends]
            constraint = Constraint(self.quantities, which[ends], values)
            fits = self._held(0 * ends, constraint, drawn[ends], latest.only(ends))
            usable = fits.log.isfinite()
            for kept, new in zip(latest, fits, strict=True):
                kept[ends[usable]] = new[usable]
            sizes = signed_root(constraint, fits, observed.mle.only(0 * ends)).abs()
            return sizes * (sides[ends] * (values - estimates[ends])).sign()

        distances = _crossings(roots_at, critical.flatten())
        values = (medians + distances * units).where(distances.isfinite(), sides * torch.inf)
        return values.view(count, 2), latest.theta

    def _held(self, rows: Tensor, constraint: Constraint, drawn: Tensor, earlier: Maximum) -> Maximum:
        """The better fit from a draw (N, p) and from an earlier fit, each first moved onto the constraint.

        The earlier fit moves where its information is least, which follows an estimate that diverges. The
        draw serves where that estimate should come back.
        """
        observed, twice = self.observed, torch.arange(len(rows)).repeat(2)
        starts, constraint = torch.cat([drawn, earlier.theta]), constraint.only(twice)
        errors = observed.standard_error_at(rows[twice], starts)
        information = torch.cat([(errors[: len(rows)] ** -2).diag_embed(), earlier.information])
        moved = project(constraint, starts, information, errors, observed.space)
        reached = moved.isfinite().all(1)
        starts = moved.where(reached[:, None], starts)
        at_start = constraint._replace(value=constraint.function(starts, constraint.which))
        fits = observed.constrained(rows[twice], at_start, starts, retry=False)
        fits = fits._replace(log=fits.log.where(reached & fits.log.isfinite(), -torch.inf))
        return fits.only(fits.log.view(2, -1).argmax(0) * len(rows) + torch.arange(len(rows)))

    def _largest(self, data: Tensor, truth: Tensor, standard_error: Tensor) -> Tensor:
        likelihood = self.observed.likelihood
        start = off_bounds(likelihood.bounds, truth, standard_error)
        free = Refits(likelihood, data, standard_error)
        mle = free.retry_from_truth(free.climb(start), start, truth)
        rows = torch.arange(len(data)).repeat_interleave(self.candidates)
        which = self.which[self._likeliest(data, truth, standard_error)].flatten()
        constraint = Constraint(self.quantities, which, self.quantities(truth[rows], which))
        held = Refits(likelihood, data[rows], standard_error[rows], constraint).climb(truth[rows])
        return signed_root(constraint, held, mle.only(rows)).abs().view(len(data), -1).amax(1)

    def _likeliest(self, data: Tensor, truth: Tensor, standard_error: Tensor) -> Tensor:
        """(N, candidates): the places in the family of those that are likeliest to have the largest |r|."""
        if self.candidates == len(self.which):
            return torch.arange(self.candidates).expand(len(data), -1)
        at = self.observed.likelihood.expand(data, truth, standard_error)
        root = inverse_root(at.information, standard_error)
        normals = self._gradients(truth, standard_error) @ root
        scores = (normals @ (root.mT @ at.score[..., None]))[..., 0] / normals.norm(dim=2)
        return scores.abs().nan_to_num(0).topk(self.candidates, 1).indices

    def _gradients(self, theta: Tensor, standard_error: Tensor) -> Tensor:
        """(N, K, p). Rows of theta that follow each other are often the same."""
        distinct, places = torch.cat([theta, standard_error], 1).unique_consecutive(
            dim=0, return_inverse=True
        )
        points, errors = distinct.repeat_interleave(len(self.which), 0).chunk(2, 1)
        gradients = self.quantities.gradient(points, self.which.repeat(len(distinct)), errors)
        return gradients.view(len(distinct), len(self.which), -1)[places]


def _crossings(roots_at: Callable[[Tensor, Tensor], Tensor], targets: Tensor) -> Tensor:
    """Where each of some rising functions passes its target, by the secant method from 0 and 1.

    Each is about 0 at 0, and NaN where it is undefined. A crossing that is not found is infinite.
    """
    crossings, active = torch.full_like(targets, torch.inf), torch.arange(len(targets))
    trial, before, root_before = (torch.full_like(crossings, value) for value in (1.0, 0.0, 0.0))
    inside, outside = -trial, crossings.clone()
    for _ in range(ROUNDS):
        root, critical = roots_at(active, trial), targets[active]
        accepted = root < critical
        inside, outside = trial.where(accepted, inside), outside.where(accepted, trial)
        is_narrow = outside - inside < SETTLED / 10
        settled = ((root - critical).abs() < SETTLED) | (is_narrow & (root > critical))  # as at a jump
        crossings[active[settled]] = trial[settled]
        levelled = accepted & (trial > 2 * before.clamp(min=1)) & ((root - root_before).abs() < LEVELLED)
        at_edge = root.isnan() & (outside - inside < NEAR_EDGE)
        going = ~(settled | levelled | at_edge | (inside > FAR))
        if not going.any():
            break
        secant = trial + (critical - root) * (trial - before) / (root - root_before)
        furthest = outside.minimum((1 + LONGEST_STRIDE) * inside.clamp(min=1))
        fallback = ((inside + outside) / 2).where(outside.isfinite(), furthest)
        ahead = secant.where((secant > inside) & (secant < furthest), fallback)
        state = active, ahead, trial, root, inside, outside
        active, trial, before, root_before, inside, outside = (part[going] for part in state)
    return crossings
