"""Options in messages, spelt as the caller gives them: Python keywords, flags, or the keys of a config.

A message may name an option either way: --noise student or noise="student", --skip or `skip=`. A flag's
value goes in quotes, unless it is a number, a list of NAME=VALUE, or one of a few words. Warnings, remedies
and notes all pass through `respell`.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from deepfid.base.spelling.options import OPTIONS, SWITCHES, TAKE_A_WORD, Spelling, from_python, to_python

_QUOTED = r"""(?:"[^"]*"|'[^']*')(?!\w)"""
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[+-]?\d+)?(?!\w)"
_PAIR = r"""[\w\[\]]+=[^\s"']*[^\s"'.,;)]"""
_PROSE = r"(?:a|an|the|and|or|to|for|if|in|is|as|of|with|that|which|so)\b"
_WORD = rf"(?<!\w)(?!{_PROSE})\w+"
_MENTION = re.compile(
    rf"""(?<![^\s(])(?:
        --(?P<flag>[a-z][a-z-]+)(?:[ ](?P<argument>{_QUOTED}|{_NUMBER}|{_PAIR}(?:[ ]{_PAIR})*|{_WORD}))?
        |(?P<keyword>[a-z_]+)=(?P<literal>{_QUOTED}|\[{_QUOTED}(?:,[ ]?{_QUOTED})*\]|{_NUMBER}|True|False)
        |`(?P<bare>[a-z_]+)=`
        |{_QUOTED}  # The user's own text stays as it is.
    )|\w\([^()]*\)  # So does a call.
    """,
    re.VERBOSE,
)
_current: Spelling = "keywords"


@contextmanager
def spelt_as(spelling: Spelling) -> Iterator[None]:
    """Set the spelling while a command runs. It is global, since other threads unpickle workers' results."""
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
        if argument and (name in SWITCHES or (is_word and name not in TAKE_A_WORD)):
            argument, rest = "", f" {argument}"
        if name in OPTIONS:
            return from_python(_current, *to_python(name, argument)) + rest
    elif (keyword := mention["keyword"] or mention["bare"]) in OPTIONS:
        return from_python(_current, keyword, mention["literal"] or "")
    return mention[0]
