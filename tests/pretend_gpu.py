"""A CUDA device for machines that have none.

Meta tensors hold no values, so they cannot pass a branch on the data. These do: they are CPU tensors whose
storage carries a mark, and they obey CUDA's rules. They say that they are on cuda:0, refuse to meet an
unmarked tensor, and refuse NumPy.
"""

from collections import Counter

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

GPU, CPU = torch.device("cuda:0"), torch.device("cpu")
_CROSS_DEVICES = ("copy_", "__set__", "_has_compatible_shallow_copy_type")
_INDEXING = ("__getitem__", "__setitem__")


def on_gpu(tensor):
    return getattr(tensor.untyped_storage(), "on_gpu", False)


def _marked(result):
    for tensor in _tensors(result):
        tensor.untyped_storage().on_gpu = True
    return result


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


class PretendGPU(TorchFunctionMode):
    """`calls` counts the operations that ran on the device, by name."""

    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if func == Tensor.device.__get__:
            return GPU if on_gpu(args[0]) else CPU
        if name in ("to", "cpu"):
            return self._move(args[0], *(args[1:] if name == "to" else [CPU]), **kwargs)
        if name in _CROSS_DEVICES or name == "_parse_to":
            return func(*args, **kwargs)
        if kwargs.get("device") is not None:
            result = func(*args, **kwargs | {"device": CPU})
            return _marked(result) if torch.device(kwargs["device"]).type == "cuda" else result
        tensors = _tensors([args, kwargs])
        if not any(map(on_gpu, tensors)):
            return func(*args, **kwargs)
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        # CUDA takes indices and scalars from the CPU.
        operands = [args[0], *_tensors(args[2:])] if name in _INDEXING else tensors
        if any(tensor.ndim and not on_gpu(tensor) for tensor in operands):
            raise RuntimeError(f"Expected all tensors to be on the same device in {name}")
        self.calls[name] += 1
        return _marked(func(*args, **kwargs))

    def _move(self, tensor, *args, **kwargs):
        if args and isinstance(args[0], Tensor):
            args = (GPU if on_gpu(args[0]) else CPU, args[0].dtype)
        device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        there = on_gpu(tensor) if device is None else device.type == "cuda"
        moved = tensor.to(dtype=dtype or tensor.dtype, copy=there != on_gpu(tensor))
        return _marked(moved) if there else moved
