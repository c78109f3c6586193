"""Sweeps, their launchers, and `deepfid collect`."""

import json
import shutil
import socket
import subprocess
import sys
import time
from contextlib import suppress
from urllib.request import ProxyHandler, build_opener

import pandas as pd
import pytest
from hydra_runs import DECAY_DATA, DECAY_MODEL, ROOT, TINY, TINY_TRAINING, deepfid, started

from deepfid import read_run
from deepfid.figures.sweep import sweep_plot
from deepfid.files.jobs import Job
from deepfid.files.sweeps import read_sweep

pytestmark = pytest.mark.slow

OWN = ("model=file", "model.file=decay.py:decay", "data.file=données (1).csv", "methods=afc")
PLAIN = ("afc.sequential=false", "study.datasets=2")
SWEEP = ("-m", *OWN, *TINY, *TINY_TRAINING, *PLAIN, "afc.eps=0.4,1e-12,0.25", "out=sweep")


def with_own_model(folder):
    (folder / "decay.py").write_text(DECAY_MODEL)
    (folder / "données (1).csv").write_text(DECAY_DATA)
    return folder


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = with_own_model(tmp_path_factory.mktemp("sweep"))
    assert deepfid(folder, "run", *SWEEP) == 4
    return folder


@pytest.fixture
def swept(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def test_a_sweep_trains_once_and_goes_on_past_a_failed_job(finished):
    assert len(list(finished.glob("outputs/cache/encoders/*.safetensors"))) == 1
    assert [Job.load(finished / "sweep" / job).state for job in "012"] == ["finished", "failed", "finished"]
    assert [read_run(finished / "sweep" / job).record["diagnostics"]["afc"]["eps"] for job in "02"] == [
        0.4,
        0.25,
    ]


def test_collect_gives_each_jobs_figures_and_lists_the_failed_one(swept, capsys):
    assert deepfid(swept, "collect", "sweep") == 0
    assert "1 (afc.eps=1e-12): failed. The threshold" in capsys.readouterr().out
    table, run = pd.read_csv(swept / "sweep/sweep.csv"), read_run(swept / "sweep/2")
    rows = table[table["afc.eps"] == 0.25]
    assert list(rows["length"]) == pytest.approx(list(run.coverage["length"]))
    assert list(rows["acceptance"]) == pytest.approx([run.record["study"]["afc"]["acceptance"]] * 2)
    assert set(table["job"]) == {0, 2} and (swept / "sweep/sweep.png").exists()


def test_the_figure_draws_the_table_against_the_swept_key(finished):
    table = read_sweep(finished / "sweep").table
    panels = sweep_plot(table, "afc.eps").axes
    assert [axes.get_ylabel() for axes in panels[:3]] == ["coverage", "length", "acceptance"]
    expected = table[table["parameter"] == "a"]["length"][::-1]
    assert panels[1].lines[0].get_xydata().T.tolist() == [[0.25, 0.4], list(expected)]


@pytest.mark.parametrize(
    ("harm", "state"),
    [
        (shutil.rmtree, "not started"),
        (lambda job: (job / "job.json").write_text("{"), "damaged"),
        (lambda job: (job / "job.json").write_text('{"format": 2}'), "damaged"),
        (lambda job: (job / "run.json").write_text("{"), "damaged"),
        (lambda job: Job(job, Job.load(job).overrides, "started").save(), "started"),
    ],
)
def test_an_unfinished_job_is_listed_and_the_rest_are_kept(swept, harm, state):
    harm(swept / "sweep/2")
    sweep = read_sweep(swept / "sweep")
    assert set(sweep.table["job"]) == {"0"} and [job.state for job in sweep.left_out] == ["failed", state]


def test_running_a_sweep_again_finishes_it_and_another_is_refused(swept, capsys):
    record, samples = swept / "sweep/0/run.json", (swept / "sweep/2/samples.csv").read_bytes()
    written = record.stat().st_mtime_ns
    shutil.rmtree(swept / "sweep/2")
    assert deepfid(swept, "run", *SWEEP) == 4
    assert record.stat().st_mtime_ns == written and (swept / "sweep/2/samples.csv").read_bytes() == samples
    assert deepfid(swept, "run", *SWEEP, "seed=1") == 5
    assert "already holds another sweep" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [(["nowhere"], "no jobs"), (["sweep", "--key", "afc.ep"], "Did you mean 'afc.eps'?")],
)
def test_collect_names_a_mistake(finished, capsys, words, message):
    assert deepfid(finished, "collect", *words) == 2 and message in capsys.readouterr().err


def test_the_sample_job_of_format_1_is_read(tmp_path):
    shutil.copy(ROOT / "tests/samples/job-1.json", tmp_path / "job.json")
    job = Job.load(tmp_path)
    assert (job.state, job.settings) == ("failed", {"model": "bod", "afc.eps": "1e-12"})


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_launcher_trains_once_and_gives_the_local_results(finished, tmp_path, launcher):
    process = started(with_own_model(tmp_path), *SWEEP, f"launcher={launcher}")
    log = process.communicate(timeout=600)[0]
    log += "".join(path.read_text() for path in tmp_path.glob("sweep/.submitit/*/*.err"))
    assert process.returncode == 4 and log.count("Reusing the encoder") == 2
    for name in ("0/samples.csv", "2/coverage.csv"):
        assert (tmp_path / "sweep" / name).read_bytes() == (finished / "sweep" / name).read_bytes()


def test_the_tensorboard_viewer_shows_each_job(finished):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    words = [
        "--logdir",
        finished / "sweep",
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
        "--load_fast",
        "false",
    ]
    viewer = subprocess.Popen([sys.executable, "-m", "tensorboard.main", *words], stderr=subprocess.DEVNULL)
    wanted, tags, deadline = ("0/tensorboard", "2/tensorboard"), {}, time.monotonic() + 120
    try:
        while not all("afc/acceptance" in tags.get(run, ()) for run in wanted):
            assert viewer.poll() is None and time.monotonic() < deadline
            time.sleep(0.2)
            address = f"http://127.0.0.1:{port}/data/plugin/scalars/tags"
            with suppress(OSError), build_opener(ProxyHandler({})).open(address, timeout=10) as reply:
                tags = json.load(reply)
    finally:
        viewer.kill()
        viewer.wait()
