"""Random values made on the device that will use them.

Noise is z = F^-1(Phi(w)) for standard normal w, where F is the noise's distribution function. A GPU draws w
from a seeded `torch.Generator`. A CPU keeps to the NumPy stream itself, which is twice as fast there.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from deepfid.base.seeds import device_stream
from deepfid.models.marginals import CorrelatedBlock, NoiseBlock
from deepfid.models.model import Model


class RandomSource:
    """Uniform values, indices and the model's noise on `device`, all decided by `rng`."""

    def __init__(self, model: Model, rng: np.random.Generator, device: torch.device) -> None:
        self.model, self.rng, self.device = model, rng, device
        self._generator = None if device.type == "cpu" else device_stream(rng, device)
        self._constants = _ConstantsOn(device)
        if self._generator is not None:
            model.noise.at_score(0.0)  # What a distribution caches on first use must stay on the CPU.

    def uniform(self, *shape: int) -> Tensor:
        if self._generator is None:
            return torch.from_numpy(self.rng.random(shape))
        return torch.rand(shape, generator=self._generator, dtype=torch.float64, device=self.device)

    def indices(self, end: int, count: int) -> Tensor:
        if self._generator is None:
            return torch.from_numpy(self.rng.integers(end, size=count))
        return torch.randint(end, (count,), generator=self._generator, device=self.device)

    def noise(self, count: int) -> Tensor:
        """(count, n), in the order that makes arranged data."""
        model = self.model
        if self._generator is None:
            return model.draw_noise(self.rng, count)
        z = torch.cat([self._draw(block, count) for block in model.noise.blocks], -1)
        return z.sort(descending=model.structure.order < 0).values if model.structure.exchangeable else z

    def _draw(self, block: NoiseBlock, count: int) -> Tensor:
        if not (isinstance(block, CorrelatedBlock) or block.has_torch_cdf):
            # Torch has no F^-1 for a family such as Student's t, and samples it from a global generator.
            return block.sample(self.rng, (count,)).to(self.device)
        shape = (count, block.size)
        scores = torch.randn(shape, generator=self._generator, dtype=torch.float64, device=self.device)
        with self._constants:
            return block.from_normal(scores)


class _ConstantsOn(TorchFunctionMode):
    """Stands in for the `to` that distributions lack. Each constant is copied once, and never written to."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device
        self._copies: dict[Tensor, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*map(self._on_device, args), **(kwargs or {}))

    def _on_device(self, value: Any) -> Any:
        if not isinstance(value, Tensor) or value.device.type != "cpu":
            return value
        if value not in self._copies:
            self._copies[value] = value.to(self.device)
        return self._copies[value]
