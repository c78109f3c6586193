"""A regression model from a formula and a table: each response follows a family about curve(row, theta)."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.errors import InputError, ModelError
from deepfid.families.censoring import Censoring
from deepfid.families.family import Family
from deepfid.families.wrappers.entry import LateEntry
from deepfid.families.wrappers.serial import Autoregressive
from deepfid.formula import starts
from deepfid.formula.curve_data import CurveData, curve_data
from deepfid.formula.curve_names import name_roles
from deepfid.formula.curve_noise import FITTED, NOISE_OPTIONS, NoiseSpec
from deepfid.formula.dynamics.mean import Functions, Mean
from deepfid.formula.grouping import Term, by_row, level_codes
from deepfid.formula.series import RHO
from deepfid.formula.syntax.parser import parse
from deepfid.formula.syntax.requirements import margins
from deepfid.formula.syntax.tails import accurate, on_link_scale
from deepfid.formula.syntax.tree import (
    Name,
    Number,
    Tree,
    externals,
    indexed,
    names,
    rewrite,
    with_externals,
    without_requirements,
)
from deepfid.formula.syntax.values import evaluate, fold
from deepfid.formula.terms.linear_parts import is_estimable, stated_from_spec
from deepfid.formula.terms.regression import saved_formula
from deepfid.formula.terms.stated import StatedTerms
from deepfid.frames.columns import UNITS, as_frame, numeric_columns, require, with_units
from deepfid.models.family_model import FamilyModel, Levels
from deepfid.models.noise import Noise
from deepfid.models.parameter import Parameter
from deepfid.numerics.bounds import Bounds

# From a column (N, 1) of each parameter, and the index (N,) of each data set's table.
JoinedArguments = Callable[[Sequence[Tensor], Tensor], tuple[Tensor, ...]]


class ModelRows(NamedTuple):
    """All that the model needs of some rows of a table."""

    trees: list[Tree]  # the curve, and perhaps the family's other values, with the columns folded in
    codes: dict[str, Tensor]  # for each indexed parameter, the level of each row
    places: Tensor | None  # each row's random effects

    def take(self, index: Tensor) -> "ModelRows":
        """Every column at this index, with no random effects."""

        def picked(column: Tensor) -> Tensor:
            return column.index_select(0, index.flatten()).unflatten(0, index.shape)

        def taken(leaf: Tree) -> Tree:
            if isinstance(leaf, Number) and isinstance(leaf.value, Tensor):
                return Number(picked(leaf.value))
            return leaf

        codes = {name: picked(levels) for name, levels in self.codes.items()}
        return ModelRows([rewrite(tree, taken) for tree in self.trees], codes, None)


class CurveModel(FamilyModel):
    """The model of a `Curve`. Its `data` let a sampler work from the formula itself."""

    curve: "Curve"
    data: CurveData
    estimate: starts.Estimate | None = None  # a regular least-squares point, if a search has found one
    other_optima: Sequence[dict[str, float]] = ()  # of that search, with the groups pooled

    def check_identifiable(self) -> None:
        if self.estimate is None:  # Else the search has shown it.
            super().check_identifiable()

    @cached_property
    def levels(self) -> list[Levels]:  # type: ignore[override]
        """Those with several levels, of which none is fixed or unused."""
        data, usable = self.data, []
        # In a series, a row depends on the level of the row before it too.
        for parameter, column in data.roles.indexed.items() if data.series is None else ():
            names, codes = data.expanded([parameter]), level_codes(data.frame, column, data.levels[column])
            if len(codes.unique()) == len(names) > 1 and set(names) <= set(self.names):
                usable.append(Levels([self.names.index(name) for name in names], codes))
        return usable

    def only(self, kept: np.ndarray) -> "CurveModel":
        """For the rows in this mask."""
        data, censoring = self.data, self.censoring and self.censoring.only(kept)
        rows = replace(data, frame=data.frame[kept], shown=data.shown[kept], censoring=censoring)
        return Curve(rows, self.parameters).model

    def stepped(self, theta: Tensor, step: Tensor) -> Tensor:
        """The data of a series fix the spread of its innovations, so it is that which moves in a line."""
        ahead, series = theta + step, self.data.series
        is_whole = theta.shape[1] == len(self.names)  # A test's restrictions leave fewer.
        if series is None or not (is_whole and {RHO, self.spread} <= set(self.names)):
            return ahead
        rho, sigma = self.names.index(RHO), self.names.index(self.spread)
        (share, rate), (new_share, _) = map(series.innovation_share, (theta[:, rho], ahead[:, rho]))
        bent = (ahead[:, sigma] + theta[:, sigma] * rate * step[:, rho]) * share / new_share
        inside = (bent > self.space.lower[sigma]) & (bent < self.space.upper[sigma])
        ahead[:, sigma] = bent.where(inside, ahead[:, sigma])
        return ahead

    @cached_property
    def refit_bounds(self) -> Bounds:
        """With a margin for each requirement, in each kind of row."""
        bounds, data = super().refit_bounds, self.data
        if (required := without_requirements(data.formula.curve)[1]) is not None:
            columns = [name for kind in data.reads(required) for name in kind]
            rows = data.frame.drop_duplicates(columns) if columns else data.frame[:1]
            each = [self.curve.evaluator(margin, rows) for margin in margins(required.arguments[0])]
            bounds.margins = lambda theta: torch.cat([margin(theta) for margin in each], 1)
        return bounds

    def fails_at(self, theta: Tensor) -> Tensor:
        """Nor is a requirement that does not hold."""
        failed, required = super().fails_at(theta), without_requirements(self.data.formula.curve)[1]
        if required is None:
            return failed
        return failed & self.curve.evaluator(required, self.data.frame)(theta).isfinite().all(1)

    def has_identical_rows(self) -> bool:
        frame, data = self.data.frame, self.data
        columns = [column for tree in data.trees for column in data.inputs(tree, frame).values()]
        columns += [] if data.entries is None else [data.entries.numpy()]
        one_level = all(len(labels) == 1 for labels in data.levels.values())
        return one_level and all((column == column[0]).all() for column in columns)


class Curve:
    """A formula bound to its data, with a start for each parameter but the noise's own.

    `model` and `observed` are what a sampler needs; `mean` and `simulate` work at any rows.
    `notes` say what was assumed on the way, and `scale_name` is the noise's parameter, if it has one.
    """

    def __init__(self, data: CurveData, start: starts.Start) -> None:
        self.data, self.formula = data, data.formula
        self.noise_spec, self.effects = data.noise_spec, data.effects
        self.predictors, self.frame, self.observed = data.predictors, data.frame, data.observed
        self.response, self.scale_name = data.formula.label, data.roles.scale
        self.doubts, self.notes = list(data.doubts), list(data.notes)
        self.rivals: list[starts.Rival] = []
        self._levels = {name: data.expanded([name]) for name in data.roles.indexed}
        self._folded: dict[tuple[torch.device, bool], list[ModelRows]] = {}
        self._through_infinity = False
        self.parameters = self._completed(start)
        self.clearly_positive: list[str] = []  # whose bound at 0 the data set, and not the user
        # Those that the user gave, and not a search. They choose among labellings.
        self.stated_starts = {name: item.start for name, item in self.parameters.items()}
        starts.require_rows(len(self.frame), self.parameters)
        spreads = [name for term in data.terms for name in term.spreads]
        if self.noise_spec.family.without_spread() is not None:
            spreads.append(str(self.scale_name))
        chances = [*data.expanded(data.roles.zero_parameters), *([RHO] if data.series else [])]
        spreads += [name for name in chances if self.parameters[name].lower == 0]
        design = [data.numbers[name] for name in self.predictors]
        self.model = CurveModel(
            self._family_at_data(),
            self._values_at_data,
            len(self.frame),
            self.parameters,
            None if self.effects is None else self.effects.index,
            data.censoring,
            spreads,
            design=torch.from_numpy(np.column_stack(design)) if design else None,
            name=self.formula.text,
        )
        self.model.curve, self.model.data, self.model.spread = self, data, self.scale_name or ""
        self.model.leading = RHO if data.series else self.model.spread * (data.entries is not None)
        self.model.solver_seconds = self._solver_seconds
        if self._linked_curve is not None:
            self.model.linked = partial(self._values_at_data, linked=True)

    @classmethod
    def of(
        cls,
        formula: str,
        frame: Any,
        start: starts.Start,
        noise: str = "normal",
        *,
        drop_invalid: bool = False,
        **noise_spec: Any,
    ) -> "Curve":
        """With no search for starts, and no random effects. The keywords are those of `NoiseSpec`."""
        stated, spec = starts.as_parameters(start), NoiseSpec(noise, **noise_spec)
        return cls(curve_data(parse(formula), frame, stated, spec, drop_invalid=drop_invalid), start)

    def needs(self, noise: bool) -> tuple[list[str], list[str]]:
        """The columns of numbers and of labels that the curve takes, alone or with its noise."""
        return self.data.reads(*self.data.trees[: None if noise else 1])

    def values(
        self, theta: Any, frame: Any, u: Tensor | None = None, noise: bool = True, check: bool = True
    ) -> Sequence[Tensor]:
        """The family's values, each (N, rows), for theta (N, p). Without `noise`, the curve alone.

        `u` (N, q + c) are the random effects' scores, then those for a new group. They are 0 by default.
        Without `check`, the rows are taken as they are, even if a known scale is impossible.
        The curve is NaN in a row that is not estimable.
        """
        table = frame
        if check:
            table, (numbers, labelled) = as_frame(frame), self.needs(noise)
            grouped = [column for term in self.data.terms for column in term.columns if column in table]
            table = numeric_columns(table, numbers, labelled + grouped)
        rows = self._rows(table, noise)
        values = self._values(rows if u is not None else rows._replace(places=None), u, self.named(theta))
        if noise and check and self.data.known is not None and isinstance(known := rows.trees[1], Number):
            self.noise_spec.check_known(table, torch.as_tensor(known.value).expand(len(table)))
        if (linear := self.data.linear) is not None and frame is not self.frame:
            estimable = torch.from_numpy(is_estimable(linear.defects(self.formula.curve, table)))
            values = [values[0].where(estimable, torch.nan), *values[1:]]
        return [value.expand(len(theta), len(table)) for value in values]

    def evaluator(self, tree: Tree, frame: pd.DataFrame) -> Callable[[Tensor], Tensor]:
        """A function from theta (N, p) to a part of the curve (N, rows), with random effects of zero."""
        rows = self._rows(frame, False, curve=tree)
        return lambda theta: self._values(rows, None, self.named(theta))[0].expand(len(theta), len(frame))

    def mean(self, theta: Any, frame: Any, u: Tensor | None = None) -> Tensor:
        """The curve (N, rows)."""
        return self.values(theta, frame, u, noise=False)[0]

    def fitted(self, theta: Any, frame: Any, u: Tensor | None = None) -> Tensor:
        """(N, rows), on the scale of the response: the curve, or the mean number of a grade."""
        if not (family := self.noise_spec.family).grades:
            return self.mean(theta, frame, u)
        return family.moments(*family.link(*self.values(theta, frame, u)))[0]

    def seen_values(self, theta: Any, u: Tensor | None = None) -> Sequence[Tensor]:
        """As `values`, at the fitted rows and for `model.family`, which allows for entries and series."""
        scores = torch.zeros(1, self.model.latent_size, dtype=torch.float64) if u is None else u
        values = self.model.values(scores, self.named(theta))
        return [value.expand(len(theta), len(self.frame)) for value in values]

    def simulate(self, theta: Any, frame: Any, rng: np.random.Generator, u: Tensor | None = None) -> Tensor:
        """New observations (N, rows), as they would be before any censoring."""
        values = self.values(theta, frame, u)
        z = Noise(self.noise_spec.family.noise(values[0].shape[1])).sample(rng, len(theta))
        return self.noise_spec.family.generate(z, *values)

    def joined(self, curves: Sequence["Curve"], places: Tensor) -> JoinedArguments:
        """`model.arguments` for the tables of like curves. `places` (T, m) number their rows, end to end."""
        frame = pd.concat([curve.frame for curve in curves])
        rows = self._rows(frame, True, curve=self._linked_curve).take(places)

        def arguments(columns: Sequence[Tensor], tables: Tensor) -> tuple[Tensor, ...]:
            return self.model.as_arguments(*self._values(rows.take(tables), None, self.model.named(columns)))

        return arguments

    @property
    def kind(self) -> Hashable:
        """Curves of one formula that agree in this can share a likelihood, if their rows are independent."""
        bounds = tuple(self.parameters[name].interval for name in self.model.names)
        levels = tuple(map(tuple, self.data.levels.values()))
        is_estimated = self.model.estimate is not None
        return self.model.names, bounds, levels, self.data.coding, self._through_infinity, is_estimated

    def spec(self) -> dict[str, Any]:
        """Plain JSON from which `from_spec` rebuilds this curve, given its censoring."""
        return {
            "formula": self.formula.text,
            "columns": {name: column.tolist() for name, column in self.frame.items()},
            "parameters": starts.to_plain(self.parameters),
            "stated_starts": self.stated_starts,
            "clearly_positive": self.clearly_positive,
            "omitted": sorted(self.parameters.keys() - self.data.parameter_names),
            "noise": self.noise_spec.kind,
            **self.noise_spec.spec(),
            "random": [list(map(list, term)) for term in self.data.terms],
            "linear": None if self.data.linear is None else self.data.linear.spec(),
            "mean": Mean.behind(self.formula).spec(),
            "units": self.frame.attrs.get(UNITS, {}),
        }

    @classmethod
    def from_spec(
        cls, spec: Mapping[str, Any], censoring: Censoring | None = None, functions: Functions | None = None
    ) -> "Curve":
        start, saved_terms = starts.from_plain(spec["parameters"]), spec.get("linear")
        linear = stated_from_spec(saved_terms) if saved_terms else StatedTerms()
        text, mean = spec["formula"], Mean.from_spec(spec.get("mean"), functions)
        formula = mean.formula(text) if linear.link is None else saved_formula(text, linear.link)
        noise_spec = NoiseSpec(spec["noise"], *map(spec.get, NOISE_OPTIONS))
        terms = [Term(*map(tuple, term)) for term in (saved_terms or spec).get("random", [])]
        frame = with_units(as_frame(spec["columns"]), spec.get("units", {}))
        used = [name for name in start if name not in spec.get("omitted", ())]
        roles = name_roles(formula, list(frame.columns), used, noise_spec, terms, linear)
        shown = evaluate(formula.response, {name: frame[name].to_numpy() for name in roles.columns})
        data = CurveData(formula, noise_spec, terms, roles, frame, shown, censoring)
        curve = cls(data.with_terms(linear), start)
        curve.stated_starts = dict(spec.get("stated_starts", {}))
        curve.clearly_positive = list(spec.get("clearly_positive", []))
        return curve

    def at_start(self) -> np.ndarray:
        """The curve (m,) at the parameters' starts."""
        return self.mean(self.model.space.start[None], self.frame)[0].numpy()

    def finer(self) -> "Curve":
        """The same, with any equations solved more finely."""
        formula = replace(self.formula, curve=with_externals(self.formula.curve, lambda each: each.finer()))
        return Curve(replace(self.data, formula=formula), self.parameters)

    def describe_noise(self) -> str:
        column = self.data.known is not None and isinstance(self.data.roles.second, Name)
        return self.noise_spec.describe(self.scale_name, column)

    def named(self, theta: Any) -> dict[str, Tensor]:
        """Every parameter by name: (N, 1) for a free one."""
        theta = theta if isinstance(theta, Tensor) else torch.from_numpy(np.array(theta, dtype=float))
        if theta.ndim != 2 or theta.shape[1] != len(self.model.names):
            remedy = f"Give a column for each of {self.model.names}."
            raise InputError(f"theta has shape {tuple(theta.shape)}.", remedy)
        return _tensors(self.parameters) | dict(zip(self.model.names, theta.split(1, dim=1), strict=True))

    @cached_property
    def _linked_curve(self) -> Tree | None:
        """The curve on the scale of the link, if the likelihood can do without the curve's own value."""
        if not self.data.roles.parameters or any(FITTED in names(tree) for tree in self.data.trees[1:]):
            return None
        shifted = [] if self.effects is None else [name for _, name in self.effects.effects]
        fixed = {name: p.start for name, p in self.parameters.items() if p.fixed and name not in shifted}
        return on_link_scale(self.formula.curve, self.noise_spec.family.inverse_link, fixed)

    def _family_at_data(self) -> Family:
        """The law of each row that was seen, given its entry or the row before it."""
        data, family = self.data, self.noise_spec.family
        if data.series is not None:
            return Autoregressive(data.series.previous, data.shown)
        return family if data.entries is None else LateEntry(family)

    def _values_at_data(
        self, u: Tensor, parameters: Mapping[str, Tensor], linked: bool = False
    ) -> Sequence[Tensor]:
        series, entries = self.data.series, self.data.entries
        if (u.device, linked) not in self._folded:
            curve = self._linked_curve if linked else None
            frames = [self.frame, *([] if series is None else [self.frame.iloc[series.previous.numpy()]])]
            with torch.inference_mode(False):  # Else autograd could not use what is kept.
                self._folded[u.device, linked] = [self._rows(each, True, u.device, curve) for each in frames]
        values = [
            value for rows in self._folded[u.device, linked] for value in self._values(rows, u, parameters)
        ]
        if series is not None:
            return [*values, series.correlations(parameters[RHO].to(u.device))]
        return values if entries is None else [*values, entries.to(u.device)]

    def _rows(
        self, frame: pd.DataFrame, noise: bool, device: torch.device | None = None, curve: Tree | None = None
    ) -> ModelRows:
        """`curve` stands in for the formula's."""
        data, trees, codes = self.data, [], {}
        if curve is None:  # With a link, the curve's relative error matters, however small the curve is.
            curve = accurate(data.trees[0]) if self.noise_spec.family.inverse_link else data.trees[0]
        for tree in [curve, *(data.trees[1:] if noise else ())]:
            inputs = {
                name: torch.tensor(column, device=device) for name, column in data.inputs(tree, frame).items()
            }
            trees.append(fold(tree, inputs))
            for node in indexed(tree):
                codes[node.parameter] = level_codes(frame, node.column, data.levels[node.column]).to(device)
        return ModelRows(
            trees, codes, None if self.effects is None else self.effects.places(frame).to(device)
        )

    def _values(
        self, rows: ModelRows, u: Tensor | None, parameters: Mapping[str, Tensor]
    ) -> Sequence[Tensor]:
        values = dict(parameters)
        for name, codes in rows.codes.items():
            values[name] = by_row([parameters[level] for level in self._levels[name]], codes)
        keys = {name: f"{name}[{self.data.roles.indexed[name]}]" for name in rows.codes}
        values |= {key: values[name] for name, key in keys.items()}
        # Requirements are on the population's parameters, and not on a group's.
        curve, required = without_requirements(rows.trees[0])
        factor = None if required is None else evaluate(required, values)
        if self.effects is not None and rows.places is not None and u is not None:
            shifts = self.effects.shifts(u, rows.places, parameters)
            for (_, name), shift in zip(self.effects.effects, shifts, strict=True):
                values[name] = values.get(name, 0) + shift
            values |= {key: values[name] for name, key in keys.items()}
        mean = evaluate(curve, values, through_infinity=self._through_infinity)
        mean = mean if factor is None else mean * factor
        others = [evaluate(tree, {FITTED: mean} | values).to(mean.device) for tree in rows.trees[1:]]
        return self.noise_spec.values(mean, *others)

    def _completed(self, start: starts.Start) -> dict[str, Parameter]:
        """The parameters with their natural bounds, the noise's own included."""
        data, scale = self.data, self.scale_name
        positive = [name for name in data.expanded(self.formula.positive) if name in data.parameter_names]
        self.parameters = parameters = starts.Stated.of(start).above_zero(positive).parameters
        if missing := [name for name in data.parameter_names if name not in (*parameters, scale)]:
            remedy = "Give each parameter a start, or use fit_curve, which searches for them."
            raise InputError(f"{missing[0]!r} in the formula is neither a column nor has a start.", remedy)
        mean = self._mean_at_start()
        if scale is not None:
            spread = parameters.pop(scale, None)
            spread = spread or Parameter(self.noise_spec.family.parameter_start(mean, data.shown))
            parameters[scale] = starts.positive(scale, spread)
        elif data.roles.noise_parameters:
            size = self._values(self._rows(self.frame, True), None, _tensors(parameters))[1].expand_as(mean)
            remedy = "Check its formula and starts. A power of the curve needs abs(fitted) above 0."
            problem = "the noise scale is 0 or not finite at the start"
            require(self.frame, size.isfinite() & (size != 0), problem, remedy, ModelError)
        if self.noise_spec.zeros is not None:
            values = self._values(self._rows(self.frame, True), None, _tensors(parameters))
            chance = values[-1].expand_as(mean)
            problem = "the chance of an extra zero is not from 0 to below 1 at the start"
            remedy = "Write zeros as logistic(...), or give other starts."
            require(self.frame, (chance >= 0) & (chance < 1), problem, remedy, ModelError)
        least_correlations = {} if data.series is None else {RHO: data.series.least_rho}
        for term in data.terms:
            parameters |= {name: starts.positive(name, parameters[name]) for name in term.spreads}
            least_correlations |= dict.fromkeys(term.correlations, -1.0)
        stated = starts.Stated(parameters, {})
        for name, least in least_correlations.items():
            stated = stated.within(name, least, 1.0)
        return stated.parameters

    def _mean_at_start(self) -> Tensor:
        """Check the curve at the start, and find whether its derivatives need the careful evaluation."""
        values = {name: value.requires_grad_() for name, value in _tensors(self.parameters).items()}
        with torch.enable_grad():
            mean = self._values(self._rows(self.frame, False), None, values)[0].expand(len(self.frame))
            if mean.requires_grad:
                mean.sum().backward()
        self._through_infinity = any(v.grad is not None and not v.grad.isfinite() for v in values.values())
        solvers = dict.fromkeys(call.external for call in externals(self.formula.curve))
        self._solver_seconds = sum(solver.seconds for solver in solvers if solver)
        remedy = "Choose a start nearer the data, and check that the formula is defined there."
        require(self.frame, mean.isfinite(), "the curve is not finite at the start", remedy, ModelError)
        family = self.noise_spec.family
        if family.scales_with_curve:
            problem = "the curve is 0 at the start, so proportional noise vanishes"
            require(self.frame, mean != 0, problem, "Remove the row, or choose other noise.", ModelError)
        if family.curve_link is not None:
            problem = f"the curve at the start is not {family.curve_words}"
            remedy = f"Write it as {family.inverse_link}(...), or give other starts."
            require(self.frame, family.allows(mean), problem, remedy, ModelError)
        return mean.detach()


def _tensors(parameters: Mapping[str, Parameter]) -> dict[str, Tensor]:
    return {name: torch.tensor(item.start, dtype=torch.float64) for name, item in parameters.items()}
