"""Formulas such as `log(y) ~ a - b*x^2`, parsed into a whitelisted tree and never run as code.

    formula    = either "~" either
    either     = both {"|" both}
    both       = comparison {"&" comparison}
    comparison = {"!"} sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/") signed}
    signed     = ("+" | "-") signed | atom ["^" signed]
    atom       = number | name ["[" text "]"] | "(" either ")"
               | function "(" either {"," either} ")" | curve "(" either {"," name "=" either} ")"

As in R and Python, -x^2 is -(x^2), and a^b^c is a^(b^c). As in Python, a < x < b is (a < x) & (x < b).
"""

import math
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from deepfid.base import limits
from deepfid.base.errors import InputError, suggest
from deepfid.formula.syntax.external import External
from deepfid.formula.syntax.named import CURVES
from deepfid.formula.syntax.operations import COMPARISONS, FUNCTIONS, Operation
from deepfid.formula.syntax.tokens import QUOTED, Token, mistake, tokenize
from deepfid.formula.syntax.tree import (
    PI,
    Call,
    Chain,
    HasLabel,
    Indexed,
    Name,
    Number,
    Tree,
    chained,
    names,
    negated,
    nodes,
    pooled,
    requiring,
    rewrite,
)

_SHAPE = "Write it as response ~ curve, for example y ~ a*exp(-k*t)."
_WORDS = {"&": "and", "|": "or"}
_REMEDIES = {
    "=": "Compare with ==.",
    **dict.fromkeys("[]", "Use round brackets. Square ones hold a column of groups, as in Vm[state]."),
}

Externals = Callable[[str], External | None]  # for the name of a function, if it is the user's own


@dataclass(frozen=True)
class Formula:
    """Both sides of `response ~ curve`. `label` is the response as written, without backticks.

    `implied` are the parameters that named curves brought in, and `positive` those that they keep above 0.
    """

    text: str
    label: str
    response: Tree
    curve: Tree
    implied: tuple[str, ...] = ()
    positive: tuple[str, ...] = ()


def parse(text: str, external: Externals | None = None) -> Formula:
    """Parse `response ~ curve`."""
    parser = Parser(text, external=external)
    tildes = [token.position for token in parser.tokens if token[:2] == ("sign", "~")]
    if len(tildes) != 1:
        joined = "" if tildes else "Join the response and the curve with ~. "
        raise InputError(f"The formula has {len(tildes) or 'no'} ~ signs and needs one.", joined + _SHAPE)
    response, curve = parser.until("~"), parser.until("")
    label = parser.text[: tildes[0]].replace("`", "").strip()
    curve = requiring(curve, parser.ordered)
    return Formula(parser.text, label, response, curve, tuple(parser.implied), tuple(parser.positive))


def parse_expression(text: str, functions: Mapping[str, Operation] = FUNCTIONS) -> Tree:
    """Parse one side of a formula, such as the derived quantity `log(2)/k`."""
    return Parser(text, functions).until("")


def parse_condition(text: str) -> Tree:
    """Parse a condition on rows, such as `dose > 0 & state == "treated"`."""
    tree = Parser(text).until("")
    if not is_condition(tree):
        raise InputError(f"{text[:QUOTED]!r} is not a condition.", "Compare a column, as in dose > 0.")
    return tree


def is_condition(tree: Tree) -> bool:
    if isinstance(tree, Chain):
        return tree.operators[0] in _WORDS
    return isinstance(tree, HasLabel) or (isinstance(tree, Call) and tree.function in (*COMPARISONS, "!"))


