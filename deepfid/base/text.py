"""Keep a user's text as text in a terminal, Markdown and LaTeX. It never becomes part of a file name.

Column, group and parameter names come from files that anyone may have written. Each destination
gives some characters a meaning, and each function here takes that meaning away.
"""

import re
import unicodedata

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row these would be read as arguments of the preceding line break.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
# What LaTeX can set with no package, in its default fonts. Greek capitals without a command look Latin.
_GREEK = "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi"
_GREEK += " o pi rho varsigma sigma tau upsilon varphi chi psi omega"
_GREEK_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_SIGNS = {
    **dict(zip(map(chr, range(0x3B1, 0x3CA)), _GREEK.split(), strict=True)),
    **dict(zip(map(chr, range(0x391, 0x3AA)), _GREEK_CAPITALS.split(), strict=True)),
    **{"ϑ": "vartheta", "ϕ": "phi", "ϵ": "epsilon", "\u03f1": "varrho", "ϖ": "varpi", "\u2113": "ell"},
    **{"±": "pm", "\u00d7": "times", "·": "cdot", "≤": "leq", "≥": "geq", "≈": "approx", "∞": "infty"},
    **{"→": "to", "∂": "partial", "∆": "Delta", "\u2212": "-", "\u2044": "/"},
}
_LETTERS = {"ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L"}
_LATEX |= {sign: rf"$\{name}$" if len(name) > 1 else f"${name}$" for sign, name in _SIGNS.items()}
_LATEX |= {letter: rf"{{\{name}}}" for letter, name in (_LETTERS | {"\u0131": "i"}).items()}
_LATEX |= {"°": r"$^\circ$", "\u2032": "$'$", "\u2013": "--", "—": "---", "\u2018": "`", "\u2019": "'"}
# Combining marks, and the commands that put them on a letter.
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327"
_ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rHvdc", strict=True))
_SCRIPTS = {"<super>": "textsuperscript", "<sub>": "textsubscript"}


def one_line(text: object) -> str:
    """The text with line breaks and control characters turned into spaces."""
    return "".join(character if character.isprintable() else " " for character in str(text))


def printable(text: str) -> str:
    """The same with its line breaks kept. A name must not be able to send control sequences to a terminal."""
    return "\n".join(map(one_line, text.split("\n")))


def markdown(text: object) -> str:
    """Text for a cell of a Markdown table."""
    return re.sub(r"([\\`*_\[\]<>|$~&#!])", r"\\\1", one_line(text))


def latex(text: object) -> str:
    """Text for a cell or caption in LaTeX, in ASCII. A sign that LaTeX lacks is given as its code point."""
    parts: list[str] = []
    for character in unicodedata.normalize("NFD", one_line(text)):
        if character in _ACCENTS and parts:
            parts[-1] = f"\\{_ACCENTS[character]}{{{parts[-1]}}}"
        else:
            parts.append(_latex_sign(character))
    return "".join(parts)


def _latex_sign(character: str) -> str:
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    plain = unicodedata.normalize("NFKD", character)
    if plain == character:
        return f"{{[}}U+{ord(character):04X}{{]}}"
    script = _SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0])
    return rf"\{script}{{{latex(plain)}}}" if script else latex(plain)
