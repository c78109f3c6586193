"""The arguments of `deepfid fit`, and every check on them that needs no data."""

import math
import re
import unicodedata
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace, RawDescriptionHelpFormatter
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from deepfid.base import limits
from deepfid.base.errors import InputError

_FAMILIES = (
    "normal, laplace, lognormal, weibull, gamma, exponential, gumbel, gev, gpd, poisson, negbin, "
    "binomial, betabinomial, ordinal or beta"
)
_NOISES = (
    "normal (default), proportional, laplace, student, lognormal, weibull, gamma, poisson, negbin, "
    "binomial, betabinomial, ordinal or beta"
)
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
_EXAMPLES = """examples:
  deepfid fit decay.csv --formula "y ~ a*exp(-k*t)" --out decay
  deepfid fit enzyme.csv --formula "rate ~ michaelis_menten(conc)" --where "state == 'treated'"
  deepfid fit assay.csv --formula "dead ~ logistic(a + b*log(dose))" --noise binomial --trials total
  deepfid fit sleep.csv --formula "y ~ a + b*t" --random "a+b|Subject"
  deepfid fit looms.csv --regression "breaks ~ wool*tension" --noise negbin --anova --contrasts tension
  deepfid fit drug.csv --formula "conc ~ C" --ode "C=-Vm*C/(Km + C)" --initial C=C0 --time hours
  deepfid fit standards.csv --formula "od ~ logistic4(conc)" --read A=0.52,0.55
  deepfid fit decay.csv --formula "y ~ a*exp(-k*t)" --compare "y ~ two_exponentials(t)" lognormal
  deepfid fit fans.csv --family weibull --column hours --event status
  deepfid fit wells.csv --family lognormal --column lead --tolerance-band --side upper --level 0.95
  deepfid fit floods.xlsx --family gev --column level --out floods
  deepfid fit data.csv --model my_model.py:build --column y --out mine

`deepfid curves` lists the named curves."""
_CURVES = ("formula", "regression")
_BANDS = ("confidence_band", "prediction_band", "tolerance_band")
# The kinds of model to which an option applies.
_APPLIES = {
    **dict.fromkeys(("noise", "scale", "df", "correlation", "read", "read_file"), _CURVES),
    **dict.fromkeys(("random", "linear"), ("formula",)),
    **dict.fromkeys(
        ("start", "bounds", "fix", "trials", "zeros", "order", "link", "entry"), (*_CURVES, "family")
    ),
    **dict.fromkeys(("event", "limit", "resolution", "upper", "count"), (*_CURVES, "family")),
    **dict.fromkeys(("ode", "functions", "require"), ("formula",)),
    **dict.fromkeys(("initial", "time", "origin", "doses", "tolerance"), ("ode",)),
    "reference": ("regression", "linear"),
    **dict.fromkeys(("anova", "means", "contrasts"), _CURVES),
    **dict.fromkeys(("of", "link_scale"), ("means", "contrasts")),
    **dict.fromkeys(("against", "ratio"), ("contrasts",)),
    **dict.fromkeys((*_BANDS, "failures_by"), (*_CURVES, "family")),
    "at": ("means", "contrasts", *_BANDS),
    "simultaneous": ("contrasts", "confidence_band"),
    "future": ("prediction_band",),
    "content": ("tolerance_band",),
    "side": ("prediction_band", "tolerance_band", "failures_by"),
    "group": _BANDS,
    "read_by": ("read_file",),
    "read_within": ("read", "read_file"),
    "compare": (*_CURVES, "family"),
    "all_samples": ("out",),
    "null": ("check_coverage",),
    "column": ("family", "model"),
}


def add_command(commands: Any) -> None:
    parser = commands.add_parser(
        "fit",
        help="intervals and a report from a table of data",
        description="Fit a formula, a regression, a family or your own model to a table of data.",
        usage="deepfid fit FILE (--formula TEXT | --regression TEXT | --family NAME | --model FILE.py:NAME) "
        "[options]",
        epilog=_EXAMPLES,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="CSV, TSV, whitespace, xlsx or Parquet; - for standard input"
    )
    _add_model(parser)
    _add_dynamics(parser)
    _add_recording(parser)
    _add_factors(parser)
    _add_limits(parser)
    _add_questions(parser)
    _add_inference(parser)
    _add_reader(parser)