class Parser:
    """Recursive descent, with one method for each rule of the grammar."""

    def __init__(
        self, text: str, functions: Mapping[str, Operation] = FUNCTIONS, external: Externals | None = None
    ) -> None:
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
        self.functions, self.external = functions, external
        self.taken = 0
        self.depth = 0
        self.implied: list[str] = []
        self.positive: list[str] = []
        self.ordered: list[Tree] = []
        self.copied = 0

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
        if token.kind == "index":
            raise self.mistake(token, "has an unexpected '['", _REMEDIES["["])
        if token.kind != "sign" and token.kind != "end":
            remedy = "Write a product with *, and a name with spaces in backticks."
            raise self.mistake(token, f"lacks an operator before {token.text[:QUOTED]!r}", remedy)
        if token.kind == "end":
            raise self.mistake(token, f"lacks {sign!r}", "Close every bracket.")
        remedy = "Check the brackets; write a product with * and a decimal with a point."
        raise self.mistake(token, f"has an unexpected {token.text!r}", _REMEDIES.get(token.text, remedy))

    def until(self, sign: str) -> Tree:
        tree = self.either()
        self.close(sign)
        return tree

    def either(self) -> Tree:
        return self.joined(self.both, "|")

    def both(self) -> Tree:
        return self.joined(self.comparison, "&")

    def joined(self, operand: Callable[[], Tree], sign: str) -> Tree:
        operands = [operand()]
        while (token := self.next)[:2] in (("sign", sign), ("name", _WORDS[sign])):
            self.taken += 1
            operands.append(operand())
            # Otherwise R's (1|group) would pass for arithmetic.
            if not all(map(is_condition, operands[-2:])):
                remedy = f"Put a comparison on each side, as in x > 1 {sign} x < 5."
                raise self.mistake(token, f"uses {token.text} on what is not a condition", remedy)
        return chained([(sign, item) for item in operands])

    def comparison(self) -> Tree:
        first, negations = self.next, 0
        while self.accept("!"):
            negations += 1
        left, tests = self.sum(), list[Tree]()
        while sign := self.accept(*COMPARISONS):
            if self.next.kind == "label" and isinstance(left, Name) and sign in ("==", "!="):
                has = HasLabel(left.name, self.next.text[1:-1])
                tests.append(has if sign == "==" else Call("!", (has,)))
                self.taken += 1
                break
            if tests:
                self.copy(left)
            right = self.sum()
            tests.append(Call(sign, (left, right)))
            left = right
        tree = chained([("&", test) for test in tests]) if tests else left
        if negations and not is_condition(tree):
            raise self.mistake(first, "uses ! on what is not a condition", "Write it as in !(x > 1).")
        return Call("!", (tree,)) if negations % 2 else tree

    def copy(self, tree: Tree) -> Tree:
        """Count the nodes of a part that the tree repeats, since nested repeats would grow exponentially."""
        self.copied += sum(1 for _ in nodes(tree))
        if self.copied > limits.FORMULA_CHARACTERS:
            raise self.mistake(self.next, "grows too long when written out", "Simplify it.")
        return tree

    def sum(self) -> Tree:
        return self.chain(self.product, "+", "-")

    def product(self) -> Tree:
        return self.chain(self.signed, "*", "/")

    def chain(self, operand: Callable[[], Tree], *signs: str) -> Tree:
        operands = [(signs[0], operand())]
        while operator := self.accept(*signs):
            operands.append((operator, operand()))
        return chained(operands)

    def signed(self) -> Tree:
        # Every cycle of the grammar passes through here, so this one count bounds the recursion.
        if self.depth > limits.FORMULA_DEPTH:
            problem = f"is nested more than {limits.FORMULA_DEPTH} deep"
            raise self.mistake(self.next, problem, "Simplify it, or write the curve as a deepfid.Model.")
        self.depth += 1
        if sign := self.accept("+", "-"):
            tree = self.signed() if sign == "+" else negated(self.signed())
        else:
            tree = self.atom()
            if self.accept("^"):
                tree = Call("pow", (tree, self.signed()))
        self.depth -= 1
        return tree

    def atom(self) -> Tree:
        token = self.next
        if self.accept("("):
            return self.until(")")
        if token.kind == "label":
            remedy = 'Write it as in state == "treated". A name takes backticks.'
            raise self.mistake(token, "has a label out of place", remedy)
        if token.kind in ("sign", "end", "index"):
            remedy = _REMEDIES.get(self.text[token.position :][:1], "Give every operator its operands.")
            raise self.mistake(token, "lacks a number or a name", remedy)
        self.taken += 1
        if token.kind == "number":
            if math.isinf(float(token.text)):
                raise self.mistake(token, "has a number above 1e308", "Use larger units.")
            return Number(float(token.text))
        if token.kind == "name" and self.accept("("):
            return self.named_curve(token) if token.text in CURVES else self.call(token)
        if (token.kind == "quoted" or token.text not in FUNCTIONS) and (index := self.next).kind == "index":
            column = index.text.strip()
            if len(column) > 1 and column[0] == column[-1] and column[0] in "`'\"":
                column = column[1:-1]
            if not column:
                raise self.mistake(index, "lacks a column of groups", "Write it as in Vm[state].")
            self.taken += 1
            return Indexed(token.text, column)
        return PI if token[:2] == ("name", "pi") else Name(token.text)

    def name(self, what: str, remedy: str) -> str:
        token = self.next
        if token.kind not in ("name", "quoted"):
            raise self.mistake(token, f"lacks {what}", remedy)
        self.taken += 1
        return token.text

    def call(self, token: Token) -> Tree:
        function = token.text
        external = None if self.external is None else self.external(function)
        if external is None and function not in self.functions:
            problem = f"calls the unknown function {function[:QUOTED]!r}"
            nearest = suggest(function, [*FUNCTIONS, *CURVES])
            raise self.mistake(token, problem, f"{nearest} A product needs its *.")
        arguments = [self.either()]
        while self.accept(","):
            arguments.append(self.either())
        self.close(")")
        if external is None and len(arguments) != (wanted := len(self.functions[function].rules)):
            problem = f"gives {function} {len(arguments)} argument(s)"
            raise self.mistake(token, problem, f"It takes {wanted}. Write decimals with a point.")
        return Call(function, tuple(arguments), external)

    def named_curve(self, token: Token) -> Tree:
        curve = CURVES[token.text]
        tree = parse_expression(curve.formula)
        parameters = [name for name in names(tree) if name != "x"]
        example = f"{token.text}(x, {parameters[0]}=b)"
        usage = f"Write {token.text}(x), or set any of {', '.join(parameters)} as in {example}."
        given = {"x": self.either()}
        while self.accept(","):
            place, name = self.next, self.name("the name of a parameter", usage)
            if name not in parameters or name in given or not self.accept("="):
                raise self.mistake(place, f"gives {token.text} the argument {name[:QUOTED]!r}", usage)
            given[name] = self.either()
        self.close(")")
        for name in (name for name in curve.known.split() if name not in given):
            remedy = f"Give it a column or a number, as in {token.text}(x, {name}=100)."
            raise self.mistake(token, f"gives {token.text} no {name}", remedy)
        for name in parameters:
            if name in self.implied and name not in given:
                remedy = (
                    f"Write {name}={name}2 in its brackets for a new parameter, or {name}={name} to share it."
                )
                raise self.mistake(token, f"has a second curve with the parameter {name!r}", remedy)
            if name not in given:
                self.implied.append(name)
        for name in curve.positive.split():
            if isinstance(stand_in := pooled(given.get(name, Name(name))), Name):
                self.positive.append(stand_in.name)

        def as_given(leaf: Tree) -> Tree:
            return self.copy(given.get(leaf.name, leaf)) if isinstance(leaf, Name) else leaf

        self.ordered += [rewrite(parse_expression(curve.order), as_given)] if curve.order else []
        return rewrite(tree, as_given)

    def mistake(self, token: Token, problem: str, remedy: str) -> InputError:
        return mistake(self.text, token.position, problem, remedy)
