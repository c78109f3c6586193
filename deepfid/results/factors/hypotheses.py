"""What is tested: the terms of a formula, each after all that do not contain it, or stated equations."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.errors import InputError, suggest
from deepfid.formula.curve import Curve
from deepfid.formula.derived import Definition, Resolved, with_backticks
from deepfid.formula.syntax.linear import linear_terms
from deepfid.formula.syntax.parser import parse_expression
from deepfid.formula.syntax.tree import Indexed, Name, Tree, keys, rewrite
from deepfid.formula.terms.parser import product_name
from deepfid.formula.terms.predictor import REDUNDANT, LinearPredictor, independent
from deepfid.intervals.joint.functions import Affine, VectorFunction, selected
from deepfid.intervals.joint.restricted import jacobian_of
from deepfid.intervals.quantities import Quantities
from deepfid.models.model import Model

_EQUALS = re.compile(r"(?<![<>!=])==?(?=(?:[^`]*`[^`]*`)*[^`]*$)")
_EXAMPLE = 'Write each as an equation, such as "a = b" or "k = 0".'
_MOST_EQUATIONS = 200


class Hypothesis(NamedTuple):
    """null = 0, against the weaker alternative = 0 or against no restriction. Each has independent rows."""

    name: str
    df: int
    null: VectorFunction
    alternative: VectorFunction | None = None


def term_hypotheses(curve: Curve) -> list[Hypothesis]:
    """One for each term, and for each indexed parameter that its levels are equal."""
    predictors = [] if curve.data.linear is None else curve.data.linear.predictors.values()
    of_terms = [hypothesis for predictor in predictors for hypothesis in _of_terms(curve, predictor)]
    return [*of_terms, *_of_indexed(curve)]


def _of_terms(curve: Curve, predictor: LinearPredictor) -> Iterator[Hypothesis]:
    free, products = curve.model.names, predictor.terms.products
    for name in set(predictor.coefficients).difference(free):
        raise InputError(
            f"{name} is fixed, so its term has no test.", "Make it an offset, or state each test."
        )
    columns = [free.index(name) for name in predictor.coefficients]
    lengths = np.linalg.norm(predictor.coding.matrix(predictor.kept, curve.frame), axis=1)

    def only(kept: Sequence) -> Affine:
        """The restrictions that leave a model with these products."""
        span = predictor.span(kept, curve.frame) * lengths[:, None]
        axes, sizes, _ = np.linalg.svd(span / np.maximum(np.linalg.norm(span, axis=0), np.finfo(float).tiny))
        restrictions = axes[:, (sizes > REDUNDANT).sum() :].T * lengths
        matrix = torch.zeros(len(restrictions), len(free), dtype=torch.float64)
        matrix[:, columns] = torch.from_numpy(restrictions)
        return Affine(matrix, matrix.new_zeros(len(matrix)))

    for product in products:
        others = [other for other in products if not set(product) <= set(other)]
        null, alternative = only(others), only([each for each in products if each in (*others, product)])
        df = len(null.matrix) - len(alternative.matrix)
        yield Hypothesis(
            predictor.prefix + product_name(product),
            df,
            null,
            alternative if len(alternative.matrix) else None,
        )


def _of_indexed(curve: Curve) -> Iterator[Hypothesis]:
    model = curve.model
    for parameter, column in curve.data.roles.indexed.items():
        levels = curve.data.expanded([parameter])
        if len(levels) > 1 and set(levels) <= set(model.names):
            places = [model.names.index(name) for name in levels]
            rows = torch.eye(len(model.names), dtype=torch.float64)[places]
            equal = Affine(rows[1:] - rows[0], rows.new_zeros(len(rows) - 1))
            yield Hypothesis(f"{parameter}[{column}]", len(rows) - 1, equal)


def stated_hypothesis(
    equations: Sequence[str], model: Model, derived: Mapping[str, Definition], draws: Tensor
) -> Hypothesis:
    """From equations such as "a = b = c", in the parameters and the `derived` quantities."""
    known = [*model.parameters, *derived]
    differences = [difference for text in equations for difference in _differences(text, known)]
    if not 0 < len(differences) <= _MOST_EQUATIONS:
        raise InputError(f"A test takes 1 to {_MOST_EQUATIONS} equations.", _EXAMPLE)
    tested = {f"equation {number}": text for number, text in enumerate(differences, start=1)}
    quantities = Quantities(model, {**derived, **tested})

    def values(theta: Tensor) -> Tensor:
        return quantities.table(theta)[:, -len(tested) :]

    is_linear = all(_is_linear(text, model, derived) for text in differences)
    function = Affine.of(values, len(model.names)) if is_linear else values
    low, centre, high = draws.quantile(draws.new_tensor([0.16, 0.5, 0.84]), 0, keepdim=True)
    gradients = (jacobian_of(function, centre, (high - low) / 2)[0] * (high - low)).numpy()
    name = ", ".join(" ".join(text.split()) for text in equations)
    if not (np.isfinite(gradients).all() and gradients.any(1).all()):
        raise InputError(
            f"In {name[:80]}, an equation does not change smoothly with the parameters.", _EXAMPLE
        )
    # An equation that follows from earlier ones adds nothing, and one that contradicts them cannot hold.
    is_new = independent(gradients)
    with_values = np.column_stack([gradients, function(centre)[0].numpy()])
    if is_linear and independent(with_values).sum() > is_new.sum():
        raise InputError(f"The equations {name[:80]} contradict each other.", "Leave one out.")
    return Hypothesis(name, int(is_new.sum()), selected(is_new, function))


def _differences(equation: object, known: Sequence[str]) -> list[str]:
    """For each equals sign, its left side less its right."""
    text = with_backticks(equation, known) if isinstance(equation, str) else ""
    if len(text) > limits.FORMULA_CHARACTERS or len(sides := _EQUALS.split(text)) < 2:
        raise InputError(f"The hypothesis {str(equation)[:80]!r} is no equation.", _EXAMPLE)
    for name in (name for side in sides for name in keys(parse_expression(side)) if name not in known):
        raise InputError(f"The fit has no quantity {name!r}.", suggest(name, known))
    return [f"({left}) - ({right})" for left, right in itertools.pairwise(sides)]


def _is_linear(definition: Definition, model: Model, derived: Mapping[str, Definition]) -> bool:
    if not isinstance(definition, str) or isinstance(definition, Resolved):
        return False

    def plain(leaf: Tree) -> Tree:
        return Name(leaf.name) if isinstance(leaf, Indexed) else leaf

    tree = rewrite(parse_expression(definition), plain)
    varying = [name for name in keys(tree) if name in (*model.names, *derived)]
    inner = (_is_linear(derived[name], model, derived) for name in varying if name in derived)
    return linear_terms(tree, varying).keys() >= set(varying) and all(inner)
