"""Leapfrog steps in (theta, u), with the solvable noise e recovered from the data at each.

The joint density is rho(u) rho(e) / |det A| * sqrt(det B'B), where A = df/de is diagonal. For a black box the
force leaves out the last factor, whose gradient would cost a Jacobian for each parameter; the accept step has
it.

Around a trial e, three simulations give f, and its first and second derivatives a and c in each e_i. The root
is then e + d with d = (x - f) / a, and the first derivative there is a + c d. Autograd through these two
expressions is the implicit function theorem, and it needs only first derivatives of the simulator.

Discrete latent noise has no gradient, and is redrawn between trajectories instead.
"""

import numpy as np
import torch
from torch import Tensor

from deepfid.methods.exact.latent.coordinates import Coordinates
from deepfid.methods.exact.latent.jacobian import invert
from deepfid.methods.hamiltonian.dynamics import ABANDON, ChainState, Dynamics
from deepfid.methods.hamiltonian.metric import Metric, learn_metric
from deepfid.models.probing.split import Split, discrete_noise

WIDTH = 2e-3  # of the differences, in normal scores: wide enough for a second difference to outlast rounding
NEAR = 2e-2  # in normal scores; Halley's rule cubes the error, so a shorter step leaves almost none
ROOT_STEPS = 30  # more than bisection alone needs to close the bracket
REDRAWS = 4  # groups of discrete noise in one transition; each costs several simulations
ROOT_TOLERANCE = NEAR / 10  # the largest Newton step that may remain at a root
LEAST_WIDTH = 3  # the least width, in first-difference steps, which lengthen where the data have few digits
FIRST_SCORE, LAST_SCORE = 7, 8.0  # a trial starts inside a bracket that ends where the normal CDF rounds to 1
HALLEY_RANGE = (0.1, 2)  # limits its divisor, so that a rough curvature cannot reverse or stall a step
IMPOSSIBLE = -1e9  # a log ratio that always rejects, but is finite so that 0 times it is 0


