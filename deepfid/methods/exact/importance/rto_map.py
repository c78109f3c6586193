"""The map of randomize-then-optimize, theta -> Q'(z(theta) - z(peak)), where z(theta) solves f(z, theta) = x.

Q spans the p directions in which the parameters move the noise's normal scores at the peak. Parameters come
and go in free coordinates, (D, S, p); their images under the map are (D, p, S).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from deepfid.likelihood.locating.peak import Peak, score_weights
from deepfid.likelihood.probed.density import chunk_rows, divide, terms
from deepfid.likelihood.probed.noise_solver import solve_noise
from deepfid.likelihood.stated.independent import FamilyLikelihood
from deepfid.methods.exact.importance.sampled import Sampled
from deepfid.models.derivatives import linearize_both
from deepfid.models.model import Model
from deepfid.models.noise import Noise
from deepfid.numerics.bounds import Bounds
from deepfid.numerics.linalg import diagonal, dot

STEPS = 40  # of Newton's method; a point that needs more is left to the straight proposal
PRECISION = 1e-4  # in standard deviations: too little to change a weight
SHORTEST_STEP = 1 / 200  # of a Newton step; one that must be shorter has met a fold of the map
BACKTRACK = 3  # a failed step shrinks faster than a good one doubles, so that the two cannot cycle
SCALE_GROWTH = 0.5  # per unit of distance from the peak, so that steps far out are judged relatively
CHUNKS = 2  # the density's chunks in one batch; more than one, since solved rows drop out


# From data (N, ...) and theta (N, p) to the noise z (N, m) that gives them, and minus its Jacobian (N, p, m).
NoiseMap = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class NoiseLinearizer:
    """The map and its Jacobian, for any model whose data determine its noise."""

    def __init__(
        self, noise_map: NoiseMap, noise: Noise, space: Bounds, rows: int, x: Tensor, peak: Peak
    ) -> None:
        self.noise_map, self.space, self.x, self.rows = noise_map, space, x, CHUNKS * rows
        self.origin, jacobian = noise_map(x, space.from_free(peak.centre))
        weights = score_weights(noise, self.origin)[:, None]
        self.axes = (torch.linalg.qr((jacobian * weights).nan_to_num(0, 0, 0).mT).Q.mT * weights).mT

    @classmethod
    def of_simulator(cls, model: Model, x: Tensor, peak: Peak) -> "NoiseLinearizer":
        def noise_map(data: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
            if model.structure.diagonal:
                z = solve_noise(model, data, theta)
                _, jacobian, noise_jacobian = linearize_both(model, z, theta)
            else:
                z, jacobian, noise_jacobian, *_ = terms(model, data, theta)
            return z, divide(noise_jacobian, jacobian)

        return cls(noise_map, model.noise, model.space, chunk_rows(model), x, peak)

    @classmethod
    def of_family(cls, likelihood: FamilyLikelihood, x: Tensor, peak: Peak) -> "NoiseLinearizer":
        noise, space = Noise(likelihood.family.noise(likelihood.width)), likelihood.model.space
        return cls(likelihood.noise_and_jacobian, noise, space, likelihood.batch, x, peak)

    def __call__(self, datasets: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        z, jacobian = self.noise_map(self.x.index_select(0, datasets), self.space.from_free(free))
        axes = self.axes[0] if len(self.axes) == 1 else self.axes.index_select(0, datasets)
        image = ((z - self.origin.index_select(0, datasets))[:, None] @ axes)[:, 0]
        return image, jacobian @ axes * -self.space.log_derivatives(free).exp()[..., None]


class RTOMap:
    def __init__(self, target: Sampled) -> None:
        self.target, self.peak, self._map = target, target.peak, target.linearizer()

    def forward(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The images, and the log determinant of the map from whitened points to them."""
        images, log_determinants = [], []
        for datasets, part in self._chunks(free):
            image, jacobian = self._map(datasets, part)
            images.append(image)
            log_determinants.append(torch.linalg.slogdet(jacobian.nan_to_num(0, 0, 0)).logabsdet)
        whitening = diagonal(self.peak.root).log().sum(1, keepdim=True) + self.target.log_stretch(free)
        log_determinant = torch.cat(log_determinants).reshape(len(free), -1) + whitening
        return torch.cat(images).reshape(free.shape).mT, log_determinant

    def backward(self, images: Tensor, steps: int = STEPS) -> Tensor:
        """The parameters with these images, or NaN where Newton's method finds none from the peak."""
        solved = [self._solve(*chunk, steps) for chunk in self._chunks(images.mT)]
        return torch.cat(solved).reshape(images.mT.shape)

    def _solve(self, datasets: Tensor, goals: Tensor, steps: int) -> Tensor:
        """Damped Newton steps, accepted if they shorten the next step (Deuflhard, 2004).

        The residual is no guide: in a thin curved valley a good step leaves the floor, so the residual grows.
        """
        solved, rows = torch.full_like(goals, math.nan), torch.arange(len(goals))
        free, standard_error = self.peak.centre[datasets], self.peak.root.norm(dim=2)[datasets]
        _, peak_jacobian = self._map(torch.arange(len(self.peak.centre)), self.peak.centre)
        inverse = _inverted(peak_jacobian)[datasets]
        step, damping = _times(inverse, goals), torch.ones_like(goals[:, :1])
        for _ in range(steps):
            trial = free + damping * step
            image, jacobian = self._map(datasets, trial)
            residual = goals - image
            done = dot(residual, residual) < PRECISION**2
            solved[rows[done]] = trial[done]
            sizes = standard_error + SCALE_GROWTH * (free - self.peak.centre[datasets]).abs()
            next_step, last_step = _times(inverse, residual) / sizes, step / sizes
            better = (dot(next_step, next_step) < dot(last_step, last_step))[:, None]
            inverse = _inverted(jacobian).where(better[..., None], inverse)
            free, step = trial.where(better, free), _times(inverse, residual).where(better, step)
            damping = torch.where(better, (2 * damping).clamp(max=1), damping / BACKTRACK)
            going = (~done & (damping[:, 0] > SHORTEST_STEP) & dot(step, step).isfinite()).nonzero()[:, 0]
            if not len(going):
                break
            state = (rows, datasets, goals, free, standard_error, inverse, step, damping)
            remaining = (part.index_select(0, going) for part in state)
            rows, datasets, goals, free, standard_error, inverse, step, damping = remaining
        return solved

    def _chunks(self, values: Tensor) -> list[tuple[Tensor, Tensor]]:
        datasets = torch.arange(len(values)).repeat_interleave(values.shape[1])
        rows = self._map.rows
        return list(zip(datasets.split(rows), values.flatten(0, 1).split(rows), strict=True))


def _inverted(jacobian: Tensor) -> Tensor:
    return torch.linalg.inv_ex(jacobian.mT).inverse


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return dot(matrices, vectors[:, None])
