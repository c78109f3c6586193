"""Ready models for one column of independent values. Each is a family, with its usual parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.errors import InputError
from deepfid.families.censoring import Censoring
from deepfid.families.family import Family
from deepfid.families.table import WITH_TRIALS, column_family
from deepfid.formula import starts
from deepfid.formula.curve_noise import NoiseSpec
from deepfid.formula.responses import Recorded, Responses, read_responses
from deepfid.frames.columns import as_frame
from deepfid.models.family_model import FamilyModel
from deepfid.models.parameter import Parameter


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
    ) -> None:
        self.stated_family, self.trials, self.column = column_family(name), trials, column
        self._known = [] if trials is None else [torch.tensor(trials, dtype=torch.float64)]
        family, spread = self.stated_family, self.stated_family.parameter or ""
        simpler = family.without_spread()
        if simpler is not None and _spread_is_zero(family, parameters):
            family = simpler
        vanishing = [] if simpler is None else [spread]
        super().__init__(family, self._values, size, parameters, None, censoring, vanishing, name=name)
        self.spread = spread

    def refit_ranges(self) -> dict[str, tuple[float, float]]:
        ranges = super().refit_ranges()
        for name, (least, most) in self.family.regular_ranges(self.size, self.names).items():
            if name in self.names and least < self.parameters[name].start < most:
                ranges[name] = (least, most)
        return ranges

    def _values(self, u: Tensor, parameters: Mapping[str, Tensor]) -> Sequence[Tensor]:
        family = self.stated_family
        values = family.column_values(*(parameters[name] for name in family.column_parameters))
        return [*values, *(known.to(u.device) for known in self._known)]

    def spec(self) -> dict[str, Any]:
        parameters = starts.to_plain(self.parameters)
        return {
            "family": self.name,
            "size": self.rows,
            "parameters": parameters,
            "trials": self.trials,
            "column": self.column,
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
        )


class ColumnData:
    """The `column` of a table, read for a family. `trials` is a number or a column."""

    def __init__(
        self,
        name: str,
        table: pd.DataFrame,
        column: str,
        recorded: Recorded | None = None,
        trials: float | str | None = None,
    ) -> None:
        self.name, self.family, recorded = name, column_family(name), recorded or Recorded()
        if trials is not None and not self.family.has_trials:
            remedy = f"Choose {WITH_TRIALS[0]!r} with it."
            raise InputError(f"trials does not apply to the family {name}.", remedy)
        noise_spec = NoiseSpec(name, trials=trials) if self.family.has_trials else None
        others = [trials] if isinstance(trials, str) else []
        self.read: Responses = read_responses(table, column, self.family.support, recorded, others)
        frame, self.column = self.read.frame, column
        self.shown, self.trials = frame[column].to_numpy(), None
        self.censoring = Censoring.of(self.read.ends, self.read.limit, recorded.resolution)
        self.observed = self.shown if self.censoring is None else self.censoring.ends
        if noise_spec is not None:
            self.trials = np.full(len(frame), frame[trials] if others else trials or 1, dtype=float)
            noise_spec.check_successes(frame, torch.tensor(self.shown), torch.tensor(self.trials))

    def model(self, start: starts.Start | None = None) -> ColumnModel:
        """Starts come from the data, unless `start` gives some."""
        family, x = self.family, self.family.column_stand_ins(self.shown, self.trials)
        guesses = dict(zip(family.column_parameters, family.column_start(x), strict=True))
        parameters = starts.as_parameters(guesses)
        starts.require_known(given := starts.as_parameters(start or {}), parameters)
        parameters |= given
        for name, least in family.least_starts(x, {name: p.start for name, p in parameters.items()}).items():
            if name not in given:
                parameters[name] = replace(parameters[name], start=max(parameters[name].start, least))
        for name, (lower, upper) in zip(family.column_parameters, family.column_bounds, strict=True):
            if lower == 0 and not (name == family.parameter and _spread_is_zero(family, parameters)):
                parameters[name] = starts.positive(name, parameters[name])
            if upper < math.inf:
                parameters[name] = replace(parameters[name], upper=min(parameters[name].interval[1], upper))
        starts.require_rows(len(x), parameters)
        trials = None if self.trials is None else self.trials.tolist()
        return ColumnModel(self.name, len(x), parameters, trials, self.censoring, self.column)


def _spread_is_zero(family: Family, parameters: Mapping[str, Parameter]) -> bool:
    """Whether the family's spread may be 0, and is fixed there."""
    return family.without_spread() is not None and starts.is_fixed_at_zero(parameters[str(family.parameter)])


def family(name: str, values: Any, start: starts.Start | None = None) -> ColumnModel:
    """The named model for these values."""
    column = str(getattr(values, "name", None) or "values")
    return ColumnData(name, as_frame({column: values}), column).model(start)
