"""The training loop of every network: epochs of Adam, a validation after each, and the best weights kept.

The loop knows nothing of what is learnt, which an `Objective` says. If its batches depend only on the epoch's
number, a run that is restored from `Trainer.state()` goes on exactly as if it had never stopped.
"""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from deepfid.base.progress import progress_bar
from deepfid.base.seeds import stream
from deepfid.base.store import Record
from deepfid.fae.networks.adam import Adam
from deepfid.fae.networks.saving import from_arrays, to_arrays
from deepfid.fae.networks.seeding import seeded_torch

Monitor = Callable[[dict[str, float]], None]  # takes each new row of the history

logger = logging.getLogger(__name__)


class Objective(Protocol):
    """The training and validation sets, and a loss that is a weighted sum of k terms."""

    def batches(self, epoch: int) -> Sequence[Any]:
        """One pass over the training set. Every epoch has the same number of batches."""

    def terms(self, batch: Any) -> Tensor:
        """(k,), in float64."""

    def validate(self) -> Tensor:
        """The terms on the validation set."""

    def weights(self, terms: Sequence[float]) -> list[float]:
        """For the next epoch, given the last validation's terms."""

    def named(self, terms: Sequence[float]) -> dict[str, float]:
        """What the history shows of these terms."""


class Trainer:
    """Trains for `epochs`, or until `patience` of them in a row bring no gain. `seed` decides any dropout."""

    def __init__(
        self,
        network: nn.Module,
        objective: Objective,
        adam: Adam,
        epochs: int,
        patience: int | None = None,
        seed: int = 0,
    ) -> None:
        self.network, self.objective, self.adam, self.seed = network, objective, adam, seed
        self.epochs, self.patience = epochs, patience or epochs
        self.best, self.best_epoch = self._snapshot(), 0  # it stays 0 until a validation loss is finite
        self.history: list[dict[str, float]] = []
        self.validated: list[list[float]] = []  # the validation terms before training and after each epoch

    def run(self, monitor: Monitor, progress: bool | None) -> None:
        """Train to the end, and leave the network frozen at its best epoch."""
        with progress_bar(self.epochs, "training", progress) as bar:
            bar.update(len(self.history))
            while len(self.history) < min(self.epochs, self.best_epoch + self.patience):
                monitor(self.run_epoch())
                bar.update(1)
        self.network.load_state_dict(self.best)
        self.network.requires_grad_(False).eval()

    def run_epoch(self) -> dict[str, float]:
        """Pass once over the training set, validate, and return the epoch's row of the history."""
        epoch = len(self.history) + 1
        with seeded_torch(stream(self.seed, "dropout", epoch), self.adam.weights[0].device):
            if not self.validated:
                self.validated.append(self._validate())
            weights = self.objective.weights(self.validated[-1])
            trained, validated = self._train(epoch, weights), self._validate()
        # The weights may change each epoch, so compare with the best epoch under the current ones.
        best_loss = np.dot(weights, self.validated[self.best_epoch]) if self.best_epoch else math.inf
        if np.dot(weights, validated) < best_loss:
            self.best, self.best_epoch = self._snapshot(), epoch
        self.validated.append(validated)
        row: dict[str, float] = {"epoch": epoch}
        for split, terms in (("training", trained), ("validation", validated)):
            row |= {f"{name}/{split}": value for name, value in self.objective.named(terms).items()}
        self.history.append(row)
        return row

    def state(self) -> Record:
        arrays = to_arrays("encoder/", self.network.state_dict()) | to_arrays("best/", self.best)
        for name, moments in self.adam.moments.items():
            arrays |= to_arrays(f"{name}/", {str(index): moment for index, moment in enumerate(moments)})
        return arrays, {"best_epoch": self.best_epoch, "history": self.history, "validated": self.validated}

    def restore(self, arrays: Mapping[str, np.ndarray], metadata: Mapping[str, Any]) -> None:
        self.network.load_state_dict(from_arrays("encoder/", arrays))
        self.best = from_arrays("best/", arrays)
        for name, moments in self.adam.moments.items():
            for index, saved in from_arrays(f"{name}/", arrays).items():
                moments[int(index)].copy_(saved)
        self.best_epoch = metadata["best_epoch"]
        self.history, self.validated = metadata["history"], metadata["validated"]

    @torch.enable_grad()
    def _train(self, epoch: int, weights: list[float]) -> list[float]:
        """The mean terms of the epoch's batches; NaN if none had a finite gradient."""
        self.network.train()
        batches, seen = self.objective.batches(epoch), []
        vector = self.adam.weights[0].new_tensor(weights, dtype=torch.float64)
        for done, batch in enumerate(batches, (epoch - 1) * len(batches)):
            terms = self.objective.terms(batch)
            is_finite = self.adam.step(terms @ vector, done, self.epochs * len(batches))
            seen.append(torch.cat([terms.detach(), ~is_finite[None]]))
        *means, lost = torch.stack(seen).mean(dim=0).tolist()
        if lost:
            logger.info("In epoch %d, %.3g%% of the gradients were not finite.", epoch, 100 * lost)
        return means if lost < 1 else [math.nan] * len(means)

    @torch.no_grad()
    def _validate(self) -> list[float]:
        self.network.eval()
        return self.objective.validate().tolist()

    def _snapshot(self) -> dict[str, Tensor]:
        return {name: tensor.clone() for name, tensor in self.network.state_dict().items()}
