"""Options in messages, spelt as the caller gives them: Python keywords, flags, or the keys of a config.

A message may name an option either way: --noise student or noise="student", --skip or `skip=`. A flag's
value goes in quotes, unless it is a number, a list of NAME=VALUE, or one of a few words. Warnings, remedies
and notes all pass through `respell`.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

Spelling = Literal["keywords", "flags", "keys"]

_READER = ("column", "drop_invalid", "sheet", "delimiter", "decimal", "encoding", "skip", "names")
_KEYS = {name: f"data.{name}" for name in _READER}
_KEYS |= {"method": "methods", "workers": "study.workers", "device": "device", "calibrate": "calibrate"}
_SWITCHES = ("drop_invalid", "overwrite", "all_samples")
_TAKE_A_WORD = ("noise", "method", "device", "calibrate", "event")
_TAKE_PAIRS = ("start", "bounds", "fix", "stack")
_OPTIONS = {
    *(*_KEYS, *_SWITCHES, *_TAKE_A_WORD, *_TAKE_PAIRS),
    *("scale", "df", "trials", "random", "by", "where", "limit", "resolution", "upper", "count"),
    *("draws", "seed", "eps"),
}

_QUOTED = r"""(?:"[^"]*"|'[^']*')(?!\w)"""
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[+-]?\d+)?(?!\w)"
_PAIR = r"""[\w\[\]]+=[^\s"']*[^\s"'.,;)]"""
_PROSE = r"(?:a|an|the|and|or|to|for|if|in|is|as|of|with|that|which|so)\b"
_WORD = rf"(?<!\w)(?!{_PROSE})\w+"
_MENTION = re.compile(
    rf"""(?<![^\s(])(?:
        --(?P<flag>[a-z][a-z-]+)(?:[ ](?P<argument>{_QUOTED}|{_NUMBER}|{_PAIR}(?:[ ]{_PAIR})*|{_WORD}))?
        |(?P<keyword>[a-z_]+)=(?P<literal>{_QUOTED}|{_NUMBER}|True|False)
        |`(?P<bare>[a-z_]+)=`
        |{_QUOTED}  # The user's own text stays as it is.
    )|\w\([^()]*\)  # So does a call.
    """,
    re.VERBOSE,
)
_current: Spelling = "keywords"


@contextmanager
def spelt_as(spelling: Spelling) -> Iterator[None]:
    """For a command. It holds in all threads, since that is where the results of workers are rebuilt."""
    global _current
    before, _current = _current, spelling
    try:
        yield
    finally:
        _current = before


def respell(text: str) -> str:
    return _MENTION.sub(_respell_mention, text) if "--" in text or "=" in text else text


def _respell_mention(mention: re.Match[str]) -> str:
    if mention["flag"] and _current != "flags":
        name, argument, rest = mention["flag"].replace("-", "_"), mention["argument"] or "", ""
        is_word = argument.isidentifier()
        if argument and (name in _SWITCHES or (is_word and name not in _TAKE_A_WORD)):
            argument, rest = "", f" {argument}"
        if name in _OPTIONS:
            return _from_python(*_to_python(name, argument)) + rest
    elif (keyword := mention["keyword"] or mention["bare"]) in _OPTIONS:
        return _from_python(keyword, mention["literal"] or "")
    return mention[0]


def _to_python(name: str, argument: str) -> tuple[str, str]:
    """The keyword and the literal for a flag's argument."""
    keyword = "start" if name == "fix" else name
    if name in _SWITCHES or (name == "calibrate" and not argument):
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


def _from_python(keyword: str, literal: str) -> str:
    bare = literal.lower() if literal in ("True", "False") else literal
    if bare[1:-1].isidentifier() and bare[0] in "\"'":
        bare = bare[1:-1]
    if _current == "flags":
        flag = f"--{keyword.replace('_', '-')}"
        return flag if keyword in _SWITCHES else f"{flag} {bare}".rstrip()
    if _current == "keys" and keyword in _KEYS:
        value = f"[{bare}]" if keyword == "method" and bare else bare
        return f"{_KEYS[keyword]}={value}" if value else _KEYS[keyword]
    return f"{keyword}={literal}" if literal else f"`{keyword}=`"


def _quoted(text: str) -> str:
    return f'"{text}"'
