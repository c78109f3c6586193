"""The one stored format: arrays in a safetensors file, with a kind, a version, JSON and a checksum."""

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from deepfid.base.atomic import replacing
from deepfid.base.doubts import Doubt
from deepfid.base.errors import StorageError

Record = tuple[dict[str, np.ndarray], dict[str, Any]]  # arrays, and what goes into JSON
_LINES = "records"


class Stored(NamedTuple):
    version: int
    arrays: dict[str, np.ndarray]
    metadata: dict[str, Any]


def plain(value: Any) -> Any:
    """`value` as strict JSON data. Numbers that are not finite become None."""
    if isinstance(value, Doubt):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def write_store(
    path: str | Path, kind: str, version: int, arrays: Mapping[str, np.ndarray], metadata: Mapping[str, Any]
) -> None:
    contiguous = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    text = json.dumps(plain(metadata), allow_nan=False)
    record = {"kind": kind, "version": version, "metadata": text, "checksum": _checksum(contiguous, text)}
    with replacing(path) as temporary:
        # One header key, since safetensors writes several in no fixed order.
        temporary.write_bytes(save(contiguous, {"deepfid": json.dumps(record)}))


def read_store(path: str | Path, kind: str, newest: int, other: tuple[str, int] | None = None) -> Stored:
    """Read a file of this kind, or of the `other`, in any version up to its `newest`."""
    restore = "Restore it from a copy, or delete it and run again."
    if not Path(path).is_file():
        raise StorageError(f"There is no {kind} file at {path}.", "Check the path.")
    try:
        with safe_open(path, framework="np") as file:
            record = json.loads(file.metadata()["deepfid"])
            stored_kind, version, text = record["kind"], int(record["version"]), str(record["metadata"])
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise StorageError(f"{path} is truncated, damaged or not a deepfid {kind} file.", restore) from error
    if other is not None and stored_kind == other[0]:
        kind, newest = other
    if stored_kind != kind:
        raise StorageError(f"{path} holds a {stored_kind}, not a {kind}.", "Check the path.")
    if version > newest:
        raise StorageError(
            f"{path} has the newer format {version}; this deepfid reads up to {newest}.", "Upgrade deepfid."
        )
    if record.get("checksum") != _checksum(arrays, text):
        raise StorageError(f"{path} is damaged: its checksum does not match.", restore)
    return Stored(version, arrays, json.loads(text))


def packed(records: Iterable[Record]) -> dict[str, np.ndarray]:
    """Any number of records as a few arrays. Their JSON is an array too, as a header's size is limited."""
    parts: dict[str, list[np.ndarray]] = {}
    lines = bytearray()
    for arrays, metadata in records:
        for name, array in arrays.items():
            parts.setdefault(name, []).append(array)
        shapes = {name: np.shape(array) for name, array in arrays.items()}
        lines += f"{json.dumps([shapes, plain(metadata)], allow_nan=False)}\n".encode()
    joined = {name: np.concatenate(pieces, axis=None) for name, pieces in parts.items()}
    return {**joined, _LINES: np.frombuffer(lines, np.uint8)}


def unpacked(joined: Mapping[str, np.ndarray]) -> Iterator[Record]:
    """The inverse of `packed`. The arrays are views."""
    taken = dict.fromkeys(joined, 0)
    for line in joined[_LINES].tobytes().splitlines():
        shapes, metadata = json.loads(line)
        arrays = {}
        for name, shape in shapes.items():
            first = taken[name]
            taken[name] += math.prod(shape)
            arrays[name] = joined[name][first : taken[name]].reshape(shape)
        yield arrays, metadata


def _checksum(arrays: Mapping[str, np.ndarray], text: str) -> str:
    digest = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype}{array.shape}".encode())
        digest.update(array.ravel().data)
    return digest.hexdigest()
