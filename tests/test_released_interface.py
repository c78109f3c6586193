"""Every name, argument, flag and config key of the first release is still there, with its real type."""

import inspect
import json
import pkgutil
import subprocess
import sys
import typing
from dataclasses import fields
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import deepfid
from deepfid.commands.main import main
from deepfid.commands.run.composing import CONF
from deepfid.methods.settings import Options, Settings
from deepfid.models import builtin

RELEASED = json.loads((Path(__file__).parent / "samples" / "interface-1.json").read_text())


def keywords_of(function):
    """Named arguments, and those of a typed `**options`."""
    parameters = inspect.signature(function).parameters
    rest = [item.annotation for item in parameters.values() if item.kind is item.VAR_KEYWORD]
    typed = [typing.get_args(hint)[0] for hint in rest if typing.get_origin(hint) is typing.Unpack]
    return {*parameters, *(name for options in typed for name in options.__annotations__)}


@pytest.mark.parametrize(("path", "arguments"), RELEASED["names"].items())
def test_a_released_name_takes_its_released_arguments(path, arguments):
    found = pkgutil.resolve_name(path)
    assert found is not None
    if arguments:
        by_place = [name for name in arguments.split() if not name.startswith("*")]
        now = [name for name in inspect.signature(found).parameters if name != "self"]
        assert now[: len(by_place)] == by_place
        assert set(arguments.replace("*", "").split()) <= keywords_of(found)


@pytest.mark.parametrize("name", ["infer", "fit_curve", "fit_family", "coverage", "run_study"])
def test_every_option_of_the_samplers_is_typed(name):
    assert set(RELEASED["options"].split()) <= keywords_of(getattr(deepfid, name))
    assert {field.name for field in fields(Settings)} == {"draws", *Options.__annotations__}


def test_flags_keys_and_configs_remain(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    assert set(RELEASED["flags"].split()) <= set(capsys.readouterr().out.replace(",", " ").split())
    config = OmegaConf.to_container(OmegaConf.load(CONF / "config.yaml"))
    for section, _, key in (name.partition(".") for name in RELEASED["keys"].split()):
        assert section in config and (not key or key in config[section])
    assert all((CONF / name).is_file() for name in RELEASED["configs"].split())


def test_stored_encoders_still_know_their_models():
    assert {name: getattr(builtin, name)().fingerprint() for name in RELEASED["fingerprints"]} == RELEASED[
        "fingerprints"
    ]


@pytest.mark.slow
def test_mypy_sees_each_public_name_and_option(tmp_path):
    mistakes = [
        "deepfid.infer(model, [1.0], eps='small')",
        "deepfid.infer(model, [1.0], epsilon=0.1)",
        "deepfid.fit_curve('y ~ a', {'y': [1.0]}, {'a': 1}, noise=3)",
        "deepfid.fit_family('normal', [1.0]).check_coverage(workers=1.5)",
        "deepfid.fit_kurve",
    ]
    lines = ["import deepfid", "model: deepfid.Model", *mistakes, "deepfid.infer(model, [1.0], eps=0.1)"]
    lines += [f"reveal_type(deepfid.{name})" for name in deepfid.__all__]
    (tmp_path / "user.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", tmp_path / "user.py"]
    said = subprocess.run(command, capture_output=True, text=True, timeout=600, cwd=CONF.parent).stdout
    faulted = {int(line.split(":")[1]) for line in said.splitlines() if ": error:" in line}
    assert faulted == set(range(3, 3 + len(mistakes))), said
    assert said.count("Revealed type") == len(deepfid.__all__) and 'Revealed type is "Any"' not in said
