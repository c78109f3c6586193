"""The options that messages name, and how each is written as a keyword, a flag or a key of a config."""

import re
from typing import Literal

Spelling = Literal["keywords", "flags", "keys"]

FILE_OPTIONS = ("sheet", "delimiter", "decimal", "encoding", "skip", "names")  # how a table is laid out
_KEYS = {name: f"data.{name}" for name in ("column", "drop_invalid", *FILE_OPTIONS)}
_KEYS |= {"method": "methods", "workers": "study.workers", "device": "device", "calibrate": "calibrate"}
SWITCHES = ("drop_invalid", "overwrite", "all_samples")
TAKE_A_WORD = ("noise", "method", "device", "calibrate", "event", "zeros")
_TAKE_PAIRS = ("start", "bounds", "fix", "stack")
OPTIONS = {
    *(*_KEYS, *SWITCHES, *TAKE_A_WORD, *_TAKE_PAIRS),
    *("scale", "df", "trials", "random", "by", "where", "limit", "resolution", "upper", "count"),
    *("draws", "seed", "eps", "null", "order", "entry", "correlation"),
    *("ode", "initial", "time", "origin", "doses", "tolerance", "functions", "require"),
}


def to_python(name: str, argument: str) -> tuple[str, str]:
    """The keyword and the literal for a flag's argument."""
    keyword = "start" if name == "fix" else name
    if name in SWITCHES or (name == "calibrate" and not argument):
        return name, "True"
    if name in _TAKE_PAIRS and "=" in argument:
        pairs = [argument[1:-1]] if argument[0] in "\"'" else argument.split()
        entries = (_entry(name, *pair.split("=", 1)) for pair in pairs)
        return keyword, f"{{{', '.join(entries)}}}"
    if argument.isidentifier():
        return name, {"true": "True", "false": "False"}.get(argument, f'"{argument}"')
    return keyword, argument or ('{"NAME": Parameter(VALUE, fixed=True)}' if name == "fix" else "")


def _entry(option: str, name: str, value: str) -> str:
    if option == "bounds":
        value = f"({', '.join(end or 'None' for end in value.split(':'))})"
    elif option == "fix":
        value = f"Parameter({value}, fixed=True)"
    elif option == "stack":
        value = f"[{', '.join(map(_quoted, value.split(',')))}]"
    return f"{_quoted(name)}: {value}"


def from_python(spelling: Spelling, keyword: str, literal: str) -> str:
    if keyword == "calibrate" and literal.startswith("[") and spelling != "keywords":
        return _calibrating(spelling, [name for _, name in re.findall(r"""(["'])(.*?)\1""", literal)])
    bare = literal.lower() if literal in ("True", "False") else literal.strip("[]")
    if bare[1:-1].isidentifier() and bare[0] in "\"'":
        bare = bare[1:-1]
    if spelling == "flags":
        flag = f"--{keyword.replace('_', '-')}"
        return flag if keyword in SWITCHES else f"{flag} {bare}".rstrip()
    if spelling == "keys" and keyword in _KEYS:
        value = f"[{bare}]" if keyword == "method" and bare else bare
        return f"{_KEYS[keyword]}={value}" if value else _KEYS[keyword]
    return f"{keyword}={literal}" if literal else f"`{keyword}=`"


def _calibrating(spelling: Spelling, names: list[str]) -> str:
    """A list of names, quoted where a shell or Hydra would misread their brackets."""
    plain = all(name.isidentifier() for name in names)
    if spelling == "flags":
        return f"--calibrate {','.join(names) if plain else _quoted(','.join(names))}"
    return f"'calibrate=[{','.join(names if plain else map(_quoted, names))}]'"


def _quoted(text: str) -> str:
    return f'"{text}"'
