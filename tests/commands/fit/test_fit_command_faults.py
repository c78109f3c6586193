"""Bad input to `deepfid fit` gives the right value, a warning, or one message and an exit code."""

import numpy as np
import pandas as pd
import pytest
from fit_command import DECAY, DECAY_MODEL, TIMES, fit
from scipy import stats

from deepfid.commands.fit import steps

ENDS = ["lower", "upper"]


def formula(text, *start):
    return ("--formula", text, "--start", *start)


def with_cell(text):
    return DECAY.assign(y=[*DECAY.y[:3], text, *DECAY.y[4:]])


def assert_refused(ended, code, message):
    assert (ended.code, ended.out) == (code, ""), ended.err
    assert message in ended.err
    assert not ended.folder.exists()


@pytest.mark.parametrize("cell", ["nan", "inf", "", "NA", "<", "<low"])
def test_a_bad_value_is_refused_with_its_line_and_column(tmp_path, cell):
    assert_refused(fit(tmp_path, with_cell(cell), *DECAY_MODEL), 2, "Line 5, column 'y'")


def test_dropping_a_row_equals_removing_it_and_is_said_everywhere(tmp_path):
    ended = fit(tmp_path, with_cell("NA"), *DECAY_MODEL, "--drop-invalid")
    assert ended.out == fit(tmp_path, DECAY.drop(index=3), *DECAY_MODEL, out=None).out
    for place in (ended.err, str(ended.record), (ended.folder / "report.html").read_text()):
        assert place.count("Dropped 1 of 10 rows for a bad value: line 5") == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--bounds", "k=-5:0"), "'k': The start 0.3 is on or outside the bounds (-5, 0)"),
        (("--bounds", "k=2:2"), "'k': The lower bound 2 is not below"),
        (("--bounds", "k=3:1"), "'k': The lower bound 3 is not below"),
        (("--bounds", "sigma=-5:0"), "sigma"),
        (("--bounds", "sigm=0:1"), "Did you mean 'sigma'"),
        (("--bounds", "k=1"), "NAME=LOW:HIGH"),
        (("--start", "k=0,3"), "decimal point"),
        (("--start", "k=1"), "'k' is given 2 times"),
        (("--start", "b=1"), "the formula does not use it"),
        (("--level", "90"), "such as 0.9"),
        (("--draws", "10000000000"), "1,000,000"),
        (("--seed", "-1"), "--seed is -1"),
        (("--noise", "laplce"), "Did you mean 'laplace'"),
        (("--method", "exakt"), "Did you mean 'exact'"),
        (("--eps", "0.1"), "--eps applies only to --method afc"),
        (("--scale", "0"), "above 0"),
        (("--df", "3"), "does not apply"),
        (("--column", "y"), "--column applies only"),
        (("--by", "batch"), "no column 'batch'"),
        (("--derive", "h=log(2)/kk"), "Did you mean 'k'"),
        (("--formula", "y ~ a*epx(-k*t)"), "Did you mean 'exp'"),
        (("--formula", "y ~ __import__('os')"), "unknown function"),
        (("--formula", "y ~ " + "(" * 999 + "a" + ")" * 999), "nested more than"),
    ],
)
def test_a_bad_argument_is_refused_before_any_work(tmp_path, words, message):
    assert_refused(fit(tmp_path, DECAY, *DECAY_MODEL, *words), 2, message)


def test_a_bound_that_sets_an_end_is_a_warning(tmp_path):
    ended = fit(tmp_path, DECAY, *formula("y ~ a*exp(-k*t)", "a=5", "k=1"), "--bounds", "k=0.5:2")
    assert ended.summary.loc["k", "lower"] == 0.5
    assert "at-bound" in ended.codes


def test_a_start_at_which_the_curve_overflows_is_set_aside(tmp_path):
    ended = fit(tmp_path, DECAY.assign(t=TIMES * 111), *formula("y ~ a*exp(k*t)", "a=1", "k=1"))
    assert ended.summary.loc["k", "median"] == pytest.approx(-0.3 / 111, rel=0.1)
    assert "k = 1 leads to no solution" in ended.err and "no solution" in ended.record["notes"][0]


def test_a_missing_value_code_is_the_first_warning_and_its_remedy_works(tmp_path):
    words = ("--formula", "y ~ a*exp(-k*t)", "--calibrate", "false")
    first = fit(tmp_path, with_cell(-999), *words, draws=300, out=None).err.split("Warning")[1]
    assert "line 5" in first and "--where 'y != -999'" in first
    mended = fit(tmp_path, with_cell(-999), *words, "--where", "y != -999", out=None)
    assert mended.out == fit(tmp_path, DECAY.drop(index=3), *words, out=None).out != ""


def test_proposals_outside_the_curves_domain_are_counted(tmp_path):
    flat = DECAY.assign(y=0.01 * TIMES + 0.3 * (-1) ** TIMES)
    ended = fit(tmp_path, flat, *formula("y ~ sqrt(a)*t", "a=1e-6"), out=None)
    assert "[invalid-proposals]" in ended.err
    assert "at a = -" in ended.err


def test_an_unreachable_threshold_names_one_that_would_work(tmp_path):
    ended = fit(tmp_path, DECAY, *DECAY_MODEL, "--scale", "0.1", "--method", "afc", "--eps", "1e-12")
    assert_refused(ended, 4, "A threshold that would work")


def test_a_missing_gpu_is_refused(tmp_path):
    assert_refused(fit(tmp_path, DECAY, *DECAY_MODEL, "--device", "cuda:99"), 2, "CUDA")


def test_too_few_rows_name_the_parameters(tmp_path):
    assert_refused(fit(tmp_path, DECAY[:2], *DECAY_MODEL), 2, "cannot determine 3 parameters (a, k, sigma)")


