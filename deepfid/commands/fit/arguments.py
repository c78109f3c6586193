"""The arguments of `deepfid fit`, and every check on them that needs no data."""

import math
from argparse import Action, ArgumentParser, Namespace, RawDescriptionHelpFormatter
from pathlib import Path
from typing import Any

from deepfid.base import limits
from deepfid.base.errors import InputError
from deepfid.commands.flags import (
    SEVERAL,
    adder,
    as_calibrate,
    as_factors,
    as_name,
    as_named,
    as_named_list,
    as_named_number,
    as_named_range,
    as_number,
    as_number_or_name,
    as_range,
    as_readings,
    as_text,
    as_yes_or_no,
    refuse_repeats,
)

_FAMILIES = (
    "normal, laplace, lognormal, weibull, gamma, exponential, gumbel, gev, gpd, poisson, negbin, "
    "binomial, betabinomial, ordinal or beta"
)
_NOISES = (
    "normal (default), proportional, laplace, student, lognormal, weibull, gamma, poisson, negbin, "
    "binomial, betabinomial, ordinal or beta"
)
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
    add_model(parser)
    add_dynamics(parser)
    add_recording(parser)
    _add_factors(parser)
    _add_limits(parser)
    _add_questions(parser)
    _add_inference(parser)
    _add_reader(parser)


class _Grades(Action):
    """Several words, or one with commas."""

    def __call__(self, parser: ArgumentParser, namespace: Namespace, words: Any, flag: Any = None) -> None:
        namespace.order = words if len(words) > 1 else words[0].split(",")


