"""Locate the parameters of any simulator as E[theta | features(x)], with no gradients and no density.

Each round simulates around the current guess, regresses the parameters on general features of the simulated
data, and moves to the prediction for the observed data. The regression's residuals give the next round's
width (as in the semi-automatic ABC of Fearnhead and Prangle, 2012).
"""

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.errors import ModelError
from deepfid.models.model import Model
from deepfid.numerics.ranks import midranks, rank_scores

ROUNDS = 24  # bounds the work of a search that never settles
SIMULATIONS, PER_PARAMETER = 400, 20  # in a round: several for each feature of the regression
WIDENING = 2.0  # simulations spread wider than the guess's error, so that they surround the answer
WIDEST_BOUNDED = 1.0  # the greatest width on the log or logit scale of a bounded parameter; more adds nothing
FIRST_WIDTH = 0.25  # relative to the start, which is taken to be of about the right size
CHUNK = Budget(1_000_000)  # noise values in one simulation, to bound memory
RETREAT = 3  # with under one in this many simulations finite, the search narrows by as much
TRAVEL = 2  # a move shorter than this many widths, plus sqrt(p) / 2, may be only the regression's error
LONGEST_MOVE = 3 * WIDENING  # hardly any simulation lies further out, so more is extrapolation
JACOBIAN_STEP = 0.7  # of the Newton step up the bounds' log Jacobian; damped, as the width is only rough
# The search ends once no log width changes by more than this, for this many rounds; one may be chance.
STEADY, STEADY_ROUNDS = 0.4, 2
NOISE_DRAWS = 8  # enough for a rough median of each effect
LEVELLED = 1.3  # doubling a step doubles a linear effect; one that grows by less than this has levelled off
LEVELLED_EXCESS = 1.5 * WIDENING  # a width that has levelled off shrinks by this, which outweighs WIDENING
RIDGE = 1e-3  # keeps collinear features solvable, and the error's covariance positive definite
QUANTILES = (0.02, 0.1, 0.25, 0.38, 0.5, 0.62, 0.75, 0.9, 0.98)  # show centre, spread, skew and tails
SUMMARY_BINS, TREND_BINS, ROUGHNESS_BINS = 40, 16, 3  # keep the features far fewer than the simulations
LAGS = (1, 2, 4)  # roughness at several lags tells serial dependence from the size of the noise


