"""`deepfid plan`: how large a study must be. The options that state a model are those of `deepfid fit`."""

import itertools
import math
import os
from argparse import SUPPRESS, ArgumentTypeError, Namespace, RawDescriptionHelpFormatter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepfid.base import limits
from deepfid.base.atomic import write_text
from deepfid.base.doubts import silenced
from deepfid.base.errors import InputError, StorageError
from deepfid.commands.fit.arguments import add_dynamics, add_model, add_recording
from deepfid.commands.flags import (
    SEVERAL,
    adder,
    as_calibrate,
    as_named_list,
    as_named_number,
    as_number,
    as_number_or_name,
    as_text,
    refuse_repeats,
)
from deepfid.commands.terminal import show, tell

if TYPE_CHECKING:
    from deepfid.results.planning.table import StudyPlan

FILES = ("plan.pdf", "plan.png", "plan.txt", "plan.csv")
_NEEDING_DATA = ("model", "start", "column", "by", "event", "upper")
_PASSED_ON = (
    *("null", "replicates", "level", "power", "length", "alternative", "new_groups", "censored"),
    *("bounds", "derive", "datasets", "draws", "seed", "calibrate", "workers", "cache"),
)
_EXAMPLES = """examples:
  deepfid plan --regression "y ~ arm" --design arm=A,B --truth Intercept=0 "arm[B]=1" sigma=1 \\
      --quantity "arm[B]" --level 0.95 --power 0.8
  deepfid plan times.csv --formula "y ~ a*exp(-k*t)" --truth a=5 k=0.3 sigma=0.2 \\
      --quantity "log(2)/k" --replicates 1 2 4 --out decay
  deepfid plan --family weibull --limit 1000 --truth shape=2 scale=1500 --quantity shape --length 1"""


