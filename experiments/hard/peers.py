"""Wald, profile and percentile intervals, from the likelihood that deepfid derives, started at the truth."""

import math
from contextlib import suppress

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.intervals.at_truth import MAY_BE_TAIL
from deepfid.intervals.confidence import NORMAL, Calibrated
from deepfid.intervals.observed import Observed
from deepfid.intervals.profile import Profile
from deepfid.intervals.quantities import Quantities
from deepfid.intervals.roots import signed_root
from deepfid.likelihood.choice import likelihood_of
from deepfid.likelihood.maximum import Constraint, inverse_root, maximise, off_bounds, project
from deepfid.numerics.linalg import diagonal, dot
from deepfid.results.studies.records import MEASURED

LEVEL = 0.9  # of the lengths
SCORE = NORMAL.inv_cdf((1 + LEVEL) / 2)
STAGES, RANK = (39, 160), 9  # resamples; the ends are the tenth of 199, as for the calibrated intervals
SEEDS = 200  # points around the estimate at which a profile begins
STEP = 1e-3  # in standard errors, for the observed information


@torch.no_grad()
def peers(
    quantities: Quantities, which: int, data: Tensor, truth: Tensor, first: int, rng: np.random.Generator
) -> pd.DataFrame:
    """A row for each method and data set, with its `confidence` at the truth, which serves every level."""
    observed = fitted(quantities, data, truth, rng)
    numbers = torch.full((len(data),), which)
    constraint = Constraint(quantities, numbers, quantities(truth.expand(len(data), -1), numbers))
    found = {
        "Wald": _wald(observed, constraint),
        "profile": _profile(observed, constraint, truth, MEASURED - first),
        "percentile": _percentile(observed, constraint, MEASURED - first, rng),
    }
    measured = np.arange(first, first + len(data)) < MEASURED  # as deepfid's lengths are
    return pd.concat(
        pd.DataFrame({"method": name, "confidence": share, "length": np.where(measured, length, np.nan)})
        for name, (share, length) in found.items()
    )


def fitted(quantities: Quantities, data: Tensor, truth: Tensor, rng: np.random.Generator) -> Observed:
    likelihood, space = likelihood_of(quantities.model, truth), quantities.model.space
    start, rough = truth.expand(len(data), -1), space.typical.expand(len(data), -1)
    information = likelihood.expand(data, start, rough).information.nanmean(0)
    standard_error = diagonal(information.inverse()).sqrt().expand_as(start)
    mle = maximise(likelihood, data, start, standard_error)
    steps = (
        torch.from_numpy(rng.standard_normal((SEEDS, len(truth))))
        @ inverse_root(information[None], standard_error[:1]).mT
    )
    seeds = off_bounds(space, mle.theta[:, None] + steps, standard_error[:, None] / 10)
    return Observed(likelihood, quantities, data, seeds, standard_error, mle, torch.zeros_like(mle.converged))


def _wald(observed: Observed, constraint: Constraint) -> tuple[Tensor, Tensor]:
    """The delta method, with the observed information; with the scoring matrix where that is no peak's."""
    mle, columns = observed.mle, []
    standard_error = diagonal(mle.information).rsqrt().minimum(observed.standard_error)
    for step in (STEP * standard_error).diag_embed().unbind(1):
        behind, ahead = (
            observed.likelihood.expand(observed.data, mle.theta + s * step, standard_error) for s in (-1, 1)
        )
        columns.append((behind.score - ahead.score) / (2 * step.sum(1, keepdim=True)))
    information = torch.stack(columns, 1)
    root = inverse_root((information + information.mT) / 2, standard_error)
    root = root.where(root.isfinite().all(2, keepdim=True), inverse_root(mle.information, standard_error))
    error = dot(root.mT, constraint.gradient(mle.theta, standard_error)[:, None]).norm(dim=1)
    estimate = constraint.function(mle.theta, constraint.which)
    return torch.special.ndtr((constraint.value - estimate) / error), 2 * SCORE * error


def _profile(
    observed: Observed, constraint: Constraint, truth: Tensor, measured: int
) -> tuple[Tensor, Tensor]:
    rows, mle = torch.arange(len(observed.data)), observed.mle
    constrained = observed.constrained(rows, constraint, truth.expand_as(mle.theta))
    nearest = project(constraint, mle.theta, mle.information, observed.standard_error, observed.space)
    constrained = constrained.or_better(
        rows, observed.constrained(rows, constraint, nearest.where(nearest.isfinite(), truth))
    )
    roots = signed_root(constraint, constrained, mle)
    lengths = torch.full_like(roots, math.nan)
    for row in rows[: max(measured, 0)]:
        with suppress(IndexError):
            profile = Profile(observed.only(row[None]), int(constraint.which[0]))
            profile.grow((SCORE + 0.5, SCORE + 0.5))
            limits = profile.limits[0], profile.limits[1]
            curve = Calibrated(profile.values.numpy(), -profile.roots.numpy(), limits, 0.0, 1, 0, 0)
            lengths[row] = float(np.diff(curve.interval(LEVEL))[0])
    return torch.special.ndtr(-roots), lengths


def _percentile(
    observed: Observed, constraint: Constraint, measured: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """The parametric bootstrap at the estimate. It stops early where the truth is amid the resamples."""
    first = _resampled(observed, constraint, STAGES[0], rng)
    share = _share_below(first, constraint.value)
    numbers, length = torch.arange(len(share)), share * math.nan
    rows = numbers[(share.minimum(1 - share) < MAY_BE_TAIL) | (numbers < measured)]
    if len(rows):
        more = _resampled(observed.only(rows), constraint.only(rows), STAGES[1], rng)
        values = torch.cat([first[rows], more], 1).sort().values
        share[rows] = _share_below(values, constraint.value[rows])
        length[rows] = values[:, -1 - RANK] - values[:, RANK]
    return share, length


def _share_below(resampled: Tensor, truth: Tensor) -> Tensor:
    """The middle of the truth's place among the resamples (N, B), as a share of the B + 1 places."""
    return ((resampled < truth[:, None]).sum(1).double() + 0.5) / (resampled.shape[1] + 1)


def _resampled(observed: Observed, constraint: Constraint, count: int, rng: np.random.Generator) -> Tensor:
    likelihood, theta = observed.likelihood, observed.mle.theta
    data = torch.cat([likelihood.simulate(own[None], count, rng)[0] for own in theta])
    start, standard_error, which = (
        part.repeat_interleave(count, 0) for part in (theta, observed.standard_error, constraint.which)
    )
    refits = maximise(
        likelihood, data, off_bounds(observed.space, start, standard_error), standard_error
    ).theta
    return constraint.function(refits, which).view(len(theta), -1)
