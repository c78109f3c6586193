"""Observed data sets with their draws and their maxima of the likelihood, from which every pivot starts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from deepfid.intervals.quantities import Quantities
from deepfid.intervals.refitting import SPREADING, Refits
from deepfid.likelihood.interface import Likelihood
from deepfid.likelihood.maximum import GAIN, PRECISE, Constraint, Maximum, maximise, off_bounds
from deepfid.likelihood.search.twins import in_one_labelling
from deepfid.likelihood.witnesses import Witnesses
from deepfid.methods.sampler import Draws
from deepfid.numerics.bounds import Bounds

NEAR_BOUND = 0.01  # draws outside the range of the refits are moved this share of their size inside it
AT_BOUND = 0.01  # relative: a maximum this near to the end of that range is held there by it
CERTAIN = 1e-3  # a log probability this near 0 means that the estimate has diverged


@dataclass(frozen=True)
class Observed:
    """D data sets, each with its fiducial draws and its maximum of the likelihood."""

    likelihood: Likelihood
    quantities: Quantities
    data: Tensor
    draws: Tensor  # (D, S, p)
    standard_error: Tensor  # (D, p), roughly
    mle: Maximum
    refuted: Tensor  # (D,): whether the maximum is an artefact of an approximate likelihood

    @classmethod
    def of(
        cls, likelihood: Likelihood, quantities: Quantities, data: Tensor, drawn: Sequence[Draws]
    ) -> "Observed":
        """A maximum that came with the draws stands unless they refute it. Else they choose a peak."""
        draws = stacked(drawn)
        if not likelihood.bounds.contains(draws).all():  # Refits may be kept to less than the model's range.
            draws = off_bounds(likelihood.bounds, draws, NEAR_BOUND * draws.abs())
        if not likelihood.has_tables:
            likelihood = in_one_labelling(likelihood, draws)
        ordered = torch.from_numpy(np.sort(draws.numpy(), 1))
        low, median, high = (ordered[:, int(share * draws.shape[1])] for share in (0.16, 0.5, 0.84))
        rounding = torch.finfo(draws.dtype).eps * (median.abs() + high.abs())
        standard_error = ((high - low) / 2).maximum(rounding)
        centre = _best_guess(likelihood, drawn, median)
        witnesses = Witnesses.of(likelihood, data, torch.cat([centre[:, None], draws], 1), standard_error)
        return cls(likelihood, quantities, data, draws, standard_error, *_maxima(witnesses, drawn))

    @property
    def space(self) -> Bounds:
        return self.likelihood.bounds

    def only(self, rows: Tensor) -> "Observed":
        parts = {name: getattr(self, name)[rows] for name in ("data", "draws", "standard_error", "refuted")}
        return replace(self, mle=self.mle.only(rows), **parts)

    def alone(self, row: int) -> "Observed":
        """One data set, with a likelihood that can simulate more like it."""
        one = self.only(torch.tensor([row]))
        if not self.likelihood.has_tables:
            return one
        likelihood, data = self.likelihood.alone(one.data)
        quantities = Quantities(likelihood.model, self.quantities.derived)
        return replace(
            one, likelihood=in_one_labelling(likelihood, one.draws), quantities=quantities, data=data
        )

    def has_estimate(self) -> Tensor:
        """(D,): whether the likelihood has a highest point, as it does not where an estimate diverges."""
        likelihood, space, theta = self.likelihood, self.likelihood.model.space, self.mle.theta
        ends, stated = (torch.stack([box.lower, box.upper])[:, None] for box in (self.space, space))
        held = ((ends != stated) & torch.isclose(theta, ends, rtol=AT_BOUND, atol=0)).any(0).any(1)
        if likelihood.coarsened:
            rows = likelihood.row_logs(self.data, theta)  # type: ignore[attr-defined]
            return self.mle.converged & ~held & ~(rows.sum(1).abs() < CERTAIN)
        # On a kink, or on the edge of the support, the gradient does not vanish.
        low, high = self.draws.amin(1), self.draws.amax(1)
        near_draws = ((theta > 2 * low - high) & (theta < 2 * high - low)).all(1)
        return (self.mle.converged | (self.mle.finished & near_draws)) & self.mle.log.isfinite() & ~held

    def draws_at(self, rows: Tensor, which: Tensor, shares: Tensor) -> Tensor:
        """(N, K, p): the draws of data set `rows[i]` at these quantiles (K,) of quantity `which[i]`."""
        datasets, places = rows.unique(return_inverse=True)
        table = self.quantities.table(self.draws[datasets].flatten(0, 1), int(which.max()) + 1)
        values = table.unflatten(0, (len(datasets), -1)).numpy()[places.numpy(), :, which.numpy()]
        defined = torch.from_numpy((~np.isnan(values)).sum(1, keepdims=True))
        ranks = ((defined - 1) * shares).round().long().clamp_min(0)
        return self.draws[rows[:, None], torch.from_numpy(np.argsort(values, 1)).gather(1, ranks)]

    def standard_error_at(self, rows: Tensor, theta: Tensor) -> Tensor:
        return self.standard_error[rows] + SPREADING * (theta - self.mle.theta[rows]).abs()

    def constrained(self, rows: Tensor, constraint: Constraint, start: Tensor, retry: bool = True) -> Maximum:
        """The best fits to the data sets `rows`, from starts (N, p) at which `constraint` is met."""
        refits = Refits(self.likelihood, self.data[rows], self.standard_error_at(rows, start), constraint)
        fits = refits.climb(start)
        return refits.retry_from_mle(refits.retry_off_bounds(fits), self.mle.only(rows)) if retry else fits


def stacked(drawn: Sequence[Draws]) -> Tensor:
    """(D, S, p): as many draws of each data set as all of them have."""
    count = min(len(draws.values) for draws in drawn)
    return torch.from_numpy(np.stack([draws.values[:count] for draws in drawn]))


def _best_guess(likelihood: Likelihood, drawn: Sequence[Draws], median: Tensor) -> Tensor:
    """(D, p): any estimate that is known already, and else the median."""
    names, guesses = likelihood.model.names, []
    for draws, medians in zip(drawn, median.tolist(), strict=True):
        known = draws.diagnostics.get("maximum_likelihood") or draws.diagnostics.get("least_squares") or {}
        guesses.append([known.get(name, value) for name, value in zip(names, medians, strict=True)])
    guess = median.new_tensor(guesses)
    return guess.where(likelihood.bounds.contains(guess)[:, None], median)


def _maxima(witnesses: Witnesses, drawn: Sequence[Draws]) -> tuple[Maximum, Tensor]:
    """Each data set's maximum, and whether it is refuted."""

    def from_likeliest(rows: Tensor) -> Maximum:
        where = witnesses.data[rows], witnesses.theta[rows, -1], witnesses.standard_error[rows]
        return maximise(witnesses.likelihood, *where, tolerance=PRECISE)

    known = [draws.mle for draws in drawn if draws.mle is not None]
    if len(known) < len(drawn):
        mle = from_likeliest(torch.arange(len(drawn)))
        return mle, witnesses.refute(mle.theta, mle.log)
    mle = Maximum.joined(known)
    refuted = witnesses.refute(mle.theta, mle.log)
    # A search that went astray, or stopped below a draw, starts again.
    if len(again := (refuted | (mle.log < witnesses.logs[:, -1] - GAIN)).nonzero()[:, 0]):
        mle = mle._replace(log=mle.log.masked_fill(refuted, -math.inf)).or_better(
            again, from_likeliest(again)
        )
        refuted = witnesses.refute(mle.theta, mle.log)
    return mle, refuted
