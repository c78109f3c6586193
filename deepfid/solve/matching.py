"""Locate the parameters of any simulator, with no gradients and no density.

Each round simulates around the current guess, regresses the parameters on general features of the simulated
data, and moves to the prediction for the observed data. The regression's residuals give the next round's
width (as in the semi-automatic ABC of Fearnhead and Prangle, 2012).
"""

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import ModelError
from deepfid.generator.model import Model
from deepfid.solve.noise_solver import rank_scores

ROUNDS = 24
SIMULATIONS = 400
WIDENING = 2.0
# On the log or logit scale of a bounded parameter, wider than this is all one.
WIDEST_BOUNDED = 1.0


def match_simulations(model: Model, x: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The estimate for one data set and its spread, both (p,) in free coordinates."""
    space, size = model.space, len(model.names)
    bounded = space.has_bound
    centre = space.to_free(space.start)
    root = torch.where(bounded, 0.25, 0.25 * space.typical).diag()
    count, wanted = SIMULATIONS + 20 * size, _features(model, x[None])
    settled, simulated = 0, False
    for _ in range(ROUNDS):
        shifts = WIDENING * torch.from_numpy(rng.standard_normal((count, size)))
        parts = space.from_free(centre + shifts @ root.T).split(max(1_000_000 // model.noise.size, 1))
        features = torch.cat(
            [_features(model, model.run(model.draw_noise(rng, len(part)), part)) for part in parts]
        )
        valid = features.isfinite().all(1)
        if valid.sum() < count // 3:
            root = root / 3
            continue
        move, scatter = _regress(shifts[valid], features[valid], wanted)
        travelling = bool(move.norm() > 2 + size**0.5 / 2)
        # While the guess still travels, the search keeps its width along the way.
        change = torch.linalg.cholesky(scatter + torch.outer(move, move) * travelling / 2)
        centre, before, root = centre + root @ move, root.norm(dim=1), root @ change
        excess = (root.norm(dim=1) / WIDEST_BOUNDED).where(
            bounded, _effects(model, centre, root, rng) * (not travelling)
        )
        root = root / excess.clamp_min(1)[:, None]
        # A log scale has endless room near its bound, into which a weakly determined parameter would drift.
        pull = (space.log_slopes(centre + 0.5) - space.log_slopes(centre - 0.5)).nan_to_num(0)
        centre = centre + 0.7 * root @ (root.T @ pull)
        steady = ((root.norm(dim=1) / before).log().abs() < 0.4).all() and not travelling
        settled, simulated = settled + 1 if steady else 0, True
        if settled == 2:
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
    x = model(model.noise.sample(rng, 8, 1), points)
    noise = (x[1:, 0] - x[:-1, 0]).norm(dim=1).nanmedian()
    # An effect that has levelled off, as when a peak has left the window, means too wide as well.
    effects = (x[:, 1:] - x[:, :1]).norm(dim=2).nanmedian(0).values.unflatten(0, (2, -1)) / noise
    return effects[0].where(effects[0] > 1.3 * effects[1], 1.5 * WIDENING).nan_to_num(0, 0)


def _regress(shifts: Tensor, features: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """The predicted shift for the observed data, and the covariance of the prediction's error."""
    # Ranks tame heavy tails, and limit how far one round extrapolates.
    columns = torch.cat([features, wanted]).T.contiguous()
    ordered = columns.sort().values
    ranks = (torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True) - 1) // 2
    scores = rank_scores(torch.arange(columns.shape[1], dtype=torch.float64))[ranks].T
    scores = scores - scores[:-1].mean(0)
    known, middle = scores[:-1], shifts.mean(0)
    ridge = 1e-3 * len(known) * torch.eye(known.shape[1], dtype=torch.float64)
    slopes = torch.linalg.solve(known.T @ known + ridge, known.T @ (shifts - middle))
    errors = shifts - middle - known @ slopes
    scatter = errors.T @ errors / max(len(known) - known.shape[1], len(known) // 4)
    move = middle + scores[-1] @ slopes
    return move.clamp(-3 * WIDENING, 3 * WIDENING), scatter + 1e-3 * torch.eye(len(move), dtype=torch.float64)


def _features(model: Model, x: Tensor) -> Tensor:
    """The course of the data, their roughness, their quantiles and the gaps between those."""
    places = torch.tensor([0.02, 0.1, 0.25, 0.38, 0.5, 0.62, 0.75, 0.9, 0.98]) * (x.shape[1] - 1)
    quantiles = torch.from_numpy(np.sort(x.numpy()))[:, places.round().long().unique()]
    parts = [quantiles, quantiles.diff(dim=1)]
    if model.summary is not None:
        parts.append(_pooled(model.summarise(x), 40))
    if not (model.traits.exchangeable or model.exchangeable):
        parts.append(_pooled(x, 16 + len(model.names)))
        parts += [_pooled((x[:, lag:] - x[:, :-lag]).abs(), 3) for lag in (1, 2, 4) if lag < x.shape[1]]
    return torch.cat(parts, 1).where(x.isfinite().all(1, keepdim=True), torch.nan)


def _pooled(values: Tensor, most: int) -> Tensor:
    return torch.nn.functional.adaptive_avg_pool1d(values, min(most, values.shape[1]))
