"""Ready models for one column of independent values. Each is a family, with its usual parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.errors import InputError
from deepfid.families.censoring import Censoring
from deepfid.families.family import Family
from deepfid.families.support import Support
from deepfid.families.table import column_family
from deepfid.families.wrappers.entry import LateEntry
from deepfid.families.wrappers.zeros import ExtraZeros
from deepfid.formula import starts
from deepfid.formula.curve_noise import NoiseSpec, check_family_options
from deepfid.formula.grades import read_grades, stated_order
from deepfid.formula.responses import Recorded, entries, is_number, read_responses
from deepfid.frames.columns import as_frame
from deepfid.models.family_model import FamilyModel
from deepfid.models.parameter import Parameter


class Variant(NamedTuple):
    """What changes a family, as in `NoiseSpec`. `zeros` names a parameter, and `entry` is by row."""

    zeros: str | None = None
    order: Sequence[str] | None = None
    link: str | None = None
    entry: Sequence[float] | None = None

    def family(self, name: str) -> Family:
        """That of a new value, which has no entry."""
        family = column_family(name).with_grades(self.order, self.link)
        return family if self.zeros is None else ExtraZeros(family, self.zeros)


class ColumnModel(FamilyModel):
    """A named family for `size` values. Unlike a user's simulator, it can be rebuilt from plain JSON."""

    def __init__(
        self,
        name: str,
        size: int,
        parameters: Mapping[str, Parameter],
        trials: Sequence[float] | None = None,
        censoring: Censoring | None = None,
        column: str = "values",
        variant: Variant = Variant(),  # noqa: B008
    ) -> None:
        self.trials, self.column, self.variant = trials, column, variant
        self._trials, self._entry = (
            [] if known is None else [torch.tensor(known, dtype=torch.float64)]
            for known in (trials, variant.entry)
        )
        family = variant.family(name)
        simpler, spread = family.without_spread(), family.parameter or ""
        self._family = family = simpler if simpler and _spread_is_zero(family, parameters) else family
        vanishing = [name for name in (simpler and spread, variant.zeros) if name]
        family = family if variant.entry is None else LateEntry(family)
        super().__init__(family, self._values, size, parameters, None, censoring, vanishing, name=name)
        self.spread, self.leading = spread, "" if variant.entry is None else spread

    def refit_ranges(self) -> dict[str, tuple[float, float]]:
        ranges = super().refit_ranges()
        for name, (least, most) in self.family.regular_ranges(self.size, self.names).items():
            if name in self.names and least < self.parameters[name].start < most:
                ranges[name] = (least, most)
        return ranges

    def _values(self, u: Tensor, parameters: Mapping[str, Tensor]) -> Sequence[Tensor]:
        first, *others = self._family.column_values(
            *map(parameters.__getitem__, self._family.column_parameters)
        )
        trials, entry = ([part.to(u.device) for part in known] for known in (self._trials, self._entry))
        return [first, *trials, *others, *entry]

    def without_entry(self) -> "ColumnModel":
        """The model of units that are watched from birth."""
        variant = self.variant._replace(entry=None)
        return ColumnModel(
            self.name, self.rows, self.parameters, self.trials, self.censoring, self.column, variant
        )

    def only(self, kept: np.ndarray) -> "ColumnModel":
        """For the rows in this mask."""
        trials, entry = (
            known and np.asarray(known)[kept].tolist() for known in (self.trials, self.variant.entry)
        )
        variant, censoring = self.variant._replace(entry=entry), self.censoring and self.censoring.only(kept)
        return ColumnModel(
            self.name, int(kept.sum()), self.parameters, trials, censoring, self.column, variant
        )

    def spec(self) -> dict[str, Any]:
        parameters = starts.to_plain(self.parameters)
        return {
            "family": self.name,
            "size": self.rows,
            "parameters": parameters,
            "trials": self.trials,
            "column": self.column,
            **self.variant._asdict(),
        }

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any], censoring: Censoring | None = None) -> "ColumnModel":
        parameters = starts.from_plain(spec["parameters"])
        return cls(
            spec["family"],
            spec["size"],
            parameters,
            spec.get("trials"),
            censoring,
            spec.get("column", "values"),
            Variant(*map(spec.get, Variant._fields)),
        )


COLUMN_OPTIONS = ("trials", *Variant._fields)


