"""`deepfid fit`: from a table to intervals on standard output, and a folder with a report."""

from argparse import Namespace
from collections.abc import Callable
from importlib import import_module

from deepfid.commands.fit.arguments import READER_OPTIONS
from deepfid.commands.terminal import tell
from deepfid.files.table.reader import read_table


def run(arguments: Namespace, after_imports: Callable[[], None] | None = None) -> None:
    options = {name: getattr(arguments, name) for name in READER_OPTIONS}
    table = read_table(arguments.file, stack=dict(arguments.stack), **options)
    # PyTorch loads only now, so that a file that cannot be read is refused at once.
    from deepfid.commands.fit.problems import problem_of
    from deepfid.commands.fit.questions import Questions
    from deepfid.commands.fit.steps import solve

    if after_imports is not None:
        if arguments.out is not None:
            import_module("deepfid.report.page")
        after_imports()
    try:
        problem, questions = problem_of(arguments, table), Questions(arguments, table)
    finally:  # What the reader assumed often explains an error.
        for note in table.notes:
            tell(f"Note: {note}")
    solve(problem, questions, arguments, table)