class LatentDynamics(Dynamics):
    """Positions hold all of q, so that the last e is the first trial for the next."""

    name = "latent"

    def __init__(self, coordinates: Coordinates, split: Split, observed: Tensor, scale: Tensor) -> None:
        count, discrete = coordinates.parameters, discrete_noise(coordinates.model)[split.latent]
        super().__init__(coordinates.model, observed, scale)
        self.moving = torch.cat([torch.arange(count), count + split.latent[~discrete]])
        self.metric = Metric.diagonal(scale[..., self.moving])
        self.coordinates, self.affine = coordinates, split.affine
        self.solvable, self.jumping = count + split.solvable, count + split.latent[discrete]
        self.width = max(WIDTH, LEAST_WIDTH * coordinates.step)
        offsets = scale.new_tensor([0.0, 1.0] if split.affine else [0.0, self.width, -self.width])
        self.stencil = offsets[:, None] * scale.new_zeros(coordinates.size).index_fill(0, self.solvable, 1)

    def state_at(self, position: Tensor) -> ChainState:
        position, guide, gradient = self._evaluate(position)
        return ChainState(position, guide, gradient, self._correction(position))

    def trajectory(
        self, start: ChainState, step: Tensor, steps: int, rng: np.random.Generator
    ) -> tuple[ChainState, Tensor]:
        position, guide, gradient = start.position, start.guide, start.gradient
        momentum = step.new_tensor(rng.standard_normal(gradient.shape))
        energy = 0.5 * momentum.square().sum(-1) - guide
        alive = torch.ones_like(guide, dtype=torch.bool)
        force = self.metric.force(gradient)
        for _ in range(steps):
            momentum = momentum + step / 2 * force
            ahead = position.index_add(-1, self.moving, step * self.metric.velocity(momentum))
            # A chain that has failed waits at its start, so the simulator sees no wild values.
            alive = alive & ahead.isfinite().all(-1)
            position, guide, gradient = self._evaluate(ahead.where(alive[..., None], start.position))
            force = self.metric.force(gradient)
            momentum = momentum + step / 2 * force
            energy_error = 0.5 * momentum.square().sum(-1) - guide - energy
            alive = alive & (energy_error < ABANDON)
        position = position.where(alive[..., None], start.position)
        end = ChainState(position, guide, gradient, self._correction(position))
        return end, energy_error.where(alive, torch.inf)

    def retune(self, positions: Tensor, gradients: Tensor) -> None:
        self.metric = learn_metric(positions[..., self.moving], gradients, self.metric.scale)

    def keep(self, rows: list[int]) -> None:
        super().keep(rows)
        self.metric = Metric(*(field[rows] for field in self.metric))

    def _evaluate(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The position with e solved for, the guide there, and its gradient in (theta, u)."""
        trial = self._trial(position)
        with torch.enable_grad():
            position, terms, solved = self._solve(trial.requires_grad_())
            hidden = trial[..., self.moving[self.parameters :]]
            volume = self._log_stretch if self.coordinates.black_box else self._log_volume
            guide = terms.sum(-1) - 0.5 * hidden.square().sum(-1) + volume(position)
            (gradient,) = torch.autograd.grad(guide.sum(), trial)
        gradient = gradient[..., self.moving]
        solved = solved & gradient.isfinite().all(-1) & guide.isfinite()
        return position.detach(), guide.detach().where(solved, -torch.inf), gradient

    def _correction(self, position: Tensor) -> Tensor:
        """The part of the volume that a black box's guide leaves out."""
        if not self.coordinates.black_box:
            return torch.zeros_like(position[..., 0])
        return self._log_volume(position) - self._log_stretch(position)

    def mispredicts(self, position: Tensor, rng: np.random.Generator) -> Tensor:
        return self.coordinates.mispredicts(position, self.scale, rng)

    def refresh(self, point: ChainState, rng: np.random.Generator) -> ChainState:
        """Redraw discrete noise from its own distribution, a group at a time.

        The members of a group share no observation, so each is accepted by its own terms alone. The volume
        sqrt(det B'B), which joins them all, then accepts or rejects the group as a whole.
        """
        groups = self.coordinates.groups[self.jumping]
        for group in rng.permutation(groups.unique().numpy())[:REDRAWS]:
            columns, before = self.jumping[groups == group], point.position
            fresh = before.new_tensor(rng.standard_normal((*before.shape[:2], len(columns))))
            after, terms = self._solve(self._trial(before.index_copy(-1, columns, fresh)))[:2]
            old = self._solve(self._trial(before))[1]
            touched = self.coordinates.pattern[:, columns - self.parameters].double()
            log_ratios = (terms - old).nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE) @ touched
            taken = log_ratios.new_tensor(rng.random(log_ratios.shape)).log() < log_ratios
            chosen = torch.zeros_like(before).index_copy(-1, columns, taken.double())
            chosen = chosen.index_copy(-1, self.solvable, taken.double() @ touched.T)
            ahead = self.state_at(after.where(chosen > 0, before))
            ratio = self._log_volume(ahead.position) - self._log_volume(before)
            accepted = ratio.new_tensor(rng.random(ratio.shape)).log() < ratio
            point = ahead.where(accepted & ahead.guide.isfinite(), point)
        return point

    def _log_volume(self, position: Tensor) -> Tensor:
        """log sqrt(det B'B) in the free parameters, so it holds the Jacobian of their bounds."""
        jacobian = self.coordinates.parameter_jacobian(position, self.scale)
        core, log_volume = invert(jacobian.detach() @ jacobian.detach().mT)
        # Zero in value, with the gradient of the determinant.
        return log_volume + ((core @ jacobian.detach()) * (jacobian - jacobian.detach())).sum((-2, -1))

    def _log_stretch(self, position: Tensor) -> Tensor:
        return self.model.space.log_jacobian(position[..., : self.parameters])

    def _solve(self, trial: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The position at the root, each log(rho(e_i) / |a_i|), and whether all roots were found."""
        residual, derivative, curvature = self._expand(trial, self.observed, self.scale)
        shift = residual / derivative
        log_noise = -0.5 * (trial[..., self.solvable] + shift).square()
        terms = log_noise - (derivative + curvature * shift).abs().log()
        converged = shift.isfinite() if self.affine else shift.abs() < ROOT_TOLERANCE
        at_root = trial.index_add(-1, self.solvable, shift)
        return at_root, terms.where(converged, -torch.inf), converged.all(-1)

    def _expand(
        self, trial: Tensor, observed: Tensor, scale: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | float]:
        """x - f, and the first two derivatives of f in e."""
        stencil = self.stencil.view(len(self.stencil), *[1] * (trial.dim() - 1), -1)
        data = self.coordinates.simulate(trial + stencil, scale).unbind()
        if self.affine:
            return observed - data[0], data[1] - data[0], 0.0
        curvature = (data[1] - 2 * data[0] + data[2]).detach() / self.width**2
        return observed - data[0], (data[1] - data[2]) / (2 * self.width), curvature

    def _trial(self, position: Tensor) -> Tensor:
        """Halley's rule on every e_i at once, with bisection wherever it leaves the bracket."""
        if self.affine:
            return position.index_fill(-1, self.solvable, 0)
        shape = position.shape
        position = position.flatten(0, 1).clone()
        rows = torch.arange(len(position))
        root = position[:, self.solvable].nan_to_num(0, 0, 0).clamp(-FIRST_SCORE, FIRST_SCORE)
        position[:, self.solvable] = root
        low, high = torch.full_like(root, -LAST_SCORE), torch.full_like(root, LAST_SCORE)
        for turn in range(ROOT_STEPS):
            datasets = rows // shape[1]
            observed, scale = self.observed[datasets, 0], self.scale[datasets, 0]
            residual, derivative, curvature = self._expand(position[rows], observed, scale)
            newton = residual / derivative
            shift = newton / (1 + newton * curvature / (2 * derivative)).clamp(*HALLEY_RANGE)
            # Where the simulator overflows or is flat to rounding, step back towards the centre.
            shift = shift.where(shift.isfinite(), -root / 2).clamp(-1 - turn, 1 + turn)
            low, high = root.where(shift > 0, low), root.where(shift < 0, high)
            ahead = root + shift
            root = ahead.where((low <= ahead) & (ahead <= high), (low + high) / 2)
            position[rows[:, None], self.solvable] = root
            unsettled = shift.abs() > NEAR
            # A bracket that has closed without a root shows that there is none.
            no_root = (unsettled & (high - low < NEAR)).any(-1)
            active = unsettled.any(-1) & residual.isfinite().any(-1) & ~no_root
            rows, root, low, high = rows[active], root[active], low[active], high[active]
            if not len(rows):
                break
        return position.view(shape)
