"""Cutting a formula into numbers, names and signs, and pointing at the place of a mistake."""

import re
from typing import NamedTuple

from deepfid.base.errors import InputError

_TOKEN = re.compile(
    r"""(?P<space>\s+)
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    | (?P<name>[^\W\d][\w.]*)
    | `(?P<quoted>[^`]+)`
    | (?P<label>"[^"]*"|'[^']*')
    | \[(?P<index>[^\[\]]*)\]
    | (?P<sign>\*\*|[<>=!]=|&&|\|\||[-+*/^(),~:.<>=!&|\[\]≤≥≠\N{MINUS SIGN}\N{MULTIPLICATION SIGN}])""",
    re.VERBOSE,
)
_SAME_SIGN = {"**": "^", "\N{MINUS SIGN}": "-", "\N{MULTIPLICATION SIGN}": "*"}
_SAME_SIGN |= {"≤": "<=", "≥": ">=", "≠": "!=", "&&": "&", "||": "|"}
_REMEDIES = {
    "`": "Put a name between two backticks, as in `time (s)`.",
    **dict.fromkeys("{}", "Use round brackets."),
    **dict.fromkeys("'\"", "Put a label between two like quotes, and a name between backticks."),
}
QUOTED = 40  # characters of the formula in a message: enough to find the place


class Token(NamedTuple):
    kind: str
    text: str
    position: int


def mistake(text: str, position: int, problem: str, remedy: str) -> InputError:
    """An error that quotes the formula up to the place where it goes wrong."""
    before = ("..." if position > QUOTED else "") + text[max(position - QUOTED, 0) : position]
    place = f"at character {position + 1}, after {before!r}" if before.strip() else "at its start"
    return InputError(f"The formula {problem} {place}.", remedy)


def tokenize(text: str) -> list[Token]:
    """The tokens of `text`, closed by one of kind "end"."""
    tokens = []
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            character = text[position]
            remedy = _REMEDIES.get(character, "Use + - * / ^, and backticks around a name with other signs.")
            raise mistake(text, position, f"cannot use {character!r}", remedy)
        kind = str(match.lastgroup)
        if kind == "sign":
            tokens.append(Token(kind, _SAME_SIGN.get(match[kind], match[kind]), position))
        elif kind != "space":
            tokens.append(Token(kind, match[kind], position))
        position = match.end()
    return [*tokens, Token("end", "", len(text))]
