"""Data sets that go through the pipeline together: one fit, the groups of `by=`, or a block of a study."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deepfid.base.seeds import Random, among, single
from deepfid.formula.curve import CurveModel
from deepfid.likelihood.interface import FiducialLikelihood
from deepfid.likelihood.stated.independent import FamilyLikelihood
from deepfid.methods.sampler import Draws, Sampler
from deepfid.methods.settings import Settings
from deepfid.models.model import Model


@dataclass(frozen=True)
class Batch:
    """D data sets of one model, or tables of one formula that share a likelihood."""

    models: Sequence[Model]  # of each data set
    data: Tensor  # (D, ...), as the likelihood takes them
    likelihood: FiducialLikelihood | None = None

    @classmethod
    def of(cls, model: Model, observed: Tensor, likelihood: FiducialLikelihood | None = None) -> "Batch":
        return cls([model] * len(observed), observed, likelihood)

    @classmethod
    def of_tables(cls, observed: Sequence[Tensor], likelihood: FamilyLikelihood) -> "Batch":
        return cls(likelihood.models, likelihood.data_of(observed), likelihood)

    def __len__(self) -> int:
        return len(self.models)

    @property
    def model(self) -> Model:
        """The first. All have the same parameters, bounds and family."""
        return self.models[0]

    @property
    def has_tables(self) -> bool:
        return self.likelihood is not None and self.likelihood.has_tables

    @property
    def has_its_tables_data(self) -> bool:
        """Whether these are the responses that the search for starts has seen, and not simulated ones."""
        model = self.model
        return self.has_tables or (
            isinstance(model, CurveModel) and torch.equal(self.data, model.data.shown[None])
        )

    def observed(self, row: int) -> Tensor:
        return self.data[row, : self.models[row].size]

    def only(self, rows: list[int] | Tensor) -> "Batch":
        return replace(self, models=[self.models[int(row)] for row in rows], data=self.data[rows])

    def by_model(self) -> Iterator[tuple[list[int], "Batch"]]:
        """The batch in parts that have one model each, with their rows."""
        if self.likelihood is None or not self.has_tables:
            yield list(range(len(self))), self
            return
        for row, model in enumerate(self.models):
            likelihood, data = self.likelihood.alone(self.data[row, None])
            yield [row], Batch([model], data, likelihood)


# An outcome for each data set of a batch. With `Streams`, none depends on which others there are.
BatchSampler = Callable[[Batch, Settings, Random], list[Draws]]


def for_each_model(sampler: Sampler) -> BatchSampler:
    def sample(batch: Batch, settings: Settings, rng: Random) -> list[Draws]:
        return [
            draws
            for rows, part in batch.by_model()
            for draws in sampler(part.model, part.data, settings, single(among(rng, rows)))
        ]

    return sample
