import errno
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

from deepfid import Doubt, StorageError
from deepfid.files.run_folder import FILES, claim_folder, is_finished, read_run, write_fits
from deepfid.report import page
from tests.fitted import HOSTILE, hostile_groups, line_fit, location_fit, small_disk


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """Drawing is most of the time of a save, and has its own tests."""
    monkeypatch.setattr(page, "sections", lambda *_: [])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_run_reads_back_exactly(tmp_path):
    doubt = Doubt("test", "Something is off.", "Look at it.")
    other = replace(
        line_fit(), method="afc", warnings=[doubt], diagnostics={"ess": 90.0, "rhat": float("nan")}
    )
    write_fits(tmp_path, [line_fit(), other], 0.8, extra={"overrides": ["a=1"]})
    run = read_run(tmp_path)
    expected = pd.concat([line_fit().summary(0.8), other.summary(0.8)], ignore_index=True)
    pd.testing.assert_frame_equal(run.summary, expected, check_exact=True, check_dtype=False)
    assert list(run.samples) == ["method", "a", "b", "sigma"]
    assert list(run.samples.query("method == 'afc'")["b"]) == list(other.samples["b"])
    assert run.warnings == ["[test] Method afc: Something is off. Look at it."]
    assert run.coverage is None
    record = json.loads((tmp_path / "run.json").read_text(), parse_constant=pytest.fail)
    assert (record["format"], record["seed"], record["overrides"]) == (2, 0, ["a=1"])
    assert {"deepfid", "torch"} <= set(record["versions"])
    assert record["diagnostics"]["afc"] == {"ess": 90.0, "rhat": None}


def test_hostile_names_are_guarded_on_disk_and_restored_on_reading(tmp_path):
    run = read_run(write_fits(tmp_path / "out", hostile_groups()))
    assert {path.name for path in tmp_path.rglob("*")} == {"out", *FILES} - {
        "coverage.csv",
        "random_effects.csv",
        "read_off.csv",
        *(f"{kind}_band.csv" for kind in ("confidence", "prediction", "tolerance")),
        "failures_by.csv",
        "compared.csv",
        "tests.csv",
        "means.csv",
        "contrasts.csv",
        "group_warnings.csv",
        "group_diagnostics.csv",
    }
    for name in ("summary.csv", "samples.csv"):
        cells = pd.read_csv(run.folder / name, header=None, dtype=str).stack()
        assert "'=1+1" in set(cells)
        assert not cells.str.startswith("=").any()
    assert (
        list(run.summary["group"].unique()) == list(run.samples["group"].unique()) == list(hostile_groups())
    )
    assert HOSTILE[1] in run.samples
    assert run.record["seed"] == 0


def test_a_study_alone_is_a_run_and_its_table_does_not_outlive_it(tmp_path):
    check = location_fit().check_coverage(datasets=5, draws=200)
    run = read_run(write_fits(tmp_path, [], coverage=check.study))
    pd.testing.assert_frame_equal(run.coverage, check.table(), check_dtype=False)
    assert run.summary.empty
    assert read_run(write_fits(tmp_path, line_fit(), overwrite=True)).coverage is None


@pytest.mark.parametrize(
    ("name", "message"), [("run.json", "an earlier run"), ("samples.csv", "samples.csv")]
)
def test_nothing_is_overwritten_unasked(tmp_path, name, message):
    (tmp_path / name).write_text("mine")
    with pytest.raises(StorageError, match=message):
        write_fits(tmp_path, line_fit())
    assert contents(tmp_path) == {name: b"mine"}
    with pytest.raises(StorageError, match="Cannot write"):
        claim_folder(tmp_path / name)


