"""The three long steps of a run: the encoder, a fit by each method, and the coverage study."""

import hashlib
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from deepfid.base.devices import resolve_device
from deepfid.base.doubts import silenced
from deepfid.base.errors import DeepfidError, InputError
from deepfid.base.quantiles import largest_gap
from deepfid.base.seeds import stream
from deepfid.commands.run.config import RunConfig, resolved
from deepfid.commands.run.inputs import Inputs
from deepfid.fae.autoencoder import FAE
from deepfid.fae.estimator.estimator import Estimator
from deepfid.fae.estimator.rounds import learn
from deepfid.fae.networks.fingerprint import fingerprint
from deepfid.fae.networks.trainer import Monitor
from deepfid.fae.networks.user import NetworkClassError
from deepfid.fae.settings import Training
from deepfid.fae.training import train_on_simulations
from deepfid.files.jobs import INCIDENTAL
from deepfid.methods.afc.encoder_or_solver import prefers_encoder
from deepfid.methods.plan import needs_estimator
from deepfid.methods.table import METHODS
from deepfid.results.fit import Fit
from deepfid.results.infer import infer_quietly
from deepfid.results.interruption import any_interrupted, halted
from deepfid.results.studies.coverage import run_study
from deepfid.results.studies.study import Study

PILOT_DATASETS = 48  # at each truth, to show the training what kind of data it will meet
_USE_AN_INVERSE = {"no_afc", "afc"}

logger = logging.getLogger(__name__)


