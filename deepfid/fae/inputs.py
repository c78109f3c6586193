"""How the arguments of the encoder `g(x, z)` (Section 3.1), and the design points, are laid out for it."""

import torch
from torch import Tensor

from deepfid.base.errors import ModelError
from deepfid.models.model import Model


def read(model: Model, kind: str, x: Tensor, z: Tensor) -> Tensor:
    """Encoder inputs: (N, columns) for `dense`, else (N, m, columns) with a row for each observation."""
    if kind == "dense":
        # AFC keeps proposals that match the summary alone, so the encoder must not use anything else.
        return torch.cat([model.summarise(x), z], dim=-1)
    noise = z.unflatten(-1, (noise_per_observation(model, kind), model.size)).mT
    design = _design(model, kind, x.device).expand(len(x), -1, -1)
    return torch.cat([x[..., None], noise, design], dim=-1)


def noise_per_observation(model: Model, kind: str) -> int:
    """Noise values that belong to each observation, taking the noise as blocks of m joined end to end."""
    count, left = divmod(model.noise.size, model.size)
    if left:
        raise ModelError(
            f"The {kind} encoder pairs each observation with its noise, but {model.name} has "
            f"{model.noise.size} noise values for {model.size} observations.",
            "Use the dense encoder.",
        )
    return count


def _design(model: Model, kind: str, device: torch.device) -> Tensor:
    if model.design is not None:
        return model.design.to(device, non_blocking=True)  # The host need not wait for an upload.
    if kind == "set" and not model.structure.exchangeable:
        # With no design given, its place in the series is all that tells an observation from the next.
        return torch.linspace(0, 1, model.size, dtype=torch.float64, device=device)[:, None]
    return torch.empty(model.size, 0, dtype=torch.float64, device=device)
