"""Fuzz the formula parser: any text must give a tree or an InputError, quickly.

A tree must also evaluate, fold and differentiate twice. Some texts go instead, with random effects and a
formula for the scale, as far as a model of a small table. So do formulas in R's meaning, and linear terms.

    python scripts/fuzz_formula.py --seconds 600
"""

import argparse
import faulthandler
import random
import time
from collections import Counter
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import torch

from deepfid.base.errors import DeepfidError, InputError
from deepfid.formula.curve import Curve
from deepfid.formula.curve_data import curve_data
from deepfid.formula.curve_noise import NoiseSpec
from deepfid.formula.grouping import parse_terms
from deepfid.formula.statement import Statement
from deepfid.formula.syntax.named import CURVES
from deepfid.formula.syntax.operations import FUNCTIONS
from deepfid.formula.syntax.parser import parse, parse_condition
from deepfid.formula.syntax.tree import HasLabel, Name, indexed, names, rewrite
from deepfid.formula.syntax.values import evaluate, fold
from deepfid.formula.terms.regression import Regression
from deepfid.formula.terms.stated import label_order_in

LEAVES = ["x", "a", "b", "pi", "0", "2", ".5", "1e308", "1e-320", "`a b`", "é", "a[g]", "sigma", "(g == 'A')"]
OPERATORS = ["+", "-", "*", "/", "^", "**", "<", ">=", "==", "!=", "≤"]
PIECES = [
    *LEAVES,
    *OPERATORS,
    *"&|!()~,`.'\"\\[]=;#\n\0 e_",
    "exp(",
    "1e999",
    "__import__",
    "lambda:",
    "\ud800",
]
SCALES = ["s*fitted^p", "s[g]", "s + abs(fitted)*c", "w", "s*w", "s*ifelse(g == 'A', 1, r)", "exp(s + p*x)"]
TERMS = ["a|g", "a+b|g", "(b|g/h)", "a|g:h", "`a`|`g`", "s|g", "1|g", "a|x"]
ROWS = {
    "x": np.arange(1.0, 13),
    "y": np.arange(12.0) ** 0.5,
    "w": np.linspace(1, 2, 12),
    "g": list("ABC") * 4,
    "h": list("PQ") * 6,
}
VARIABLES = [
    *("x", "w", "g", "h", "factor(w)", "factor(g)", "log(x)", "I(x > 3)", "I(g == 'A')", "scale(w)", "."),
    *(
        "poly(x, 2)",
        "bs(x, df=4)",
        "bs(w, knots=c(1.5), degree=1)",
        "ns(x, 2)",
        "ns(w, Boundary.knots=c(0, 3))",
    ),
]
SUMMANDS = ["0", "1", "offset(log(w))", "(1|g)", "(1 + x|g)", "(x||h)", "(0 + h|g)", "(1|g/h)"]
RESPONSES = ["y", "y", "log(y + 1)", "I(y/w)", "cbind(x, 12 - x)", "Surv(x, h == 'P')", "Surv(w)"]
MODELS, REGRESSIONS = 0.3, 0.4  # of the texts; and of those that are left
HANG_SECONDS = 60


def expression(rng: random.Random, depth: int) -> str:
    """A well-formed expression."""
    if depth == 0:
        return rng.choice(LEAVES)
    left, right = (expression(rng, rng.randrange(depth)) for _ in range(2))
    return rng.choice(
        [
            f"{left}{rng.choice(OPERATORS)}{right}",
            f"({left}){rng.choice(OPERATORS)}-({right})",
            f"{rng.choice(_functions(1))}({left})",
            f"{rng.choice(_functions(2))}({left}, {right})",
            f"ifelse(!(x < {left}) {rng.choice('&|')} 0 < a < 2, {left}, {right})",
            f"{rng.choice(list(CURVES))}({left}{rng.choice(['', f', k={right}'])})",
        ]
    )


def crossed(rng: random.Random, depth: int) -> str:
    """Well-formed fixed terms."""
    if depth == 0:
        return rng.choice(VARIABLES)
    left, right = (crossed(rng, rng.randrange(depth)) for _ in range(2))
    return rng.choice(
        [f"{left} {rng.choice('++-*:/')} {right}", f"({left} + {right})^2", f"({left}):{right}"]
    )


def damage(rng: random.Random, text: str) -> str:
    """Replace a short stretch by a token, by any character, or by many copies of itself."""
    start = rng.randrange(len(text) + 1)
    end = start + rng.randrange(4)
    copies = text[start:end] * int(10 ** rng.uniform(0, 4))
    return text[:start] + rng.choice([rng.choice(PIECES), chr(rng.randrange(0x110000)), copies]) + text[end:]


def _functions(arguments: int) -> list[str]:
    return [name for name, function in FUNCTIONS.items() if len(function.rules) == arguments]


def exercise(text: str) -> str:
    """Put one text through everything that a fit does with a formula."""
    with suppress(InputError):
        parse_condition(text.partition("~")[2])
    try:
        tree = parse(text).curve
    except InputError:
        return "refused"
    tree = rewrite(tree, lambda leaf: Name("x") if isinstance(leaf, HasLabel) else leaf)
    data = {"x": torch.tensor([-1.0, 0.0, 2.5], dtype=torch.float64)}
    theta = torch.tensor([[0.7]], dtype=torch.float64, requires_grad=True)
    parameters = {name: theta for name in names(tree) if name != "x"}
    parameters |= {node.name: theta for node in indexed(tree)}
    whole = evaluate(tree, data | parameters)
    for through_infinity in (False, True):
        folded = evaluate(fold(tree, data), parameters, through_infinity=through_infinity)
        assert folded.shape == whole.shape
        assert folded.dtype == torch.float64
        for _ in range(2):
            if folded.requires_grad:
                (folded,) = torch.autograd.grad(
                    folded.sum(), theta, create_graph=True, materialize_grads=True
                )
    return "parsed"


def build(text: str, scale: str | None, terms: list[str]) -> str:
    """Match the texts with a table, and simulate from the model that they state."""
    try:
        data = curve_data(parse(text), ROWS, [], NoiseSpec(scale=scale), parse_terms(terms))
        curve = Curve(data, dict.fromkeys(data.parameter_names, 0.5))
        curve.simulate(curve.model.space.start[None], ROWS, np.random.default_rng(0))
    except DeepfidError:
        return "refused"
    return "built"


def build_terms(response: str, terms: str, on_parameter: bool) -> str:
    """The same for terms, in a regression or on a curve's parameter. The model must also survive saving."""
    frame = pd.DataFrame(ROWS)
    try:
        model = "y ~ a*x^b" if on_parameter else Regression.of(f"{response} ~ {terms}", list(frame))
        statement = Statement.of(model, {"linear": {"b": terms}}, list(frame), label_order_in(frame))
        data = statement.read(model.with_computed(frame)[0] if isinstance(model, Regression) else frame, [])
        curve = Curve(data, dict.fromkeys(data.parameter_names, 0.01))
    except DeepfidError:
        return "refused"
    theta, again = curve.model.space.start[None], Curve.from_spec(curve.spec(), data.censoring)
    assert torch.allclose(curve.mean(theta, curve.frame), again.mean(theta, frame))
    return "built"


def damaged(rng: random.Random, text: str) -> str:
    for _ in range(rng.randrange(3)):
        text = damage(rng, text)
    return text


def fuzz(seconds: float, seed: int) -> tuple[Counter[str], float]:
    """Return the count of each outcome and the CPU seconds of the slowest text."""
    rng = random.Random(seed)
    outcomes: Counter[str] = Counter()
    slowest, deadline = 0.0, time.monotonic() + seconds
    while time.monotonic() < deadline:
        text, scale, terms = damaged(rng, f"y ~ {expression(rng, rng.randrange(8))}"), None, []
        if whole := rng.random() < MODELS:
            text = rng.choice([text, "y ~ a + b*x", "y ~ a*x^b[h]"])
            scale = rng.choice([None, damaged(rng, rng.choice([*SCALES, expression(rng, 2)]))])
            terms = [damaged(rng, rng.choice(TERMS)) for _ in range(rng.randrange(3))]
        work = partial(build, text, scale, terms) if whole else partial(exercise, text)
        if not whole and rng.random() < REGRESSIONS:
            summands = [crossed(rng, rng.randrange(4)), *rng.sample(SUMMANDS, rng.randrange(3))]
            response = damaged(rng, rng.choice(RESPONSES)) if rng.random() < 0.2 else rng.choice(RESPONSES)
            work = partial(build_terms, response, damaged(rng, " + ".join(summands)), rng.random() < 0.2)
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        began = time.process_time()
        try:
            outcomes[work()] += 1
        except Exception as error:
            error.add_note(f"In {work.func.__name__}{work.args!a}")
            raise
        slowest = max(slowest, time.process_time() - began)
    faulthandler.cancel_dump_traceback_later()
    return outcomes, slowest


def main() -> None:
    parser = argparse.ArgumentParser(description="Fuzz the formula parser.")
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    outcomes, slowest = fuzz(arguments.seconds, arguments.seed)
    print(f"{outcomes['parsed']:,} parsed, {outcomes['built']:,} built, {outcomes['refused']:,} refused.")
    print(f"No crash or hang. Slowest: {slowest:.2f} s. CPU time in all: {time.process_time():.0f} s.")


if __name__ == "__main__":
    main()
