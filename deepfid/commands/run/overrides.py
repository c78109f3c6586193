"""Let file names through Hydra's override grammar, which rejects `données (1).csv` unless it is quoted."""

import re
from collections.abc import Sequence
from pathlib import Path

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.types import RunMode

from deepfid.commands.run.composing import CONF

_PATH_KEYS = (
    *("out", "cache", "model.file", "data.file", "data.column", "data.sheet", "training.load"),
    *("encoder.file", "loss.file", "learning.network.file", "learning.load"),
    *("hydra.run.dir", "hydra.sweep.dir"),
)
# A value that the user wrote for Hydra: quoted, null, or with an interpolation.
_FOR_HYDRA = re.compile(r"""['"].*['"]|null|.*\$\{.*\}.*""")


def quote_paths(arguments: Sequence[str]) -> list[str]:
    """Quote the values of keys that name a file or column. In a sweep, commas still separate values."""
    whole, split = ([_quoted(argument, sweep) for argument in arguments] for sweep in (False, True))
    return split if split != whole and _is_sweep(whole) else whole


def _is_sweep(arguments: Sequence[str]) -> bool:
    """Decided as Hydra will: by its flag, or by hydra.mode on the command line or in any config."""
    options, _ = get_args_parser().parse_known_args(arguments)
    if options.multirun:
        return True
    # Hydra's public compose() refuses a command line that sweeps.
    search_path = create_config_search_path(str(CONF))
    if options.config_dir is not None:
        folder = f"file://{Path(options.config_dir).resolve()}"
        search_path.prepend("command-line", folder, SearchPathQuery(provider="schema"))
    hydra = Hydra("deepfid", ConfigLoaderImpl(search_path))
    return hydra.get_mode(options.config_name or "config", options.overrides) == RunMode.MULTIRUN


def _quoted(argument: str, sweep: bool) -> str:
    key, _, value = argument.partition("=")
    if key.lstrip("+").startswith("derive.") and not _FOR_HYDRA.fullmatch(value):  # A formula is one value.
        return f"{key}={QuotedString(value, Quote.double).with_quotes()}"
    if key.lstrip("+") not in _PATH_KEYS or not value or _FOR_HYDRA.fullmatch(value):
        return argument
    values = value.split(",") if sweep else [value]
    return f"{key}={','.join(QuotedString(text, Quote.double).with_quotes() for text in values)}"
