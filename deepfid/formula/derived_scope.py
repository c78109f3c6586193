"""What else a derived quantity may use: constant columns, states at a time, and the user's functions."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from deepfid.base.errors import InputError
from deepfid.formula.curve import CurveModel
from deepfid.formula.curve_data import CurveData
from deepfid.formula.derived import Definition, Resolved
from deepfid.formula.dynamics.system import System
from deepfid.formula.syntax.parser import Parser
from deepfid.formula.syntax.tails import accurate
from deepfid.formula.syntax.tree import Call, Chain, Indexed, Name, Number, Tree, externals, rewrite
from deepfid.formula.syntax.values import fold
from deepfid.models.model import Model

_USE_A_BAND = "Fit each group alone with by=, or ask for a confidence band at the values that you mean."


def in_scope(
    model: Model | None, derived: Mapping[str, Definition], known: Collection[str] = ()
) -> dict[str, Definition]:
    """The same quantities, with those formulas resolved that use more than parameters and `known` names."""
    if not isinstance(model, CurveModel):
        return dict(derived)
    scope = _Scope(model.data, {*model.parameters, *derived, *known})
    return {name: scope.resolved(each) if isinstance(each, str) else each for name, each in derived.items()}


def calls_by_name(curve: Tree) -> dict[str, Call]:
    """For each state and each function of the user's, a call that shows its arguments."""
    return {name: call for call in externals(curve) if call.external for name in call.external.outputs}


def parse_calling(text: str, calls: Mapping[str, Call]) -> Tree:
    return Parser(text, external={name: call.external for name, call in calls.items()}.get).until("")


class _Scope:
    def __init__(self, data: CurveData, quantities: Collection[str]) -> None:
        self.data, self.quantities = data, quantities
        self.calls = calls_by_name(data.formula.curve)

    def resolved(self, text: str) -> str:
        tree = parse_calling(text, self.calls)
        whole = self._of(tree)
        return str(text) if whole == tree and not externals(tree) else Resolved(text, accurate(whole))

    def _of(self, tree: Tree) -> Tree:
        match tree:
            case Call(state, arguments, System()):
                if len(arguments) != 1:
                    raise InputError(f"The state {state} takes a time alone.", f"Write it as in {state}(12).")
                constants = map(self._constant, self.calls[state].arguments[1:])
                return tree.with_arguments([self._of(arguments[0]), *constants])
            case Call(_, arguments):
                return tree.with_arguments(map(self._of, arguments))
            case Chain(operators, arguments):
                return Chain(operators, tuple(map(self._of, arguments)))
            case Name(name) if name not in self.quantities:
                return self._column(name)
        return tree

    def _column(self, name: str) -> Tree:
        if name in self.calls:
            raise InputError(f"{name} needs its arguments.", f"A state takes a time, as in {name}(12).")
        table = self.data.frame if name in self.data.frame else self.data.spare
        if name not in table:
            return Name(name)
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        if not (values == values[0]).all():
            raise InputError(f"The column {name!r} is not one number in all rows of the fit.", _USE_A_BAND)
        return Number(float(values[0]))

    def _constant(self, argument: Tree) -> Tree:
        """An argument of the equations, which must be the same in every row."""
        data, columns = self.data, ", ".join(name for kind in self.data.reads(argument) for name in kind)

        def checked(leaf: Tree) -> Tree:
            levels = data.levels[leaf.column] if isinstance(leaf, Indexed) else []
            varies = isinstance(leaf, Number) and np.ptp(np.asarray(leaf.value)) > 0
            if varies or len(levels) > 1:
                raise InputError(f"The states differ with {columns}, so they have no one value.", _USE_A_BAND)
            if isinstance(leaf, Indexed):
                return Indexed(leaf.parameter, levels[0])
            return Number(float(np.ravel(leaf.value)[0])) if isinstance(leaf, Number) else leaf

        return rewrite(fold(argument, data.inputs(argument, data.frame)), checked)