def add_command(commands: Any) -> None:
    parser = commands.add_parser(
        "plan",
        help="power and precision for several sizes of a study, before there are data",
        description="Simulate a design at a truth: power, median length and coverage for each size.",
        usage="deepfid plan [FILE] (--formula TEXT | --regression TEXT | --family NAME) "
        "--truth NAME=VALUE ... --quantity NAME [options]",
        epilog=_EXAMPLES,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("file", type=Path, nargs="?", metavar="FILE", help="a table of one replicate's rows")
    add = adder(parser.add_argument_group("the study"))
    add("--design", as_named_list, "COLUMN=A,B", "in place of FILE: every combination of these", **SEVERAL)
    add("--truth", as_named_number, "NAME=VALUE", "of every parameter that is not fixed", **SEVERAL)
    add("--quantity", as_text, "NAME", 'a parameter, or a formula such as "log(2)/k"', required=True)
    add("--replicates", _sizes, "N", "the numbers of copies of the design to try", nargs="+", action="extend")
    add("--power", as_number, "SHARE", "find the least size with this power")
    add("--length", as_number, "LENGTH", "find the least size with this median length")
    add("--null", as_number, "VALUE", "the value to test (default 0)")
    add("--alternative", str, "SIDE", "two-sided (default), less or greater")
    add("--level", as_number, "LEVEL", "of the intervals (default 0.9); the test has the size 1 - LEVEL")
    words = (
        "true (default): a replicate has new random groups; false: the same ones; or the columns that are new"
    )
    add("--new-groups", as_calibrate, "WHETHER|COLUMNS", words, default=True)
    add("--censored", str, "SIDE", "above or below: the values that --limit hides")
    add_model(parser)
    add_dynamics(parser)
    add_recording(parser)
    for action in (action for action in parser._actions if action.dest in _NEEDING_DATA):
        action.help = SUPPRESS
    add = adder(parser.add_argument_group("simulation and output"))
    add("--out", Path, "DIR", "write plan.csv, plan.txt, plan.png and plan.pdf here")
    add("--overwrite", None, None, "replace an earlier plan in DIR")
    add("--datasets", int, "N", "for each size (default 1000)")
    add("--draws", int, "N", "for each data set (default 1000)")
    add("--seed", int, "N", "(default 0)")
    add("--calibrate", as_calibrate, "WHEN", "auto (default), true or false, as in a fit")
    add("--workers", _workers, "N|ADDRESS", "processes, or a Dask scheduler's address")
    add("--cache", Path, "DIR", "keep finished work here, so that the same command resumes")


def run(arguments: Namespace) -> None:
    _check(arguments)
    from deepfid.commands.fit.problems import mean_options
    from deepfid.formula.statement import MODEL_OPTIONS
    from deepfid.models.parameter import Parameter
    from deepfid.results.planning.sizes import plan

    given = vars(arguments) | {"replicates": [*itertools.chain(*arguments.replicates or [])]}
    given |= {name: dict(given[name]) for name in ("linear", "reference", "bounds", "derive")}
    given |= mean_options(arguments)
    passed = (*MODEL_OPTIONS, *_PASSED_ON)
    options: dict[str, Any] = {name: given[name] for name in passed if _is_given(given[name])}
    truth = dict(arguments.truth) | {name: Parameter(value, fixed=True) for name, value in arguments.fix}
    model, design = arguments.formula or arguments.regression or arguments.family, _design(arguments)
    with silenced():
        result = plan(model, design, truth, arguments.quantity, **options)
    show(result.as_text(warnings=False))
    for doubt in result.warnings:
        tell(f"Warning {doubt}")
    if arguments.out is not None:
        _write(result, arguments.out)
        tell(f"Wrote {arguments.out / 'plan.csv'} and the figure beside it.")


def _is_given(value: object) -> bool:
    return value is not None and not (isinstance(value, list | dict) and not value)


def _check(arguments: Namespace) -> None:
    """All that needs no heavy import."""
    for name in (name for name in _NEEDING_DATA if getattr(arguments, name) not in (None, [])):
        remedy = "Give --truth for the parameters, and --limit for censoring."
        raise InputError(f"--{name} applies only to a fit of data.", remedy)
    if arguments.file is not None and arguments.design:
        raise InputError("FILE and --design both give the design.", "Leave one out.")
    if arguments.file is None and not arguments.design and arguments.family is None:
        raise InputError("A formula needs a design.", "Give a FILE of its rows, or as in --design x=0,1,2.")
    refuse_repeats([*arguments.truth, *arguments.fix, *arguments.derive], "--truth, --fix and --derive")
    for option in ("design", "bounds", "linear", "reference"):
        refuse_repeats(getattr(arguments, option), f"--{option}")
    if (out := arguments.out) is None:
        return
    if arguments.file is not None and arguments.file.resolve() in (out.resolve() / name for name in FILES):
        raise StorageError(
            f"The results would replace the design, {arguments.file}.", "Choose another --out."
        )
    if not arguments.overwrite and any((out / name).exists() for name in FILES):
        raise StorageError(f"{out} already holds a plan.", "Choose another folder, or give --overwrite.")
    existing = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise StorageError(f"Cannot write to the folder {out}.", "Choose another --out.")


def _design(arguments: Namespace) -> Any:
    from deepfid.files.table.reader import read_table

    if arguments.file is not None:
        table = read_table(arguments.file)
        frame = table.frame()
        for note in table.notes:
            tell(f"Note: {note}")
        return frame
    columns = {name: [as_number_or_name(cell) for cell in cells] for name, cells in arguments.design}
    limits.whole_number(
        "The number of rows in --design", math.prod(map(len, columns.values())), 1, limits.ROWS
    )
    return dict(zip(columns, zip(*itertools.product(*columns.values()), strict=True), strict=True)) or 1


def _write(result: "StudyPlan", folder: Path) -> None:
    from deepfid.figures.saving import default_look, save_figure
    from deepfid.files.csv_tables import write_csv
    from deepfid.files.publishing import locked, staged

    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder), staged(folder, FILES) as staging, default_look():
        write_csv(result, staging / "plan.csv")
        write_text(staging / "plan.txt", f"{result.as_text()}\n")
        save_figure(result.plot(), staging / "plan")


def _sizes(text: str) -> list[int]:
    if not all(part.isdecimal() for part in text.split(",")):
        raise ArgumentTypeError(f"{text!r} is not a whole number, or several with commas")
    return [int(part) for part in text.split(",")]


def _workers(text: str) -> int | str:
    return int(text) if text.isdecimal() else text
