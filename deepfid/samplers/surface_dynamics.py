"""Constrained leapfrog steps (RATTLE) on the surface f(q) = x.

With J = [B A] the Jacobian in scaled coordinates, the density with respect to the surface's own area is
rho(z) * sqrt(det B'B) / sqrt(det JJ'). A step goes along the tangent and returns to the surface along the
normal at its start. That equation can have several roots or none, so each step is also taken backwards, and a
trajectory is rejected unless every step finds its way back: without this check the chain is biased.
"""

import numpy as np
import torch
from torch import Tensor

from deepfid.samplers.coordinates import Coordinates
from deepfid.samplers.hamiltonian import DIVERGENCE, Point

PROJECTION_STEPS = 25
# A parameter's unit of length, in its standard deviations. A long unit leaves the metric to the noise.
UNIT = 2.0


class SurfaceDynamics:
    """Gradients and momenta are in scaled coordinates. A point caches J and (JJ')^-1 J."""

    def __init__(self, coordinates: Coordinates, observed: Tensor, scale: Tensor) -> None:
        self.coordinates, self.observed, self.scale = coordinates, observed[:, None], scale
        self.tolerance = max(1e-5, 100 * coordinates.resolution)

    def place(self, position: Tensor) -> Point:
        count = self.coordinates.parameters
        with torch.enable_grad():
            position = position.detach().requires_grad_()
            data, entries = self.coordinates.slopes(position, self.scale)
            jacobian = self.coordinates.matrix(entries.detach())
            lift, log_area = _pseudo_inverse(jacobian)
            parameter_lift, log_volume = _pseudo_inverse(jacobian[..., :count].mT)
            density = self.coordinates.log_noise_density(position)
            # The gradient of log sqrt(det JJ') in the entries of J is (JJ')^-1 J, and likewise for B.
            rows, columns = self.coordinates.rows, self.coordinates.columns
            weights = -lift[..., rows, columns]
            weights[..., columns < count] += parameter_lift.mT.flatten(-2)
            (gradient,) = torch.autograd.grad(density.sum() + (weights * entries).sum(), position)
        distance = _times(self.observed - data.detach(), lift).abs().amax(-1)
        valid = gradient.isfinite().all(-1) & (distance < 100 * self.tolerance)
        guide = (density.detach() + log_volume - log_area).where(valid, -torch.inf)
        cache = torch.stack([jacobian, lift], dim=2)
        return Point(position.detach(), guide, gradient * self.scale, torch.zeros_like(guide), cache)

    def travel(self, start: Point, step: Tensor, steps: int, rng: np.random.Generator) -> tuple[Point, Tensor]:
        point = start
        momentum = _tangent(step.new_tensor(rng.standard_normal(start.position.shape)), start)
        energy = 0.5 * momentum.square().sum(-1) - start.guide
        alive = torch.ones_like(energy, dtype=torch.bool)
        move = step * _tangent(momentum + step / 2 * start.gradient, start)
        ahead = self._project(start, move[:, :, None], alive)[:, :, 0]
        for remaining in reversed(range(steps)):
            alive = alive & ahead.isfinite().all(-1)
            # A chain that has failed waits at its start, so the simulator sees no wild values.
            behind, point = point.position, self.place(ahead.where(alive[..., None], start.position))
            arrival = _tangent((point.position - behind) / (step * self.scale), point)
            kick = _tangent(step / 2 * point.gradient, point)
            gain = 0.5 * (arrival + kick).square().sum(-1) - point.guide - energy
            alive = alive & (gain < 10 * DIVERGENCE)
            # The check of this step and the next step start from the same point, and share their simulations.
            moves = [-arrival, arrival + 2 * kick] if remaining else [-arrival]
            ends = self._project(point, step[..., None] * torch.stack(moves, dim=2), alive)
            alive = alive & (((ends[:, :, 0] - behind) / self.scale).abs().amax(-1) < 100 * self.tolerance)
            ahead = ends[:, :, -1]
        return point, gain.where(alive, torch.inf)

    def retune(self, positions: Tensor, gradients: Tensor) -> Tensor:
        count = self.coordinates.parameters
        old = self.scale[..., :count]
        # Chains that have hardly moved understate the spread, so the unit shrinks only by degrees.
        new = (UNIT * positions[..., :count].std(1, keepdim=True)).clamp(min=old / 4)
        self.scale = torch.cat([new, self.scale[..., count:]], dim=-1)
        return torch.ones_like(old[:, 0, 0])

    def describe(self, position: Tensor) -> dict[str, Tensor]:
        return self.coordinates.describe(position)

    def keep(self, rows: list[int]) -> None:
        self.observed, self.scale = self.observed[rows], self.scale[rows]

    def _project(self, point: Point, moves: Tensor, alive: Tensor) -> Tensor:
        """Make (D, C, k, d) tangent moves and return to the surface along the normal; NaN where that fails.

        This is Newton's method with the Jacobian of the start, sped up by a secant through the last two tries.
        Each move stops on its own, so that its result does not depend on the rest of the batch.
        """
        scale, origin = self.scale[:, :, None], point.position[:, :, None]
        going = alive[..., None].expand(moves.shape[:-1])
        done = torch.zeros_like(going)
        last = None
        for _ in range(PROJECTION_STEPS):
            data = self.coordinates.simulate(origin + scale * moves.where(going[..., None], 0), scale)
            correction = (self.observed[:, :, None] - data) @ point.cache[:, :, 1]
            size = correction.abs().amax(-1)
            ahead = plain = moves + correction
            if last is not None:
                change = correction - last[1]
                weight = (change * correction).sum(-1, keepdim=True) / change.square().sum(-1, keepdim=True)
                ahead = plain - weight.nan_to_num(0, 0, 0) * (plain - last[0])
            moves, last = ahead.where(going[..., None], moves), (plain, correction)
            done = done | (going & (size < self.tolerance))
            going = going & ~done & (size < 10)
            if not going.any():
                break
        return (origin + scale * moves).where(done[..., None], torch.nan)


def _pseudo_inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """(MM')^-1 M and log sqrt(det MM'), which is NaN where the rows are dependent."""
    factor, failed = torch.linalg.cholesky_ex(matrix @ matrix.mT)
    log_volume = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1).where(failed == 0, torch.nan)
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    return inverse.mT @ inverse @ matrix, log_volume


def _times(vectors: Tensor, matrices: Tensor) -> Tensor:
    return (vectors[..., None, :] @ matrices)[..., 0, :]


def _tangent(vectors: Tensor, point: Point) -> Tensor:
    jacobian, lift = point.cache.unbind(2)
    return vectors - _times(_times(vectors, jacobian.mT), lift)
