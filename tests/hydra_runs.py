"""Running `deepfid run` from tests: in this process, or as a user would."""

import logging
import os
import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

from deepfid.commands.main import main

ROOT = Path(__file__).parents[1]
TINY = ("afc.draws=100", "study.datasets=0", "progress=false")
TINY_TRAINING = ("training.simulations=400", "training.epochs=2", "encoder.widths=[8,8]")

DECAY_MODEL = """
import torch
from torch.distributions import Normal
from deepfid import Model, Parameter

def decay(data, sigma=0.1):
    t = torch.tensor(data["t"].to_numpy(float))
    parameters = {"a": Parameter(5.0), "k": Parameter(0.3, lower=0)}
    noise = Normal(0.0, 1.0).expand([len(t)])
    return Model(lambda z, a, k: a * torch.exp(-k * t) + sigma * z, noise, parameters, design=t)
"""
DECAY_DATA = "t,y\n0,5.01\n1,3.69\n2,2.81\n3,2.04\n4,1.45\n5,1.15\n6,0.96\n7,0.71\n8,0.38\n9,0.21\n"


def deepfid(folder, *words):
    """The exit code of a command typed in `folder`. Hydra's set-up of logging is undone afterwards."""
    root, ours = logging.getLogger(), logging.getLogger("deepfid")
    with (
        chdir(folder),
        patch.object(sys, "argv", sys.argv),
        patch.object(root, "handlers", []),
        patch.object(root, "level", root.level),
    ):
        try:
            main(words)
        except SystemExit as stop:
            return stop.code
        finally:
            ours.setLevel(logging.NOTSET)
    return 0


def started(folder, *words):
    """`python run.py ...` as a process of its own."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, ROOT / "run.py", *words]
    return subprocess.Popen(
        command, cwd=folder, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )
