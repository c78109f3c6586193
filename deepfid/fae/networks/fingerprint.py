"""A digest of a user's class or function, so that an edited one is not taken from a cache.

It reads compiled code and not source text, which a notebook or a `python -c` does not keep. It follows what
that code refers to: base classes, helpers, constants, defaults and closures. Installed libraries count by
name alone. Comments and line numbers do not count.
"""

import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor

MOST_OBJECTS = 100_000  # far more than any network's code; it ends the walk through a large data structure
DIGITS = 24
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))
# What Python adds to a class, and what changes with a class's place in its file.
_BOOKKEEPING = ("__dict__", "__weakref__", "__module__", "__doc__", "__firstlineno__", "__slotnames__")


def fingerprint(code: object) -> str:
    """It changes when `code`, or anything of the user's that it uses, is edited."""
    home = _package(unwrapped(code))
    digest, waiting = hashlib.sha256(), [code]
    seen: dict[int, object] = {}  # the objects are kept, so that no id is used twice
    while waiting and len(seen) < MOST_OBJECTS:
        item = waiting.pop()
        if isinstance(item, str | bytes | int | float | complex | None):
            digest.update(f"{item!r},".encode())
        elif id(item) in seen and not isinstance(item, tuple | frozenset):
            digest.update(_name(item).encode())
        else:
            seen[id(item)] = item
            waiting += [type(item).__name__, *_parts(item, home)]
    return digest.hexdigest()[:DIGITS]


def unwrapped(code: Any) -> Any:
    """The class or function inside any `functools.partial`."""
    while isinstance(code, partial):
        code = code.func
    return code


def _parts(item: Any, home: str) -> list[Any]:
    """What decides how `item` behaves."""
    if isinstance(item, Tensor | np.ndarray):
        values = item.detach().cpu().numpy() if isinstance(item, Tensor) else item
        return [values.shape, values.tolist() if values.dtype == object else values.tobytes()]
    if isinstance(item, Mapping):
        return list(item.items())
    if isinstance(item, list | tuple):
        return [len(item), *item]
    if isinstance(item, set | frozenset):
        return sorted(map(repr, item))
    if isinstance(item, partial):
        return [item.func, item.args, sorted(item.keywords.items())]
    if isinstance(item, MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, staticmethod | classmethod):
        return [item.__func__]
    if isinstance(item, property | cached_property):
        return [item.fget if isinstance(item, property) else item.func]
    if isinstance(item, CodeType):
        return [item.co_code, item.co_consts, item.co_names, item.co_varnames]
    if isinstance(item, FunctionType):
        return _function_parts(item, home)
    if isinstance(item, type) and _is_users(item, home):
        return [item.__bases__, [pair for pair in vars(item).items() if pair[0] not in _BOOKKEEPING]]
    if hasattr(item, "__name__"):
        return [_name(item)]
    if _is_users(type(item), home) or _package(item) in ("torch", "types", "argparse"):
        return [type(item), getattr(item, "__dict__", None) or _text(item)]
    return [_text(item)]


def _function_parts(function: FunctionType, home: str) -> list[object]:
    if hasattr(function, "__wrapped__") and function.__code__.co_filename.startswith(_INSTALLED):
        return [function.__wrapped__]  # A library's decorator, such as torch.no_grad.
    if not _is_users(function, home):
        return [_name(function)]
    names = list(dict.fromkeys(_names(function.__code__)))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    used += _closure(function)
    # `helpers.Block` is compiled as two names, so a user's module stands for those of the names that it has.
    modules = [item for item in used if isinstance(item, ModuleType) and _is_users(item, home)]
    used += [vars(module)[name] for module in modules for name in names if name in vars(module)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, used]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _closure(function: FunctionType) -> Iterator[object]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # The variable has no value yet.
            continue


def _is_users(item: object, home: str) -> bool:
    """Whether it is of the package `home`, which may itself be installed, or of no library at all."""
    package = _package(item)
    if package in ("torch", "deepfid") or package in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package in (home, "__main__") or not file.startswith(_INSTALLED)


def _package(item: object) -> str:
    module = item.__name__ if isinstance(item, ModuleType) else getattr(item, "__module__", None)
    return str(module or type(item).__module__).partition(".")[0]


def _name(item: object) -> str:
    return str(getattr(item, "__qualname__", getattr(item, "__name__", "")))


def _text(item: object) -> str:
    """Its repr, unless that holds an address, which differs in every process."""
    text = repr(item)
    return "" if " at 0x" in text else text
