"""Gradient descent on the encoder, one epoch at a time: weights -= rate * Adam(gradient of the loss).

Everything that the next epoch depends on is either in `Learner.state()` or derived from the seed and
the epoch's number, so a run that is restored goes on exactly as if it had never stopped.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import ModelError
from deepfid.base.seeds import stream
from deepfid.fae.autoencoder import from_arrays, to_arrays
from deepfid.fae.encoders import Encoder
from deepfid.fae.inputs import read
from deepfid.fae.loss import Loss
from deepfid.fae.settings import Training
from deepfid.fae.simulations import Simulations

# Validation keeps no gradients, so this many batches fit where one did.
VALIDATION_BATCHES = 4
_MOMENTS = ("mean", "square", "steps")


class Learner:
    """An encoder in training, Adam's moments, and the best weights so far."""

    def __init__(
        self,
        encoder: Encoder,
        loss: Loss,
        training: Training,
        training_sets: Sequence[Simulations],
        validation_sets: Sequence[Simulations],
    ) -> None:
        self.encoder, self.loss, self.training = encoder, loss, training
        self.training_sets, self.validation_sets = training_sets, validation_sets  # one for each model
        self.weights = list(encoder.parameters())
        self.moments = {name: [torch.zeros_like(weight) for weight in self.weights] for name in _MOMENTS[:2]}
        self.fused = self.weights[0].device.type in ("cpu", "cuda")
        # Only the fused kernel counts its steps on the device.
        self.moments["steps"] = [
            w.new_zeros((), device=w.device if self.fused else "cpu") for w in self.weights
        ]
        self.best = self._snapshot()
        self.best_epoch = 0
        self.history: list[dict[str, float]] = []
        # The validation terms before training and after each epoch.
        self.validated: list[list[float]] = []

    @property
    def finished(self) -> bool:
        epoch, patience = len(self.history), self.training.patience
        return epoch >= self.training.epochs or (patience is not None and epoch - self.best_epoch >= patience)

    def run_epoch(self) -> dict[str, float]:
        """Pass once over the training data, validate, and return the epoch's row of the history."""
        epoch = len(self.history) + 1
        if not self.validated:
            self.validated.append(self._validate())
        weights = self.loss.weights(self.validated[-1])
        trained = self._train_epoch(epoch, weights)
        validated = self._validate()
        # The loss's weights change each epoch, so compare with the best epoch under the current ones.
        if epoch == 1 or np.dot(weights, validated) < np.dot(weights, self.validated[self.best_epoch]):
            self.best, self.best_epoch = self._snapshot(), epoch
        self.validated.append(validated)
        self.history.append(
            {"epoch": epoch} | self._row("training", trained) | self._row("validation", validated)
        )
        return self.history[-1]

    def step(self, batch: Simulations, weights: Tensor, rate: float) -> Tensor:
        """One step of Adam with its usual constants. Returns the batch's loss terms."""
        # The optimiser classes would import the compiler stack, which takes longer than most trainings.
        from torch.optim.adam import adam

        with torch.enable_grad():
            terms = self._terms(batch)
            gradients = list(torch.autograd.grad(terms @ weights, self.weights))
        if self.training.scaled:
            gradients = _clipped(gradients)
        mean, square, steps = (self.moments[name] for name in _MOMENTS)
        with torch.no_grad():
            adam(
                list(self.weights), gradients, mean, square, [], steps,
                fused=self.fused, amsgrad=False, maximize=False,
                beta1=0.9, beta2=0.999, lr=rate, weight_decay=0.0, eps=1e-8,
            )  # fmt: skip
        return terms.detach()

    def state(self) -> tuple[dict[str, np.ndarray], dict]:
        arrays = to_arrays("encoder", self.encoder.state_dict()) | to_arrays("best", self.best)
        for name, moments in self.moments.items():
            arrays |= to_arrays(name, {str(index): moment for index, moment in enumerate(moments)})
        return arrays, {"best_epoch": self.best_epoch, "history": self.history, "validated": self.validated}

    def restore(self, arrays: Mapping[str, np.ndarray], metadata: Mapping) -> None:
        self.encoder.load_state_dict(from_arrays("encoder", arrays))
        self.best = from_arrays("best", arrays)
        for name, moments in self.moments.items():
            for index, saved in from_arrays(name, arrays).items():
                moments[int(index)].copy_(saved)
        self.best_epoch = metadata["best_epoch"]
        self.history, self.validated = metadata["history"], metadata["validated"]

    def _train_epoch(self, epoch: int, weights: list[float]) -> list[float]:
        training = self.training
        batches = list(self._shuffled_batches(stream(training.seed, "encoder", "epoch", epoch)))
        vector = self.training_sets[0].x.new_tensor(weights)
        terms = []
        for index, (training_set, rows) in enumerate(batches):
            progress = (epoch - 1 + index / len(batches)) / training.epochs
            rate = training.rate * (math.cos(math.pi * progress / 2) ** 2 if training.anneal else 1.0)
            terms.append(self.step(training_set[rows], vector, rate))
        return self._require_finite(torch.stack(terms).mean(dim=0))

    def _shuffled_batches(self, rng: np.random.Generator) -> Iterator[tuple[Simulations, Tensor]]:
        """A batch holds rows of one model; the models of a family take turns at random."""
        batches = []
        for training_set in self.training_sets:
            order = torch.from_numpy(rng.permutation(len(training_set))).to(training_set.x.device)
            batches += [(training_set, rows) for rows in order.split(self.training.batch)]
        return (batches[index] for index in rng.permutation(len(batches)))

    def _validate(self) -> list[float]:
        rows = VALIDATION_BATCHES * self.training.batch
        batches = []
        for validation_set in self.validation_sets:
            starts = range(0, len(validation_set), rows)
            batches += [validation_set[start : start + rows] for start in starts]
        with torch.no_grad():
            total = torch.stack([len(batch) * self._terms(batch) for batch in batches]).sum(dim=0)
        return self._require_finite(total / sum(map(len, batches)))

    def _terms(self, batch: Simulations) -> Tensor:
        estimate = self.encoder(read(batch.model, self.training.encoder, batch.x, batch.z))
        return self.loss.terms(batch.model, batch.x, batch.z, batch.theta, estimate)

    def _require_finite(self, terms: Tensor) -> list[float]:
        if not terms.isfinite().all():
            name = self.training_sets[0].model.name
            raise ModelError(
                f"The training loss for the simulator {name} is not finite in epoch "
                f"{len(self.history) + 1}: it fails at the encoder's estimates, or training diverged.",
                "Give the parameters their bounds, use the scaled loss, or lower the learning rate.",
            )
        return terms.tolist()

    def _row(self, split: str, terms: list[float]) -> dict[str, float]:
        data = {f"data/{split}": terms[0]} if self.loss.decodes else {}
        return data | {f"parameters/{split}": float(np.mean(terms[1:]))}

    def _snapshot(self) -> dict[str, Tensor]:
        return {name: tensor.clone() for name, tensor in self.encoder.state_dict().items()}


def _clipped(gradients: list[Tensor]) -> list[Tensor]:
    """Scaled to a joint norm of at most 1, so that one wild simulation cannot undo an epoch."""
    norm = torch.cat([gradient.flatten() for gradient in gradients]).norm()
    factor = norm.clamp(min=1.0).reciprocal()
    return [gradient * factor for gradient in gradients]
