"""Networks in files, as named arrays and plain metadata. Reading one runs no code from it."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import DeepfidError, StorageError
from deepfid.base.store import read_store
from deepfid.fae.networks.user import NetworkClassError

Trained = TypeVar("Trained")


def to_arrays(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    return {prefix + name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}


def from_arrays(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    return {key.removeprefix(prefix): torch.tensor(arrays[key]) for key in arrays if key.startswith(prefix)}


def read_network(
    path: str | Path, kind: str, version: int, restore: Callable[[Any, Any], Trained]
) -> Trained:
    """`restore(arrays, metadata)` of a file, which is refused if a part is missing or of another shape."""
    stored = read_store(path, kind, version)
    try:
        return restore(stored.arrays, stored.metadata)
    except NetworkClassError:
        raise
    except (KeyError, TypeError, ValueError, RuntimeError, DeepfidError) as error:
        raise StorageError(f"{path} is not a whole {kind} ({error}).", "Train it again.") from error
