"""Let file names through Hydra's override grammar, which rejects `données (1).csv` unless it is quoted."""

import re
from collections.abc import Sequence

from hydra.core.override_parser.types import Quote, QuotedString

_PATH_KEYS = (
    *("out", "cache", "model.file", "data.file", "data.column", "data.sheet", "training.load"),
    *("hydra.run.dir", "hydra.sweep.dir"),
)
# A value that the user wrote for Hydra: quoted, null, or with an interpolation.
_FOR_HYDRA = re.compile(r"""['"].*['"]|null|.*\$\{.*\}.*""")


def quote_paths(arguments: Sequence[str]) -> list[str]:
    """Quote the values of keys that name a file or column. In a sweep, commas still separate values."""
    sweep = bool({"-m", "--multirun"} & set(arguments))
    return [_quoted(argument, sweep) for argument in arguments]


def _quoted(argument: str, sweep: bool) -> str:
    key, _, value = argument.partition("=")
    if key.lstrip("+") not in _PATH_KEYS or not value or _FOR_HYDRA.fullmatch(value):
        return argument
    values = value.split(",") if sweep else [value]
    return f"{key}={','.join(QuotedString(text, Quote.double).with_quotes() for text in values)}"
