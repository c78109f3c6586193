"""Imports run one way, and the library leaves the process as it found it."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import deepfid

ROOT = Path(__file__).resolve().parents[2]
LAYERS = ["base", "models", "inverses", "samplers", "results", "files", "figures", "report", "commands"]
SOURCES = sorted((ROOT / "deepfid").glob("*/*.py"))


def test_no_module_imports_from_a_later_layer():
    backward = [
        f"{path.relative_to(ROOT)} imports {node.module}"
        for path in SOURCES
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.ImportFrom)
        and node.module.startswith("deepfid.")
        and LAYERS.index(node.module.split(".")[1]) > LAYERS.index(path.parent.name)
    ]
    assert len(SOURCES) > 50 and backward == []


@pytest.mark.parametrize("name", deepfid.__all__)
def test_every_public_name_loads(name):
    assert getattr(deepfid, name) is not None


def test_the_manual_lists_every_warning_and_no_other():
    raised = {code for path in SOURCES for code in re.findall(r'Doubt\(\s*"([a-z-]+)"', path.read_text())}
    listed = re.findall(r"^\| `([a-z-]+)` \|", (ROOT / "docs" / "warnings.md").read_text(), re.MULTILINE)
    assert set(listed) == raised


def test_a_fit_changes_no_global_state_and_loads_nothing_heavy():
    script = """
import logging, random, sys, warnings, numpy, pandas, torch
def state():
    generators = torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist(), random.getstate()
    return generators, torch.get_default_dtype(), torch.get_num_threads(), list(logging.root.handlers)
before = state()
import deepfid
from deepfid.models.builtin import BOD_OBSERVED, bod
deepfid.infer(bod(), BOD_OBSERVED, draws=200).summary()
assert not {"hydra", "matplotlib", "pyro", "tensorboard"} & set(sys.modules)
deepfid.infer(bod(), BOD_OBSERVED, "afc", draws=200, training=deepfid.Training(simulations=500, epochs=1))
assert state() == before and torch.is_grad_enabled()
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=200, cwd=ROOT
    )
    assert done.returncode == 0, done.stderr
