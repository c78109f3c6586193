"""The one stored format: arrays in a safetensors file, with a kind, a version, JSON and a checksum."""

import hashlib
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from deepfid.base.atomic import replacing
from deepfid.base.doubts import Doubt
from deepfid.base.errors import StorageError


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
    packed = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    text = json.dumps(plain(metadata), allow_nan=False)
    record = {"kind": kind, "version": version, "metadata": text, "checksum": _checksum(packed, text)}
    with replacing(path) as temporary:
        # One header key, since safetensors writes several in no fixed order.
        temporary.write_bytes(save(packed, {"deepfid": json.dumps(record)}))


def read_store(path: str | Path, kind: str, newest: int) -> Stored:
    """Read a file of this kind, in any version up to `newest`."""
    restore = "Restore it from a copy, or delete it and run again."
    if not Path(path).is_file():
        raise StorageError(f"There is no {kind} file at {path}.", "Check the path.")
    try:
        with safe_open(path, framework="np") as file:
            record = json.loads(file.metadata()["deepfid"])
            found, version, text = record["kind"], int(record["version"]), str(record["metadata"])
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise StorageError(f"{path} is truncated, damaged or not a deepfid {kind} file.", restore) from error
    if found != kind:
        raise StorageError(f"{path} holds a {found}, not a {kind}.", "Check the path.")
    if version > newest:
        raise StorageError(
            f"{path} has the newer format {version}; this deepfid reads up to {newest}.", "Upgrade deepfid."
        )
    if record.get("checksum") != _checksum(arrays, text):
        raise StorageError(f"{path} is damaged: its checksum does not match.", restore)
    return Stored(version, arrays, json.loads(text))


def _checksum(arrays: Mapping[str, np.ndarray], text: str) -> str:
    digest = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
