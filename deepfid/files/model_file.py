"""A user's own model, named as FILE.py:NAME. The file is run as Python, as the user asked."""

import inspect
import runpy
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepfid.base.errors import DeepfidError, InputError, ModelError, suggest
from deepfid.files.table.reader import Table
from deepfid.models.model import Model

_EXPECTED = "The name must be that of a deepfid.Model, or of a function of the data that returns one."


@contextmanager
def importable_folder(path: Path) -> Iterator[None]:
    """Let a user's file import those beside it, here and in worker processes that start meanwhile."""
    sys.path.insert(0, folder := str(path.parent))
    try:
        yield
    finally:
        sys.path.remove(folder)


class ModelFile:
    """NAME is a Model, or a function that returns one from the data (a DataFrame) or from nothing."""

    def __init__(self, reference: str) -> None:
        file, _, self.name = reference.rpartition(":")
        if not file.endswith(".py") or not self.name.isidentifier():
            raise InputError(
                f"The model is given as {reference!r}.", "Give FILE.py:NAME, such as decay.py:model."
            )
        self.path = Path(file).absolute()
        if not self.path.is_file():
            raise InputError(f"There is no model file {str(self.path)!r}.", "Check the path.")
        with self._running():
            # Under this name the file's `if __name__ == "__main__"` part stays idle.
            defined = runpy.run_path(str(self.path), run_name="deepfid_model_file")
        if self.name not in defined:
            known = [name for name, value in defined.items() if callable(value)]
            raise InputError(f"{self.path.name} does not define {self.name!r}.", suggest(self.name, known))
        self._defined = defined[self.name]

    @property
    def takes_data(self) -> bool:
        """Whether NAME is a function whose first argument has no default, or is called data or frame."""
        if isinstance(self._defined, Model) or not callable(self._defined):
            return False
        with self._running():
            first = next(iter(inspect.signature(self._defined).parameters.values()), None)
        if first is None or first.kind not in (first.POSITIONAL_ONLY, first.POSITIONAL_OR_KEYWORD):
            return False
        return first.default is first.empty or first.name in ("data", "frame")

    def build(self, frame: pd.DataFrame | None = None, /, **options: Any) -> Model:
        """The model for these rows. `options` are further arguments of the function."""
        model = self._defined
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
            raise ModelError(f"{self.name} in {self.path.name} gives a {type(model).__name__}.", _EXPECTED)
        if model.name == "<lambda>":
            model.name = model.simulator.name = self.name
        return model

    def _check_call(self, data: list[pd.DataFrame], options: dict[str, Any]) -> None:
        signature = inspect.signature(self._defined)
        known = list(signature.parameters)[len(data) :]
        takes_any = any(item.kind is item.VAR_KEYWORD for item in signature.parameters.values())
        for key in options:
            if key not in known and not takes_any:
                remedy = suggest(key, known) if known else "Leave it out."
                raise InputError(f"{self.name} in {self.path.name} has no setting {key!r}.", remedy)
        try:
            signature.bind(*data, **options)
        except TypeError as error:
            raise InputError(
                f"{self.name} in {self.path.name} cannot be called: {error}.",
                "Its first argument takes the rows of the data file. Give that file, and the others a value.",
            ) from None

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Report a failure of the user's code with the line at fault."""
        try:
            with importable_folder(self.path):
                yield
        except DeepfidError:
            raise
        except (Exception, SystemExit) as error:
            steps = traceback.extract_tb(error.__traceback__)
            lines = [step.lineno for step in steps if step.filename == str(self.path)]
            place = f"Line {lines[-1]} of {self.path.name}" if lines else f"{self.name} in {self.path.name}"
            raise ModelError(
                f"{place} raised {type(error).__name__}: {error}.",
                f"Correct the file. {_EXPECTED}",
            ) from error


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
