"""A CUDA device for machines that have none.

Meta tensors hold no values, so they cannot pass a branch on the data. These do: they are CPU tensors whose
storage carries a mark, and they obey CUDA's rules. They say that they are on cuda:0, refuse to meet an
unmarked tensor, and refuse NumPy and a CPU's generator. Whatever would make a real one wait is counted.
"""

from collections import Counter
from contextlib import ExitStack
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

GPU, CPU = torch.device("cuda:0"), torch.device("cpu")
_CROSS_DEVICES = ("copy_", "__set__", "_has_compatible_shallow_copy_type")
_INDEXING = ("__getitem__", "__setitem__")
# The host needs a value, a shape that depends on values, or a factorization's error code.
_WAITING = {
    *("item", "tolist", "__bool__", "__int__", "__float__", "__index__", "__format__", "equal", "allclose"),
    *("nonzero", "argwhere", "masked_select", "unique", "unique_consecutive", "bincount"),
    *(
        "linalg_solve",
        "linalg_cholesky",
        "linalg_inv",
        "inverse",
        "linalg_lstsq",
        "linalg_svd",
        "linalg_eigh",
    ),
}
_FROM_HOST = ("tensor", "as_tensor", "new_tensor")


class _Generator(torch.Generator):
    def __new__(cls, device=CPU):
        generator = super().__new__(cls)
        generator.on_gpu = torch.device(device).type == "cuda"
        return generator

    def __init__(self, device=CPU):
        super().__init__()


def on_gpu(tensor):
    return getattr(tensor.untyped_storage(), "on_gpu", False)


def _marked(result):
    for tensor in _tensors(result):
        tensor.untyped_storage().on_gpu = True
    return result


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


class PretendGPU(TorchFunctionMode):
    """`calls` counts the operations that ran on the device, and `waits` those that the host waits for.

    `downloads` and `uploads` hold the number of values in each transfer.
    """

    def __init__(self, memory=2**28, free=None):
        super().__init__()
        self.memory, self.free = memory, free or memory
        self.reset()

    def reset(self):
        self.calls, self.waits, self.downloads, self.uploads = Counter(), Counter(), [], []

    def __enter__(self):
        self._patches, card = ExitStack(), SimpleNamespace(total_memory=self.memory)
        answers = {"is_available": True, "device_count": 1, "get_device_properties": card}
        answers["mem_get_info"] = self.free, self.memory
        answers |= {"get_rng_state": None, "set_rng_state": None}  # Its dropout uses the CPU's generator.
        for name, answer in answers.items():
            self._patches.enter_context(patch.object(torch.cuda, name, lambda *_, answer=answer: answer))
        self._patches.enter_context(patch.object(torch, "Generator", _Generator))
        return super().__enter__()

    def __exit__(self, *error):
        self._patches.close()
        return super().__exit__(*error)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if func == Tensor.device.__get__:
            return GPU if on_gpu(args[0]) else CPU
        if name in ("to", "cpu"):
            return self._move(args[0], *(args[1:] if name == "to" else [CPU]), **kwargs)
        if name in _CROSS_DEVICES or name == "_parse_to":
            return func(*args, **kwargs)
        if kwargs.get("device") is not None:
            return self._make(func, name, args, kwargs)
        tensors = _tensors([args, kwargs])
        if not any(map(on_gpu, tensors)):
            return func(*args, **kwargs)
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        # CUDA takes indices and scalars from the CPU.
        operands = [args[0], *_tensors(args[2:])] if name in _INDEXING else tensors
        if any(tensor.ndim and not on_gpu(tensor) for tensor in operands):
            raise RuntimeError(f"Expected all tensors to be on the same device in {name}")
        result = func(*args, **kwargs)
        self._count(name, args, result)
        return _marked(result)

    def _make(self, func, name, args, kwargs):
        result = func(*args, **kwargs | {"device": CPU})
        if torch.device(kwargs["device"]).type != "cuda":
            return result
        if "generator" in kwargs and not getattr(kwargs["generator"], "on_gpu", False):
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        self._count(name, args, result)
        return _marked(result)

    def _count(self, name, args, result):
        self.calls[name] += 1
        indices = _tensors(args[1]) if name in _INDEXING else []
        self.uploads += [index.numel() for index in indices if not on_gpu(index)]
        if name in _FROM_HOST and not on_gpu(result):
            self.uploads.append(result.numel())
        if name in ("item", "tolist"):
            self.downloads.append(args[0].numel())
        if name in _WAITING or (name == "repeat_interleave" and len(_tensors(args)) > 1):
            self.waits[name] += 1
        # A mask sets the shape of the result, and a single index is read as a number.
        if any(on_gpu(index) and (index.dtype == torch.bool or not index.ndim) for index in indices):
            self.waits["mask"] += 1

    def _move(self, tensor, *args, **kwargs):
        if args and isinstance(args[0], Tensor):
            args = (GPU if on_gpu(args[0]) else CPU, args[0].dtype)
        device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        there = on_gpu(tensor) if device is None else device.type == "cuda"
        if there and not on_gpu(tensor):
            self.uploads.append(tensor.numel())
        if on_gpu(tensor) and not there:
            self.downloads.append(tensor.numel())
            self.waits["cpu"] += 1
        moved = tensor.to(dtype=dtype or tensor.dtype, copy=there != on_gpu(tensor))
        return _marked(moved) if there else moved