def run_key(config: RunConfig, inputs: Inputs) -> str:
    """A digest of all that decides a run's results: the settings, what the model does, and the data."""
    values = {key: value for key, value in config.values.items() if key not in INCIDENTAL}
    values["study"] = {**values["study"], "workers": None}
    values["learning"] = _learns(config, inputs) and {**values["learning"], "workers": None}
    # Left out when unused, so that a sweep from before these keys existed can still be finished.
    optional = ("calibrate", "derive", "learning")
    values = {key: value for key, value in values.items() if value or key not in optional}
    if not _may_focus(config):
        values["training"] = {key: value for key, value in values["training"].items() if "focus" not in key}
    named = (config.training.encoder, config.training.loss, config.learning.network)
    code = [fingerprint(item) for item in named if callable(item)]
    text = json.dumps([values, inputs.model.fingerprint(), inputs.observed.tolist(), *code], default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def find_encoder(config: RunConfig, inputs: Inputs, monitor: Monitor | None = None) -> FAE | None:
    """The encoder that the config asks for: loaded, taken from the cache, or trained now."""
    if inputs.model.own_noise:
        return None
    inverse, saved = config.values["inverse"], config.values["training"]["load"]
    if (saved is not None or inputs.family) and inverse not in ("auto", "fae"):
        raise InputError(
            f"inverse={inverse} would ignore the encoder that training names.", "Give inverse=fae."
        )
    if saved is not None:
        return _loaded(config, resolved(config.launch_folder, "training.load", saved)).bind(inputs.model)
    auto_falls_back = "auto" in config.methods and METHODS["exact"].obstacle(inputs.model)
    uses_inverse = _USE_AN_INVERSE & set(config.methods) or auto_falls_back
    if not (uses_inverse and (_asks_for_encoder(config, inputs) or _needs_encoder(config, inputs))):
        return None
    models = [inputs.model, *(m for m in inputs.family if m.fingerprint() != inputs.model.fingerprint())]
    device, progress = resolve_device(config.options["device"]), config.options["progress"]
    return train_on_simulations(
        models, config.training, _pilot_data(config, inputs), device, progress, monitor
    )


def find_estimator(config: RunConfig, inputs: Inputs, monitor: Monitor | None = None) -> Estimator | None:
    """The estimator that calibrates a model with no likelihood: loaded, or trained for fit and study."""
    if not _learns(config, inputs):
        return None
    if (saved := config.values["learning"]["load"]) is not None:
        network = config.learning.network if callable(config.learning.network) else None
        with _class_named_by("+learning.network.file"):
            return Estimator.load(resolved(config.launch_folder, "learning.load", saved), network)
    data, device, progress = _pilot_data(config, inputs), config.options["device"], config.options["progress"]
    if inputs.truth is not None and not config.study.datasets:
        data = inputs.observed
    return learn(inputs.model, config.learning, data, device=device, progress=progress, monitor=monitor)


def fit_methods(
    config: RunConfig, inputs: Inputs, fae: FAE | None, estimator: Estimator | None = None
) -> tuple[list[Fit], FAE | None]:
    """A fit by each method, and the encoder: the given one, or one that a method trained or focused."""
    fits: dict[str, Fit] = {}
    for method in config.methods:
        logger.info("Sampling by %s.", "the method that suits the model" if method == "auto" else method)
        fit = infer_quietly(
            inputs.model,
            inputs.observed,
            method,
            config.draws,
            config.seed,
            estimator=estimator,
            **_options(config, inputs, fae),
        )
        with silenced():  # The run announces every doubt once.
            fit = (halted(fit) if any_interrupted([fit]) else fit).derive(**config.values["derive"])
        fits.setdefault(fit.method, fit)
        fae = fit.options.get("fae") or fae
        if any_interrupted([fit]):
            fits[fit.method] = fit  # If two methods came to the same, this is the one that tells of it.
            break
    return list(fits.values()), fae


def study_coverage(config: RunConfig, inputs: Inputs, fits: list[Fit], fae: FAE | None) -> Study | None:
    """The study of the fits' methods. With no truths given, it runs at the last fit's medians."""
    study = config.study
    if not study.datasets or any_interrupted(fits):
        return None
    truths = inputs.truths or fits[-1].samples[list(inputs.model.names)].median().to_dict()
    options = _options(config, inputs, fae)
    if (estimator := estimator_of(fits)) is not None:
        # The study names its methods, and AFC by name is calibrated only when told to.
        options |= {"estimator": estimator, "calibrate": True}
    logger.info("Studying coverage on %d data sets for each truth.", study.datasets)
    return run_study(
        inputs.model,
        truths,
        study.datasets,
        study.level,
        [fit.method for fit in fits],
        config.seed,
        derive=config.values["derive"],
        null=study.nulls,
        draws=study.draws,
        workers=study.workers,
        cache=_study_cache(config, inputs),
        **options,
    )


def gaps_to_exact(config: RunConfig, inputs: Inputs, fits: list[Fit]) -> dict[str, dict[str, float]]:
    """By method and parameter, the largest difference between its distribution function and the exact one.

    That is known if the run has drawn it, and for the paper's models, where drawing it takes a moment.
    """
    exact = next((fit for fit in fits if fit.method == "exact"), None)
    if exact is None and config.values["model"].get("builtin") and not any_interrupted(fits):
        with suppress(DeepfidError):
            exact = infer_quietly(
                inputs.model, inputs.observed, "exact", config.draws, config.seed, calibrate=False
            )
    if exact is None:
        return {}
    return {
        fit.method: {name: largest_gap(fit.samples[name], exact.samples[name]) for name in inputs.model.names}
        for fit in fits
        if fit is not exact
    }


def estimator_of(fits: list[Fit]) -> Estimator | None:
    return next((fit.estimator for fit in fits if fit.estimator is not None), None)


def forget_study(config: RunConfig, inputs: Inputs) -> None:
    """Delete the blocks kept for resuming. Those that an identical job is still writing are left."""
    if (cache := _study_cache(config, inputs)) is not None:
        for path in [*cache.glob("*/*.safetensors"), *cache.glob("*"), cache]:
            with suppress(OSError):
                if path.is_dir():
                    path.rmdir()
                else:
                    path.unlink()


def _loaded(config: RunConfig, path: Path) -> FAE:
    """A saved encoder. Its class, and whether it gets a second round, are the config's to say."""
    given = config.training
    with _class_named_by("encoder=file encoder.file"):
        fae = FAE.load(path, given.encoder if callable(given.encoder) else None)
    # An encoder that was trained to have none, as the authors' are, keeps to that.
    focus = False if given.focus == "auto" and not fae.training.focus else given.focus
    training = replace(
        fae.training, focus=focus, focus_steps=given.focus_steps, checkpoints=given.checkpoints
    )
    return replace(fae, training=training)


@contextmanager
def _class_named_by(keys: str) -> Iterator[None]:
    try:
        yield
    except NetworkClassError as error:
        raise InputError(
            error.cause, f"Name the class as it was in training: {keys}=FILE.py:NAME."
        ) from error


def _may_focus(config: RunConfig) -> bool:
    focus = config.training.focus
    return focus is True or (focus == "auto" and config.options.get("refine") == 0)


def _study_cache(config: RunConfig, inputs: Inputs) -> Path | None:
    return None if config.cache is None else config.cache / "studies" / run_key(config, inputs)


def _learns(config: RunConfig, inputs: Inputs) -> bool:
    return any(
        needs_estimator(inputs.model, method, config.options["calibrate"]) for method in config.methods
    )


def _asks_for_encoder(config: RunConfig, inputs: Inputs) -> bool:
    """As in the library, a training that differs from the default is a request for one."""
    differs = config.training.first_round() != Training().first_round() or config.training.focus is True
    requested = bool(inputs.family) or differs
    return config.values["inverse"] == "fae" or (config.values["inverse"] == "auto" and requested)


def _needs_encoder(config: RunConfig, inputs: Inputs) -> bool:
    """The library's own choice, made once for the fit and the study together."""
    study = config.study
    draws = config.draws + study.datasets * study.draws * len(inputs.truths or [None])
    proposals = draws / config.options.get("keep", 1) if "afc" in config.methods else draws
    return config.values["inverse"] == "auto" and prefers_encoder(
        inputs.model, _pilot_data(config, inputs), proposals
    )


def _options(config: RunConfig, inputs: Inputs, fae: FAE | None) -> dict[str, Any]:
    if fae is None and _asks_for_encoder(config, inputs):
        return {**config.options, "training": config.training}
    return {**config.options, "fae": fae}


def _pilot_data(config: RunConfig, inputs: Inputs) -> Tensor:
    """Data like those that the encoder will meet, in equal numbers for the observed ones and each truth.

    They depend on the training's seed and not on the run's, so that a sweep over seeds trains once.
    """
    model = inputs.model
    truths = list(inputs.truths or [])
    if inputs.truth is not None and inputs.truth not in truths:
        truths.append(inputs.truth)
    parts = [inputs.observed.expand(PILOT_DATASETS if truths else 1, -1)] if inputs.truth is None else []
    rng = stream(config.training.seed, "pilot-data")
    with torch.no_grad():
        parts += [
            model(model.noise.sample(rng, PILOT_DATASETS), model.space.vector(point)) for point in truths
        ]
    data = torch.cat(parts)
    return data[data.isfinite().all(dim=-1)]
