"""A composed Hydra config as checked settings. Every mistake in it shows here, before any long work."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from omegaconf import DictConfig, OmegaConf

from deepfid.base import limits
from deepfid.base.devices import resolve_device
from deepfid.base.errors import InputError, suggest
from deepfid.base.workers import check_workers
from deepfid.commands.run.composing import CONF, config_errors, default_keys
from deepfid.commands.run.overrides import quote_paths
from deepfid.commands.run.user_code import ENCODER, LOSS, SUMMARY, names_code, user_code
from deepfid.fae.estimator.settings import Learning
from deepfid.fae.settings import Training
from deepfid.methods.settings import Settings
from deepfid.methods.table import check_method

STUDY_DRAWS = 1000  # for each data set at most, unless study.draws is given
# A config that was saved before these keys existed means them to be off.
_LATER_KEYS: dict[str, Any] = {"calibrate": False, "derive": {}}
_LATER_GROUP_KEYS: dict[str, dict[str, Any]] = {
    "training": {"focus": False, "focus_steps": Training.focus_steps},
    "study": {"nulls": None},
}
# Fields of `Settings` that have keys or sections of their own, and so no place under `options`.
_SET_ELSEWHERE = (
    "calibrate",
    "draws",
    "fae",
    "training",
    "estimator",
    "learning",
    "inverse",
    "device",
    "progress",
)


@dataclass(frozen=True)
class StudyConfig:
    datasets: int
    truths: list[dict[str, float]] | None
    nulls: dict[str, float] | None
    draws: int
    level: float
    workers: Any


@dataclass(frozen=True)
class RunConfig:
    """`values` is the whole config as plain data; `options` are the keywords of `infer` and `run_study`."""

    values: dict[str, Any]
    launch_folder: Path
    methods: list[str]
    seed: int
    draws: int
    options: dict[str, Any]
    training: Training
    learning: Learning
    study: StudyConfig
    cache: Path | None
    threads: int | None

    @classmethod
    def of(cls, config: DictConfig, launch_folder: str | Path) -> "RunConfig":
        with config_errors():
            values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        values = _LATER_KEYS | {"learning": default_keys()["learning"]} | values
        for group, later in _LATER_GROUP_KEYS.items():
            if isinstance(values.get(group), dict):
                values[group] = later | values[group]
        _check_keys(values)
        launch_folder = Path(launch_folder)
        cache = None if values["cache"] is None else resolved(launch_folder, "cache", values["cache"])
        training = _training(values, launch_folder, cache)
        options = _options(values)
        draws = limits.whole_number("afc.draws", options.pop("draws"), 1, limits.DRAWS)
        study = _study(values["study"], draws)
        options["calibrate"] = Settings.of(draws=draws, **options).calibrate
        resolve_device(values["device"])
        if (threads := values["threads"]) is not None:
            threads = limits.whole_number("threads", threads, 1, 1024)
        seed = limits.whole_number("seed", values["seed"], 0, 2**63 - 1)
        methods = _methods(values["methods"])
        schedule = {key: value for key, value in values["learning"].items() if key != "load"}
        if names_code(schedule["network"]):
            schedule["network"] = user_code(SUMMARY, schedule["network"], launch_folder)
        learning = Learning(**schedule, store=None if cache is None else cache / "simulations").seeded(seed)
        return cls(
            values, launch_folder, methods, seed, draws, options, training, learning, study, cache, threads
        )


def compose_config(overrides: Sequence[str] = ()) -> RunConfig:
    """The settings that `deepfid run` would use with these arguments, in the present folder."""
    with config_errors(), initialize_config_dir(str(CONF), version_base="1.3"):
        return RunConfig.of(compose("config", quote_paths(overrides)), Path.cwd())


def resolved(launch_folder: Path, key: str, path: object) -> Path:
    """A path as the user meant it where the command was typed, wherever the job runs."""
    if not isinstance(path, str) or not path:
        raise InputError(f"{key} is {path!r}.", "Give a path.")
    return launch_folder / Path(path).expanduser()


def _check_keys(values: Mapping[str, Any]) -> None:
    """Refuse a key that `+` added or `~` removed, since it would go unread, or be missed later."""
    known = default_keys()
    for name in values.keys() - known.keys():
        raise InputError(f"There is no key {name}.", suggest(name, known))
    for name, default in known.items():
        if name not in values:
            raise InputError(f"The config has no {name}.", "Set it, or leave it at its default.")
        if isinstance(default, dict) and not isinstance(values[name], dict):
            raise InputError(f"{name} is {values[name]!r}.", f"Set its keys one by one, as {name}.KEY=VALUE.")
        if isinstance(default, bool) and name != "calibrate" and not isinstance(values[name], bool):
            raise InputError(f"{name} is {values[name]!r}.", "Give true or false.")
        takes_any_key = name in (ENCODER.key, LOSS.key) and names_code(values[name])
        if isinstance(default, dict) and default and not takes_any_key:
            for key in values[name].keys() - default.keys():
                raise InputError(f"There is no key {name}.{key}.", suggest(key, default))
            for key in default.keys() - values[name].keys():
                raise InputError(f"The config has no {name}.{key}.", "Set it, or leave it at its default.")


def _training(values: Mapping[str, Any], launch_folder: Path, cache: Path | None) -> Training:
    network, loss, defaults = dict(values["encoder"]), dict(values["loss"]), default_keys()
    # A `_target_` may have been added to a built-in group, whose keys are then not the user's.
    if names_code(network):
        reserved = defaults["encoder"] if "kind" in network else ()
        network = {"kind": user_code(ENCODER, network, launch_folder, reserved)}
    if names_code(loss):
        is_built_in = {"w1", "w2"} <= loss.keys() and "file" not in loss
        reserved = defaults["loss"] if is_built_in else ("scaled",)
        loss = {"loss": user_code(LOSS, loss, launch_folder, reserved), "scaled": loss.get("scaled", True)}
    schedule = {key: value for key, value in values["training"].items() if key not in ("family", "load")}
    checkpoints = None if cache is None else cache / "encoders"
    return Training(encoder=network.pop("kind"), **network, **loss, **schedule, checkpoints=checkpoints)


def _options(values: Mapping[str, Any]) -> dict[str, Any]:
    free = [f.name for f in fields(Settings) if f.name not in (*values["afc"], *_SET_ELSEWHERE)]
    for key in values["options"]:
        if key not in free:
            raise InputError(f"There is no key options.{key}.", suggest(key, free))
    options = {
        **values["afc"],
        **values["options"],
        **{k: values[k] for k in ("calibrate", "inverse", "device", "progress")},
    }
    return {key: value for key, value in options.items() if value is not None or key == "draws"}


def _study(study: Mapping[str, Any], draws: int) -> StudyConfig:
    truths = [study["truths"]] if isinstance(study["truths"], dict) else study["truths"]
    if truths is not None and not (isinstance(truths, list) and truths):
        raise InputError(f"study.truths is {truths!r}.", "Give a list such as [{mu: 1}, {mu: 2}].")
    draws = min(draws, STUDY_DRAWS) if study["draws"] is None else study["draws"]
    return StudyConfig(
        datasets=limits.whole_number("study.datasets", study["datasets"], 0, limits.DATASETS),
        truths=truths,
        nulls=study["nulls"],
        draws=limits.whole_number("study.draws", draws, 1, limits.DRAWS),
        level=limits.share("study.level", study["level"]),
        workers=check_workers(study["workers"]),
    )


def _methods(given: object) -> list[str]:
    methods: list[Any] = given if isinstance(given, list) else [given]
    if not methods:
        raise InputError("The list of methods is empty.", "Name at least one, as in 'methods=[afc,exact]'.")
    for method in methods:
        check_method(method)
    return list(dict.fromkeys(methods))
