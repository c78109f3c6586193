"""The `deepfid` command. Help and argument errors come before any heavy import."""

import argparse
import io
import sys
from collections.abc import Sequence
from importlib import import_module

from deepfid.base.progress import progress_shown
from deepfid.base.spelling import spelt_as
from deepfid.base.spelling.options import FILE_OPTIONS
from deepfid.base.version import __version__
from deepfid.commands import collect, plan
from deepfid.commands.exits import reported_errors
from deepfid.commands.fit import arguments as fit_arguments
from deepfid.commands.startup import collector_paused
from deepfid.formula.syntax.named import describe_curves


def main(argv: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every console can show every column name.
    if words[:1] == ["run"]:
        with spelt_as("keys"), reported_errors():
            from deepfid.train_and_infer import main as run

            sys.argv = ["deepfid run", *words[1:]]  # Hydra has its own grammar, and reads it from here.
            run()
        return
    with spelt_as("flags"), reported_errors(), progress_shown(True):
        arguments = _parser().parse_args(words)
        if arguments.command == "fit":
            _fit(arguments, owns_process=argv is None)
        elif arguments.command == "plan":
            plan.run(arguments)
        elif arguments.command == "collect":
            collect.run(arguments)
        else:
            print(describe_curves())


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="deepfid", description="Generalized fiducial inference.")
    parser.add_argument("--version", action="version", version=f"deepfid {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit_arguments.add_command(commands)
    plan.add_command(commands)
    commands.add_parser("curves", help="list the named curves that a formula can use")
    commands.add_parser("run", help="train, infer and study coverage from a Hydra config")
    collect.add_arguments(commands.add_parser("collect", help="one table and one figure from a sweep's jobs"))
    return parser


def _fit(arguments: argparse.Namespace, owns_process: bool) -> None:
    """Load in stages, so that bad arguments wait for no import, and a bad file does not wait for PyTorch."""
    fit_arguments.check(arguments)
    with collector_paused(owns_process):
        from deepfid.files.table.reader import read_table

        options = {name: getattr(arguments, name) for name in (*FILE_OPTIONS, "where")}
        table = read_table(arguments.file, stack=dict(arguments.stack), **options)
        from deepfid.commands.fit import steps

        if arguments.out is not None:
            import_module("deepfid.report.page")
    steps.run(arguments, table)
