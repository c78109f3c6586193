"""Fuzz the formula parser: any text must give a tree or an InputError, quickly.

A tree must also evaluate, fold and differentiate twice.

    python scripts/fuzz_formula.py --seconds 600
"""

import argparse
import faulthandler
import random
import time
from collections import Counter
from contextlib import suppress

import torch

from deepfid.base.errors import InputError
from deepfid.models.formula.named import CURVES
from deepfid.models.formula.parser import parse, parse_condition
from deepfid.models.formula.tree import indexed, names
from deepfid.models.formula.values import ONE_ARGUMENT, TWO_ARGUMENTS, evaluate, fold

LEAVES = ["x", "a", "b", "pi", "0", "2", ".5", "1e308", "1e-320", "`a b`", "é", "a[g]", "sigma"]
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
            f"{rng.choice(list(ONE_ARGUMENT))}({left})",
            f"{rng.choice(list(TWO_ARGUMENTS))}({left}, {right})",
            f"ifelse(!(x < {left}) {rng.choice('&|')} 0 < a < 2, {left}, {right})",
            f"{rng.choice(list(CURVES))}({left}{rng.choice(['', f', k={right}'])})",
        ]
    )


def damage(rng: random.Random, text: str) -> str:
    """Replace a short stretch by a token, by any character, or by many copies of itself."""
    start = rng.randrange(len(text) + 1)
    end = start + rng.randrange(4)
    copies = text[start:end] * int(10 ** rng.uniform(0, 4))
    return text[:start] + rng.choice([rng.choice(PIECES), chr(rng.randrange(0x110000)), copies]) + text[end:]


def exercise(text: str) -> str:
    """Put one text through everything that a fit does with a formula."""
    with suppress(InputError):
        parse_condition(text.partition("~")[2])
    try:
        tree = parse(text).curve
    except InputError:
        return "refused"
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


def fuzz(seconds: float, seed: int) -> tuple[Counter[str], float]:
    """Return the count of each outcome and the CPU seconds of the slowest text."""
    rng = random.Random(seed)
    outcomes: Counter[str] = Counter()
    slowest, deadline = 0.0, time.monotonic() + seconds
    while time.monotonic() < deadline:
        text = f"y ~ {expression(rng, rng.randrange(8))}"
        for _ in range(rng.randrange(3)):
            text = damage(rng, text)
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        began = time.process_time()
        try:
            outcomes[exercise(text)] += 1
        except Exception as error:
            error.add_note(f"Formula: {text!a}")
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
    print(f"{outcomes['parsed']:,} parsed, {outcomes['refused']:,} refused, no crash or hang.")
    print(f"Slowest: {slowest:.2f} s. CPU time in all: {time.process_time():.0f} s.")


if __name__ == "__main__":
    main()
