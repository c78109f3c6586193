"""The model and the data that a run's config names."""

import inspect
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, ModelError, suggest
from deepfid.base.seeds import stream
from deepfid.base.spelling import respell
from deepfid.base.spelling.options import FILE_OPTIONS
from deepfid.commands.run.config import RunConfig, resolved
from deepfid.files.model_file import ModelFile, model_data, stacked
from deepfid.files.table.reader import read_table
from deepfid.intervals.quantities import Quantities
from deepfid.methods.settings import check_calibrate_names
from deepfid.models import builtin
from deepfid.models.model import Model

BUILTIN: dict[str, Callable[..., Model]] = {
    "laplace": builtin.laplace,
    "nonlinear": builtin.nonlinear,
    "bod": builtin.bod,
}

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Inputs:
    """A run's model and data.

    Attributes:
        family: further models on which the encoder is trained.
        source: where the data came from, in words.
        truth: the values at which the data were simulated, if they were.
        truths: those of the coverage study; None to use the fit's medians.
    """

    model: Model
    family: list[Model]
    observed: Tensor
    source: str
    truth: dict[str, float] | None
    truths: list[dict[str, float]] | None
    doubts: list[Doubt]


def read_inputs(config: RunConfig) -> Inputs:
    """Build and probe the model, and read or simulate the observed data."""
    arguments, data = dict(config.values["model"]), config.values["data"]
    named = _model_source(config, arguments.pop("builtin", None), arguments.pop("file", None))
    if data["file"] is not None and data["values"] is not None:
        raise InputError("Both data.file and data.values are set.", "Set one of them to null.")
    frame, values, source = None, data["values"], "data.values"
    doubts: list[Doubt] = []
    if data["file"] is not None:
        frame, values, doubts = _read_file(config, named)
        source = data["file"]
    model = _build(named, frame, arguments)
    truth = data["truth"] if values is None else None
    if truth is not None:
        values, source = _simulated(model, truth, config.seed)
    elif values is None:
        values, source = _example(data["example"]), "the model's example"
    if "size" in arguments and isinstance(values, list) and len(values) != model.size:
        raise InputError(
            f"The data have {len(values)} values, but model.size is {model.size}.",
            f"Give model.size={len(values)}.",
        )
    truths = config.study.truths or (None if truth is None else [truth])
    for point in truths or []:
        model.space.vector(point)
    # Evaluated once now, so that a mistake in `derive` shows before the training.
    Quantities(model, config.values["derive"]).table(model.space.start[None])
    check_calibrate_names(config.options["calibrate"], [*model.names, *config.values["derive"]])
    config.training.check_names(model.names)
    family = [_build(named, frame, arguments | member) for member in _members(config)]
    return Inputs(model, family, model.check_data(values), source, truth, truths, doubts)


def _model_source(config: RunConfig, name: object, file: object) -> ModelFile | str:
    if (name is None) == (file is None):
        raise InputError(
            "The config must set one of model.builtin and model.file.",
            "For your own model, give model=file model.file=FILE.py:NAME.",
        )
    if file is not None:
        return ModelFile(str(resolved(config.launch_folder, "model.file", file)))
    if not isinstance(name, str) or name not in BUILTIN:
        raise InputError(f"There is no built-in model {name!r}.", suggest(str(name), BUILTIN))
    return name


def _build(named: ModelFile | str, frame: Any, arguments: Mapping[str, Any]) -> Model:
    if isinstance(named, ModelFile):
        return named.build(frame, **arguments)
    known = inspect.signature(BUILTIN[named]).parameters
    for key, value in arguments.items():
        if key not in known:
            raise InputError(f"The model {named} has no setting {key!r}.", suggest(key, known))
        numbers = value if isinstance(value, list) else [value]
        optional = value is None and known[key].default is None
        right_shape = isinstance(value, list) == isinstance(known[key].default, tuple)
        numeric = bool(numbers) and all(isinstance(number, int | float) for number in numbers)
        if not (optional or (right_shape and numeric)):
            raise InputError(
                f"model.{key} is {value!r}.", f"Give a value like its default, {known[key].default}."
            )
    return BUILTIN[named](**arguments)


def _read_file(config: RunConfig, named: ModelFile | str) -> tuple[Any, list[float], list[Doubt]]:
    """The rows for a model that reads them, the observations, and the reader's doubts."""
    data = config.values["data"]
    columns = data["column"] if isinstance(data["column"], list) else [data["column"]]
    columns = [str(column) for column in columns if column is not None]
    reading: dict[str, Any] = {
        key: data[key] if key in ("skip", "names") else str(data[key])
        for key in FILE_OPTIONS
        if data[key] is not None
    }
    if not isinstance(data["drop_invalid"], bool):
        raise InputError(f"data.drop_invalid is {data['drop_invalid']!r}.", "Give true or false.")
    table = read_table(resolved(config.launch_folder, "data.file", data["file"]), **reading)
    try:
        if isinstance(named, ModelFile):
            frame, columns = model_data(table, named, columns, data["drop_invalid"])
        else:
            columns = columns or [table.value_column()]
            frame = table.numbers(columns, data["drop_invalid"])
    finally:
        for note in table.notes:
            logger.info("Note: %s", respell(note))
    return frame, stacked(frame, columns).tolist(), list(table.doubts)


def _simulated(model: Model, truth: Mapping[str, float], seed: int) -> tuple[Tensor, str]:
    theta = model.space.vector(truth)
    with torch.no_grad():
        values = model(model.noise.sample(stream(seed, "observed"), 1), theta)[0]
    if not values.isfinite().all():
        raise ModelError(
            f"The simulator {model.name} gives NaN or infinite data at data.truth.", "Choose other values."
        )
    return values, f"simulated at {model.space.describe(theta)}"


def _example(values: Any) -> Any:
    if values is None:
        raise InputError(
            "The run has no data.",
            "Give data.file=FILE, 'data.values=[1.2,3.4]', or values to simulate at: +data.truth.NAME=VALUE.",
        )
    return values


def _members(config: RunConfig) -> list[dict[str, Any]]:
    family = config.values["training"]["family"]
    if family is not None and not (isinstance(family, list) and all(isinstance(m, dict) for m in family)):
        raise InputError(
            f"training.family is {family!r}.", "Give a list of model settings: [{size: 20}, {size: 100}]."
        )
    return family or []
