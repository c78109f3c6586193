"""The FAE's loss, `w1 * |x - f(z, g(x, z))|^2 + sum_j w2_j * (theta_j - g_j(x, z))^2` (Section 3.1).

The terms are kept apart as one vector, the data's first, and a loss is its product with the weights.
The paper picks weights by hand so that the terms are of one size. A weight left unset here is
`1 / term`, renewed at every epoch, which does the same and does not depend on units.

`EncoderObjective` is that loss, or a user's own, on batches of simulations, as the training loop takes it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import ModelError
from deepfid.base.seeds import stream
from deepfid.fae.encoders import Encoder
from deepfid.fae.inputs import read
from deepfid.fae.networks.scaling import InputScale
from deepfid.fae.networks.seeding import seeded_torch
from deepfid.fae.networks.user import blaming, described, name_of
from deepfid.fae.settings import LossTerms, Training
from deepfid.fae.simulations import Simulations
from deepfid.models.model import Model

SMALLEST_TERM = 1e-12  # keeps the weight finite for a term that has fallen to zero
VALIDATION_BATCHES = 4  # validation keeps no gradients, so this many batches fit where one did
USAGE = (
    "It takes x and x_hat (N, m) and theta and theta_hat (N, p), in the model's units, and returns "
    "{name: scalar tensor}, such as {'data': (x - x_hat).abs().mean()}."
)


class Loss(Protocol):
    """`terms` is a vector. The other two are those of the training loop's `Objective`."""

    def terms(self, model: Model, x: Tensor, z: Tensor, theta: Tensor, estimate: Tensor) -> Tensor: ...

    def weights(self, terms: Sequence[float]) -> list[float]: ...

    def named(self, terms: Sequence[float]) -> dict[str, float]: ...


class PaperLoss:
    """The terms of the loss and their weights. `data` and `spread` are the units of the two errors."""

    def __init__(self, model: Model, training: Training, data: InputScale, spread: Tensor) -> None:
        self.decodes = model.structure.gradients == "automatic"
        self.scaled = training.scaled
        self.data = data
        self.spread = spread
        self.given = [training.w1 if self.decodes else 0.0, *_per_parameter(training.w2, model.names)]
        if all(weight == 0 for weight in self.given):
            raise ModelError(
                f"The simulator {model.name} has no automatic gradients, so only the parameter term can "
                "train its encoder, and w2 is 0.",
                "Give w2 a positive weight, or leave it unset.",
            )

    def terms(self, model: Model, x: Tensor, z: Tensor, theta: Tensor, estimate: Tensor) -> Tensor:
        """Mean squared errors (1 + p,). The data's is 0 where the simulator cannot be the decoder."""
        errors = estimate - theta
        if self.scaled:
            errors = (errors / self.spread).asinh()
        data = self._data_term(model, x, z, estimate) if self.decodes else errors.new_zeros(())
        return torch.cat([data[None], errors.square().mean(dim=0)])

    def weights(self, terms: Sequence[float]) -> list[float]:
        """The given weights, and for each unset one the weight that evens out these `terms`."""
        given_total = sum(weight * term for weight, term in zip(self.given, terms, strict=True) if weight)
        target = given_total or 1.0
        # The data's term is brought to the target, and so is the sum of the parameters' terms.
        shares = [1.0] + [1 / (len(terms) - 1)] * (len(terms) - 1)
        return [
            target * share / max(term, SMALLEST_TERM) if weight is None else weight
            for weight, term, share in zip(self.given, terms, shares, strict=True)
        ]

    def named(self, terms: Sequence[float]) -> dict[str, float]:
        data = {"data": terms[0]} if self.decodes else {}
        return data | {"parameters": float(np.mean(terms[1:]))}

    def _data_term(self, model: Model, x: Tensor, z: Tensor, estimate: Tensor) -> Tensor:
        """The reconstruction error, over the estimates at which the simulator is finite; NaN if none is."""
        reconstructed, valid = decode(model, x, z, estimate if self.given[0] != 0 else estimate.detach())
        errors = (self.data(reconstructed) - self.data(x)).double() if self.scaled else reconstructed - x
        return errors.square().mean(dim=-1).sum() / valid.sum()


