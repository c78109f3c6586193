"""A formula beside its table, before any parameter has a value: all that a search for starts needs."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import pandas as pd
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.errors import DeepfidError, InputError
from deepfid.models.columns import UNITS, as_frame, numeric_columns, row_name
from deepfid.models.curve_names import Roles, name_roles
from deepfid.models.formula.parser import Formula
from deepfid.models.formula.tree import names
from deepfid.models.formula.values import evaluate


@dataclass(frozen=True)
class CurveData:
    """`frame` holds the columns that are used, as floats, under the formula's names for them."""

    formula: Formula
    roles: Roles
    frame: pd.DataFrame
    observed: Tensor
    doubts: list[Doubt]

    @property
    def predictors(self) -> list[str]:
        return [name for name in names(self.formula.curve) if name in self.roles.columns]


def curve_data(
    formula: Formula,
    data: Any,
    stated: Collection[str],
    unknown_scale: bool,
    others: Collection[str] = (),
    drop_invalid: bool = False,
) -> CurveData:
    """`stated` have a start or a bound. `others` are further columns to keep, such as one of known scales."""
    table = as_frame(data)
    roles = name_roles(formula, list(table.columns), stated, unknown_scale)
    sources = {**roles.columns, **{name: name for name in others if name not in roles.columns}}
    numbers, doubts = numeric_columns(table, list(sources.values()), drop_invalid)
    frame = pd.DataFrame(
        {name: numbers[source].to_numpy() for name, source in sources.items()}, numbers.index
    )
    units = table.attrs.get(UNITS, {})
    frame.attrs[UNITS] = {name: units[source] for name, source in sources.items() if source in units}
    observed = evaluate(formula.response, dict(frame.items()))
    problem = f"the response {formula.label!r} is not finite"
    require(
        frame, observed.isfinite(), problem, "Correct or remove the row, or choose another transformation."
    )
    return CurveData(formula, roles, frame, observed, doubts)


def require(
    frame: pd.DataFrame, good: Tensor, problem: str, remedy: str, error: type[DeepfidError] = InputError
) -> None:
    """Refuse the first row that is not good, by its name."""
    if not good.all():
        raise error(f"In {row_name(frame, int(good.int().argmin()))}, {problem}.", remedy)