@pytest.mark.parametrize(
    ("failure", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), StorageError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_full_disk_or_an_interruption_leaves_the_earlier_run(tmp_path, monkeypatch, failure, raised):
    before = contents(write_fits(tmp_path, location_fit()))

    def write_part(path, text, **_):
        path.write_bytes(text[:10].encode())
        raise failure

    monkeypatch.setattr(Path, "write_text", write_part)
    with pytest.raises(raised):
        write_fits(tmp_path, line_fit(), overwrite=True)
    assert contents(tmp_path) == before


def test_a_write_that_the_system_refuses_names_the_folder_and_leaves_no_run(tmp_path):
    fit = line_fit()
    with small_disk(), pytest.raises(StorageError) as caught:
        write_fits(tmp_path, fit)
    assert f"folder {tmp_path}: File too large" in str(caught.value)
    assert contents(tmp_path) == {}


def test_of_two_jobs_that_share_a_folder_one_is_refused_and_the_other_is_whole(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        jobs = {pool.submit(write_fits, tmp_path, fit): fit for fit in (line_fit(), location_fit())}
    (winner,) = (fit for job, fit in jobs.items() if job.exception() is None)
    assert sum(isinstance(job.exception(), StorageError) for job in jobs) == 1
    run = read_run(tmp_path)
    assert list(run.summary["parameter"]) == list(run.samples)[1:] == list(winner.names)


def test_a_save_stopped_while_renaming_is_not_whole_and_can_be_run_again(tmp_path, monkeypatch):
    rename = Path.replace

    def stop_at_report(source, target):
        if source != target == tmp_path / "report.html":
            raise KeyboardInterrupt
        return rename(source, target)

    write_fits(tmp_path, location_fit())
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", stop_at_report)
        write_fits(tmp_path, line_fit(), overwrite=True)
    assert not is_finished(tmp_path)
    with pytest.raises(StorageError, match="no finished run"):
        read_run(tmp_path)
    assert set(contents(write_fits(tmp_path, line_fit()))) == {
        "summary.csv",
        "samples.csv",
        "report.html",
        "run.json",
    }


@pytest.mark.parametrize(
    ("text", "message"), [('{"format": 1, "warn', "not a run"), ('{"format": 3}', "Upgrade")]
)
def test_a_damaged_or_newer_record_is_refused(tmp_path, text, message):
    (tmp_path / "run.json").write_text(text)
    with pytest.raises(StorageError, match=message):
        read_run(tmp_path)


def test_a_folder_of_format_1_still_reads():
    run = read_run(Path(__file__).parents[1] / "samples" / "run-1")
    assert list(run.summary["parameter"]) == list(run.coverage["parameter"]) == ["mu"]
    assert run.samples["mu"].median() == pytest.approx(run.summary["median"].item())


def test_a_folder_of_format_2_still_reads():
    run = read_run(Path(__file__).parents[1] / "samples" / "run-2")
    assert run.summary[["lower", "interval"]].to_numpy().tolist() == [[0, "calibrated"]]
    assert run.coverage["calibrated"].tolist() == [1]


@pytest.mark.parametrize("opened", ["before the run", "while saving"])
@pytest.mark.parametrize("name", ["summary.csv", "samples.csv", "report.html"])
def test_a_file_that_is_held_open_is_named_and_the_earlier_run_stays(tmp_path, monkeypatch, name, opened):
    before, rename = contents(write_fits(tmp_path, location_fit())), Path.replace

    def as_on_windows(source, target):
        if tmp_path / name in (source, target) and (source != target or opened == "before the run"):
            raise PermissionError(errno.EACCES, "The file is in use")
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.raises(StorageError, match=f"{name}: The file is in use"):
        write_fits(tmp_path, line_fit(), overwrite=True)
    assert contents(tmp_path) == before


def test_quantities_named_like_the_key_columns_get_their_own(tmp_path):
    fit = replace(line_fit().derive(method="a", method_="b", group="2*a"), group="first")
    samples = read_run(write_fits(tmp_path, fit)).samples
    header = ["group", "method", "a", "b", "sigma", "method__", "method_", "group_"]
    assert list(samples) == list(pd.read_csv(tmp_path / "samples.csv")) == header
    assert samples["method__"].equals(samples["a"]) and set(samples["method"]) == {fit.method}


@pytest.mark.parametrize("name", ["summary.csv", "samples.csv"])
@pytest.mark.parametrize("within_a_row", [False, True])
def test_a_table_that_was_cut_short_is_refused(tmp_path, name, within_a_row):
    path = write_fits(tmp_path, line_fit()) / name
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(lines)[:-6] if within_a_row else b"".join(lines[: len(lines) // 2]))
    with pytest.raises(StorageError, match=f"{name} is cut short"):
        len(read_run(tmp_path).samples)


def test_draws_that_were_cut_short_are_refused_in_an_older_format_too(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "samples" / "run-1", tmp_path / "run")
    lines = (folder / "samples.csv").read_bytes().splitlines(keepends=True)
    (folder / "samples.csv").write_bytes(b"".join(lines[:51]))
    with pytest.raises(StorageError, match="50 of 100 rows"):
        len(read_run(folder).samples)
