"""Train the encoder g of a fiducial autoencoder on simulations, so that g(f(z, theta), z) nears theta.

    fae = train(model, Training(), observed)                 # one model; the range from a pilot fit
    fae = train([laplace(m) for m in (20, 50, 100)], Training(encoder="set", ranges=...))

The second form trains once for a family, and `fae.bind(laplace(73))` then serves another member.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepfid.base.devices import resolve_device
from deepfid.base.errors import InputError, ModelError, naming_memory
from deepfid.base.seeds import stream
from deepfid.fae.autoencoder import FAE
from deepfid.fae.checkpoints import Checkpoint, cached, checkpoint_key, run_resumably
from deepfid.fae.compatibility import TrainingDomain
from deepfid.fae.encoders import new_encoder
from deepfid.fae.focus import focus, require_focusable
from deepfid.fae.inputs import read
from deepfid.fae.loss import EncoderObjective, Loss, PaperLoss, UserLoss
from deepfid.fae.networks.adam import Adam, constant, cosine
from deepfid.fae.networks.scaling import SCALING_ROWS, InputScale
from deepfid.fae.networks.trainer import Monitor, Trainer
from deepfid.fae.settings import Training
from deepfid.fae.simulations import (
    Simulations,
    data_sets,
    find_region,
    needs_pilot,
    simulate,
    simulations_each,
)
from deepfid.models.model import Model

CLIP = 1.0  # of the gradient's norm, so that one wild simulation cannot undo an epoch

logger = logging.getLogger(__name__)


@naming_memory()
def train(
    model: Model | Sequence[Model],
    training: Training | None = None,
    observed: ArrayLike | Tensor | None = None,
    *,
    device: torch.device | str = "auto",
    progress: bool | None = None,
    monitor: Monitor | None = None,
) -> FAE:
    """Train an encoder `g(x, z)` on simulations `x = f(z, theta)`, and bind it to the (first) model.

    Args:
        model: a model, or a family of them with other sizes and designs, for one "set" encoder.
        training: the network, loss and schedule. An encoder in its `checkpoints` is reused if it fits.
        observed: data, (m,) or (D, m), that locate the parameters with no given range. With `focus=True`,
            the second round trains on them.
        device: where to train; "auto" takes CUDA if it is present.
        progress: as in `Options`.
        monitor: called with each new row of the history, but not for epochs read from a checkpoint.

    Examples:
        >>> from deepfid.models.builtin import BOD_OBSERVED, bod
        >>> fae = deepfid.train(bod(), deepfid.Training(simulations=500, epochs=2), BOD_OBSERVED)
        >>> list(fae.ranges), len(fae.history)
        (['t1', 't2'], 2)
    """
    models = [model] if isinstance(model, Model) else list(model)
    training = training or Training()
    fae = train_on_simulations(models, training, observed, resolve_device(device), progress, monitor)
    if training.focus is True and observed is not None:
        return focus(fae, data_sets(models[0], observed), progress, monitor)
    return fae


@naming_memory()
def train_on_simulations(
    models: list[Model],
    training: Training,
    observed: ArrayLike | Tensor | None,
    device: torch.device,
    progress: bool | None = None,
    monitor: Monitor | None = None,
) -> FAE:
    """The first round, which is the paper's: on data sets together with the noise that made them."""
    _check_request(models, training)
    scope, data = TrainingDomain.of(models), None
    if observed is not None and needs_pilot(models[0], training):
        data = models[0].arrange(data_sets(models[0], observed))

    def after_epoch(row: dict[str, float]) -> None:
        _check_finite(row, models[0])
        if monitor:
            monitor(row)

    def fit(checkpoint: Checkpoint | None) -> FAE:
        region = find_region(models[0], training, data)
        count = simulations_each(models, training)
        rng = stream(training.seed, "encoder", "simulations")
        outcomes = [simulate(member, region, count, rng, device) for member in models]
        simulated, doubts = zip(*outcomes, strict=True)
        objective = make_objective(simulated, training, device)
        trainer = make_trainer(objective)
        run_resumably(trainer, checkpoint, after_epoch, progress)
        first_doubt = [doubt for of_model in doubts for doubt in of_model][:1]
        fae = FAE(objective.encoder, training, scope, region, 0.0, [], trainer.history, first_doubt)
        errors, misses = zip(*map(fae.assess, objective.validation_sets), strict=True)
        return replace(fae, error=max(errors), miss=torch.stack(misses).amax(dim=0).tolist())

    fae = cached(checkpoint_key(scope.fingerprints, training, data), training, fit)
    return fae.to(device).bind(models[0])


def make_objective(
    simulated: Sequence[Simulations], training: Training, device: torch.device
) -> EncoderObjective:
    """A fresh encoder and its loss, scaled to the training rows, with everything on `device`."""
    splits = [part.split(training.validation) for part in simulated]
    training_sets = [rows for rows, _ in splits]
    model = training_sets[0].model
    rows_each = max(SCALING_ROWS // len(training_sets), 1)
    sample = [training_set[:rows_each] for training_set in training_sets]
    inputs = torch.cat([read(s.model, training.layout, s.x, s.z).flatten(end_dim=-2) for s in sample])
    encoder = new_encoder(model, training, inputs.cpu(), torch.cat([s.theta for s in sample]).cpu())
    # A family's data sets differ in length, so all their values share one scale.
    x = sample[0].x if len(sample) == 1 else torch.cat([s.x.reshape(-1, 1) for s in sample])
    data = InputScale(x.shape[1], robust=True)
    data.fit(x)
    encoder, data = encoder.to(device), data.to(device)
    loss: Loss
    if training.loss is None:
        loss = PaperLoss(model, training, data, encoder.outputs.spread)
    else:
        loss = UserLoss(training.loss, encoder, sample[0][: training.batch].to(device))
    training_sets = [rows.to(device) for rows in training_sets]
    validation_sets = [rows.to(device) for _, rows in splits]
    return EncoderObjective(encoder, loss, training, training_sets, validation_sets)


def make_trainer(objective: EncoderObjective) -> Trainer:
    encoder, training = objective.encoder, objective.training
    schedule, clip = cosine if training.anneal else constant, CLIP if training.scaled else math.inf
    adam = Adam(encoder.parameters(), training.rate, schedule, clip)
    return Trainer(encoder, objective, adam, training.epochs, training.patience, training.seed)


def _check_request(models: list[Model], training: Training) -> None:
    if not models or not all(isinstance(model, Model) for model in models):
        raise InputError("train needs a Model or a list of them.", "Build one with deepfid.Model.")
    if models[0].own_noise:
        raise ModelError(f"{models[0].name} has no noise for an encoder to read.", "Use deepfid.learn.")
    if len(models) > 1 and training.encoder != "set":
        kind = f"The {training.encoder}" if isinstance(training.encoder, str) else "Your own"
        raise InputError(f"{kind} encoder serves one design only.", "Train a family with encoder='set'.")
    training.check_names(models[0].names)
    if training.focus is True:
        require_focusable(models[0])
    if training.w1 and models[0].structure.gradients != "automatic":
        logger.warning("%s has no automatic gradients, so w1 is taken as 0.", models[0].name)


def _check_finite(row: dict[str, float], model: Model) -> None:
    if not all(map(math.isfinite, row.values())):
        raise ModelError(
            f"The training loss for the simulator {model.name} is not finite in epoch {row['epoch']}: "
            "it fails at the encoder's estimates, or training diverged.",
            "Give the parameters their bounds, use the scaled loss, or lower the learning rate.",
        )
