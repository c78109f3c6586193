"""A user's own model, named as FILE.py:NAME. The file is run as Python, as the user asked."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from deepfid.base.errors import InputError, ModelError
from deepfid.files.code_file import CodeFile, check_keywords
from deepfid.files.table.reader import Table
from deepfid.models.model import Model

_EXPECTED = "The name must be that of a deepfid.Model, or of a function of the data that returns one."


class ModelFile(CodeFile):
    """NAME is a Model, or a function that returns one from the data (a DataFrame) or from nothing."""

    def __init__(self, reference: str) -> None:
        super().__init__(reference, "model", "decay.py:model", _EXPECTED)

    @property
    def takes_data(self) -> bool:
        """Whether NAME is a function whose first argument has no default, or is called data or frame."""
        if isinstance(self.defined, Model) or not callable(self.defined):
            return False
        with self._running():
            first = next(iter(inspect.signature(self.defined).parameters.values()), None)
        if first is None or first.kind not in (first.POSITIONAL_ONLY, first.POSITIONAL_OR_KEYWORD):
            return False
        return first.default is first.empty or first.name in ("data", "frame")

    def build(self, frame: pd.DataFrame | None = None, /, **options: Any) -> Model:
        """The model for these rows. `options` are further arguments of the function."""
        model = self.defined
        if callable(model) and not isinstance(model, Model):
            data = [frame.reset_index(drop=True).copy()] if frame is not None and self.takes_data else []
            self._check_call(data, options)
            with self._running():
                model = model(*data, **options)
        elif options:
            raise InputError(
                f"{self.name} is not a function, so it takes no {', '.join(options)}.", _EXPECTED
            )
        if not isinstance(model, Model):
            raise ModelError(f"{self.title} gives a {type(model).__name__}.", _EXPECTED)
        if model.name == "<lambda>":
            model.name = model.simulator.name = self.name
        return model

    def _check_call(self, data: list[pd.DataFrame], options: dict[str, Any]) -> None:
        check_keywords(self.defined, self.title, options, supplied=len(data))
        try:
            inspect.signature(self.defined).bind(*data, **options)
        except TypeError as error:
            raise InputError(
                f"{self.title} cannot be called: {error}.",
                "Its first argument takes the rows of the data file. Give that file, and the others a value.",
            ) from None


def model_data(
    table: Table,
    source: ModelFile,
    columns: Sequence[str] = (),
    drop_invalid: bool = False,
    by: str | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    """The rows for a user's model, and the columns that it simulates: by default the only one, or `y`."""
    numeric = table.number_columns(apart_from=[by])
    if not columns and len(numeric) > 1 and "y" in numeric:
        table.note("The observations are the column 'y'. To fit another, name it with --column.")
        columns = ["y"]
    columns = list(columns) or [table.value_column(apart_from=[by])]
    if not source.takes_data:
        return table.numbers(columns, drop_invalid, by), columns
    # Which other columns the function reads is unknown, so a row is dropped for a bad value in any of them.
    return table.frame(columns + numeric if drop_invalid else columns, drop_invalid, by), columns


def stacked(frame: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """The observations of a model: these columns, end to end."""
    return np.concatenate([frame[column].to_numpy(dtype=float) for column in columns])
