"""The arguments of `deepfid fit`, and every check on them that needs no data."""

import math
import unicodedata
from argparse import ArgumentParser, ArgumentTypeError, Namespace, RawDescriptionHelpFormatter
from collections import Counter
from pathlib import Path
from typing import Any

from deepfid.base import limits
from deepfid.base.errors import InputError

READER_OPTIONS = ("encoding", "delimiter", "decimal", "sheet", "skip", "names", "where")
_EXAMPLES = """examples:
  deepfid fit decay.csv --formula "y ~ a*exp(-k*t)" --out decay
  deepfid fit enzyme.csv --formula "rate ~ michaelis_menten(conc)" --where "state == 'treated'"
  deepfid fit assay.csv --formula "dead ~ logistic(a + b*log(dose))" --noise binomial --trials total
  deepfid fit sleep.csv --formula "y ~ a + b*t" --random "a+b|Subject"
  deepfid fit standards.csv --formula "od ~ logistic4(conc)" --read A=0.52,0.55
  deepfid fit decay.csv --formula "y ~ a*exp(-k*t)" --compare "y ~ two_exponentials(t)" lognormal
  deepfid fit fans.csv --family weibull --column hours --event status
  deepfid fit floods.xlsx --family gev --column level --out floods
  deepfid fit data.csv --model my_model.py:build --column y --out mine

`deepfid curves` lists the named curves."""
# The kinds of model to which an option applies.
_APPLIES = {
    **dict.fromkeys(("noise", "scale", "df", "random"), ("formula",)),
    **dict.fromkeys(("start", "bounds", "fix", "trials"), ("formula", "family")),
    **dict.fromkeys(("event", "limit", "resolution", "upper", "count"), ("formula", "family")),
    **dict.fromkeys(("read", "read_file"), ("formula",)),
    "read_by": ("read_file",),
    "read_within": ("read", "read_file"),
    "compare": ("formula", "family"),
    "all_samples": ("out",),
    "column": ("family", "model"),
}


def add_command(commands: Any) -> None:
    parser = commands.add_parser(
        "fit",
        help="intervals and a report from a table of data",
        description="Fit a formula, a family or your own model to a table of data.",
        usage="deepfid fit FILE (--formula TEXT | --family NAME | --model FILE.py:NAME) [options]",
        epilog=_EXAMPLES,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="CSV, TSV, whitespace, xlsx or Parquet; - for standard input"
    )
    _add_model(parser)
    _add_recording(parser)
    _add_questions(parser)
    _add_inference(parser)
    _add_reader(parser)