def stated_variant(name: str, options: Mapping[str, Any]) -> Variant:
    """From any of COLUMN_OPTIONS, before there are rows. A known chance of zero becomes a fixed parameter."""
    family, zeros = column_family(name), options.get("zeros")
    check_family_options(family, f"the family {name}", options)
    if isinstance(zeros, str) and (not zeros.isidentifier() or zeros in family.column_parameters):
        remedy = 'Give a new name, such as "p0". For a formula, fit a curve or a regression.'
        raise InputError(f"zeros is {zeros[:60]!r}, and one column has one chance of an extra zero.", remedy)
    zeros = zeros if isinstance(zeros, str | None) else "p0"
    return Variant(zeros, stated_order(options.get("order")), options.get("link"))


class ColumnData:
    """The `column` of a table, read for a family. `trials` and `entry` are each a number or a column."""

    def __init__(
        self,
        name: str,
        table: pd.DataFrame,
        column: str,
        recorded: Recorded | None = None,
        trials: float | str | None = None,
        drop_invalid: bool = False,
        **options: Any,
    ) -> None:
        self.name, self.column, recorded = name, column, recorded or Recorded()
        variant, entry, zeros = (
            stated_variant(name, {"trials": trials, **options}),
            options.get("entry"),
            options.get("zeros"),
        )
        support = variant.family(name).support
        noise_spec = NoiseSpec(name, trials=trials, zeros=zeros) if variant.family(name).has_trials else None
        how = recorded, [given for given in (trials, entry) if isinstance(given, str)], (), drop_invalid
        if support is Support.GRADE:
            self.read, grades = read_grades(table, column, variant.order, *how)
            variant = variant._replace(order=grades)
        else:
            self.read = read_responses(table, column, support, *how)
        frame = self.read.frame
        self.variant = variant._replace(
            entry=None if entry is None else entries(frame, entry, self.read.ends).tolist()
        )
        self.family, self.shown, self.trials = variant.family(name), frame[column].to_numpy(), None
        self._fixed = {str(variant.zeros): Parameter(zeros, fixed=True)} if is_number(zeros) else {}
        self.censoring = Censoring.of(self.read.ends, self.read.limit, recorded.resolution)
        self.observed = self.shown if self.censoring is None else self.censoring.ends
        if noise_spec is not None:
            self.trials = np.full(
                len(frame), frame[trials] if isinstance(trials, str) else trials or 1, dtype=float
            )
            noise_spec.check_successes(frame, torch.tensor(self.shown), torch.tensor(self.trials))

    def model(self, start: starts.Start | None = None) -> ColumnModel:
        """Starts come from the data, unless `start` gives some."""
        family, x = self.family, self.family.column_stand_ins(self.shown, self.trials)
        guesses = dict(zip(family.column_parameters, family.column_start(x), strict=True))
        parameters = starts.as_parameters(guesses)
        starts.require_known(given := starts.as_parameters(start or {}), parameters)
        parameters |= self._fixed | given
        for name, least in family.least_starts(x, {name: p.start for name, p in parameters.items()}).items():
            if name not in given:
                parameters[name] = replace(parameters[name], start=max(parameters[name].start, least))
        for name, (lower, upper) in zip(family.column_parameters, family.column_bounds, strict=True):
            may_be_zero = name == self.variant.zeros or (name == family.parameter and family.without_spread())
            if lower == 0 and not (may_be_zero and starts.is_fixed_at_zero(parameters[name])):
                parameters[name] = starts.positive(name, parameters[name])
            if upper < math.inf:
                parameters[name] = replace(parameters[name], upper=min(parameters[name].interval[1], upper))
        starts.require_rows(len(x), parameters)
        trials = None if self.trials is None else self.trials.tolist()
        return ColumnModel(self.name, len(x), parameters, trials, self.censoring, self.column, self.variant)


def _spread_is_zero(family: Family, parameters: Mapping[str, Parameter]) -> bool:
    """Whether the family's spread may be 0, and is fixed there."""
    return family.without_spread() is not None and starts.is_fixed_at_zero(parameters[str(family.parameter)])


def family(name: str, values: Any, start: starts.Start | None = None) -> ColumnModel:
    """The named model for these values."""
    column = str(getattr(values, "name", None) or "values")
    return ColumnData(name, as_frame({column: values}), column).model(start)