def match_simulations(model: Model, x: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The estimate for one data set and its spread, both (p,) in free coordinates."""
    space, size = model.space, len(model.names)
    bounded = space.has_bound
    centre = space.to_free(space.start)
    root = torch.where(bounded, FIRST_WIDTH, FIRST_WIDTH * space.typical).diag()
    count, observed_features = SIMULATIONS + PER_PARAMETER * size, _features(model, x[None])
    settled, simulated = 0, False
    for _ in range(ROUNDS):
        shifts = WIDENING * torch.from_numpy(rng.standard_normal((count, size)))
        parts = space.from_free(centre + shifts @ root.T).split(CHUNK.items(model.noise.size))
        datasets = (model.run(model.draw_noise(rng, len(part)), part) for part in parts)
        features = torch.cat([_features(model, data) for data in datasets])
        valid = features.isfinite().all(1)
        if valid.sum() < count // RETREAT:
            root = root / RETREAT
            continue
        move, covariance = _regress(shifts[valid], features[valid], observed_features)
        travelling = bool(move.norm() > TRAVEL + size**0.5 / 2)
        # While the guess still travels, the search stays wide in the direction of the move.
        change = torch.linalg.cholesky(covariance + torch.outer(move, move) * travelling / 2)
        centre, before, root = centre + root @ move, root.norm(dim=1), root @ change
        effects = _effects(model, centre, root, rng) * (not travelling)
        excess = (root.norm(dim=1) / WIDEST_BOUNDED).where(bounded, effects)
        root = root / excess.clamp_min(1)[:, None]
        # A log scale stretches without end towards its bound, and a weakly determined parameter would drift
        # there. A step up the log Jacobian holds it back.
        gradient = (space.log_derivatives(centre + 0.5) - space.log_derivatives(centre - 0.5)).nan_to_num(0)
        centre = centre + JACOBIAN_STEP * root @ (root.T @ gradient)
        steady = ((root.norm(dim=1) / before).log().abs() < STEADY).all() and not travelling
        settled, simulated = settled + 1 if steady else 0, True
        if settled == STEADY_ROUNDS:
            break
    if not simulated:
        raise ModelError(
            f"The simulator {model.name} gives mostly NaN or infinity near {space.describe(space.start)}.",
            "Start where it is finite, and bound the parameters to where it is.",
        )
    return centre, root.norm(dim=1)


def _effects(model: Model, centre: Tensor, root: Tensor, rng: np.random.Generator) -> Tensor:
    """How far one width of each parameter moves the data, in units of how far fresh noise moves them.

    The features may miss what pins a parameter down, but a width far beyond 1 on this scale is not credible.
    """
    steps = root.norm(dim=1).diag()
    points = model.space.from_free(centre + torch.cat([0 * steps[:1], steps, steps / 2]))
    x = model(model.noise.sample(rng, NOISE_DRAWS, 1), points)
    noise = (x[1:, 0] - x[:-1, 0]).norm(dim=1).nanmedian()
    # An effect that has levelled off, as when a peak has left the window, means too wide as well.
    effects = (x[:, 1:] - x[:, :1]).norm(dim=2).nanmedian(0).values.unflatten(0, (2, -1)) / noise
    return effects[0].where(effects[0] > LEVELLED * effects[1], LEVELLED_EXCESS).nan_to_num(0, 0)


def _regress(shifts: Tensor, features: Tensor, observed_features: Tensor) -> tuple[Tensor, Tensor]:
    """The predicted shift for the observed data, and the covariance of the prediction's error."""
    # Ranks tame heavy tails, and limit how far one round extrapolates.
    columns = torch.cat([features, observed_features]).T.contiguous()
    ranks = (midranks(columns) - 0.5).floor().long()
    scores = rank_scores(torch.arange(columns.shape[1], dtype=torch.float64))[ranks].T
    scores = scores - scores[:-1].mean(0)
    known, middle = scores[:-1], shifts.mean(0)
    ridge = RIDGE * len(known) * torch.eye(known.shape[1], dtype=torch.float64)
    coefficients = torch.linalg.solve(known.T @ known + ridge, known.T @ (shifts - middle))
    errors = shifts - middle - known @ coefficients
    covariance = errors.T @ errors / max(len(known) - known.shape[1], len(known) // 4)
    move = (middle + scores[-1] @ coefficients).clamp(-LONGEST_MOVE, LONGEST_MOVE)
    return move, covariance + RIDGE * torch.eye(len(move), dtype=torch.float64)


def _features(model: Model, x: Tensor) -> Tensor:
    """Binned means of the data and of their roughness, their quantiles, and the gaps between those."""
    places = torch.tensor(QUANTILES) * (x.shape[1] - 1)
    quantiles = torch.from_numpy(np.sort(x.numpy()))[:, places.round().long().unique()]
    parts = [quantiles, quantiles.diff(dim=1)]
    if model.summary is not None:
        parts.append(_pooled(model.summarise(x), SUMMARY_BINS))
    if not (model.structure.exchangeable or model.exchangeable):
        parts.append(_pooled(x, TREND_BINS + len(model.names)))
        lags = [lag for lag in LAGS if lag < x.shape[1]]
        parts += [_pooled((x[:, lag:] - x[:, :-lag]).abs(), ROUGHNESS_BINS) for lag in lags]
    return torch.cat(parts, 1).where(x.isfinite().all(1, keepdim=True), torch.nan)


def _pooled(values: Tensor, most: int) -> Tensor:
    return torch.nn.functional.adaptive_avg_pool1d(values, min(most, values.shape[1]))
