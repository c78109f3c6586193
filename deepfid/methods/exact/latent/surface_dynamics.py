"""Constrained leapfrog steps (RATTLE) on the surface f(q) = x.

With J = [B A] the Jacobian in scaled coordinates, the density with respect to the surface's own area is
rho(z) * sqrt(det B'B) / sqrt(det JJ'). A step goes along the tangent and returns to the surface along the
normal at its start. That equation can have several roots or none, so each step is also taken backwards, and a
trajectory is rejected unless every step is reversible: without this check the chain is biased.

It needs no split of the noise, and does not slow down as a noise scale nears zero. Each step costs a
Jacobian, however, and a factorization of it.
"""

import numpy as np
import torch
from torch import Tensor

from deepfid.methods.exact.latent.coordinates import Coordinates
from deepfid.methods.exact.latent.jacobian import Blocks, Jacobian
from deepfid.methods.hamiltonian.dynamics import ABANDON, ChainState, Dynamics

PROJECTION_STEPS = 15  # a short step returns in a few; one that needs more is cheaper to reject
UNIT = 1.5  # a parameter's scale, in standard deviations; a long one leaves the metric to the noise
TIGHTEST, LOOSEST = 1e-4, 1e-3  # distances from the surface, in scales: too small to move the density
RESOLUTIONS = 100  # between those, the tolerance stays this far above the data's rounding
SLACK = 30  # a multiple of the tolerance: projection errors add up, but another root lies much further off
RUNAWAY = 10  # scales; a longer correction shows that the projection is diverging
SHRINK = 4  # chains that have hardly moved understate the spread, so the unit shrinks only by degrees


class SurfaceDynamics(Dynamics):
    """Gradients and momenta are in scaled coordinates. A point caches its Jacobian."""

    name = "surface"

    def __init__(self, coordinates: Coordinates, blocks: Blocks, observed: Tensor, scale: Tensor) -> None:
        super().__init__(coordinates.model, observed, scale)
        self.coordinates, self.blocks = coordinates, blocks
        self.tolerance = min(max(TIGHTEST, RESOLUTIONS * coordinates.resolution), LOOSEST)

    def state_at(self, position: Tensor) -> ChainState:
        coordinates, position = self.coordinates, position.detach()
        with torch.enable_grad():
            tracked = position.clone().requires_grad_(not coordinates.black_box)
            data, entries = coordinates.jacobian_entries(tracked, self.scale)
        jacobian, log_area = self.blocks.factor(entries.detach())
        weights, log_volume = self.blocks.weights(jacobian)
        if coordinates.black_box:
            gradient = coordinates.jacobian_gradient(position, self.scale, entries, weights)
        else:
            gradient = torch.autograd.grad(entries, tracked, weights)[0] * self.scale
        gradient[..., coordinates.parameters :] -= position[..., coordinates.parameters :]
        move = self.blocks.lift(jacobian, (self.observed - data.detach())[:, :, None])
        distance = move.abs().amax((-2, -1))
        valid = gradient.isfinite().all(-1) & (distance < SLACK * self.tolerance)
        guide = coordinates.log_noise_density(position) + log_volume - log_area
        guide = guide.where(valid & guide.isfinite(), -torch.inf)
        return ChainState(position, guide, gradient, torch.zeros_like(guide), jacobian)

    def trajectory(
        self, start: ChainState, step: Tensor, steps: int, rng: np.random.Generator
    ) -> tuple[ChainState, Tensor]:
        point = start
        momentum = self._tangent(step.new_tensor(rng.standard_normal(start.position.shape)), start)
        energy = 0.5 * momentum.square().sum(-1) - start.guide
        alive = torch.ones_like(energy, dtype=torch.bool)
        move = step * self._tangent(momentum + step / 2 * start.gradient, start)
        ahead = self._project(start, move[:, :, None], alive)[:, :, 0]
        for remaining in reversed(range(steps)):
            alive = alive & ahead.isfinite().all(-1)
            # A chain that has failed waits at its start, so the simulator sees no wild values.
            behind, point = point.position, self.state_at(ahead.where(alive[..., None], start.position))
            arrival = self._tangent((point.position - behind) / (step * self.scale), point)
            kick = self._tangent(step / 2 * point.gradient, point)
            energy_error = 0.5 * (arrival + kick).square().sum(-1) - point.guide - energy
            alive = alive & (energy_error < ABANDON)
            # The check of this step and the next step start from the same point, and share their simulations.
            moves = [-arrival, arrival + 2 * kick] if remaining else [-arrival]
            ends = self._project(point, step[..., None] * torch.stack(moves, dim=2), alive)
            reversal_error = ((ends[:, :, 0] - behind) / self.scale).abs().amax(-1)
            alive = alive & (reversal_error < SLACK * self.tolerance)
            ahead = ends[:, :, -1]
            if not alive.any():
                break
        return point, energy_error.where(alive, torch.inf)

    def mispredicts(self, position: Tensor, rng: np.random.Generator) -> Tensor:
        return self.coordinates.mispredicts(position, self.scale, rng)

    def retune(self, positions: Tensor, gradients: Tensor) -> None:
        count = self.parameters
        old = self.scale[..., :count]
        new = (UNIT * positions[..., :count].std(1, keepdim=True)).nan_to_num(0).clamp(min=old / SHRINK)
        self.scale = torch.cat([new, self.scale[..., count:]], dim=-1)

    def _tangent(self, vector: Tensor, point: ChainState) -> Tensor:
        return self.blocks.tangent(Jacobian(*point.cache), vector)

    def _project(self, point: ChainState, moves: Tensor, alive: Tensor) -> Tensor:
        """Make (D, C, k, d) tangent moves and return to the surface along the normal; NaN where that fails.

        This is Newton's method with the start's Jacobian, sped up by a secant through the last two tries.
        Each move stops on its own, so that its result does not depend on the rest of the batch.
        """
        scale, origin, jacobian = self.scale[:, :, None], point.position[:, :, None], Jacobian(*point.cache)
        active = alive[..., None].expand(moves.shape[:-1])
        done = torch.zeros_like(active)
        observed, last = self.observed[:, :, None].expand(*active.shape, -1), None
        for _ in range(PROJECTION_STEPS):
            data = self.coordinates.simulate((origin + scale * moves)[active], scale)
            residuals = torch.zeros_like(observed).index_put((active,), observed[active] - data)
            correction = self.blocks.lift(jacobian, residuals)
            size = correction.abs().amax(-1)
            ahead = plain = moves + correction
            if last is not None:
                change = correction - last[1]
                weight = (change * correction).sum(-1, keepdim=True) / change.square().sum(-1, keepdim=True)
                ahead = plain - weight.nan_to_num(0, 0, 0) * (plain - last[0])
            moves, last = ahead.where(active[..., None], moves), (plain, correction)
            done = done | (active & (size < self.tolerance))
            active = active & ~done & (size < RUNAWAY)
            if not active.any():
                break
        return (origin + scale * moves).where(done[..., None], torch.nan)
