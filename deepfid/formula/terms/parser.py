"""The right side of a formula in R's meaning (Wilkinson and Rogers, 1973), with lme4's random terms.

    terms       = ["-"] summand {("+" | "-") summand}
    summand     = "0" | "1" | "offset(" expression ")" | "(" terms ("|" | "||") groups ")" | crossed
    crossed     = interaction {("*" | "/") interaction}
    interaction = power {":" power}
    power       = (variable | "(" crossed {("+" | "-") crossed} ")") ["^" number]
    variable    = column | "factor(" column ")" | basis "(" expression {"," option} ")" | call

Within a call, as in `I(x^2)` or `log(x + 1)`, the signs are arithmetic again. Nothing is run as code.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from deepfid.base import limits
from deepfid.base.errors import InputError, suggest
from deepfid.formula.syntax.operations import FUNCTIONS
from deepfid.formula.syntax.parser import Parser
from deepfid.formula.syntax.tokens import QUOTED, Token
from deepfid.formula.syntax.tree import Name, Tree, indexed, keys
from deepfid.formula.syntax.values import evaluate
from deepfid.formula.terms.bases import OPTIONS, Options, checked_options

FACTOR = "factor"
_FACTOR_CALLS = (FACTOR, "as.factor", "C")
_HIGHEST_ORDER = 8  # variables in one term; the work of coding it doubles with each
_ARITHMETIC = "Put arithmetic inside I(), as in I(x^2) or I(2*x)."
_ELSEWHERE = {
    "relevel": "Choose the first label with the option reference.",
    "s": "For a smooth term, write ns(x, df=4).",
    "Error": "Write a stratum as a random term, such as (1|block).",
    "offset": "Add an offset as a term of its own.",
}


@dataclass(frozen=True)
class Variable:
    """A column or an expression of columns. `kind` is empty, FACTOR, or the name of a basis."""

    text: str = field(compare=False)
    tree: Tree
    kind: str = ""
    options: Options = ()


Product = tuple[Variable, ...]  # a main effect or an interaction


@dataclass(frozen=True)
class Terms:
    """The products are in R's order: by their number of variables, and then as they were written."""

    text: str
    intercept: bool
    products: tuple[Product, ...]
    offsets: tuple[Variable, ...] = ()
    random: tuple["RandomTerm", ...] = ()

    @property
    def variables(self) -> list[Variable]:
        """Of the fixed terms, the offsets and the random terms, once each."""
        fixed = (variable for product in self.products for variable in product)
        random = (variable for term in self.random for variable in term.terms.variables)
        return list(dict.fromkeys([*fixed, *self.offsets, *random]))


@dataclass(frozen=True)
class RandomTerm:
    terms: Terms
    groups: tuple[str, ...]  # the columns whose combinations of labels are the groups
    correlated: bool


def parse_right_side(text: str) -> Terms:
    """Terms alone, such as `compound + age`. A leading ~ is allowed."""
    parser = TermParser(text)
    parser.accept("~")
    return parser.right_side()


def product_name(product: Product) -> str:
    return ":".join(variable.text for variable in product)


