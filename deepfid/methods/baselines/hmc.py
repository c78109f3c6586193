"""The fiducial density L(x | theta) J(x, theta) of Theorem 1 by Hamiltonian Monte Carlo (Section 4.3).

Where it applies, `exact` has the same target and runs no chains, so their agreement is a real check.
"""

import numpy as np
import torch
from torch import Tensor

from deepfid.likelihood.locating.pilot import pilot
from deepfid.likelihood.probed.density import log_density
from deepfid.methods.chains import chain_count
from deepfid.methods.hamiltonian.dynamics import Leapfrog
from deepfid.methods.hamiltonian.runs import Effort, free_units, run
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models.model import Model
from deepfid.numerics.differences import Central

EFFORT = Effort(32, 12)  # ample for chains that mix, and soon spent at an edge, where they cannot
STEP = 1e-4  # of the differences, in spreads: well above the error of a black box's density
NEGLIGIBLE, PER_PARAMETER = 10, 2  # a fall in log density far beyond the p / 2 of a typical draw
HALVINGS = 40  # bring a start within 1e-12 spreads of the estimate


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    """Draws for each row of `observed` (D, m), one at a time to bound the memory of the gradients."""
    centres, scales = free_units(model, *pilot(model, observed, rng))
    outcomes = []
    for data, centre, scale in zip(observed, centres, scales, strict=True):
        dynamics = _DensityDynamics(model, data[None], scale[None, None], moving=torch.arange(len(centre)))
        starts = dynamics.starts(centre[None, None], chain_count(settings), rng)
        outcomes += run(dynamics, starts, settings, rng, EFFORT)
    return outcomes


class _DensityDynamics(Leapfrog):
    """For one data set. A position is the parameters alone."""

    name = "hmc"

    def evaluate(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self.model.structure.gradients == "automatic":
            with torch.enable_grad():
                tracked = position[0].detach().requires_grad_()
                target = self._log_target(tracked, differentiable=True)
                (gradient,) = torch.autograd.grad(target.sum(), tracked)
        else:  # The density holds a black box's derivatives, and autograd cannot see how they change.
            stencil, target = Central(position[0], STEP * self.scale[0]), self._log_target(position[0])
            gradient = stencil.jacobian(self._log_target(stencil.points))
        return position, target.detach().where(gradient.isfinite().all(-1), -torch.inf)[None], gradient[None]

    def starts(self, centre: Tensor, chains: int, rng: np.random.Generator) -> Tensor:
        """Points about one spread from `centre`, each moved inwards until its density is not negligible."""
        offsets = self.scale * torch.from_numpy(rng.standard_normal((1, chains, self.parameters)))
        floor = self.state_at(centre).guide - NEGLIGIBLE - PER_PARAMETER * self.parameters
        for _ in range(HALVINGS):
            poor = ~(self.state_at(centre + offsets).guide > floor)
            if not poor.any():
                break
            offsets[poor] /= 2
        return centre + offsets

    def _log_target(self, free: Tensor, differentiable: bool = False) -> Tensor:
        space, rows = self.model.space, free.flatten(0, -2)
        data = self.observed[0].expand(len(rows), -1)
        logs = log_density(self.model, data, space.from_free(rows), differentiable)
        return logs.view(free.shape[:-1]) + space.log_jacobian(free)
