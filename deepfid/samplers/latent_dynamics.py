"""Leapfrog steps in (theta, u), with the solvable noise e recovered from the data at each.

The joint density is rho(u) rho(e) / |det A| * sqrt(det B'B), where A = df/de is diagonal. The force leaves out
the last factor: it would cost a simulation for each parameter at every step, and it varies little. It is
computed once a trajectory, for the accept step.

Around a trial e, three simulations give f, its slope a and its curvature c in each e_i. The root is then
e + d with d = (x - f) / a, and the slope there is a + c d. Autograd through these two expressions is the
implicit function theorem, and it asks only first derivatives of the simulator.
"""

import numpy as np
import torch
from torch import Tensor

from deepfid.inverses.linalg import log_volume
from deepfid.models.derivatives import linearize
from deepfid.models.split import Split
from deepfid.samplers.coordinates import Coordinates
from deepfid.samplers.hamiltonian import DIVERGENCE, Point
from deepfid.samplers.metric import Metric, learn_metric

# Both in normal scores. Halley's rule cubes the error, so a step below NEAR leaves almost none.
WIDTH = 2e-3
NEAR = 2e-2
ROOT_STEPS = 30


class LatentDynamics:
    """Positions hold all of q, so that the last e is the first trial for the next."""

    def __init__(self, coordinates: Coordinates, split: Split, observed: Tensor, scale: Tensor) -> None:
        count = coordinates.parameters
        self.coordinates, self.affine = coordinates, split.affine
        self.solvable = count + split.solvable
        self.moving = torch.cat([torch.arange(count, device=scale.device), count + split.latent])
        self.observed, self.scale = observed[:, None], scale
        self.metric = Metric.diagonal(scale[..., self.moving])
        offsets = scale.new_tensor([0.0, 1.0] if split.affine else [0.0, WIDTH, -WIDTH])
        self.stencil = offsets[:, None] * scale.new_zeros(coordinates.size).index_fill(0, self.solvable, 1)

    def place(self, position: Tensor) -> Point:
        return self._completed(*self._evaluate(position))

    def travel(self, start: Point, step: Tensor, steps: int, rng: np.random.Generator) -> tuple[Point, Tensor]:
        position, guide, gradient = start.position, start.guide, start.gradient
        momentum = step.new_tensor(rng.standard_normal(gradient.shape))
        energy = 0.5 * momentum.square().sum(-1) - guide
        alive = torch.ones_like(guide, dtype=torch.bool)
        force = self.metric.force(gradient)
        for _ in range(steps):
            momentum = momentum + step / 2 * force
            ahead = position.index_add(-1, self.moving, step * self.metric.velocity(momentum))
            # A chain that has failed waits at its start, so the simulator sees no wild values.
            position, guide, gradient = self._evaluate(ahead.where(alive[..., None], start.position))
            force = self.metric.force(gradient)
            momentum = momentum + step / 2 * force
            gain = 0.5 * momentum.square().sum(-1) - guide - energy
            alive = alive & (gain < 10 * DIVERGENCE)
        end = self._completed(position.where(alive[..., None], start.position), guide, gradient)
        return end, gain.where(alive, torch.inf)

    def retune(self, positions: Tensor, gradients: Tensor) -> Tensor:
        count = self.coordinates.parameters
        self.metric = learn_metric(positions[..., self.moving], gradients, self.metric.scale)
        spread = positions[..., :count].std(1) / self.metric.spread()[:, 0, :count]
        return spread.amax(-1).clamp(1, 10)

    def describe(self, position: Tensor) -> dict[str, Tensor]:
        return self.coordinates.describe(position)

    def keep(self, rows: list[int]) -> None:
        self.observed, self.scale = self.observed[rows], self.scale[rows]
        self.metric = Metric(*(field[rows] for field in self.metric))

    def _completed(self, position: Tensor, guide: Tensor, gradient: Tensor) -> Point:
        flat = position.flatten(0, 1)
        _, slopes = linearize(self.coordinates.model, self.coordinates.noise(flat), self.coordinates.theta(flat))
        return Point(position, guide, gradient, log_volume(slopes).view_as(guide), position[..., :0])

    def _evaluate(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The position with e solved for, the guide there, and its gradient in (theta, u)."""
        trial = position.index_fill(-1, self.solvable, 0) if self.affine else self._near_root(position)
        with torch.enable_grad():
            trial.requires_grad_()
            miss, slope, curvature = self._expand(trial, self.observed, self.scale)
            shift = miss / slope
            position = trial.index_add(-1, self.solvable, shift)
            guide = (
                self.coordinates.log_noise_density(position)
                - (slope + curvature * shift).abs().log().sum(-1)
                + self.coordinates.model.space.log_jacobian(trial[..., : self.coordinates.parameters])
            )
            (gradient,) = torch.autograd.grad(guide.sum(), trial)
        solved = gradient.isfinite().all(-1) & (self.affine | (shift.abs() < NEAR / 10).all(-1))
        return position.detach(), guide.detach().where(solved, -torch.inf), gradient[..., self.moving]

    def _expand(self, trial: Tensor, observed: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
        """x - f, and the first two derivatives of f in e."""
        stencil = self.stencil.view(len(self.stencil), *[1] * (trial.dim() - 1), -1)
        data = self.coordinates.simulate(trial + stencil, scale).unbind()
        if self.affine:
            return observed - data[0], data[1] - data[0], 0.0
        curvature = (data[1] - 2 * data[0] + data[2]).detach() / WIDTH**2
        return observed - data[0], (data[1] - data[2]) / (2 * WIDTH), curvature

    def _near_root(self, position: Tensor) -> Tensor:
        """Halley's rule on every e_i at once, with bisection wherever it leaves the bracket."""
        shape = position.shape
        position = position.flatten(0, 1).clone()
        rows = torch.arange(len(position), device=position.device)
        root = position[:, self.solvable]
        low, high = torch.full_like(root, -torch.inf), torch.full_like(root, torch.inf)
        for turn in range(ROOT_STEPS):
            datasets = rows // shape[1]
            miss, slope, curvature = self._expand(position[rows], self.observed[datasets, 0], self.scale[datasets, 0])
            newton = miss / slope
            shift = newton / (1 + newton * curvature / (2 * slope)).clamp(0.1, 2)
            # Where the simulator overflows or is flat to rounding, the way back is towards the centre.
            shift = shift.where(shift.isfinite(), -root / 2).clamp(-1 - turn, 1 + turn)
            low, high = root.where(shift > 0, low), root.where(shift < 0, high)
            ahead = root + shift
            root = ahead.where((low <= ahead) & (ahead <= high), (low + high) / 2)
            position[rows[:, None], self.solvable] = root
            going = (shift.abs() > NEAR).any(-1) & miss.isfinite().any(-1)
            rows, root, low, high = rows[going], root[going], low[going], high[going]
            if not len(rows):
                break
        return position.view(shape)
