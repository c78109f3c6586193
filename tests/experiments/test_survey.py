"""The survey's problems are repeatable, each of its flags can fire, and a slice of it is clean."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from deepfid.base.doubts import Doubt
from scripts.survey import judging, trial
from scripts.survey.__main__ import main
from scripts.survey.kinds import problem_number
from scripts.survey.problem import Problem
from scripts.survey.responses import NOISES
from scripts.survey.summary import has_failed, summary_lines

COLUMN = pd.DataFrame({"y": np.random.default_rng(0).normal(10, 2, 40)})
SOUND = Problem("family", COLUMN, {"mu": 10.0, "sigma": 2.0}, family="normal")
RESEEDED = 1  # the number of a problem that is fitted with a second seed


def flags_of(problem, number=2):
    return [flag for flag, _ in trial.run_trial(number, problem).flags if flag != trial.MEMORY]


def test_problems_repeat_and_cross_every_noise_with_every_structure():
    problems = [problem_number(number) for number in range(1000)]
    pd.testing.assert_frame_equal(problems[7].table, problem_number(7).table)
    assert not problems[7].table.equals(problem_number(7, seed=1).table)
    crossed = {(problem.kind, trait) for problem in problems for trait in problem.structure}
    wanted = {(kind, noise) for kind in ("curve", "groups", "random effects") for noise in NOISES}
    assert wanted - crossed == {("random effects", "laplace")}
    sizes = [len(problem.table) for problem in problems]
    assert min(sizes) == 4 and 400 < max(sizes) <= 500


def test_a_sound_problem_raises_no_flag_and_a_far_truth_does():
    assert flags_of(SOUND, RESEEDED) == []
    assert flags_of(replace(SOUND, truth={"mu": 11.0})) == []  # an ordinary miss
    assert flags_of(replace(SOUND, truth={"mu": 13.0})) == [judging.ABSURD]


def test_a_refusal_is_told_from_a_crash(monkeypatch):
    assert flags_of(replace(SOUND, family="no such")) == [trial.REFUSAL]
    monkeypatch.setattr(Problem, "fit", lambda self: 1 / 0)
    outcome = trial.run_trial(2, SOUND)
    assert has_failed([outcome])
    assert any(
        "again 2" in line and "ZeroDivision" in line for line in summary_lines([outcome], "again {}".format)
    )


def test_a_warning_that_comes_with_the_seed_and_much_memory_are_flagged(monkeypatch):
    (fit,) = SOUND.fit()
    warned = fit.with_warnings([Doubt("misfit", "By chance.", "None.")])
    monkeypatch.setattr(Problem, "fit", lambda self, seed=0: [warned if seed else fit])
    monkeypatch.setattr(trial, "MOST_MEMORY", 1)
    assert [flag for flag, _ in trial.run_trial(RESEEDED, SOUND).flags] == [trial.RESEEDED, trial.MEMORY]


def test_a_calibrated_interval_away_from_the_draws_is_flagged():
    (fit,) = Problem("family", pd.DataFrame({"y": [3, 5, 4, 6]}), {}, family="poisson").fit()
    assert not list(judging.interval_faults(fit, {"mean": 4.5}))
    moved = replace(fit, samples=fit.samples + 20)
    assert [flag for flag, _ in judging.interval_faults(moved, {"mean": 4.5})] == [judging.APART]


@pytest.mark.slow
@pytest.mark.long
def test_a_slice_of_the_survey_is_clean_and_resumes(tmp_path, capsys):
    quick = ["--problems", "29", "--kinds", "family", "groups", "by", "meta-analysis"]
    arguments = [*quick, "--workers", "1", "--patience", "600", "--out", str(tmp_path)]
    assert main(arguments) == 0
    printed, written = capsys.readouterr().out, {f: f.stat().st_mtime_ns for f in tmp_path.rglob("*.json")}
    assert "19 problems; 2 also by the command" in printed and "crash: 0; absurd interval: 0" in printed
    assert main(arguments) == 0 and capsys.readouterr().out == printed
    assert len(written) == 19 and all(file.stat().st_mtime_ns == then for file, then in written.items())
