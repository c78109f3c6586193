"""Twins: parameter values that draw the same curve with two like parts in each other's place.

A twin is found by least squares, since the other parameters may have to follow: when absorption and
elimination trade rates, the volume is rescaled. Data cannot tell twins apart, so a start or a rule must.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepfid.formula.syntax.program import Program
from deepfid.formula.syntax.tree import Tree, externals, names
from deepfid.likelihood.locating.median_fit import FIRST_DAMPING
from deepfid.likelihood.search.like_parts import Exchange, exchanges
from deepfid.likelihood.search.mirrors import distance
from deepfid.likelihood.search.projection import Projection
from deepfid.likelihood.search.rows import Rows, Stack
from deepfid.models.parameter import Parameter
from deepfid.numerics.bounds import Bounds
from deepfid.numerics.least_squares import least_squares

SAME = 1e-7  # relative: two curves or values that differ by less than this differ by rounding
_SOLVED = 1e-4  # the same for curves that come from a solver
_MOST_PARAMETERS = 100  # each level of a group is one, and a twin is a fit of them all
_STEPS = 60  # a plain exchange takes two, and a volume that is rescaled 1,000 times about twenty
_FIRMNESS = 1e3  # the weight of the coefficients beside the curve, so that the parts cannot slide back


class Labelling:
    """One exchange, for full vectors theta (N, p) of a projection."""

    def __init__(self, problem: Projection, exchange: Exchange) -> None:
        self.problem, self.exchange = problem, exchange
        self._program = program = Program(problem.names)
        self._coefficients = tuple(program.add(tree) for tree in (*exchange.first, *exchange.second))
        self._gradients = tuple(
            program.derivative(step, name) for step in self._coefficients for name in problem.names
        )
        self._known = program.prepared(problem.stack.columns)

    def twin(self, theta: Tensor, datasets: Tensor) -> Tensor:
        """(N, p); NaN where none lies within the bounds."""
        problem, curve = self.problem, self.problem.curve(theta, datasets)
        coefficients = self._evaluate(self._coefficients, theta)
        traded = coefficients.roll(len(self.exchange.first), 1)
        # Coefficients are compared as asinh(value / scale), like logs, so no step leaps the pole of CL/V.
        scale = coefficients.abs().minimum(traded.abs())
        scale = scale.where(scale > 0, 1.0)
        curve_size = (curve * problem.stack.precision[datasets]).norm(dim=1, keepdim=True)

        def of_coefficients(trial: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            values, weight = self._evaluate(self._coefficients, trial), _FIRMNESS * curve_size[rows]
            gaps = (values / scale[rows]).asinh() - (traded[rows] / scale[rows]).asinh()
            gradients = self._evaluate(self._gradients, trial).unflatten(1, (values.shape[1], -1)).mT
            chain_factor = weight / values.hypot(scale[rows])
            return weight * gaps, gradients.nan_to_num(0, 0, 0) * chain_factor[:, None]

        def with_curve(trial: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            curve_gaps, jacobian = problem.residuals(trial, datasets[rows], curve[rows])
            gaps, gradients = of_coefficients(trial, rows)
            return torch.cat([curve_gaps, gaps], 1), torch.cat([jacobian, gradients], 2)

        infinity, twin = torch.full_like(theta[0], math.inf), theta[:, self._swap]
        for residuals in (of_coefficients, with_curve):
            twin, cost, _ = least_squares(
                residuals, twin, Bounds(-infinity, infinity), _STEPS, damping=FIRST_DAMPING
            )
        exact = cost.sqrt() <= (_SOLVED if externals(problem.tree) else SAME) * curve_size[:, 0]
        return twin.where((exact & problem.space.contains(twin))[:, None], math.nan)

    def differences(self, theta: Tensor) -> Tensor:
        """(N, c): the first part's coefficients less the second's. The twin has them negated."""
        first, second = self._evaluate(self._coefficients, theta).chunk(2, 1)
        return first - second

    def side(self, theta: Tensor) -> Tensor:
        """(N,): 1 if the first part is the faster, or has the earlier centre; -1 if the second; or 0."""
        first, second = self._evaluate(self._coefficients[:: len(self.exchange.first)], theta).T
        lead = first - second if self.exchange.by_shift else first.abs() - second.abs()
        return lead.nan_to_num(0).sign()

    def preference(self, theta: Tensor, twin: Tensor, start: Tensor) -> Tensor:
        """(N,): 1 where `start`, which is NaN where none is given, chooses theta; -1 the twin; 0 neither."""
        if stated_side := float(self.side(start[None])):
            return stated_side * self.side(theta)
        nearer = distance(twin, start) - distance(theta, start)
        return nearer.sign() * (nearer.abs() > SAME)

    @cached_property
    def _swap(self) -> list[int]:
        """A first guess: coefficients with as many parameters as each other trade them in written order."""
        order, place = list(range(len(self.problem.names))), self.problem.names.index
        for pair in zip(self.exchange.first, self.exchange.second, strict=True):
            first, second = (
                [place(name) for name in names(tree) if name in self.problem.names] for tree in pair
            )
            if len(first) == len(second):
                for one, other in zip(first, second, strict=True):
                    order[one], order[other] = other, one
        return order

    def _evaluate(self, steps: tuple[int, ...], theta: Tensor) -> Tensor:
        """(N, steps)"""
        given = {self._program.places[name]: theta[:, place] for place, name in enumerate(self.problem.names)}
        return torch.stack(
            [value.expand(len(theta)) for value in self._program.run(self._known | given, steps)], 1
        )


class Twin(NamedTuple):
    """Other values of some free parameters, within the bounds, that draw the same curve as an estimate."""

    labelling: Labelling
    changed: dict[str, float]
    is_mirror: bool

    def is_ruled_out(self, estimate: dict[str, float], starts: Mapping[str, float]) -> bool:
        """Whether the user's `starts` choose the estimate's labelling over this one."""
        theta, twin, start = map(self.labelling.problem.vector, (estimate, estimate | self.changed, starts))
        return bool(self.labelling.preference(theta[None], twin[None], start) > 0)


def find_twins(
    tree: Tree,
    columns: Mapping[str, ArrayLike],
    response: ArrayLike,
    parameters: Mapping[str, Parameter],
    estimate: Mapping[str, float],
) -> list[Twin]:
    """One for each exchange that the bounds allow. `estimate` has the values of the free `parameters`."""
    used = {name: parameters[name] for name in names(tree) if name in parameters}
    bounds = {name: item.interval for name, item in used.items() if not item.fixed}
    varying = frozenset(columns).difference(parameters)
    if not (1 < len(bounds) <= _MOST_PARAMETERS and exchanges(tree, varying, frozenset(bounds))):
        return []
    fixed = {name: item.start for name, item in used.items() if item.fixed}
    problem = Projection(tree, Stack.of([Rows.of({**columns, **fixed}, response)]), bounds)
    theta, twins = problem.vector(estimate)[None], []
    for labelling in _labellings(problem):
        twin = labelling.twin(theta, torch.zeros(1, dtype=torch.long))
        if twin.isfinite().all():
            values = problem.by_name(twin)[0].items()
            changed = {name: value for name, value in values if not are_close(value, estimate[name])}
            twins.append(Twin(labelling, changed, bool(_is_mirror(twin, theta))))
    return twins


def are_close(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=10 * SAME)


def _labellings(problem: Projection) -> list[Labelling]:
    columns = frozenset(name for name, column in problem.stack.columns.items() if column.ndim)
    return [Labelling(problem, each) for each in exchanges(problem.tree, columns, frozenset(problem.names))]


def relabelled(problem: Projection, theta: Tensor, datasets: Tensor, start: Tensor) -> Tensor:
    """Each theta (N, p) as `start` labels it, or else with the faster or earlier part first.

    That rule looks at neither the data nor the sizes of the parts, so all data sets get one labelling.
    """
    theta = theta.clone()
    for labelling in _labellings(problem) if len(theta) else ():
        # With no start, only those that break the rule need their twin.
        rows = ((labelling.side(theta) < 0) | start.isfinite().any()).nonzero()[:, 0]
        if len(rows):
            twin = labelling.twin(theta[rows], datasets[rows])
            preference = labelling.preference(theta[rows], twin, start)
            preference = preference.where(preference != 0, labelling.side(theta[rows]))
            turned = (preference < 0) & twin.isfinite().all(1) & ~_is_mirror(twin, theta[rows])
            theta[rows[turned]] = twin[turned]
    return theta


def _is_mirror(twin: Tensor, theta: Tensor) -> Tensor:
    """(N,): whether the exchange turns a sign, as it does that of A in A*(exp(-k1*t) - exp(-k2*t))."""
    negated = (twin[:, :, None] + theta[:, None]).abs() < SAME * theta[:, None].abs()
    return negated.flatten(1).any(1)
