"""Where the configs are, and Hydra's complaints about a command line as deepfid's own errors."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from deepfid.base.errors import InputError, suggest

_PACKAGE = Path(__file__).resolve().parents[1]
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
        return InputError(f"{first_line}: there is no such key.", f"{_SEE_KEYS} A new key needs a + before it.")
    return InputError(f"{first_line}.", _SEE_KEYS)
