"""A user's own code, named as FILE.py:NAME. The file is run as Python, as the user asked."""

import inspect
import runpy
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from deepfid.base.errors import DeepfidError, InputError, ModelError, suggest


@contextmanager
def importable_folder(folder: Path) -> Iterator[None]:
    """Let a user's code import from this folder, here and in worker processes that start meanwhile."""
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))


class CodeFile:
    """`defined` is what the file calls NAME. `role` and the rest word the errors."""

    def __init__(self, reference: str, role: str, example: str, expected: str) -> None:
        file, _, self.name = reference.rpartition(":")
        if not file.endswith(".py") or not self.name.isidentifier():
            raise InputError(
                f"The {role} is given as {reference!r}.", f"Give FILE.py:NAME, such as {example}."
            )
        self.path, self._expected = Path(file).absolute(), expected
        self.title = f"{self.name} in {self.path.name}"
        if not self.path.is_file():
            raise InputError(f"There is no {role} file {str(self.path)!r}.", "Check the path.")
        with self._running():
            # Under this name the file's `if __name__ == "__main__"` part stays idle.
            defined = runpy.run_path(str(self.path), run_name="deepfid_model_file")
        if self.name not in defined:
            known = [name for name, value in defined.items() if callable(value)]
            raise InputError(f"{self.path.name} does not define {self.name!r}.", suggest(self.name, known))
        self.defined = defined[self.name]

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Report a failure of the user's code with the line at fault."""
        try:
            with importable_folder(self.path.parent):
                yield
        except DeepfidError:
            raise
        except (Exception, SystemExit) as error:
            steps = traceback.extract_tb(error.__traceback__)
            lines = [step.lineno for step in steps if step.filename == str(self.path)]
            place = f"Line {lines[-1]} of {self.path.name}" if lines else self.title
            raise ModelError(
                f"{place} raised {type(error).__name__}: {error}.", f"Correct the file. {self._expected}"
            ) from error


def check_keywords(function: Callable[..., Any], title: str, keys: Iterable[str], supplied: int) -> None:
    """Refuse a key that is none of the function's arguments, after the first few that deepfid supplies."""
    parameters = inspect.signature(function).parameters
    if any(item.kind is item.VAR_KEYWORD for item in parameters.values()):
        return
    known = list(parameters)[supplied:]
    for key in keys:
        if key not in known:
            raise InputError(
                f"{title} has no setting {key!r}.", suggest(key, known) if known else "Leave it out."
            )
