"""Where the configs are, and Hydra's complaints about a command line as deepfid's own errors."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError, safe_load

from deepfid.base.errors import InputError, suggest

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries the checkout's conf/ inside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_SEE_KEYS = "Add --help to list the groups and keys."


@contextmanager
def config_errors() -> Iterator[None]:
    """Have Hydra raise its errors in place of printing tracebacks, and give each a remedy."""
    before = os.environ.get("HYDRA_FULL_ERROR")
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise _explained(error) from error
    finally:
        os.environ.pop("HYDRA_FULL_ERROR", None)
        if before is not None:
            os.environ["HYDRA_FULL_ERROR"] = before


def default_keys() -> dict[str, Any]:
    """The sections and keys that every run has, with their defaults. The model's own keys are not listed."""
    files = {"encoder": "encoder/dense.yaml", "loss": "loss/balanced.yaml"}
    defaults = _read("config.yaml") | {group: _read(file) for group, file in files.items()}
    defaults["model"] = {}
    return {name: value for name, value in defaults.items() if name not in ("defaults", "hydra")}


def _read(file: str) -> dict[str, Any]:
    return dict(safe_load((CONF / file).read_text(encoding="utf-8")))


def _nearest_key(typed: str) -> str:
    keys = []
    for name, defaults in default_keys().items():
        keys += [name, *(f"{name}.{key}" for key in defaults)] if isinstance(defaults, dict) else [name]
    close = [key for key in keys if key.endswith(f".{typed}")] or get_close_matches(typed, keys, 1, 0.8)
    if close and not typed.startswith(f"{close[0]}."):
        return f"Did you mean {close[0]}?"
    return f"A new key needs a + before it, as in +{typed}=... {_SEE_KEYS}"


def _explained(error: Exception) -> InputError:
    first_line = str(error).strip().partition("\n")[0].rstrip(".")
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if group == "hydra/launcher":
            return InputError(
                f"The launcher {name} is not installed.", "Install it with: pip install 'deepfid[launchers]'"
            )
        if error.options:
            return InputError(f"There is no {group} {name!r}.", suggest(name, error.options))
    if isinstance(error, OverrideParseException):
        return InputError(
            f"Cannot read {error.override!r}: {first_line}.",
            "Write key=value with no spaces, and quote lists for the shell: 'methods=[afc,exact]'.",
        )
    if isinstance(error, MissingMandatoryValue):
        return InputError(f"{error.full_key} has no value.", f"Give {error.full_key}=...")
    if first_line.startswith("Ambiguous value"):
        return InputError(f"{first_line}.", "Add -m to sweep over the values, or write a list as [a,b].")
    if isinstance(error, YAMLError):
        return InputError(f"A config file is not valid YAML: {' '.join(str(error).split())}.", "Correct it.")
    if first_line.startswith("Could not override"):
        return InputError(
            f"{first_line}: there is no such key.", _nearest_key(first_line.split()[-1].strip("'"))
        )
    return InputError(f"{first_line}.", _SEE_KEYS)
