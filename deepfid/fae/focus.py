"""The focused second round: train an encoder further on the observed data, with fresh noise.

The first round shows the encoder only the noise that made each data set, and AFC then gives it noise that
did not. Here the loss is AFC's own distance |x - f(z, g(x, z))|, which is the paper's equation (2). Its
minimum is the inverse that Gauss-Newton steps would find, so the encoder needs no refinement.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from deepfid.base.errors import ModelError
from deepfid.base.seeds import stream
from deepfid.fae.autoencoder import FAE
from deepfid.fae.checkpoints import Checkpoint, cached, digest_of, run_resumably
from deepfid.fae.inputs import read
from deepfid.fae.loss import decode
from deepfid.fae.networks.adam import Adam, triangular
from deepfid.fae.networks.trainer import Monitor, Trainer
from deepfid.fae.random_source import RandomSource
from deepfid.models.model import Model

EPOCH_STEPS = 200  # between validations, each of which is also a point to resume from
RATE_SHARE = 0.5  # of the first round's learning rate
CLIP, BETA2 = 1.0, 0.99  # of Adam; the gradients shrink fast, so its memory of them is short
VALIDATION_ROWS, FEWEST_EACH = 2048, 16  # in all, and for each data set
CANDIDATES = 4  # for each row of a batch, of which those in the tails are the more often chosen
INVALID_LOSS = 10.0  # where the simulator fails: as for a distance of 10,000 times the usual one
TINY = 1e-300


def focus(fae: FAE, observed: Tensor, progress: bool | None = None, monitor: Monitor | None = None) -> FAE:
    """A copy of a bound encoder, trained on for these data sets (D, m). One round serves them all."""
    model, training = fae.model, fae.training
    assert model is not None
    require_focusable(model)
    x = model.arrange(observed).to(fae.device)
    fingerprint = model.fingerprint()
    target = [digest_of(fingerprint, row) for row in x.cpu()]
    if set(target) <= set(fae.focused_on):
        return fae
    start = fae if fae.unfocused is None else fae.unfocused.to(fae.device).bind(model)

    def numbered(row: dict[str, float]) -> dict[str, float]:
        return row | {"epoch": len(start.history) + row["epoch"]}

    def fit(checkpoint: Checkpoint | None) -> FAE:
        objective = _Distance(start, model, x)
        adam = Adam(objective.encoder.parameters(), RATE_SHARE * training.rate, triangular, CLIP, beta2=BETA2)
        trainer = Trainer(objective.encoder, objective, adam, objective.epochs, seed=training.seed)
        run_resumably(trainer, checkpoint, lambda row: monitor(numbered(row)) if monitor else None, progress)
        history = [*start.history, *map(numbered, trainer.history)]
        return replace(start, encoder=objective.encoder, history=history, focused_on=target)

    settings = [target, training.first_round(), training.focus_steps]
    key = digest_of(settings, *start.encoder.state_dict().values())
    return replace(cached(key, training, fit).to(fae.device), model=model, unfocused=start)


def can_focus(model: Model) -> bool:
    """Whether AFC's distance has automatic gradients, through the simulator and any summary."""
    if model.structure.gradients != "automatic":
        return False
    x = model.run(model.noise.median[None], model.space.start[None])
    with torch.enable_grad():
        return model.gap(x.clone().requires_grad_(), x).requires_grad


def require_focusable(model: Model) -> None:
    if not can_focus(model):
        raise ModelError(
            f"The second round needs automatic gradients of the distance, and {model.name} has none.",
            "Write the simulator, and any summary or distance, in torch; or leave focus at auto.",
        )


class _Distance:
    """The objective: each data set's distance, in units of its median before this round.

    It is not squared, and grows as a logarithm once large, since AFC rejects distant proposals anyway. Its
    minimum is the same for any distribution of the noise, so the batches favour the tails of the draws. Those
    set an interval's ends, and would otherwise be too rare to learn.
    """

    def __init__(self, start: FAE, model: Model, x: Tensor) -> None:
        self.model, self.x, self.training = model, x, start.training
        self.encoder = copy.deepcopy(start.encoder)
        self.epochs = math.ceil(self.training.focus_steps / EPOCH_STEPS)
        self.source = self._source(0)
        each = max(VALIDATION_ROWS // len(x), FEWEST_EACH)
        rows = torch.arange(len(x), device=x.device).repeat_interleave(each)
        self.validation = [(part, self.source.noise(len(part))) for part in rows.split(VALIDATION_ROWS // 2)]
        with torch.no_grad():
            distances = torch.cat([self._distances(*batch) for batch in self.validation]).view(len(x), each)
        self.unit = distances.nanmedian(dim=1).values.nan_to_num(1.0).clamp(min=TINY)
        self.encoder.requires_grad_(True)

    def batches(self, epoch: int) -> Sequence[int]:
        """The sizes alone. Each batch's noise is drawn when it is needed, and never used again."""
        self.source = self._source(epoch)
        with torch.no_grad():
            theta = torch.cat([self._estimate(*batch) for batch in self.validation])
        theta = theta.view(len(self.x), -1, theta.shape[1])
        self.centre = theta.mean(dim=1)
        self.spread = (theta - self.centre[:, None]).abs().mean(dim=1).clamp(min=TINY)
        return [self.training.batch] * math.ceil(self.training.focus_steps / self.epochs)

    def terms(self, batch: int) -> Tensor:
        count = CANDIDATES * batch
        rows, z = self.source.indices(len(self.x), count), self.source.noise(count)
        with torch.no_grad():
            scores = (self._estimate(rows, z) - self.centre[rows]) / self.spread[rows]
        weights = 1 + scores.square().mean(dim=1)
        # A sample in proportion to the weights, without replacement (Efraimidis and Spirakis, 2006).
        chosen = (self.source.uniform(count).log() / weights).topk(batch).indices
        return self._losses(rows[chosen], z[chosen]).mean()[None]

    def validate(self) -> Tensor:
        return torch.cat([self._losses(*batch) for batch in self.validation]).mean()[None]

    def weights(self, terms: Sequence[float]) -> list[float]:
        return [1.0]

    def named(self, terms: Sequence[float]) -> dict[str, float]:
        return {"focus": terms[0]}

    def _source(self, epoch: int) -> RandomSource:
        return RandomSource(self.model, stream(self.training.seed, "focus", epoch), self.x.device)

    def _estimate(self, rows: Tensor, z: Tensor) -> Tensor:
        return self.encoder(read(self.model, self.encoder.kind, self.x[rows], z))

    def _distances(self, rows: Tensor, z: Tensor) -> Tensor:
        """NaN where the simulator fails."""
        reconstructed, valid = decode(self.model, self.x[rows], z, self._estimate(rows, z))
        return self.model.gap(reconstructed, self.x[rows]).where(valid, torch.nan)

    def _losses(self, rows: Tensor, z: Tensor) -> Tensor:
        distances = self._distances(rows, z)
        valid = distances.isfinite()
        return (distances.where(valid, 0.0) / self.unit[rows]).asinh().where(valid, INVALID_LOSS)