class TermParser(Parser):
    """The rules of `Parser` serve for expressions."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.order: dict[Variable, int] = {}  # by first appearance, which orders the variables in a product

    def right_side(self) -> Terms:
        terms = self.terms(outermost=True)
        if self.next.kind == "sign" and self.next.text not in "()[],~":
            remedy = f"{_ARITHMETIC} A random term goes in brackets, as in (1|site)."
            raise self.mistake(self.next, f"has an unexpected {self.next.text!r}", remedy)
        self.close("")
        return terms

    def terms(self, outermost: bool) -> Terms:
        first, intercept = self.next, True
        products, offsets, random = list[Product](), list[Variable](), list[RandomTerm]()
        sign: str | None = self.accept("+", "-") or "+"
        while sign:
            token, adds = self.next, sign == "+"
            if token.kind == "number" and token.text in ("0", "1"):
                self.taken += 1
                intercept = adds == (token.text == "1")
            elif adds and outermost and self.calls("offset"):
                self.taken += 2
                offsets.append(self.finished(token, self.until(")")))
            elif self.opens_random_term():
                if not (adds and outermost):
                    raise self.mistake(token, "has a random term out of place", "Add it with +.")
                random += self.random_terms()
            else:
                products = self.combined(products, sign, self.crossed())
            sign = self.accept("+", "-")
        text = self.text[first.position : self.next.position].strip()
        return Terms(text, intercept, tuple(sorted(products, key=len)), tuple(offsets), tuple(random))

    def calls(self, *functions: str) -> bool:
        """Whether a call of one of these comes next."""
        named = self.next.kind == "name" and self.next.text in functions
        return named and self.tokens[self.taken + 1][:2] == ("sign", "(")

    def opens_random_term(self) -> bool:
        """Whether a bracket comes next that has a bar directly inside it."""
        depth = 0
        for place in range(self.taken, len(self.tokens)):
            sign = self.tokens[place].text if self.tokens[place].kind == "sign" else ""
            depth += (sign == "(") - (sign == ")")
            if depth < 1 or (depth == 1 and sign == "|"):
                break
        return depth == 1 and sign == "|"

    def random_terms(self) -> Iterator[RandomTerm]:
        """`(1|a/b)` stands for `(1|a) + (1|a:b)`."""
        opening = self.next
        self.taken += 1
        terms = self.terms(outermost=False)
        correlated = not self.text.startswith("||", self.next.position)
        self.close("|")
        groupings = self.added()
        self.close(")")
        if not (terms.intercept or terms.products):
            raise self.mistake(opening, "has a random term with no effect", "Write it as in (1|site).")
        for grouping in groupings:
            columns = [variable.tree for variable in grouping if variable.kind in ("", FACTOR)]
            if len(groups := [tree.name for tree in columns if isinstance(tree, Name)]) < len(grouping):
                raise self.mistake(opening, "groups by what is not a column", "Write it as in (1|site).")
            yield RandomTerm(terms, tuple(groups), correlated)

    def added(self) -> list[Product]:
        products = self.crossed()
        while sign := self.accept("+", "-"):
            products = self.combined(products, sign, self.crossed())
        return products

    def crossed(self) -> list[Product]:
        products = self.interaction()
        while sign := self.accept("*", "/"):
            products = self.combined(products, sign, self.interaction())
        return products

    def interaction(self) -> list[Product]:
        products = self.power()
        while self.accept(":"):
            products = self.combined(products, ":", self.power())
        return products

    def power(self) -> list[Product]:
        if self.accept("("):
            if self.depth > limits.FORMULA_DEPTH:
                raise self.mistake(
                    self.next, f"is nested more than {limits.FORMULA_DEPTH} deep", "Simplify it."
                )
            self.depth += 1
            products = self.added()
            self.depth -= 1
            self.close(")")
        else:
            products = [(self.variable(),)]
        if not self.accept("^"):
            return products
        exponent = self.next
        if exponent.kind != "number" or not exponent.text.strip("0").isdigit() or len(products) < 2:
            remedy = f"Here (a + b + c)^2 means the interactions of up to two. {_ARITHMETIC}"
            raise self.mistake(exponent, "has a power that crosses no terms", remedy)
        self.taken += 1
        crossed = products
        for _ in range(int(min(float(exponent.text), len(products), _HIGHEST_ORDER + 1)) - 1):
            crossed = self.combined(crossed, "*", products)
        return crossed

    def combined(self, left: list[Product], sign: str, right: list[Product]) -> list[Product]:
        if sign == "-":
            return [product for product in left if product not in right]
        if sign != "+" and len(left) * len(right) > 10 * limits.PARAMETERS:
            raise self.too_many()
        if sign == "+":
            products = [*left, *right]
        elif sign == "/":  # What is on the right is nested in all that is on the left.
            products = [*left, *(self.product_of(*left, inner) for inner in right)]
        else:
            pairs = [self.product_of(first, second) for first in left for second in right]
            products = pairs if sign == ":" else [*left, *right, *pairs]
        if len(products := list(dict.fromkeys(products))) > limits.PARAMETERS:
            raise self.too_many()
        return products

    def product_of(self, *products: Product) -> Product:
        variables = {variable for product in products for variable in product}
        if len(variables) > _HIGHEST_ORDER:
            problem = f"has an interaction of more than {_HIGHEST_ORDER} variables"
            raise self.mistake(self.next, problem, "Limit the order, as in (a + b + c)^2.")
        return tuple(sorted(variables, key=self.order.__getitem__))

    def too_many(self) -> InputError:
        problem = f"has more than {limits.PARAMETERS:,} terms"
        return self.mistake(self.next, problem, "Limit the order of its interactions, as in (a + b + c)^2.")

    def variable(self) -> Variable:
        token = self.next
        if token.kind not in ("name", "quoted"):
            remedy = f"Join columns with + - * : or /. {_ARITHMETIC}"
            raise self.mistake(token, "lacks a column", remedy)
        if self.calls(*_FACTOR_CALLS):
            self.taken += 2
            column = self.name("a column", "Write it as in factor(dose).")
            if not self.accept(")"):
                remedy = "Give it one column, and choose the first label with the option reference."
                raise self.mistake(token, f"gives {token.text} more than a column", remedy)
            return self.finished(token, Name(column), FACTOR)
        if self.calls(*OPTIONS):
            self.taken += 2
            tree = self.either()
            return self.finished(token, tree, token.text, self.options(token))
        if self.calls(token.text) and token.text not in (*FUNCTIONS, "I"):
            known = [*_FACTOR_CALLS, *OPTIONS, "I", "offset", *FUNCTIONS]
            remedy = _ELSEWHERE.get(token.text) or suggest(token.text, known)
            raise self.mistake(token, f"cannot have {token.text[:QUOTED]}() as a term", remedy)
        return self.finished(token, self.atom())

    def finished(self, first: Token, tree: Tree, kind: str = "", options: Options = ()) -> Variable:
        """The variable whose text runs from the token `first` to here."""
        if indexed(tree) or not keys(tree):
            raise self.mistake(first, "has a term that is not made of columns", "Use the table's columns.")
        text = " ".join(self.text[first.position : self.next.position].replace("`", "").split())
        variable = Variable(text, tree, kind, options)
        self.order.setdefault(variable, len(self.order))
        # Every mention gets the text of the first.
        return next(known for known in self.order if known == variable)

    def call(self, token: Token) -> Tree:
        return self.until(")") if token.text == "I" else super().call(token)

    def options(self, basis: Token) -> Options:
        """Those of a basis, up to its closing bracket. Only the first may go without its name."""
        accepted, given = OPTIONS[basis.text], dict[str, tuple[float, ...]]()
        while self.accept(","):
            place, name = self.next, accepted[0] if accepted and not given else ""
            if place.kind == "name" and self.tokens[self.taken + 1][:2] == ("sign", "="):
                self.taken, name = self.taken + 2, place.text
            if name not in accepted or name in given:
                remedy = f"It takes {', '.join(accepted) or 'no option'}, as in bs(x, df=4)."
                raise self.mistake(place, f"gives {basis.text} an option that it lacks", remedy)
            given[name] = self.numbers()
        self.close(")")
        return checked_options(basis.text, given)

    def numbers(self) -> tuple[float, ...]:
        """One number, TRUE or FALSE, or several as in c(10, 20)."""
        token = self.next
        if token.kind == "name" and token.text in ("TRUE", "True", "T", "FALSE", "False", "F"):
            self.taken += 1
            return (float(token.text[0] == "T"),)
        if self.calls("c"):
            self.taken += 2
            trees = [self.either()]
            while self.accept(","):
                trees.append(self.either())
            self.close(")")
        else:
            trees = [self.either()]
        if any(map(keys, trees)):
            raise self.mistake(token, "has an option that is not a number", "Write it as in knots=c(10, 20).")
        return tuple(float(evaluate(tree, {})) for tree in trees)
