"""Intervals that hold together: each holds the values at which its likelihood root r is at most c in size.

c comes from the law of the largest |r| in the family, each r taken at its quantity's true value. The data sets
for that law are simulated at fiducial draws, and not at the maximum, where a group with no events would never
get one and a spread estimated as zero would stay there.
"""

import numpy as np
import torch
from torch import Tensor

from deepfid.intervals.joint.functions import VectorQuantities
from deepfid.intervals.joint.laws import LargestT
from deepfid.intervals.observed import Observed
from deepfid.intervals.refitting import Refits
from deepfid.intervals.roots import BATCH, signed_root
from deepfid.likelihood.maximum import Constraint, Maximum, inverse_root, off_bounds, project

TRUTHS, FEWEST_EACH = 100, 5  # the most draws at which to simulate, as each costs a call; data sets at each
# In a simulated data set, only the quantities with the largest score statistics are refitted: so many, and one
# more for each further so many in the family.
CANDIDATES, PER_CANDIDATE = 3, 20
ROUNDS = 25  # in the search for the ends; about four are usual
SETTLED = 0.003  # in r
LONGEST_STRIDE = 3.0  # outwards, in multiples of the distance from the median
FAR = 50.0  # times that of the draws' own end: an end beyond this counts as infinite


class LargestRoot:
    """For the D data sets of `observed`, and the family of K quantities that it holds beside the parameters."""

    def __init__(self, observed: Observed) -> None:
        assert isinstance(observed.quantities, VectorQuantities)
        self.observed, self.quantities = observed, observed.quantities
        self.which = torch.tensor(self.quantities.wanted)
        self.candidates = min(len(self.which), CANDIDATES + len(self.which) // PER_CANDIDATE)
        self.refit_pairs = (1 + self.candidates) / 2  # for each simulation

    def reference(self, row: int) -> LargestT:
        """The large-sample law, with the correlations that the quantities have near the medians."""
        draws = self.observed.draws[row]
        low, centre, high = draws.quantile(draws.new_tensor([0.01, 0.5, 0.99]), 0)
        gradients = self._gradients(centre[None], self.observed.standard_error[row, None])[0]
        return LargestT((gradients @ draws.clamp(low, high).T.cov() @ gradients.T).numpy())

    @torch.no_grad()
    def roots(self, values: Tensor) -> Tensor:
        """(D, K): the size of r, with the quantities held in turn at their `values` (K,)."""
        observed, datasets = self.observed, len(self.observed.data)
        rows, which = torch.arange(datasets).repeat_interleave(len(values)), self.which.repeat(datasets)
        drawn = self.quantities.function(observed.draws.flatten(0, 1)).unflatten(0, (datasets, -1))
        nearest = (drawn - values).abs().nan_to_num(torch.inf).argmin(1).flatten()
        constraint = Constraint(self.quantities, which, values.repeat(datasets))
        fits = self._held(rows, constraint, observed.draws[rows, nearest], observed.mle.theta[rows])
        return signed_root(constraint, fits, observed.mle.only(rows)).abs().view(datasets, -1)

    @torch.no_grad()
    def simulate(self, rows: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """(len(rows), count): the largest |r|. NaN where a refit failed."""
        observed, model, largest = self.observed, self.observed.likelihood.model, []
        each = max(count // TRUTHS, FEWEST_EACH)
        chosen = rng.integers(observed.draws.shape[1], size=(len(rows), count // each + 1))
        draws = torch.from_numpy(chosen).repeat_interleave(each, 1)[:, :count].flatten()
        pairs = torch.stack([rows.repeat_interleave(count), draws], 1)
        size = BATCH.items(
            self.candidates * (model.noise.size + len(model.names) * len(self.quantities.names))
        )
        for part in pairs.split(size):
            runs = zip(*part.unique_consecutive(dim=0, return_counts=True), strict=True)
            data = [
                observed.likelihood.simulate(observed.draws[row, draw, None], int(n), rng)[0]
                for (row, draw), n in runs
            ]
            truth = observed.draws[part[:, 0], part[:, 1]]
            largest.append(
                self._largest(torch.cat(data), truth, observed.standard_error_at(part[:, 0], truth))
            )
        return torch.cat(largest).view(len(rows), count)

    @torch.no_grad()
    def ends(self, critical: float) -> Tensor:
        """(K, 2), for the first data set, by the secant method. An end that is not found is left open."""
        observed, count = self.observed, len(self.which)
        shares = torch.special.ndtr(torch.tensor([-critical, critical], dtype=torch.float64))
        first = observed.draws_at(0 * self.which, self.which, shares).flatten(0, 1)
        which, sign = self.which.repeat_interleave(2), first.new_tensor([-1.0, 1.0]).repeat(count)
        median = self.quantities.function(observed.draws[0]).nanmedian(0).values.repeat_interleave(2)
        estimate = self.quantities(observed.mle.theta.expand_as(first), which)
        # Trial values are kept as distances outwards from the median, in units of that of the first.
        unit = self.quantities(first, which) - median
        trial, before, root_before = torch.ones_like(unit), 0 * unit, 0 * unit
        inside, outside = -trial, torch.full_like(unit, torch.inf)
        ends, latest, active = sign * torch.inf, first.clone(), torch.arange(2 * count)
        for _ in range(ROUNDS):
            values = (median + trial * unit)[active]
            constraint, rows = Constraint(self.quantities, which[active], values), 0 * active
            fits = self._held(rows, constraint, first[active], latest[active])
            root = torch.full_like(trial, torch.nan)
            root[active] = signed_root(constraint, fits, observed.mle.only(rows)).abs()
            root *= (sign * (median + trial * unit - estimate)).sign()
            latest[active] = fits.theta.where(root[active, None].isfinite(), latest[active])
            inside, outside = inside.where(~(root < critical), trial), outside.where(root < critical, trial)
            # A root that jumps past the critical value ends its interval there.
            settled = ((root - critical).abs() < SETTLED) | (
                root.isfinite() & (outside - inside < SETTLED / 10)
            )
            ends = ends.where(~settled, median + trial * unit)
            active = active[(~settled & (inside < FAR) & (outside - inside > SETTLED / 100))[active]]
            if not len(active):
                break
            secant = trial + (critical - root) * (trial - before) / (root - root_before)
            furthest = outside.minimum((1 + LONGEST_STRIDE) * inside.clamp(min=1))
            fallback = ((inside + outside) / 2).where(outside.isfinite(), furthest)
            before, root_before = trial, root
            trial = secant.where((secant > inside) & (secant < furthest), fallback)
        return ends.view(count, 2)

    def _held(self, rows: Tensor, constraint: Constraint, *starts: Tensor) -> Maximum:
        """The best fit from these starts (N, p), each first moved onto the constraint."""
        observed, every = self.observed, torch.arange(len(rows)).repeat(len(starts))
        errors = observed.standard_error_at(rows[every], theta := torch.cat(starts))
        theta = project(constraint.only(every), theta, (errors**-2).diag_embed(), errors, observed.space)
        reached = theta.isfinite().all(1)
        theta = theta.where(reached[:, None], torch.cat(starts))
        at_start = constraint.only(every)._replace(value=constraint.function(theta, constraint.which[every]))
        fits = observed.constrained(rows[every], at_start, theta, retry=False)
        fits = fits._replace(log=fits.log.where(reached & fits.log.isfinite(), -torch.inf))
        return fits.only(fits.log.view(len(starts), -1).argmax(0) * len(rows) + torch.arange(len(rows)))

    def _largest(self, data: Tensor, truth: Tensor, standard_error: Tensor) -> Tensor:
        likelihood = self.observed.likelihood
        start, free = (
            off_bounds(likelihood.bounds, truth, standard_error),
            Refits(likelihood, data, standard_error),
        )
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
