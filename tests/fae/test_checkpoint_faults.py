"""Encoders on disk: reuse, interruption, sharing and damage."""

import errno
import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from trainees import decay, quick, same_weights, simulated

from deepfid import FAE, InputError, StorageError, infer, train
from deepfid.base.store import read_store, write_store
from deepfid.fae.autoencoder import KIND, VERSION

TESTS = Path(__file__).parents[1]


def epochs_trained(model, recipe, observed=None):
    rows = []
    return train(model, recipe, observed, monitor=rows.append), [row["epoch"] for row in rows]


def interrupt_after(epoch):
    def monitor(row):
        if row["epoch"] == epoch:
            raise KeyboardInterrupt

    return monitor


@pytest.fixture
def stored(tmp_path):
    train(decay(), quick(epochs=1, checkpoints=tmp_path))
    return next(tmp_path.glob("*.safetensors"))


def test_a_checkpoint_is_reused_and_gives_the_same_draws(tmp_path):
    recipe = quick(checkpoints=tmp_path, focus=False)
    (first, trained), (second, again) = (epochs_trained(decay(), recipe) for _ in "ab")
    assert (trained, again) == ([1, 2, 3], []) and first.history == second.history
    x = simulated(decay())[0]
    fits = [infer(decay(), x, "afc", 100, fae=fae, refine=0) for fae in (first, second)]
    assert fits[0].samples.equals(fits[1].samples)


@pytest.mark.parametrize(
    ("model", "change"),
    [(decay(sigma=0.2), {}), (decay(range(1, 11)), {}), (decay(), {"seed": 1}), (decay(), {"w1": 2.0})],
)
def test_another_model_or_setting_trains_again(stored, model, change):
    assert epochs_trained(model, quick(epochs=1, checkpoints=stored.parent, **change))[1] == [1]


def test_other_data_train_again_only_if_they_set_the_range(stored):
    first, second = simulated(decay(), 2)
    assert epochs_trained(decay(), quick(epochs=1, checkpoints=stored.parent), first)[1] == []
    piloted = quick(epochs=1, checkpoints=stored.parent, ranges=None)
    assert [epochs_trained(decay(), piloted, x)[1] for x in (first, second, first)] == [[1], [1], []]


def test_ctrl_c_resumes_to_the_uninterrupted_result(tmp_path):
    recipe = quick(epochs=5, checkpoints=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        train(decay(), recipe, monitor=interrupt_after(2))
    assert not list(tmp_path.glob("*.safetensors"))
    (resumed, epochs), whole = epochs_trained(decay(), recipe), train(decay(), quick(epochs=5))
    assert epochs == [3, 4, 5] and same_weights(resumed, whole) and resumed.history == whole.history
    assert not list(tmp_path.glob("*.partial"))


@pytest.mark.slow
def test_kill_9_frees_the_lock_and_resumes_to_the_same_bytes(tmp_path):
    script = (
        "import os, sys, deepfid, trainees as t;"
        "deepfid.train(t.decay(), t.quick(epochs=5, checkpoints=sys.argv[1]),"
        " monitor=lambda row: row['epoch'] == 3 and os.kill(os.getpid(), 9))"
    )
    environment = os.environ | {"PYTHONPATH": f"{TESTS}{os.pathsep}{TESTS.parent}", "OMP_NUM_THREADS": "1"}
    killed = subprocess.run([sys.executable, "-c", script, tmp_path / "a"], env=environment, timeout=300)
    assert killed.returncode == -signal.SIGKILL
    assert epochs_trained(decay(), quick(epochs=5, checkpoints=tmp_path / "a"))[1] == [4, 5]
    train(decay(), quick(epochs=5, checkpoints=tmp_path / "b"))
    resumed, whole = (next((tmp_path / name).glob("*.safetensors")).read_bytes() for name in "ab")
    assert resumed == whole


def test_a_full_disk_keeps_the_last_whole_epoch(tmp_path, monkeypatch):
    def half(path, data):
        with path.open("wb") as file:
            file.write(data[: len(data) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    recipe = quick(checkpoints=tmp_path)
    with monkeypatch.context() as patch, pytest.raises(StorageError, match="No space left"):
        train(decay(), recipe, monitor=lambda row: patch.setattr(Path, "write_bytes", half))
    assert {path.suffix for path in tmp_path.iterdir()} - {".lock"} == {".partial"}
    resumed, epochs = epochs_trained(decay(), recipe)
    assert epochs == [2, 3] and same_weights(resumed, train(decay(), quick()))


def test_a_second_job_waits_for_the_first_and_does_not_train(tmp_path):
    recipe, results = quick(checkpoints=tmp_path), []
    second = threading.Thread(target=lambda: results.append(epochs_trained(decay(), recipe)))

    def start_second(row):
        if row["epoch"] == 1:
            second.start()
            second.join(1.0)

    first = train(decay(), recipe, monitor=start_second)
    second.join(120)
    assert results[0][1] == [] and same_weights(first, results[0][0])


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[: len(data) // 2], lambda data: data[:-1] + bytes([data[-1] ^ 1]), lambda data: b""],
    ids=["truncated", "one bit", "empty"],
)
def test_a_damaged_checkpoint_is_named(stored, damage):
    stored.write_bytes(damage(stored.read_bytes()))
    with pytest.raises(StorageError, match=f"damaged.*Delete .*{stored.name}"):
        train(decay(), quick(epochs=1, checkpoints=stored.parent))


def test_a_damaged_epoch_is_dropped_and_training_starts_again(tmp_path):
    recipe = quick(checkpoints=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        train(decay(), recipe, monitor=interrupt_after(1))
    next(tmp_path.glob("*.partial")).write_bytes(b"torn")
    assert epochs_trained(decay(), recipe)[1] == [1, 2, 3]


def test_a_newer_format_and_missing_weights_are_refused(stored):
    _, arrays, metadata = read_store(stored, KIND, VERSION)
    write_store(stored, KIND, VERSION + 1, arrays, metadata)
    with pytest.raises(StorageError, match="newer format"):
        FAE.load(stored)
    del arrays["encoder/trunk.0.weight"]
    write_store(stored, KIND, VERSION, arrays, metadata)
    with pytest.raises(StorageError, match="not a whole encoder"):
        FAE.load(stored)


def test_a_file_in_place_of_the_folder_is_refused(stored):
    with pytest.raises(StorageError, match="Cannot keep checkpoints"):
        train(decay(), quick(checkpoints=stored))


def test_the_sample_of_format_1_loads_and_still_inverts():
    """Made by `train(decay(), quick(simulations=4000, epochs=10)).save(path)`."""
    path = TESTS / "samples" / "encoder-1.safetensors"
    header = path.read_bytes()[8 : 8 + int.from_bytes(path.read_bytes()[:8], "little")]
    assert json.loads(json.loads(header)["__metadata__"]["deepfid"])["version"] == 1
    fae, model = FAE.load(path), decay()
    z = model.draw_noise(np.random.default_rng(0), 50)
    x = model(z, model.space.start)
    with pytest.raises(InputError, match="no model yet"):
        fae(x, z)
    assert torch.allclose(fae.bind(model)(x, z).median(0).values, model.space.start, rtol=0.03)
