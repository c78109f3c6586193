"""The `deepfid` command. Help and argument errors come before any heavy import."""

import argparse
import atexit
import gc
import io
import sys
from collections.abc import Sequence

from deepfid.base.spelling import spelt_as
from deepfid.base.version import __version__
from deepfid.commands.exits import reported_errors
from deepfid.commands.fit import arguments as fit_arguments
from deepfid.formula.syntax.named import describe_curves


def main(argv: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every console can show every column name.
    uses_hydra = words[:1] == ["run"]
    with spelt_as("keys" if uses_hydra else "flags"), reported_errors():
        if uses_hydra:
            _run(words[1:])
            return
        arguments = _parser(words).parse_args(words)
        if arguments.command == "curves":
            print(describe_curves())
            return
        if arguments.command == "fit":
            fit_arguments.check(arguments)
            owns_process = argv is None  # Called from Python, it must leave the garbage collector alone.
            if owns_process:  # A small fit is mostly imports, whose objects need no collecting.
                gc.disable()
                atexit.register(gc.freeze)
            from deepfid.commands.fit.command import run

            run(arguments, _resume_collecting if owns_process else None)
        else:
            from deepfid.commands import collect

            collect.run(arguments)


def _parser(words: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="deepfid", description="Generalized fiducial inference.")
    parser.add_argument("--version", action="version", version=f"deepfid {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit_arguments.add_command(commands)
    commands.add_parser("curves", help="list the named curves that a formula can use")
    commands.add_parser("run", help="train, infer and study coverage from a Hydra config")
    collect_parser = commands.add_parser("collect", help="one table and one figure from a sweep's jobs")
    if words[:1] == ["collect"]:
        from deepfid.commands import collect

        collect.add_arguments(collect_parser)
    return parser


def _resume_collecting() -> None:
    """Resume at the usual rate: the collector counts objects, not bytes, and a cycle can hold big tensors."""
    gc.freeze()
    gc.enable()


def _run(overrides: list[str]) -> None:
    from deepfid.train_and_infer import main as run

    sys.argv = ["deepfid run", *overrides]  # Hydra has its own grammar, and reads it from here.
    run()
