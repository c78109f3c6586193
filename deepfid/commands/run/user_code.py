"""A network or a loss that a config names by `file` or by Hydra's `_target_`. Other keys go to it."""

import pkgutil
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from deepfid.base.errors import InputError
from deepfid.fae.networks.user import blaming, name_of
from deepfid.files.code_file import CodeFile, check_keywords, importable_folder

SOURCES = ("file", "_target_")


class Role(NamedTuple):
    key: str  # of the config's section
    example: str
    expected: str
    supplied: int  # the arguments that deepfid itself passes


ENCODER = Role("encoder", "net.py:Net", "The name must be that of an nn.Module class.", 3)
LOSS = Role(
    "loss", "loss.py:terms", "The name must be that of a function of x, x_hat, theta and theta_hat.", 4
)
SUMMARY = Role("learning.network", "net.py:Summary", ENCODER.expected, 2)


def names_code(section: object) -> bool:
    return isinstance(section, Mapping) and any(key in section for key in SOURCES)


def user_code(
    role: Role, section: Mapping[str, Any], launch_folder: Path, reserved: Collection[str] = ()
) -> Callable[..., Any]:
    """The class or function, with the section's keys as its arguments, but for those that are `reserved`."""
    file, target = (section.get(key) for key in SOURCES)
    if (file is None) == (target is None):
        raise InputError(
            f"The config must set one of {role.key}.file and {role.key}._target_.",
            f"Give {role.key}.file={role.example}.",
        )
    if file is None:
        code = _imported(role, str(target), launch_folder)
    else:
        path = launch_folder / Path(str(file)).expanduser()
        code = CodeFile(str(path), role.key, role.example, role.expected).defined
    if not callable(code):
        raise InputError(f"{file or target} is a {type(code).__name__}.", role.expected)
    arguments = {
        key: value for key, value in section.items() if key not in (*SOURCES, "_partial_", *reserved)
    }
    check_keywords(code, name_of(code), arguments, role.supplied)
    return partial(code, **arguments) if arguments else code


def _imported(role: Role, target: str, launch_folder: Path) -> object:
    remedy = "Give MODULE.NAME, where the module is installed or lies in the present folder."
    with importable_folder(launch_folder), blaming(f"Importing {role.key}._target_ {target}", remedy):
        return pkgutil.resolve_name(target)