def _add_model(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    kind = group.add_mutually_exclusive_group(required=True).add_argument
    kind("--formula", type=_text, metavar="TEXT", help='response ~ curve, such as "y ~ a*exp(-k*t)"')
    kind(
        "--family",
        metavar="NAME",
        help="for one column: normal, laplace, lognormal, weibull, gamma, exponential, gumbel, gev, gpd, "
        "poisson, negbin, binomial or beta",
    )
    kind(
        "--model", metavar="FILE.py:NAME", help="a deepfid.Model, or a function of the data that returns one"
    )
    add = group.add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add(
        "--start",
        type=_named_number,
        metavar="NAME=VALUE",
        help="optional; chooses among solutions",
        **several,
    )
    add("--bounds", type=_named_range, metavar="NAME=LOW:HIGH", help="k=0: means k > 0", **several)
    add("--fix", type=_named_number, metavar="NAME=VALUE", help="parameters with a known value", **several)
    add(
        "--noise",
        metavar="NAME",
        help="normal (default), proportional, laplace, student, lognormal, weibull, gamma, poisson, negbin, "
        "binomial or beta",
    )
    add(
        "--scale",
        type=_number_or_name,
        metavar="VALUE|COLUMN|FORMULA",
        help='a known noise scale, or a formula such as "s*fitted^p" (default: estimated)',
    )
    add("--df", type=_number, help="degrees of freedom of student noise (default 4)")
    add("--trials", type=_number_or_name, metavar="VALUE|COLUMN", help="of binomial noise (default 1)")
    add("--random", type=_text, metavar="NAME|COLUMN", help='random effects, such as "a|Subject"', **several)
    add("--column", type=_name, metavar="NAME", help="the observations, for --family and --model", **several)
    add("--by", type=_name, metavar="COLUMN", help="fit each group of rows on its own")
    add("--derive", type=_named, metavar="NAME=EXPRESSION", help='such as "half_life=log(2)/k"', **several)


def _add_recording(parser: ArgumentParser) -> None:
    add = parser.add_argument_group(
        "censored and rounded responses (a cell such as <0.5 needs no option)"
    ).add_argument
    add("--event", type=_name, metavar="COLUMN", help="1 where the response was seen, 0 where still running")
    add("--limit", type=_number_or_name, metavar="VALUE|COLUMN", help="where each would have been censored")
    add("--resolution", type=_number, metavar="STEP", help="to which the responses were rounded")
    add("--upper", type=_name, metavar="COLUMN", help="upper ends, for responses that lie in a range")
    add("--count", type=_name, metavar="COLUMN", help="how often each row occurred")


def _add_questions(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading x from y, and comparing models").add_argument
    words = "new readings of the response: 0.5, '<0.1', or replicates under a name, as A=0.52,0.55"
    add(
        "--read", type=_readings, nargs="+", action="extend", default=[], metavar="VALUE|NAME=A,B", help=words
    )
    add(
        "--read-file",
        type=Path,
        metavar="FILE",
        help="a table of them, with any columns that the model needs",
    )
    add("--read-by", type=_name, metavar="COLUMN", help="in that table, names the unknown of each replicate")
    add("--read-within", type=_range, metavar="LOW:HIGH", help="where the unknowns lie; 0: means from 0 up")
    words = 'likelihood, AICc and lack of fit, beside any others: a formula, a noise, or "NOISE: FORMULA"'
    add("--compare", type=_text, nargs="*", action="extend", metavar="MODEL", help=words)


def _add_inference(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("inference and output").add_argument
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="write report.html, summary.csv, samples.csv and run.json here",
    )
    add("--overwrite", action="store_true", help="replace an earlier run in DIR")
    words = "past 1,000 groups, write the draws of all, which may take gigabytes"
    add("--all-samples", action="store_true", default=None, help=words)
    add("--level", type=_number, default=0.9, help="of the intervals (default 0.9)")
    add("--draws", type=int, default=4000, metavar="N", help="effective draws (default 4000)")
    add("--seed", type=int, default=0, metavar="N", help="(default 0)")
    add("--method", default="auto", metavar="NAME", help="auto (default), exact, afc, ...")
    add(
        "--calibrate",
        type=_calibrate,
        nargs="?",
        const=True,
        default="auto",
        metavar="WHEN",
        help="auto (default), true or false: calibrate intervals by simulation",
    )
    add("--eps", type=_number, help="the threshold of --method afc (default: keep the closest share)")
    add("--workers", type=int, metavar="N", help="processes for --by, or for a --model's simulations")
    add("--device", metavar="NAME", help="auto (default), cpu or cuda")
    coverage = "simulate N data sets (default 200) at the estimate, and count the intervals that cover"
    add("--check-coverage", type=int, nargs="?", const=200, metavar="N", help=coverage)
    add = parser.add_argument_group("a --model with no likelihood").add_argument
    add("--simulations", type=int, metavar="N", help="the budget of simulated data sets (default 30000)")
    add("--store", type=Path, metavar="DIR", help="keep the simulations here, and reuse them")


def _add_reader(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file (found from the file unless given)").add_argument
    add("--drop-invalid", action="store_true", help="leave out rows with a bad value, and say which")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--delimiter", metavar="SIGN", help='such as ";", tab or space')
    add("--decimal", choices=(".", ","), metavar="SIGN", help='"." or ","')
    add("--sheet", type=_text, metavar="NAME", help="of a workbook")
    add("--skip", type=int, metavar="N", help="lines above the header")
    add("--names", type=_name, nargs="+", metavar="NAME", help="of the columns, for a file with no header")
    add("--where", type=_text, metavar="CONDITION", help="""choose rows, such as "dose > 0 & site == 'A'" """)
    stack = "put replicate columns end to end, as in y=y1,y2,y3"
    add("--stack", type=_named_list, nargs="+", action="extend", default=[], metavar="NAME=A,B", help=stack)


def check(arguments: Namespace) -> None:
    """Refuse values out of range, and options that would otherwise be ignored or override each other."""
    limits.share("--level", arguments.level)
    limits.whole_number("--draws", arguments.draws, 1, limits.DRAWS)
    limits.whole_number("--seed", arguments.seed, 0, 2**63 - 1)
    if arguments.check_coverage is not None:
        limits.whole_number("--check-coverage", arguments.check_coverage, 1, limits.DATASETS)
    for option, kinds in _APPLIES.items():
        given = getattr(arguments, option) not in ((None,) if option == "compare" else (None, []))
        if given and all(getattr(arguments, kind) in (None, []) for kind in kinds):
            cause = f"--{option} applies only to --{' and --'.join(kinds)}."
            raise InputError(cause.replace("_", "-"), "Leave it out.")
    if arguments.read and arguments.read_file is not None:
        raise InputError("--read and --read-file both give readings.", "Put them all in the file.")
    _refuse_repeats([pair for pair in arguments.read if pair[0]], "--read")
    if arguments.eps is not None and arguments.method != "afc":
        raise InputError("--eps applies only to --method afc.", "Add that, or leave it out.")
    if arguments.family is not None and len(arguments.column) > 1:
        raise InputError("A family describes one column.", "Give --column one name.")
    for option in ("start", "bounds"):
        _refuse_repeats([*getattr(arguments, option), *arguments.fix], f"--{option} and --fix")
    _refuse_repeats([*arguments.start, *arguments.fix, *arguments.derive], "--start, --fix and --derive")
    _refuse_repeats(arguments.stack, "--stack")
    if len(arguments.start) > limits.PARAMETERS:
        raise InputError(f"--start is past the limit of {limits.PARAMETERS} parameters.", "Fit fewer.")


def _refuse_repeats(pairs: list[tuple[str, Any]], where: str) -> None:
    for name, count in Counter(name for name, _ in pairs).items():
        if count > 1:
            raise InputError(f"{name!r} is given {count} times in {where}.", "Give it once.")


def _calibrate(text: str) -> bool | str:
    choices: dict[str, bool | str] = {"auto": "auto", "true": True, "yes": True, "false": False, "no": False}
    if text.casefold() not in choices:
        raise ArgumentTypeError(f"{text!r} is not auto, true or false")
    return choices[text.casefold()]


def _text(text: str) -> str:
    """Under an ASCII locale, Python hands over the bytes of an accent undecoded."""
    return text.encode(errors="surrogateescape").decode(errors="replace")


def _name(text: str) -> str:
    """A name as a formula or a header would give it."""
    return unicodedata.normalize("NFC", " ".join(_text(text).strip("`").split()))


def _named(text: str) -> tuple[str, str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE; put FILE first, and no spaces around =")
    return _name(name), _text(value)


def _named_list(text: str) -> tuple[str, list[str]]:
    name, value = _named(text)
    return name, [_name(part) for part in value.split(",")]


def _number(text: str) -> float:
    value = _number_or_name(text)
    if isinstance(value, str) or math.isnan(value):
        raise ArgumentTypeError(f"{text!r} is not a number; use a decimal point, and spaces between entries")
    return value


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return _name(text)


def _named_number(text: str) -> tuple[str, float]:
    name, value = _named(text)
    return name, _number(value)


def _named_range(text: str) -> tuple[str, tuple[float, float]]:
    name, value = _named(text)
    if ":" not in value:
        raise ArgumentTypeError(f"{text!r} is not NAME=LOW:HIGH; either end may be left empty")
    return name, _range(value)


def _range(text: str) -> tuple[float, float]:
    low, colon, high = text.partition(":")
    if not colon:
        raise ArgumentTypeError(f"{text!r} is not LOW:HIGH; either end may be left empty")
    return _number(low or "-inf"), _number(high or "inf")


def _readings(text: str) -> tuple[str, list[str]]:
    """A name, or "", and the replicates. Only a name takes commas, so that 0,5 is not two readings."""
    text = _text(text).strip()
    name, values = ("", [text]) if text.startswith(tuple("<>")) or "=" not in text else _named_list(text)
    for value in values:
        _number(value.lstrip("<>=≤≥"))
    return name, values
