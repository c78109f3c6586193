"""`kill -9` at each step of a save: a reader then finds the old result, the new one, or a refusal."""

import itertools
import os
import signal

import pytest

import deepfid
from deepfid import StorageError
from deepfid.files.run_folder import FILES, read_run, write_fits
from deepfid.report import page
from tests.fitted import line_fit, location_fit

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="the writer runs in a forked process"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]


def killed_at(step, save):
    """Run `save` in a child that dies at its step-th sync, rename or removal. False if it had fewer."""
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, -signal.SIGKILL)
        return status != 0
    steps, status = itertools.count(), 1

    def fatal(call):
        return lambda *args, **keywords: (
            signal.raise_signal(signal.SIGKILL) if next(steps) == step else call(*args, **keywords)
        )

    try:
        for name in ("fsync", "replace", "unlink"):
            setattr(os, name, fatal(getattr(os, name)))
        save()
        status = 0
    finally:
        os._exit(status)


def files(folder):
    return {name: (folder / name).read_bytes() for name in FILES if (folder / name).exists()}


def test_a_killed_save_of_a_fit_leaves_the_old_file_or_the_new(tmp_path):
    old, new, path = location_fit(), line_fit(), tmp_path / "fit"
    found = set()
    for step in range(20):
        old.save(path)
        if not killed_at(step, lambda: new.save(path)):
            break
        found.add(deepfid.load(path).theta.tobytes())
    assert found == {old.theta.tobytes(), new.theta.tobytes()}


@pytest.mark.slow
def test_a_killed_save_of_a_run_never_passes_for_whole_and_is_made_good_by_running_again(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(page, "sections", lambda *_: [])
    old, new = (files(write_fits(tmp_path / fit.names[0], fit)) for fit in (location_fit(), line_fit()))
    states = []
    for step in range(60):
        folder = write_fits(tmp_path / str(step), location_fit())
        if not killed_at(step, lambda folder=folder: write_fits(folder, line_fit(), overwrite=True)):
            break
        try:
            read_run(folder)
        except StorageError:
            states.append("unfinished")
            assert files(write_fits(folder, line_fit())) == new
            assert {path.name for path in folder.iterdir()} == set(new)
        else:
            assert files(folder) in (old, new)
            states.append("old" if files(folder) == old else "new")
    assert [state for state, _ in itertools.groupby(states)] == ["old", "unfinished", "new"]
