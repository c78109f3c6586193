"""Formulas such as `log(y) ~ a - b*x^2`, parsed into a whitelisted tree and never run as code.

    formula  = sum "~" sum
    sum      = product {("+" | "-") product}
    product  = signed {("*" | "/") signed}
    signed   = ("+" | "-") signed | atom ["^" signed]
    atom     = number | name | `any name` | function "(" sum {"," sum} ")" | "(" sum ")"

As in R and Python, -x^2 is -(x^2), and a^b^c is a^(b^c).
"""

import math
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

from deepfid.base import limits
from deepfid.base.errors import InputError, suggest
from deepfid.models.formula.tokens import QUOTED, Token, mistake, tokenize
from deepfid.models.formula.tree import PI, Call, Chain, Name, Number, Tree
from deepfid.models.formula.values import ONE_ARGUMENT, TWO_ARGUMENTS

_SHAPE = "Write it as response ~ curve, for example y ~ a*exp(-k*t)."


@dataclass(frozen=True)
class Formula:
    """Both sides of `response ~ curve`. `label` is the response as written, without backticks."""

    text: str
    label: str
    response: Tree
    curve: Tree


def parse(text: str) -> Formula:
    """Parse `response ~ curve`."""
    parser = _Parser(text)
    tildes = [token.position for token in parser.tokens if token[:2] == ("sign", "~")]
    if len(tildes) != 1:
        raise InputError(f"The formula has {len(tildes) or 'no'} ~ signs and needs one.", _SHAPE)
    response = parser.sum()
    parser.close("~")
    curve = parser.sum()
    parser.close("")
    return Formula(parser.text, parser.text[: tildes[0]].replace("`", "").strip(), response, curve)


def parse_expression(text: str) -> Tree:
    """Parse one side of a formula, such as the derived quantity `log(2)/k`."""
    parser = _Parser(text)
    tree = parser.sum()
    parser.close("")
    return tree


class _Parser:
    """Recursive descent, with one method for each rule of the grammar."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise InputError(f"The formula is a {type(text).__name__}, not text.", _SHAPE)
        if len(text) > limits.FORMULA_CHARACTERS:
            raise InputError(
                f"The formula has {len(text):,} characters; the limit is {limits.FORMULA_CHARACTERS:,}.",
                "Write the curve as a deepfid.Model.",
            )
        # An accent may be typed as one character or two; column names are composed in the same way.
        self.text = unicodedata.normalize("NFC", text)
        self.tokens = tokenize(self.text)
        self.taken = 0
        self.depth = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.taken]

    def accept(self, *signs: str) -> str | None:
        """Take the next token if it is one of these signs."""
        token = self.next
        if token.kind != "sign" or token.text not in signs:
            return None
        self.taken += 1
        return token.text

    def close(self, sign: str) -> None:
        """Take the sign that must follow a finished expression; the empty sign is the end of the text."""
        token = self.next
        if self.accept(sign) or (token.kind == "end" and not sign):
            return
        if token.kind != "sign" and token.kind != "end":
            remedy = "Write a product with *, and a name with spaces in backticks."
            raise self.mistake(token, f"lacks an operator before {token.text[:QUOTED]!r}", remedy)
        if token.kind == "end":
            raise self.mistake(token, f"lacks {sign!r}", "Close every bracket.")
        remedy = "Check the brackets; write a product with * and a decimal with a point."
        raise self.mistake(token, f"has an unexpected {token.text!r}", remedy)

    def sum(self) -> Tree:
        return self.chain(self.product, "+", "-")

    def product(self) -> Tree:
        return self.chain(self.signed, "*", "/")

    def chain(self, operand: Callable[[], Tree], *signs: str) -> Tree:
        operators, operands = [], [operand()]
        while operator := self.accept(*signs):
            operators.append(operator)
            operands.append(operand())
        return Chain(tuple(operators), tuple(operands)) if operators else operands[0]

    def signed(self) -> Tree:
        # Every cycle of the grammar passes through here, so this one count bounds the recursion.
        if self.depth > limits.FORMULA_DEPTH:
            problem = f"is nested more than {limits.FORMULA_DEPTH} deep"
            raise self.mistake(self.next, problem, "Simplify it, or write the curve as a deepfid.Model.")
        self.depth += 1
        if sign := self.accept("+", "-"):
            tree = self.signed() if sign == "+" else Call("negative", (self.signed(),))
        else:
            tree = self.atom()
            if self.accept("^"):
                tree = Call("pow", (tree, self.signed()))
        self.depth -= 1
        return tree

    def atom(self) -> Tree:
        token = self.next
        if self.accept("("):
            tree = self.sum()
            self.close(")")
            return tree
        if token.kind in ("sign", "end"):
            raise self.mistake(token, "lacks a number or a name", "Give every operator its operands.")
        self.taken += 1
        if token.kind == "number":
            if math.isinf(float(token.text)):
                raise self.mistake(token, "has a number above 1e308", "Use larger units.")
            return Number(float(token.text))
        if token.kind == "quoted":
            return Name(token.text)
        if self.accept("("):
            return self.call(token)
        return PI if token.text == "pi" else Name(token.text)

    def call(self, token: Token) -> Tree:
        function = token.text
        if function not in ONE_ARGUMENT and function not in TWO_ARGUMENTS:
            nearest = suggest(function, [*ONE_ARGUMENT, *TWO_ARGUMENTS])
            problem = f"calls the unknown function {function[:QUOTED]!r}"
            raise self.mistake(token, problem, f"{nearest} A product needs its *.")
        arguments = [self.sum()]
        while self.accept(","):
            arguments.append(self.sum())
        self.close(")")
        needed = 1 if function in ONE_ARGUMENT else 2
        if len(arguments) != needed:
            problem = f"gives {function} {len(arguments)} argument(s)"
            raise self.mistake(token, problem, f"It takes {needed}. Write decimals with a point.")
        return Call(function, tuple(arguments))

    def mistake(self, token: Token, problem: str, remedy: str) -> InputError:
        return mistake(self.text, token.position, problem, remedy)
