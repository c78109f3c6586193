"""A whole formula in R's meaning: its response, which may be `cbind()` or `Surv()`, its link and terms."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from deepfid.base.errors import InputError, suggest
from deepfid.families.table import WITH_TRIALS
from deepfid.formula.curve_noise import NoiseSpec
from deepfid.formula.syntax.parser import Formula, parse, parse_expression
from deepfid.formula.syntax.tree import Chain, Name, Tree, indexed, names, rewrite, tested_labels
from deepfid.formula.syntax.values import evaluate
from deepfid.formula.terms.parser import TermParser, Terms, Variable
from deepfid.formula.terms.predictor import WHOLE
from deepfid.formula.terms.stated import StatedTerms
from deepfid.frames.columns import floats, labels, loose_matches, missing_column, source_column

# The inverse of each, as a formula of u.
LINKS = {
    "identity": "u",
    "log": "exp(u)",
    "logit": "logistic(u)",
    "probit": "pnorm(u)",
    "cloglog": "1 - exp(-exp(u))",
    "inverse": "1/u",
    "sqrt": "u^2",
}
_LIFETIMES = "weibull"  # survreg's default
_SHAPE = "Write it as response ~ terms, for example y ~ arm + age."
_PAIRS = {
    "cbind": "Write it as cbind(successes, failures).",
    "Surv": "Write it as Surv(time, event) or Surv(entry, exit, event). For a range, give the option upper.",
}
_LONGEST_QUOTED = 200  # characters of a formula that a message repeats


@dataclass(frozen=True)
class Regression:
    """`trials` or `event` is the last part of cbind() or Surv(). Each of them is read as one column."""

    text: str
    response: Variable
    terms: Terms
    trials: Variable | None = None
    event: Variable | None = None
    is_lifetime: bool = False
    entry: Variable | None = None

    @classmethod
    def of(cls, text: str, columns: Collection[str], apart: Collection[object] = ()) -> "Regression":
        """A dot stands for all `columns` but the response's, and those that are set `apart`."""
        try:
            regression = _parse(text, columns, apart)
        except InputError as error:
            raise InputError(error.cause, f"{error.remedy} {_as_curve(text, columns)}".strip()) from None
        left, right = regression.left_columns, regression.right_columns
        for name in (name for name in [*left, *right] if name not in columns):
            if len(loose_matches(name, columns)) != 1:
                missing = missing_column("The data have", name, columns)
                remedy = f"{missing.remedy} {_as_curve(text, columns) if name in right else ''}"
                raise InputError(missing.cause, remedy.strip())
        if set(names(regression.response.tree)) <= set(right):
            raise InputError(
                f"The response {regression.response.text!r} is also a term.", "Take it out there."
            )
        return regression

    @property
    def left_columns(self) -> list[str]:
        return _columns_in(
            [part.tree for part in (self.response, self.trials, self.event, self.entry) if part]
        )

    @property
    def right_columns(self) -> list[str]:
        stated = StatedTerms({WHOLE: self.terms})
        return [*stated.numbers, *stated.labelled]

    @property
    def computed(self) -> list[Variable]:
        """The parts of cbind() or Surv() that are not columns as they stand."""
        parts = [self.response if self.trials else None, self.trials, self.event, self.entry]
        return [part for part in parts if part and not isinstance(part.tree, Name)]

    def options(self, given: Mapping[str, Any], columns: Collection[str]) -> dict[str, Any]:
        """`noise`, `trials`, `event` and `entry`, as the left side or else the `given` options have them."""
        options: dict[str, Any] = {name: given.get(name) for name in ("noise", "trials", "event", "entry")}
        for name, call in (("trials", "cbind"), ("event", "Surv"), ("entry", "Surv")):
            part = getattr(self, name)
            if part and options[name] is not None:
                raise InputError(f"Both {call}() and the option {name} are given.", "Leave one out.")
            if part:
                is_column = isinstance(part.tree, Name)
                options[name] = source_column(part.text, columns) if is_column else part.text
        usual = WITH_TRIALS[0] if self.trials else _LIFETIMES if self.is_lifetime else "normal"
        options["noise"] = usual if options["noise"] is None else options["noise"]
        if self.trials and not NoiseSpec(options["noise"]).family.has_trials:
            raise InputError(f"cbind() does not apply to {options['noise']} noise.", "Leave out the noise.")
        return options

    def with_computed(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """The table with a column for each of `computed`, and notes. A bad cell gives NaN."""
        added, notes = {part.text: _values(part.tree, frame) for part in self.computed}, []
        if self.event and isinstance(self.event.tree, Name):
            status = floats(frame, column := source_column(self.event.text, frame.columns))
            if set(status[~np.isnan(status)]) == {1, 2}:
                added[column] = status - 1
                notes.append(
                    f"In column {column!r}, 2 was taken to be an event and 1 to be censored, as in R."
                )
        return frame.assign(**added) if added else frame, notes

    def formula(self, link: str) -> Formula:
        """With one parameter, which the terms will replace."""
        response = Name(self.response.text) if self.response in self.computed else self.response.tree
        return Formula(self.text, self.response.text, response, inverse_link(link, Name(WHOLE)), (WHOLE,))


def link_of(link: str | None, noise_spec: NoiseSpec) -> str:
    """By default the family's own."""
    if link is None:
        return "identity" if noise_spec.family.curve_link is None else noise_spec.family.curve_link.name
    if not isinstance(link, str) or link not in LINKS:
        raise InputError(f"The link {link!r} is unknown.", suggest(str(link), LINKS))
    return link


def inverse_link(link: str, predictor: Tree) -> Tree:
    return rewrite(parse_expression(LINKS[link]), lambda leaf: predictor if leaf == Name("u") else leaf)


def saved_formula(text: str, link: str) -> Formula:
    """That of a saved regression. Its terms are saved apart, with any dot written out."""
    parser = TermParser(text)
    return _left_side(parser, Terms("", True, ())).formula(link)


def left_side(text: str) -> Regression:
    """What stands before the tilde of any formula, with no terms."""
    return _left_side(TermParser(f"{text.partition('~')[0]}~"), Terms("", True, ()))


def as_regression(text: str) -> str:
    """A remedy for R's formula where a curve is expected."""
    quoted = _quoted(text)
    return (
        f"For R's meaning, call fit_regression({quoted}, frame), or give the command --regression {quoted}."
    )


@contextmanager
def suggesting_regression(text: str, columns: Collection[str]) -> Iterator[None]:
    """Around the fit of a curve: if that is refused and the text is a sound regression, say how to fit it."""
    try:
        yield
    except InputError as error:
        try:
            regression = Regression.of(text, columns)
        except InputError:
            raise error from None
        if not set(regression.right_columns) <= set(columns):  # A parameter may be a column's near namesake.
            raise
        otherwise = "" if _as_tree(text) is None else f" Otherwise: {error.remedy}"
        raise type(error)(error.cause, as_regression(text) + otherwise) from None


def _as_tree(text: str) -> Tree | None:
    """The right side, if the text can be read as a curve."""
    try:
        return parse(text).curve
    except InputError:
        return None


def _as_curve(text: str, columns: Collection[str]) -> str:
    """A remedy for a curve with parameters where R's formula is expected. Empty if the text is none."""
    if (curve := _as_tree(text)) is None:
        return ""
    if not indexed(curve) and all(name in columns or loose_matches(name, columns) for name in names(curve)):
        return ""
    quoted = _quoted(text)
    return (
        f"For a curve with named parameters, call fit_curve({quoted}, frame), or give the command --formula."
    )


def _quoted(text: str) -> str:
    shown = text if len(text) <= _LONGEST_QUOTED else "..."
    return f"'{shown}'" if '"' in shown else f'"{shown}"'


def _parse(text: str, columns: Collection[str], apart: Collection[object]) -> Regression:
    parser = TermParser(text)
    if (tildes := sum(token[:2] == ("sign", "~") for token in parser.tokens)) != 1:
        raise InputError(f"The formula has {tildes or 'no'} ~ signs and needs one.", _SHAPE)
    regression = _left_side(parser, Terms("", True, ()))
    if dots := [token.position for token in parser.tokens[parser.taken :] if token[:2] == ("sign", ".")]:
        left = {match for name in regression.left_columns for match in loose_matches(name, columns)}
        others = " + ".join(f"`{name}`" for name in columns if name not in (*left, *apart))
        before, after = parser.text[: dots[0]], parser.text[dots[0] + 1 :]
        parser = TermParser(f"{before}({others}){after}")
        _left_side(parser, regression.terms)
    return replace(regression, terms=parser.right_side())


def _left_side(parser: TermParser, terms: Terms) -> Regression:
    """Up to the tilde, and past it."""

    def part() -> Variable:
        first, tree = parser.next, parser.either()
        return parser.finished(first, tree)

    call = parser.next
    if not parser.calls(*_PAIRS):
        regression = Regression(parser.text, part(), terms)
    else:
        parser.taken += 2
        first, second = part(), part() if parser.accept(",") else None
        entry = None
        if call.text == "Surv" and second is not None and parser.accept(","):
            entry, first, second = first, second, part()
        if not parser.accept(")") or (call.text == "cbind" and second is None):
            raise parser.mistake(call, f"gives {call.text} the wrong arguments", _PAIRS[call.text])
        if call.text == "cbind" and second is not None:
            regression = Regression(parser.text, first, terms, trials=_total(first, second))
        else:
            regression = Regression(parser.text, first, terms, event=second, is_lifetime=True, entry=entry)
    parser.close("~")
    parser.order.clear()
    return regression


def _total(successes: Variable, failures: Variable) -> Variable:
    """That of `cbind(k, n - k)` is the column n."""
    match failures.tree:
        case Chain(("-",), (Name(total), subtracted)) if subtracted == successes.tree:
            return Variable(total, Name(total))
    return Variable(f"{successes.text} + {failures.text}", Chain(("+",), (successes.tree, failures.tree)))


def _columns_in(trees: list[Tree]) -> list[str]:
    tested = [test.column for tree in trees for test in tested_labels(tree)]
    return list(dict.fromkeys([*(name for tree in trees for name in names(tree)), *tested]))


def _values(tree: Tree, frame: pd.DataFrame) -> np.ndarray:
    values = {name: floats(frame, source_column(name, frame.columns)) for name in names(tree)}
    for test in tested_labels(tree):
        cells = labels(frame, source_column(test.column, frame.columns))
        if test.label not in cells:
            cause = f"The column {test.column!r} has no label {test.label!r}."
            raise InputError(cause, suggest(test.label, pd.unique(cells)))
        values[test.name] = np.where(cells == "", np.nan, cells == test.label)
    return evaluate(tree, values).numpy()