def _adder(group: Any) -> Callable[..., None]:
    """A function that adds an option to the group: its flag, the type and name of its value, and its help."""

    def add(flag: str, kind: Callable | None, value: str | None, words: str, **settings: Any) -> None:
        typed = {"action": "store_true"} if kind is None else {"type": kind, "metavar": value}
        group.add_argument(flag, help=words, **typed, **settings)

    return add


def _add_model(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    add = _adder(group.add_mutually_exclusive_group(required=True))
    add("--formula", _text, "TEXT", 'response ~ curve, such as "y ~ a*exp(-k*t)"')
    add("--regression", _text, "TEXT", 'response ~ terms, as in R, such as "y ~ arm*age + (1|site)"')
    add("--family", str, "NAME", f"for one column: {_FAMILIES}")
    add("--model", str, "FILE.py:NAME", "a deepfid.Model, or a function of the data that returns one")
    add = _adder(group)
    add("--start", _named_number, "NAME=VALUE", "optional; chooses among solutions", **_SEVERAL)
    add("--bounds", _named_range, "NAME=LOW:HIGH", "k=0: means k > 0", **_SEVERAL)
    add("--fix", _named_number, "NAME=VALUE", "parameters with a known value", **_SEVERAL)
    add("--noise", str, "NAME", _NOISES)
    words = 'a known noise scale, or a formula such as "s*fitted^p" (default: estimated)'
    add("--scale", _number_or_name, "VALUE|COLUMN|FORMULA", words)
    add("--df", _number, "DF", "degrees of freedom of student noise (default 4)")
    add("--trials", _number_or_name, "VALUE|COLUMN", "of binomial or betabinomial noise (default 1)")
    add("--zeros", _number_or_name, "NAME|FORMULA", "for counts, the chance of an extra zero, such as p0")
    add("--order", _text, "GRADE", "of ordinal noise, from the lowest up", nargs="+", action=_Grades)
    add("--correlation", _text, "TEXT", 'of normal noise in time: "ar1(time)" or "ar1(time|subject)"')
    add("--random", _text, "NAME|COLUMN", 'random effects, such as "a|Subject"', **_SEVERAL)
    words = (
        "of a regression: identity, log, logit, probit, cloglog, inverse or sqrt; of grades: logit or probit"
    )
    add("--link", str, "NAME", words)
    add("--linear", _named, "NAME=TERMS", 'terms on a parameter, such as "ec50=compound+age"', **_SEVERAL)
    add("--reference", _named, "FACTOR=LABEL", "the label that the others are set against", **_SEVERAL)
    add("--column", _name, "NAME", "the observations, for --family and --model", **_SEVERAL)
    add("--by", _name, "COLUMN", "fit each group of rows on its own")
    add("--derive", _named, "NAME=EXPRESSION", 'such as "half_life=log(2)/k"', **_SEVERAL)


def _add_dynamics(parser: ArgumentParser) -> None:
    add = _adder(parser.add_argument_group("differential equations, and your own functions"))
    add("--ode", _named, "STATE=RATE", 'such as "A=-ka*A" "C=ka*A - ke*C"', **_SEVERAL)
    add("--initial", _named, "STATE=VALUE", "a number, a column or a parameter for each state", **_SEVERAL)
    add("--time", _name, "COLUMN", "of the equations (default: the one called t, time, day or days)")
    add("--origin", _number, "TIME", "of the initial values (default 0)")
    add("--doses", Path, "FILE", "a table of time, amount, state, and any duration or subject")
    add("--tolerance", _number, "ERROR", "of the solver, relative (default 1e-6)")
    add("--functions", _named, "NAME=FILE.py:NAME", "your own, for the formula to call", **_SEVERAL)
    add("--require", _text, "INEQUALITY", 'on the parameters, such as "ka > ke"', **_SEVERAL)


def _add_recording(parser: ArgumentParser) -> None:
    add = _adder(
        parser.add_argument_group("censored and rounded responses (a cell such as <0.5 needs no option)")
    )
    add("--event", _name, "COLUMN", "1 where the response was seen, 0 where still running")
    add("--entry", _number_or_name, "VALUE|COLUMN", "the age at which each unit came under watch")
    add("--limit", _number_or_name, "VALUE|COLUMN", "where each would have been censored")
    add("--resolution", _number, "STEP", "to which the responses were rounded")
    add("--upper", _name, "COLUMN", "upper ends, for responses that lie in a range")
    add("--count", _name, "COLUMN", "how often each row occurred")


def _add_factors(parser: ArgumentParser) -> None:
    add = _adder(parser.add_argument_group("tests, means and contrasts"))
    add("--anova", None, None, "test each term, and each indexed parameter", default=None)
    words = 'test that all hold, such as "a = b" "k = 0"; repeat the option for another test'
    add("--test", _text, "EQUATION", words, nargs="+", action="append", default=[])
    add("--means", _factors, "FACTOR[|BY]", 'marginal means, such as tension or "tension|wool"')
    add("--contrasts", _factors, "FACTOR[|BY]", "differences of all pairs of means, which hold together")
    add("--against", _name, "LABEL", "compare each only with this one")
    add("--ratio", None, None, "ratios in place of differences", default=None)
    words = "whether all intervals hold together (default: true for contrasts, false for a band)"
    add("--simultaneous", _yes_or_no, "WHETHER", words, nargs="?", const=True)
    add("--at", _named_list, "COLUMN=A,B", "values in place of a mean, or of all labels", **_SEVERAL)
    add("--of", _name, "NAME", "the parameter whose means are meant, in place of the curve's")
    add("--link-scale", None, None, "stay on the scale of the link; odds ratios with --ratio", default=None)


def _add_limits(parser: ArgumentParser) -> None:
    add = _adder(parser.add_argument_group("bands and limits, at the data or at the points of --at"))
    add("--confidence-band", None, None, "where the true curve lies", default=None)
    add("--prediction-band", None, None, "where new values will fall", default=None)
    add("--future", int, "N", "how many of them it is to hold (default 1)")
    add("--tolerance-band", None, None, "limits that hold a share of all values", default=None)
    add("--content", _number, "SHARE", "that share (default 0.95)")
    add("--failures-by", _number, "AGE", "how many of the units still running will fail by then", **_SEVERAL)
    add("--side", str, "SIDE", "both (default), lower or upper", choices=("both", "lower", "upper"))
    words = "with random effects: new, known or population"
    add("--group", str, "WHOSE", words, choices=("new", "known", "population"))


def _add_questions(parser: ArgumentParser) -> None:
    add = _adder(parser.add_argument_group("reading x from y, and comparing models"))
    words = "new readings of the response: 0.5, '<0.1', or replicates under a name, as A=0.52,0.55"
    add("--read", _readings, "VALUE|NAME=A,B", words, **_SEVERAL)
    add("--read-file", Path, "FILE", "a table of them, with any columns that the model needs")
    add("--read-by", _name, "COLUMN", "in that table, names the unknown of each replicate")
    add("--read-within", _range, "LOW:HIGH", "where the unknowns lie; 0: means from 0 up")
    words = 'likelihood, AICc and lack of fit, beside any others: a formula, a noise, or "NOISE: FORMULA"'
    add("--compare", _text, "MODEL", words, nargs="*", action="extend")


def _add_inference(parser: ArgumentParser) -> None:
    add = _adder(parser.add_argument_group("inference and output"))
    add("--out", Path, "DIR", "write report.html, summary.csv, samples.csv and run.json here")
    add("--overwrite", None, None, "replace an earlier run in DIR")
    words = "past 1,000 groups, write the draws of all, which may take gigabytes"
    add("--all-samples", None, None, words, default=None)
    add("--level", _number, "LEVEL", "of the intervals (default 0.9)", default=0.9)
    add("--draws", int, "N", "effective draws (default 4000)", default=4000)
    add("--seed", int, "N", "(default 0)", default=0)
    add("--method", str, "NAME", "auto (default), exact, afc, ...", default="auto")
    words = "auto (default): where needed; false: never; true, or names such as b,ratio: by simulation"
    add("--calibrate", _calibrate, "WHEN|NAMES", words, nargs="?", const=True, default="auto")
    add("--eps", _number, "EPS", "the threshold of --method afc (default: keep the closest share)")
    add("--workers", int, "N", "processes for --by, or for a --model's simulations")
    add("--device", str, "NAME", "auto (default), cpu or cuda")
    words = "simulate N data sets (default 200) at the estimate, and count the intervals that cover"
    add("--check-coverage", int, "N", words, nargs="?", const=200)
    add("--null", _named_number, "NAME=VALUE", "also count the intervals that reject these", **_SEVERAL)
    add = _adder(parser.add_argument_group("a --model with no likelihood"))
    add("--simulations", int, "N", "the budget of simulated data sets (default 30000)")
    add("--store", Path, "DIR", "keep the simulations here, and reuse them")


def _add_reader(parser: ArgumentParser) -> None:
    add = _adder(parser.add_argument_group("reading the file (found from the file unless given)"))
    add("--drop-invalid", None, None, "leave out rows with a bad value, and say which")
    add("--encoding", str, "NAME", "such as cp1251")
    add("--delimiter", str, "SIGN", 'such as ";", tab or space')
    add("--decimal", str, "SIGN", '"." or ","', choices=(".", ","))
    add("--sheet", _text, "NAME", "of a workbook")
    add("--skip", int, "N", "lines above the header")
    add("--names", _name, "NAME", "of the columns, for a file with no header", nargs="+")
    add("--where", _text, "CONDITION", """choose rows, such as "dose > 0 & site == 'A'" """)
    add("--stack", _named_list, "NAME=A,B", "put replicate columns end to end, as in y=y1,y2,y3", **_SEVERAL)


def check(arguments: Namespace) -> None:
    """Refuse values out of range, and options that would otherwise be ignored or override each other."""
    limits.share("--level", arguments.level)
    if arguments.content is not None:
        limits.share("--content", arguments.content)
    if arguments.future is not None:
        limits.whole_number("--future", arguments.future, 1, limits.DRAWS)
    limits.whole_number("--draws", arguments.draws, 1, limits.DRAWS)
    limits.whole_number("--seed", arguments.seed, 0, 2**63 - 1)
    if arguments.check_coverage is not None:
        limits.whole_number("--check-coverage", arguments.check_coverage, 1, limits.DATASETS)
    for option, kinds in _APPLIES.items():
        value = getattr(arguments, option)
        given = value is not None and (value != [] or option == "compare")  # --compare may stand alone.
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
    for option in ("stack", "linear", "reference", "at", "null", "ode", "initial", "functions"):
        _refuse_repeats(getattr(arguments, option), f"--{option}")
    for name, value in [*arguments.start, *arguments.fix]:
        if math.isinf(value):
            raise InputError(f"Parameter {name!r} is given as {value}.", "Give a finite number.")
    if len(arguments.start) > limits.PARAMETERS:
        raise InputError(f"--start is past the limit of {limits.PARAMETERS} parameters.", "Fit fewer.")


def _refuse_repeats(pairs: list[tuple[str, Any]], where: str) -> None:
    for name, count in Counter(name for name, _ in pairs).items():
        if count > 1:
            raise InputError(f"{name!r} is given {count} times in {where}.", "Give it once.")


class _Grades(Action):
    """Several words, or one with commas."""

    def __call__(self, parser: ArgumentParser, namespace: Namespace, words: Any, flag: Any = None) -> None:
        namespace.order = words if len(words) > 1 else words[0].split(",")


def _calibrate(text: str) -> bool | str | list[str]:
    choices: dict[str, bool | str] = {"auto": "auto", "true": True, "yes": True, "false": False, "no": False}
    if text.casefold() in choices:
        return choices[text.casefold()]
    # A comma within brackets is part of a label.
    names = [_name(name) for name in re.findall(r"(?:\[[^\]]*\]|[^,])+", text)]
    if not (names and all(names)):
        raise ArgumentTypeError(f"{text!r} is not auto, true, false or names such as b,ratio")
    return names


def _yes_or_no(text: str) -> bool:
    if not isinstance(answer := _calibrate(text), bool):
        raise ArgumentTypeError(f"{text!r} is not true or false")
    return answer


def _factors(text: str) -> tuple[list[str], list[str]]:
    """As emmeans has it: the factors that are compared, and after a bar those to hold. Commas part each."""
    compared, _, held = text.partition("|")
    return [_name(name) for name in compared.split(",")], [_name(name) for name in held.split(",") if held]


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
