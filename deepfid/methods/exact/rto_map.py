"""The map of randomize-then-optimize, theta -> Q'(z(theta) - z(peak)), where z(theta) solves f(z, theta) = x.

Q spans the p directions in which the parameters move the noise's normal scores at the peak. Parameters come
and go in free coordinates, (D, S, p); their places under the map are (D, p, S).
"""

import math

import torch
from torch import Tensor

from deepfid.generator.derivatives import linearize_both
from deepfid.generator.model import Model
from deepfid.methods.exact.sampled import Sampled
from deepfid.numerics.linalg import diagonal, dot
from deepfid.solve.density import chunk_rows, divide, terms
from deepfid.solve.noise_solver import solve_noise
from deepfid.solve.peak import Peak, score_slopes

STEPS = 40  # of Newton's method; a place that takes more is left to the straight proposal
PRECISION = 1e-4  # in standard deviations: too little to change a weight
SHORTEST_STEP = 1 / 200  # of a Newton step; one that must be shorter has met a fold of the map
BACKTRACK = 3  # a failed step shrinks faster than a good one doubles, so that the two cannot cycle
UNIT_GROWTH = 0.5  # per unit of distance from the peak, so that steps far out are judged relatively
CHUNKS = 2  # of the density's in one batch, which thins out as its rows are solved


class NoisePlaces:
    """The map itself, for any model whose data fix its noise."""

    def __init__(self, model: Model, x: Tensor, peak: Peak) -> None:
        self.model, self.x, self.rows = model, x, CHUNKS * chunk_rows(model)
        theta = model.space.from_free(peak.centre)
        slopes, weights = score_slopes(model, x, theta)
        self.axes = (torch.linalg.qr(slopes.mT).Q.mT * weights[:, None]).mT
        self.origin = solve_noise(model, x, theta)

    def __call__(self, owners: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        theta = self.model.space.from_free(free)
        x = self.x.index_select(0, owners)
        if self.model.traits.diagonal:
            z = solve_noise(self.model, x, theta)
            _, slopes, spread = linearize_both(self.model, z, theta)
        else:
            z, slopes, spread, *_ = terms(self.model, x, theta)
        axes = self.axes[0] if len(self.axes) == 1 else self.axes.index_select(0, owners)
        place = ((z - self.origin.index_select(0, owners))[:, None] @ axes)[:, 0]
        return place, divide(spread, slopes) @ axes * -self.model.space.log_slopes(free).exp()[..., None]


class RTOMap:
    def __init__(self, target: Sampled) -> None:
        self.target, self.peak, self._place = target, target.peak, target.places()

    def forward(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The places, and the log determinant of the map from whitened points to them."""
        places, volumes = [], []
        for owners, part in self._chunks(free):
            place, slopes = self._place(owners, part)
            places.append(place)
            volumes.append(torch.linalg.slogdet(slopes.nan_to_num(0, 0, 0)).logabsdet)
        whitening = diagonal(self.peak.root).log().sum(1, keepdim=True) + self.target.log_stretch(free)
        return torch.cat(places).reshape(free.shape).mT, torch.cat(volumes).reshape(len(free), -1) + whitening

    def backward(self, places: Tensor, steps: int = STEPS) -> Tensor:
        """The parameters at these places, or NaN where Newton's method finds none from the peak."""
        solved = [self._solve(*chunk, steps) for chunk in self._chunks(places.mT)]
        return torch.cat(solved).reshape(places.mT.shape)

    def _solve(self, owners: Tensor, aims: Tensor, steps: int) -> Tensor:
        """Progress is judged by the length of the next step, not by the miss (Deuflhard, 2004): in a thin
        bent valley a good step first leaves the floor, and the miss grows."""
        solved, rows = torch.full_like(aims, math.nan), torch.arange(len(aims))
        free, unit = self.peak.centre[owners], self.peak.root.norm(dim=2)[owners]
        inverse = _inverted(self._place(torch.arange(len(self.peak.centre)), self.peak.centre)[1])[owners]
        step, share = _times(inverse, aims), torch.ones_like(aims[:, :1])
        for _ in range(steps):
            trial = free + share * step
            place, slopes = self._place(owners, trial)
            miss = aims - place
            done = dot(miss, miss) < PRECISION**2
            solved[rows[done]] = trial[done]
            sizes = unit + UNIT_GROWTH * (free - self.peak.centre[owners]).abs()
            left, whole = _times(inverse, miss) / sizes, step / sizes
            better = (dot(left, left) < dot(whole, whole))[:, None]
            inverse = _inverted(slopes).where(better[..., None], inverse)
            free, step = trial.where(better, free), _times(inverse, miss).where(better, step)
            share = torch.where(better, (2 * share).clamp(max=1), share / BACKTRACK)
            going = (~done & (share[:, 0] > SHORTEST_STEP) & dot(step, step).isfinite()).nonzero()[:, 0]
            if not len(going):
                break
            state = (rows, owners, aims, free, unit, inverse, step, share)
            rows, owners, aims, free, unit, inverse, step, share = (t.index_select(0, going) for t in state)
        return solved

    def _chunks(self, values: Tensor) -> list[tuple[Tensor, Tensor]]:
        owners = torch.arange(len(values)).repeat_interleave(values.shape[1])
        rows = self._place.rows
        return list(zip(owners.split(rows), values.flatten(0, 1).split(rows), strict=True))


def _inverted(slopes: Tensor) -> Tensor:
    return torch.linalg.inv_ex(slopes.mT).inverse


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return dot(matrices, vectors[:, None])