def test_confounded_parameters_are_named(tmp_path):
    assert_refused(fit(tmp_path, DECAY, *formula("y ~ a*b*t", "a=1", "b=1")), 3, "a, b")


def test_data_that_the_model_cannot_produce_are_a_warning(tmp_path):
    rising = DECAY.assign(y=TIMES)
    assert "misfit" in fit(tmp_path, rising, *DECAY_MODEL, "--scale", "0.1", "--bounds", "k=0:").codes


@pytest.mark.slow
def test_units_only_rescale_the_intervals(tmp_path):
    decay = "y ~ a*exp(-t/tau)"
    plain = fit(tmp_path, DECAY, *formula(decay, "a=5", "tau=3"), out="plain", draws=4000).summary[ENDS]
    ended = fit(tmp_path, DECAY * [1e-9, 4e5], *formula(decay, "a=2e6", "tau=3e-9"), draws=4000)
    rescaled = ended.summary[ENDS].div([4e5, 1e-9, 4e5], axis=0)
    assert (rescaled - plain).div(plain.upper - plain.lower, axis=0).abs().max(axis=None) < 0.15
    assert "e-09" in ended.out or "e-9" in ended.out


def test_a_large_offset_costs_no_precision(tmp_path):
    ended = fit(tmp_path, "y\n100000000.1\n100000000.3\n99999999.8\n100000000.2\n", "--family", "normal")
    law = stats.t(3, 0.1, stats.sem([0.1, 0.3, -0.2, 0.2]))
    shares = law.cdf(ended.summary.loc["mu", ENDS].to_numpy(float) - 1e8)
    assert shares == pytest.approx([0.05, 0.95], abs=3.5 * np.sqrt(0.05 * 0.95 / 1000))


def test_data_without_noise_never_give_a_quiet_interval(tmp_path):
    ended = fit(tmp_path, DECAY.assign(y=2 * TIMES), *formula("y ~ b*t", "b=1"))
    assert ended.code in (0, 4)
    assert "rounding" in ended.err


def test_paths_are_taken_from_the_launch_folder(tmp_path):
    (launch := tmp_path / "launch").mkdir()
    ended = fit(launch, DECAY, *DECAY_MODEL, file="../données (1).csv", out="../résultats/a b")
    assert ended.summary.loc["k", "median"] == pytest.approx(0.3, abs=0.03)
    missing = fit(launch, None, *DECAY_MODEL, file="../donnees (1).csv")
    assert_refused(missing, 2, "Did you mean 'données (1).csv'")


def test_an_earlier_run_is_replaced_only_on_request(tmp_path):
    first = fit(tmp_path, DECAY, *DECAY_MODEL)
    refused = fit(tmp_path, DECAY, *DECAY_MODEL, "--seed", "1")
    assert (refused.code, refused.out) == (5, "")
    assert "--overwrite" in refused.err
    assert fit(tmp_path, with_cell("NA"), *DECAY_MODEL, "--seed", "1", "--overwrite").code == 2
    assert first.record["seed"] == 0
    assert fit(tmp_path, DECAY, *DECAY_MODEL, "--seed", "1", "--overwrite").record["seed"] == 1


def test_the_data_are_never_overwritten(tmp_path):
    ended = fit(tmp_path, DECAY, *DECAY_MODEL, "--overwrite", file="samples.csv", out=".")
    assert ended.code == 5
    assert list(pd.read_csv(tmp_path / "samples.csv")) == ["t", "y"]
    assert fit(tmp_path, DECAY, *DECAY_MODEL, out="data.csv").code == 5


@pytest.mark.slow
def test_hostile_names_stay_text(tmp_path):
    groups = ["<script>", "=1+1", "a_b%", "$x$", "../x"]
    data = pd.concat(DECAY.assign(g=group) for group in groups).set_axis(["$\\t", "<b>\x1b", "=g"], axis=1)
    words = formula("`<b>\x1b` ~ `@a`*exp(-k*`$\\t`)", "@a=5", "k=0.3")
    ended = fit(tmp_path, data, *words, "--by", "=g", draws=300)
    assert list(ended.summary.group.unique()) == ["<script>", "'=1+1", "a_b%", "$x$", "../x"]
    assert "'@a" in ended.table("samples")
    page = (ended.folder / "report.html").read_text()
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert "<b>\x1b" not in page
    assert "\x1b" not in ended.out + ended.err
    assert {path.name for path in tmp_path.iterdir()} == {"data.csv", "out"}


@pytest.mark.parametrize(
    ("source", "code", "message"),
    [
        ("x = 1\n1 / 0", 3, "Line 2 of mine.py raised ZeroDivisionError"),
        ("def modle(): ...", 2, "Did you mean 'modle'"),
        ("model = 3", 3, "gives a int"),
    ],
)
def test_a_faulty_model_file_is_explained(tmp_path, source, code, message):
    (tmp_path / "mine.py").write_text(source)
    assert_refused(fit(tmp_path, DECAY, "--model", "mine.py:model"), code, message)


@pytest.mark.parametrize(
    ("failure", "code", "message"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (MemoryError(), 2, "Memory ran out"),
        (OSError(28, "No space left on device"), 5, "No space left"),
        (KeyError("x"), 1, "DEEPFID_TRACEBACK=1"),
    ],
)
def test_a_failure_while_writing_keeps_the_printed_intervals(tmp_path, monkeypatch, failure, code, message):
    def fail(*arguments, **options):
        raise failure

    monkeypatch.setattr(steps, "write_fits", fail)
    ended = fit(tmp_path, DECAY, *DECAY_MODEL, draws=300)
    assert (ended.code, ended.folder.exists()) == (code, False)
    assert message in ended.err
    assert "sigma" in ended.out
