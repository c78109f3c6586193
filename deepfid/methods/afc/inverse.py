"""AFC's inverse, g(x, z) = argmin over theta of |x - f(z, theta)|.

It is a closed form, or Gauss-Newton steps from a trained encoder's estimate or from a pilot estimate.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.base.devices import free_values
from deepfid.base.errors import memory_error
from deepfid.fae.autoencoder import FAE
from deepfid.likelihood.locating.pilot import pilot
from deepfid.methods.afc.refinement import SOLVER_STEPS, refine
from deepfid.models.model import Model

# However small the model, a proposal takes about this many values of bookkeeping.
LEAST_WIDTH = 9


class Inverse:
    """`inverse(datasets, z)` gives theta and the distance, for `z[i]` and the data `x[datasets[i]]`.

    `x` (D, m) is in the model's arranged order, on the device where the work is to run. The distance is
    infinite when the simulator is not finite there, or a closed form leaves the bounds.
    """

    def __init__(
        self, model: Model, x: Tensor, kind: str, fae: "FAE | None", steps: int, rng: np.random.Generator
    ) -> None:
        self.model, self.x, self.kind = model, x, kind
        self.steps = {"closed": 0, "fae": steps, "solver": max(steps, SOLVER_STEPS)}[kind]
        self.fae = fae.bind(model) if fae is not None and kind == "fae" else None
        self.starts = pilot(model, x.cpu(), rng).theta.to(x.device) if kind == "solver" else None
        self.bounds = torch.stack([model.space.lower, model.space.upper]).to(x.device)
        # The array values that one proposal occupies. Refinement adds a derivative for each parameter.
        columns = 1 + len(model.names) if self.steps else 1
        self.width = max(max(model.size, model.noise.size) * columns, LEAST_WIDTH)
        self.rows = max(free_values(x.device) // self.width, 1)  # inverted at once

    def __call__(self, datasets: Tensor, z: Tensor, goal: Tensor | float = math.inf) -> Sequence[Tensor]:
        """Proposals that cannot come as close as their `goal` are left unfinished."""
        return self.in_chunks(self._invert, datasets, z, z.new_zeros(len(z)) + goal)

    def in_chunks(self, work: Callable[..., Sequence[Tensor]], *batch: Tensor) -> Sequence[Tensor]:
        """`work(*batch)`, for work that treats each row alone. A chunk that exhausts the memory is halved."""
        parts, done = list[Sequence[Tensor]](), 0
        while done < len(batch[0]) or not parts:
            chunk = [tensor[done : done + self.rows] for tensor in batch]
            try:
                parts.append(work(*chunk))
                done += len(chunk[0])
            except Exception as error:
                if len(chunk[0]) < 2 or memory_error(error) is None:
                    raise
                self.rows = len(chunk[0]) // 2
        return parts[0] if len(parts) == 1 else [torch.cat(column) for column in zip(*parts, strict=True)]

    def _invert(self, datasets: Tensor, z: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
        x = self.x.index_select(0, datasets)
        theta, distance = refine(self.model, x, z, self.guess(datasets, x, z), self.steps, goal)
        if self.kind == "closed":
            distance = distance.where(((theta > self.bounds[0]) & (theta < self.bounds[1])).all(1), math.inf)
        return theta, distance

    def simulate(self, z: Tensor, theta: Tensor) -> Tensor:
        return self.in_chunks(lambda *chunk: [self.model.run(*chunk)], z, theta)[0]

    def guess(self, datasets: Tensor, x: Tensor, z: Tensor) -> Tensor:
        if self.fae is not None:
            return self.fae(x, z)
        if self.starts is not None:
            return self.starts.index_select(0, datasets)
        assert self.model.inverse is not None
        return self.model.inverse(x, z)