class UserLoss:
    """The sum of a user's terms. The function is tried on `trial`, so that faults show before training."""

    def __init__(self, function: LossTerms, encoder: Encoder, trial: Simulations) -> None:
        self.function, self.title = function, f"The loss {name_of(function)}"
        self.names: list[str] = []
        with torch.no_grad():
            estimate = encoder.eval()(read(trial.model, encoder.kind, trial.x, trial.z))
        with torch.enable_grad(), seeded_torch(stream(0, "check"), estimate.device):
            terms = self.terms(trial.model, trial.x, trial.z, trial.theta, estimate.requires_grad_())
        for name, is_finite in zip(self.names, terms.isfinite().tolist(), strict=True):
            if not is_finite:
                raise ModelError(
                    f"{self.title} gave NaN or infinity for {name!r} before any training.", USAGE
                )
        if not terms.requires_grad:
            raise ModelError(
                f"{self.title} does not depend on the encoder's output.",
                "Use theta_hat, or x_hat if the simulator has automatic gradients, and detach neither.",
            )

    def terms(self, model: Model, x: Tensor, z: Tensor, theta: Tensor, estimate: Tensor) -> Tensor:
        decodes = model.structure.gradients == "automatic"
        reconstructed, _ = decode(model, x, z, estimate if decodes else estimate.detach())
        with blaming(self.title, USAGE):
            terms = self.function(x, reconstructed, theta, estimate)
        if not (isinstance(terms, Mapping) and terms and all(isinstance(name, str) for name in terms)):
            raise ModelError(f"{self.title} returned {described(terms)}, and no named terms.", USAGE)
        self.names = self.names or list(terms)
        if terms.keys() != set(self.names):
            raise ModelError(
                f"{self.title} gave {self.names}, and then {list(terms)}.", "Keep the same terms."
            )
        for name, term in terms.items():
            if not isinstance(term, Tensor) or term.numel() != 1:
                raise ModelError(
                    f"{self.title} gave {described(term)} for {name!r}; expected shape ().", USAGE
                )
        return torch.stack([terms[name].reshape(()).double() for name in self.names])

    def weights(self, terms: Sequence[float]) -> list[float]:
        return [1.0] * len(terms)

    def named(self, terms: Sequence[float]) -> dict[str, float]:
        return dict(zip(self.names, terms, strict=True))


def decode(model: Model, x: Tensor, z: Tensor, estimate: Tensor) -> tuple[Tensor, Tensor]:
    """f(z, estimate), and which of its rows are finite. The others are set to x, and pass no gradient."""
    estimate = estimate.clone()
    if estimate.requires_grad:
        estimate.register_hook(lambda gradient: gradient.nan_to_num(0.0, 0.0, 0.0))
    reconstructed = model(z, estimate)
    if model.summarised:  # Then x may have been sorted apart from its noise.
        reconstructed = model.arrange(reconstructed)
    valid = reconstructed.isfinite().all(dim=-1)
    return torch.where(valid[:, None], reconstructed, x), valid


@dataclass(frozen=True)
class EncoderObjective:
    """The loss of an encoder on simulations. There is one set of each kind for each model of a family."""

    encoder: Encoder
    loss: Loss
    training: Training
    training_sets: Sequence[Simulations]
    validation_sets: Sequence[Simulations]

    def batches(self, epoch: int) -> list[tuple[Simulations, Tensor | slice]]:
        """A batch holds rows of one model; the models of a family take turns at random."""
        rng, batches = stream(self.training.seed, "encoder", "epoch", epoch), []
        size = self.training.batch
        for training_set in self.training_sets:
            order = torch.from_numpy(rng.permutation(len(training_set))).to(training_set.x.device)
            if len(order) > size > 1 and len(order) % size == 1:  # Batch norm cannot train on one row.
                order = order[:-1]
            batches += [(training_set, rows) for rows in order.split(size)]
        return [batches[index] for index in rng.permutation(len(batches))]

    def terms(self, batch: tuple[Simulations, Tensor | slice]) -> Tensor:
        simulations, rows = batch
        model, chosen = simulations.model, simulations[rows]
        estimate = self.encoder(read(model, self.encoder.kind, chosen.x, chosen.z))
        return self.loss.terms(model, chosen.x, chosen.z, chosen.theta, estimate)

    def validate(self) -> Tensor:
        most, sums = VALIDATION_BATCHES * self.training.batch, []
        for validation_set in self.validation_sets:
            for first in range(0, len(validation_set), most):
                rows = slice(first, first + most)
                sums.append(len(validation_set[rows]) * self.terms((validation_set, rows)))
        return torch.stack(sums).sum(dim=0) / sum(map(len, self.validation_sets))

    def weights(self, terms: Sequence[float]) -> list[float]:
        return self.loss.weights(terms)

    def named(self, terms: Sequence[float]) -> dict[str, float]:
        return self.loss.named(terms)


def _per_parameter(w2: float | Mapping[str, float] | None, names: Sequence[str]) -> list[float | None]:
    if isinstance(w2, Mapping):
        return [w2.get(name) for name in names]
    # One weight applies to the mean over the parameters, as w1 does to the mean over the observations.
    return [None if w2 is None else w2 / len(names)] * len(names)
