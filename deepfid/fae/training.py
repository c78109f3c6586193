"""Train the encoder g of a fiducial autoencoder on simulations, so that g(f(z, theta), z) nears theta.

    fae = train(model, Training(), observed)                 # one model; the range from a pilot fit
    fae = train([laplace(m) for m in (20, 50, 100)], Training(encoder="set", ranges=...))

The second form trains once for a family, and `fae.bind(laplace(73))` then serves another member.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepfid.base.devices import resolve_device
from deepfid.base.errors import InputError, ModelError, naming_memory
from deepfid.base.progress import progress_bar
from deepfid.base.seeds import stream
from deepfid.fae.autoencoder import FAE
from deepfid.fae.checkpoints import Checkpoint, checkpoint_key
from deepfid.fae.compatibility import TrainingDomain
from deepfid.fae.encoders import Encoder, Signature
from deepfid.fae.inputs import read
from deepfid.fae.learner import Learner
from deepfid.fae.loss import Loss
from deepfid.fae.scaling import InputScale
from deepfid.fae.settings import Training
from deepfid.fae.simulations import Simulations, find_region, needs_pilot, simulate, simulations_each
from deepfid.models.model import Model

Monitor = Callable[[dict[str, float]], None]
# Enough to place each input's median and quartiles to a few percent.
SCALING_ROWS = 2_000

logger = logging.getLogger(__name__)


@naming_memory()
def train(
    model: Model | Sequence[Model],
    training: Training | None = None,
    observed: ArrayLike | Tensor | None = None,
    *,
    device: torch.device | str = "auto",
    progress: bool = False,
    monitor: Monitor | None = None,
) -> FAE:
    """Train an encoder `g(x, z)` on simulations `x = f(z, theta)`, and bind it to the (first) model.

    Args:
        model: a model, or a family of them with other sizes and designs, for one "set" encoder.
        training: the network, loss and schedule. An encoder in its `checkpoints` is reused if it fits.
        observed: data, (m,) or (D, m), that locate the parameters with no given range.
        device: where to train; "auto" takes CUDA if it is present.
        progress: show a progress bar.
        monitor: called with each new row of the history, but not for epochs read from a checkpoint.

    Examples:
        >>> from deepfid.models.builtin import BOD_OBSERVED, bod
        >>> fae = deepfid.train(bod(), deepfid.Training(simulations=500, epochs=2), BOD_OBSERVED)
        >>> list(fae.ranges), len(fae.history)
        (['t1', 't2'], 2)
    """
    models = [model] if isinstance(model, Model) else list(model)
    training = training or Training()
    _check_request(models, training)
    device = resolve_device(device) if isinstance(device, str) else device
    scope = TrainingDomain.of(models)
    data = _pilot_data(models[0], observed) if needs_pilot(models[0], training) else None

    def fit(checkpoint: Checkpoint | None) -> FAE:
        region = find_region(models[0], training, data)
        count = simulations_each(models, training)
        rng = stream(training.seed, "encoder", "simulations")
        outcomes = [simulate(member, region, count, rng, device) for member in models]
        simulated, doubts = zip(*outcomes, strict=True)
        learner = make_learner(simulated, training, device)
        _run(learner, checkpoint, progress, monitor)
        learner.encoder.load_state_dict(learner.best)
        encoder = learner.encoder.requires_grad_(False)
        first_doubt = [doubt for of_model in doubts for doubt in of_model][:1]
        # The settings as they will be when loaded, so that a fresh and a stored encoder are alike.
        settings = Training(**training.record())
        fae = FAE(encoder, settings, scope, region, 0.0, [], learner.history, first_doubt)
        return _assessed(fae, learner)

    if training.checkpoints is None:
        return fit(None).bind(models[0])
    checkpoint = Checkpoint(training.checkpoints, checkpoint_key(scope.fingerprints, training, data))
    with checkpoint.locked():
        fae = checkpoint.load()
        if fae is None:
            fae = fit(checkpoint)
            checkpoint.finish(fae)
    return fae.to(device).bind(models[0])


def make_learner(simulated: Sequence[Simulations], training: Training, device: torch.device) -> Learner:
    """A fresh encoder and its loss, scaled to the training rows, with everything on `device`."""
    splits = [part.split(training.validation) for part in simulated]
    training_sets = [rows for rows, _ in splits]
    model = training_sets[0].model
    rows_each = max(SCALING_ROWS // len(training_sets), 1)
    sample = [training_set[:rows_each] for training_set in training_sets]
    inputs = torch.cat([read(s.model, training.encoder, s.x, s.z).flatten(end_dim=-2) for s in sample])
    encoder = Encoder(
        Signature(inputs.shape[1], tuple(model.names)), training, model.space.lower, model.space.upper
    )
    encoder.initialise(stream(training.seed, "encoder", "weights"))
    encoder.inputs.fit(inputs)
    encoder.outputs.fit(torch.cat([s.theta for s in sample]))
    # A family's data sets differ in length, so all their values share one scale.
    x = sample[0].x if len(sample) == 1 else torch.cat([s.x.reshape(-1, 1) for s in sample])
    data = InputScale(x.shape[1], robust=True)
    data.fit(x)
    encoder, data = encoder.to(device), data.to(device)
    loss = Loss(model, training, data, encoder.outputs.spread)
    training_sets = [rows.to(device) for rows in training_sets]
    validation_sets = [rows.to(device) for _, rows in splits]
    return Learner(encoder, loss, training, training_sets, validation_sets)


def _check_request(models: list[Model], training: Training) -> None:
    if not models or not all(isinstance(model, Model) for model in models):
        raise InputError("train needs a Model or a list of them.", "Build one with deepfid.Model.")
    if models[0].own_noise:
        raise ModelError(f"{models[0].name} has no noise for an encoder to read.", "Use deepfid.learn.")
    if len(models) > 1 and training.encoder != "set":
        raise InputError(
            f"The {training.encoder} encoder serves one design only.", "Train a family with encoder='set'."
        )
    training.check_names(models[0].names)
    if training.w1 and models[0].structure.gradients != "automatic":
        logger.warning("%s has no automatic gradients, so w1 is taken as 0.", models[0].name)


def _pilot_data(model: Model, observed: ArrayLike | Tensor | None) -> Tensor | None:
    if observed is None:
        return None
    rows = observed if np.ndim(observed) == 2 else [observed]
    return model.arrange(torch.stack([model.check_data(row) for row in rows]))  # type: ignore[union-attr]


def _run(learner: Learner, checkpoint: Checkpoint | None, progress: bool, monitor: Monitor | None) -> None:
    if checkpoint:
        checkpoint.resume(learner)
    with progress_bar(learner.training.epochs, "training", progress) as bar:
        bar.update(len(learner.history))
        while not learner.finished:
            try:
                row = learner.run_epoch()
            except ModelError:
                if checkpoint:
                    checkpoint.discard_epochs()
                raise
            if checkpoint:
                checkpoint.keep_epoch(learner)
            if monitor:
                monitor(row)
            bar.update(1)


def _assessed(fae: FAE, learner: Learner) -> FAE:
    errors, misses = zip(*map(fae.assess, learner.validation_sets), strict=True)
    return replace(fae, error=max(errors), miss=torch.stack(misses).amax(dim=0).tolist())