def add_model(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    add = adder(group.add_mutually_exclusive_group(required=True))
    add("--formula", as_text, "TEXT", 'response ~ curve, such as "y ~ a*exp(-k*t)"')
    add("--regression", as_text, "TEXT", 'response ~ terms, as in R, such as "y ~ arm*age + (1|site)"')
    add("--family", str, "NAME", f"for one column: {_FAMILIES}")
    add("--model", str, "FILE.py:NAME", "a deepfid.Model, or a function of the data that returns one")
    add = adder(group)
    add("--start", as_named_number, "NAME=VALUE", "optional; chooses among solutions", **SEVERAL)
    add("--bounds", as_named_range, "NAME=LOW:HIGH", "k=0: means k > 0", **SEVERAL)
    add("--fix", as_named_number, "NAME=VALUE", "parameters with a known value", **SEVERAL)
    add("--noise", str, "NAME", _NOISES)
    words = 'a known noise scale, or a formula such as "s*fitted^p" (default: estimated)'
    add("--scale", as_number_or_name, "VALUE|COLUMN|FORMULA", words)
    add("--df", as_number, "DF", "degrees of freedom of student noise (default 4)")
    add("--trials", as_number_or_name, "VALUE|COLUMN", "of binomial or betabinomial noise (default 1)")
    add("--zeros", as_number_or_name, "NAME|FORMULA", "for counts, the chance of an extra zero, such as p0")
    add("--order", as_text, "GRADE", "of ordinal noise, from the lowest up", nargs="+", action=_Grades)
    add("--correlation", as_text, "TEXT", 'of normal noise in time: "ar1(time)" or "ar1(time|subject)"')
    add("--random", as_text, "NAME|COLUMN", 'random effects, such as "a|Subject"', **SEVERAL)
    words = (
        "of a regression: identity, log, logit, probit, cloglog, inverse or sqrt; of grades: logit or probit"
    )
    add("--link", str, "NAME", words)
    add("--linear", as_named, "NAME=TERMS", 'terms on a parameter, such as "ec50=compound+age"', **SEVERAL)
    add("--reference", as_named, "FACTOR=LABEL", "the label that the others are set against", **SEVERAL)
    add("--column", as_name, "NAME", "the observations, for --family and --model", **SEVERAL)
    add("--by", as_name, "COLUMN", "fit each group of rows on its own")
    add("--derive", as_named, "NAME=EXPRESSION", 'such as "half_life=log(2)/k"', **SEVERAL)


def add_dynamics(parser: ArgumentParser) -> None:
    add = adder(parser.add_argument_group("differential equations, and your own functions"))
    add("--ode", as_named, "STATE=RATE", 'such as "A=-ka*A" "C=ka*A - ke*C"', **SEVERAL)
    add("--initial", as_named, "STATE=VALUE", "a number, a column or a parameter for each state", **SEVERAL)
    add("--time", as_name, "COLUMN", "of the equations (default: the one called t, time, day or days)")
    add("--origin", as_number, "TIME", "of the initial values (default 0)")
    add("--doses", Path, "FILE", "a table of time, amount, state, and any duration or subject")
    add("--tolerance", as_number, "ERROR", "of the solver, relative (default 1e-6)")
    add("--functions", as_named, "NAME=FILE.py:NAME", "your own, for the formula to call", **SEVERAL)
    add("--require", as_text, "INEQUALITY", 'on the parameters, such as "ka > ke"', **SEVERAL)


def add_recording(parser: ArgumentParser) -> None:
    add = adder(
        parser.add_argument_group("censored and rounded responses (a cell such as <0.5 needs no option)")
    )
    add("--event", as_name, "COLUMN", "1 where the response was seen, 0 where still running")
    add("--entry", as_number_or_name, "VALUE|COLUMN", "the age at which each unit came under watch")
    add("--limit", as_number_or_name, "VALUE|COLUMN", "where each would have been censored")
    add("--resolution", as_number, "STEP", "to which the responses were rounded")
    add("--upper", as_name, "COLUMN", "upper ends, for responses that lie in a range")
    add("--count", as_name, "COLUMN", "how often each row occurred")


def _add_factors(parser: ArgumentParser) -> None:
    add = adder(parser.add_argument_group("tests, means and contrasts"))
    add("--anova", None, None, "test each term, and each indexed parameter", default=None)
    words = 'test that all hold, such as "a = b" "k = 0"; repeat the option for another test'
    add("--test", as_text, "EQUATION", words, nargs="+", action="append", default=[])
    add("--means", as_factors, "FACTOR[|BY]", 'marginal means, such as tension or "tension|wool"')
    add("--contrasts", as_factors, "FACTOR[|BY]", "differences of all pairs of means, which hold together")
    add("--against", as_name, "LABEL", "compare each only with this one")
    add("--ratio", None, None, "ratios in place of differences", default=None)
    words = "whether all intervals hold together (default: true for contrasts, false for a band)"
    add("--simultaneous", as_yes_or_no, "WHETHER", words, nargs="?", const=True)
    add("--at", as_named_list, "COLUMN=A,B", "values in place of a mean, or of all labels", **SEVERAL)
    add("--of", as_name, "NAME", "the parameter whose means are meant, in place of the curve's")
    add("--link-scale", None, None, "stay on the scale of the link; odds ratios with --ratio", default=None)


def _add_limits(parser: ArgumentParser) -> None:
    add = adder(parser.add_argument_group("bands and limits, at the data or at the points of --at"))
    add("--confidence-band", None, None, "where the true curve lies", default=None)
    add("--prediction-band", None, None, "where new values will fall", default=None)
    add("--future", int, "N", "how many of them it is to hold (default 1)")
    add("--tolerance-band", None, None, "limits that hold a share of all values", default=None)
    add("--content", as_number, "SHARE", "that share (default 0.95)")
    add("--failures-by", as_number, "AGE", "how many of the units still running will fail by then", **SEVERAL)
    add("--side", str, "SIDE", "both (default), lower or upper", choices=("both", "lower", "upper"))
    words = "with random effects: new, known or population"
    add("--group", str, "WHOSE", words, choices=("new", "known", "population"))


def _add_questions(parser: ArgumentParser) -> None:
    add = adder(parser.add_argument_group("reading x from y, and comparing models"))
    words = "new readings of the response: 0.5, '<0.1', or replicates under a name, as A=0.52,0.55"
    add("--read", as_readings, "VALUE|NAME=A,B", words, **SEVERAL)
    add("--read-file", Path, "FILE", "a table of them, with any columns that the model needs")
    add("--read-by", as_name, "COLUMN", "in that table, names the unknown of each replicate")
    add("--read-within", as_range, "LOW:HIGH", "where the unknowns lie; 0: means from 0 up")
    words = 'likelihood, AICc and lack of fit, beside any others: a formula, a noise, or "NOISE: FORMULA"'
    add("--compare", as_text, "MODEL", words, nargs="*", action="extend")


def _add_inference(parser: ArgumentParser) -> None:
    add = adder(parser.add_argument_group("inference and output"))
    add("--out", Path, "DIR", "write report.html, summary.csv, samples.csv and run.json here")
    add("--overwrite", None, None, "replace an earlier run in DIR")
    words = "past 1,000 groups, write the draws of all, which may take gigabytes"
    add("--all-samples", None, None, words, default=None)
    add("--level", as_number, "LEVEL", "of the intervals (default 0.9)", default=0.9)
    add("--draws", int, "N", "effective draws (default 4000)", default=4000)
    add("--seed", int, "N", "(default 0)", default=0)
    add("--method", str, "NAME", "auto (default), exact, afc, ...", default="auto")
    words = "auto (default): where needed; false: never; true, or names such as b,ratio: by simulation"
    add("--calibrate", as_calibrate, "WHEN|NAMES", words, nargs="?", const=True, default="auto")
    add("--eps", as_number, "EPS", "the threshold of --method afc (default: keep the closest share)")
    add("--workers", int, "N", "processes for --by, or for a --model's simulations")
    add("--device", str, "NAME", "auto (default), cpu or cuda")
    words = "simulate N data sets (default 200) at the estimate, and count the intervals that cover"
    add("--check-coverage", int, "N", words, nargs="?", const=200)
    add("--null", as_named_number, "NAME=VALUE", "also count the intervals that reject these", **SEVERAL)
    add = adder(parser.add_argument_group("a --model with no likelihood"))
    add("--simulations", int, "N", "the budget of simulated data sets (default 30000)")
    add("--store", Path, "DIR", "keep the simulations here, and reuse them")


def _add_reader(parser: ArgumentParser) -> None:
    add = adder(parser.add_argument_group("reading the file (found from the file unless given)"))
    add("--drop-invalid", None, None, "leave out rows with a bad value, and say which")
    add("--encoding", str, "NAME", "such as cp1251")
    add("--delimiter", str, "SIGN", 'such as ";", tab or space')
    add("--decimal", str, "SIGN", '"." or ","', choices=(".", ","))
    add("--sheet", as_text, "NAME", "of a workbook")
    add("--skip", int, "N", "lines above the header")
    add("--names", as_name, "NAME", "of the columns, for a file with no header", nargs="+")
    add("--where", as_text, "CONDITION", """choose rows, such as "dose > 0 & site == 'A'" """)
    add("--stack", as_named_list, "NAME=A,B", "put replicate columns end to end, as in y=y1,y2,y3", **SEVERAL)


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
    refuse_repeats([pair for pair in arguments.read if pair[0]], "--read")
    if arguments.eps is not None and arguments.method != "afc":
        raise InputError("--eps applies only to --method afc.", "Add that, or leave it out.")
    if arguments.family is not None and len(arguments.column) > 1:
        raise InputError("A family describes one column.", "Give --column one name.")
    for option in ("start", "bounds"):
        refuse_repeats([*getattr(arguments, option), *arguments.fix], f"--{option} and --fix")
    refuse_repeats([*arguments.start, *arguments.fix, *arguments.derive], "--start, --fix and --derive")
    for option in ("stack", "linear", "reference", "at", "null", "ode", "initial", "functions"):
        refuse_repeats(getattr(arguments, option), f"--{option}")
    for name, value in [*arguments.start, *arguments.fix]:
        if math.isinf(value):
            raise InputError(f"Parameter {name!r} is given as {value}.", "Give a finite number.")
    if len(arguments.start) > limits.PARAMETERS:
        raise InputError(f"--start is past the limit of {limits.PARAMETERS} parameters.", "Fit fewer.")
