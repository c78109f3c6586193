"""The likelihood ratio test of several restrictions, referred to simulations at the best fit under them.

Its statistic is kept as a root, sqrt(2 (l(alternative) - l(null))), whose large-sample law is chi.
"""

import numpy as np
import torch
from torch import Tensor

from deepfid.intervals.joint.functions import VectorFunction
from deepfid.intervals.joint.laws import Length
from deepfid.intervals.joint.restricted import Restricted, jacobian_of
from deepfid.intervals.observed import Observed
from deepfid.intervals.refitting import Refits
from deepfid.intervals.roots import BATCH, with_visible_spreads
from deepfid.likelihood.maximum import GAIN, Constraint, Maximum

DRAWN_STARTS = 4  # beside the medians and the maximum; the restricted likelihood may have several peaks
WAY = (1.0, 0.5)  # shares of the step towards the restrictions; the whole may leave the curve undefined


class LikelihoodRatio:
    """Of null = 0 against the weaker alternative = 0, or against no restriction, for D data sets."""

    refit_pairs = 1.0  # for each simulation

    @torch.no_grad()
    def __init__(
        self, observed: Observed, null: VectorFunction, alternative: VectorFunction | None = None
    ) -> None:
        self.observed, medians = observed, observed.draws.median(1).values
        typical = medians.median(0).values, observed.standard_error.median(0).values
        self.null = Restricted(observed.likelihood, null, *typical)
        self.alternative = Restricted(observed.likelihood, alternative, *typical)
        self.df = len(self.null.dependent) - len(self.alternative.dependent)
        points = torch.cat(
            [medians[:, None], observed.mle.theta[:, None], observed.draws[:, :DRAWN_STARTS]], 1
        )
        restricted = self._best(self.null, points)
        wider = observed.mle if alternative is None else self._best(self.alternative, points)
        self.roots = _root(wider.log, restricted.log)
        theta = restricted.theta.where(self.roots.isfinite()[:, None], medians)
        self.standard_error = observed.standard_error_at(torch.arange(len(theta)), theta)
        self.theta = self._where_to_simulate(theta)

    def reference(self, row: int) -> Length:
        return Length(self.df)

    @torch.no_grad()
    def simulate(self, rows: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """(len(rows), count): the statistic under the null. NaN where a refit failed."""
        model, roots = self.observed.likelihood.model, []
        for part in rows.repeat_interleave(count).split(
            BATCH.items(model.noise.size + len(model.names) ** 2)
        ):
            runs = zip(*part.unique_consecutive(return_counts=True), strict=True)
            data = torch.cat(
                [self.null.whole.simulate(self.theta[row, None], int(n), rng)[0] for row, n in runs]
            )
            restricted = self.null.climb(data, self.theta[part], self.standard_error[part])
            start = restricted.theta.where(restricted.theta.isfinite(), self.theta[part])
            wider = self.alternative.climb(data, start, self.standard_error[part], restricted.noise)
            roots.append(_root(wider.log, restricted.log))
        return torch.cat(roots).view(len(rows), count)

    def _best(self, model: Restricted, points: Tensor) -> Maximum:
        """The highest maximum that is reached from points (D, S, p), or from nearer the restrictions."""
        observed = self.observed
        starts = torch.cat(
            [points, *(points[:, :2].lerp(self._projected(model, points[:, :2]), share) for share in WAY)], 1
        )
        rows = torch.arange(len(starts)).repeat_interleave(starts.shape[1])
        flat = starts.flatten(0, 1)
        flat = flat.where(observed.space.contains(flat)[:, None], observed.mle.theta[rows])
        fits = model.climb(observed.data[rows], flat, observed.standard_error_at(rows, flat))
        best = fits.log.nan_to_num(-torch.inf).view(len(starts), -1).argmax(1)
        return fits.only(best + starts.shape[1] * torch.arange(len(starts)))

    def _projected(self, model: Restricted, points: Tensor) -> Tensor:
        """The points (D, S, p) after one Newton step to the restrictions, in the metric of the draws."""
        assert model.function is not None
        draws, flat = self.observed.draws, points.flatten(0, 1)
        centred = draws - draws.mean(1, keepdim=True)
        covariance = (centred.mT @ centred).repeat_interleave(points.shape[1], 0)
        jacobian = jacobian_of(model.function, flat, model.scale)
        multipliers = torch.linalg.solve_ex(jacobian @ covariance @ jacobian.mT, model.function(flat)).result
        return points - (covariance @ jacobian.mT @ multipliers[..., None]).view_as(points)

    def _where_to_simulate(self, theta: Tensor) -> Tensor:
        """The null fits, with any spread that the data cannot tell from zero raised."""
        observed, model = self.observed, self.observed.likelihood.model
        steady = [n for n, name in enumerate(model.names) if not model.may_vanish(name, model.space.start)]
        if not steady:
            return theta
        # Only spreads move, so holding any other parameter holds nothing back.
        held = Constraint(observed.quantities, torch.full((len(theta),), steady[0]), theta[:, steady[0]])
        raised = with_visible_spreads(
            Refits(observed.likelihood, observed.data, self.standard_error, held), theta
        )
        raised = self.null.completed(raised[:, self.null.free])
        return raised.where(raised.isfinite(), theta)


def _root(wider: Tensor, restricted: Tensor) -> Tensor:
    """From the two log likelihoods. Fits that differ by the optimiser's error alone must tie."""
    log_ratio = wider - restricted
    return (2 * log_ratio).sqrt().where(log_ratio > 4 * GAIN, 0.0).where(log_ratio.isfinite(), torch.nan)
