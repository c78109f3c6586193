"""A simulator that draws its own noise: `simulate(rng, **parameters)`, with a NumPy generator.

To the rest of the package its noise is one uniform value, the seed. It is called for one draw wherever that
works, since a function written for one draw would share its random numbers among the rows of a batch.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import ModelError
from deepfid.models.calling import failed_with
from deepfid.models.simulator import Simulator

SPLITS = 5  # times that a failing batch is halved, so that one bad row loses only a 32nd of it
SHAPE_HINT = (
    "Return a flat array of m values when the parameters are numbers, or (batch, m) when each has shape "
    "(batch, 1). m must be the same in every call."
)


class OwnNoise(Simulator):
    """`draw` makes many data sets from one generator. A call gives each row the generator of its own seed."""

    first_argument = "rng"
    usage = "Bound the parameters to where it runs, or return NaN for a run that has no result."
    batched = False

    def __call__(self, z: Tensor, columns: Sequence[Tensor]) -> Tensor:
        theta, seeds = torch.cat(list(columns), 1).detach().cpu(), z[:, 0].cpu().numpy().view(np.uint64)
        rows = [
            self.draw(np.random.default_rng(seed), row[None]) for seed, row in zip(seeds, theta, strict=True)
        ]
        return torch.cat([theta.new_empty(0, self.size), *rows]).to(z.device)

    def draw(self, rng: np.random.Generator, theta: Tensor) -> Tensor:
        """(N, m) for theta (N, p). A row is NaN where the simulator refused its parameters."""
        self.calls += len(theta)
        points = theta.numpy()
        parts = [self._draw_or_nan(rng, part, SPLITS) for part in ([points] if self.batched else points)]
        return torch.from_numpy(np.concatenate(parts))

    def choose_batching(self, theta: Tensor) -> None:
        """Decide whether to pass numbers or a batch, from a few points (N, p) that begin with the start."""
        points, failures = theta.numpy(), []
        for batched in (False, True):
            try:
                shape = self._call_function(np.random.default_rng(0), points if batched else points[0]).shape
            except Exception as error:
                failures.append(failed_with(error))
                continue
            right_axes = shape[:-1] == (len(points),) if batched else len(shape) < 2
            if right_axes and 0 not in shape:
                self.batched, self.size = batched, shape[-1] if shape else 1
                return
            failures.append(f"returned shape {shape}")
        raise ModelError(
            f"{self.title}, given numbers, {failures[0]}. Given a batch of {len(points)}, it {failures[1]}.",
            SHAPE_HINT,
        )

    def _call_function(self, rng: np.random.Generator, theta: np.ndarray) -> np.ndarray:
        """The user's call, for theta (p,) or (N, p)."""
        columns = np.split(theta.copy(), np.cumsum(self.widths)[:-1], -1)
        with np.errstate(all="ignore"):
            return np.array(np.asarray(self._apply(rng, *columns)), dtype=np.float64)

    def _draw_or_nan(self, rng: np.random.Generator, theta: np.ndarray, splits: int) -> np.ndarray:
        """Simulate, with NaN for rows that raise. A failing batch is halved up to `splits` times."""
        count = len(theta) if self.batched else 1
        try:
            output = self._call_function(rng, theta)
        except self.invalid:
            if count == 1 or not splits:
                return np.full((count, self.size), np.nan)
            halves = np.array_split(theta, 2)
            return np.concatenate([self._draw_or_nan(rng, half, splits - 1) for half in halves])
        except Exception as error:
            raise self._failure(error) from error
        if output.size != count * self.size or (count > 1 and output.shape != (count, self.size)):
            expected = (count, self.size) if self.batched else (self.size,)
            raise ModelError(f"{self.title} returned shape {output.shape}; expected {expected}.", SHAPE_HINT)
        return output.reshape(count, self.size)
