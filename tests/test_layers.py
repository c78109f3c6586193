"""Imports run one way, and the library leaves the process as it found it."""

import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import deepfid

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "deepfid"
LAYERS = [
    "base", "numerics", "families", "models", "frames", "formula", "likelihood", "fae", "methods",
    "intervals", "checks", "figures", "report", "files", "results", "commands",
]  # fmt: skip
SOURCES = sorted(PACKAGE.rglob("*.py"))
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path for path in SOURCES
}


def imports_of(source):
    """The package's modules that a text imports anywhere: inside functions and for type checkers too."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would escape this test"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name in MODULES else node.module for name in names}
    return found & set(MODULES)


IMPORTS = {module: imports_of(path.read_text()) for module, path in MODULES.items()}
EDGES = [(module.split("."), other.split(".")) for module, others in IMPORTS.items() for other in others]


def test_no_files_import_each_other_in_a_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(SOURCES) > 100
    hidden = imports_of("def late():\n    from deepfid.results import infer")
    with pytest.raises(CycleError):
        TopologicalSorter(IMPORTS | {"deepfid.base.errors": hidden}).prepare()


def test_a_folder_imports_only_from_those_before_it():
    def rank(parts):
        in_folder = len(parts) > 1 and (PACKAGE / parts[1]).is_dir()
        return LAYERS.index(parts[1] if in_folder else "commands")

    assert [(one, other) for one, other in EDGES if rank(other) > rank(one)] == []


def test_the_kinds_of_method_do_not_import_each_other():
    kinds = [["methods", kind] for kind in ("afc", "exact", "baselines")]
    crossing = [(a, b) for a, b in EDGES if a[1:3] in kinds and b[1:3] in kinds and a[2] != b[2]]
    assert crossing == []


def test_folders_stay_small_and_the_tests_mirror_them():
    assert max(Counter(path.parent for path in SOURCES).values()) <= 15
    tested = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    folders = {path.parent.relative_to(PACKAGE) for path in SOURCES}
    assert tested - folders == {Path("experiments")}
    assert {folder.parts[:1] for folder in folders} == {folder.parts[:1] for folder in tested & folders}


def test_help_does_not_load_torch():
    command = [sys.executable, "-X", "importtime", "-m", "deepfid", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, cwd=ROOT)
    assert "usage: deepfid" in done.stdout and "argparse" in done.stderr and "torch" not in done.stderr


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
wide = {"g": numpy.arange(60) % 6, "y": 5 + numpy.sin(numpy.arange(60.0))}  # so that it takes the Hessian
deepfid.fit_curve("y ~ a[g]", wide, noise="proportional", draws=200)
assert not {"hydra", "matplotlib", "pyro", "tensorboard", "torch._dynamo"} & set(sys.modules)
deepfid.infer(bod(), BOD_OBSERVED, "afc", draws=200, training=deepfid.Training(simulations=500, epochs=1))
assert state() == before and torch.is_grad_enabled()
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=200, cwd=ROOT
    )
    assert done.returncode == 0, done.stderr
