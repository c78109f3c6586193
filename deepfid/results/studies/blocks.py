"""A study's unit of work: a block of data sets that one method samples together.

Data set i of a truth depends on the seed, the truth's place in the list and i, and on nothing else, so
every method sees the same data. A block's size is set by the problem, its random stream by its first
data set, and it runs on one thread. Its result is therefore the same bits wherever and whenever it
runs, which is what lets a study be spread over workers, and be resumed.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deepfid.base.devices import resolve_device, threads
from deepfid.base.errors import ModelError, StorageError
from deepfid.base.seeds import stream
from deepfid.base.version import __version__
from deepfid.fae.autoencoder import FAE
from deepfid.formula.curve import CurveModel
from deepfid.formula.derived import Definition
from deepfid.formula.dynamics.mean import Mean
from deepfid.intervals.quantities import Quantities
from deepfid.methods.batch import Batch
from deepfid.methods.plan import Plan
from deepfid.methods.sampler import Draws
from deepfid.methods.table import METHODS
from deepfid.models.model import Model
from deepfid.models.offload import large_batches_on
from deepfid.results.studies.calibrating import block_records
from deepfid.results.studies.records import Records

_KEY_FORMAT = 1  # fixed, so that a new format of `Records` does not orphan the blocks in a cache
_PROBES = 16  # points around each truth at which two derived quantities must agree to count as one
LARGEST_BLOCK = 50
# Draws times observations times parameters, summed over a block: a few seconds of work.
_BLOCK_VALUES = 10_000_000


class Block(NamedTuple):
    """Data sets `first` to `first + datasets - 1` of one truth, by one method."""

    method: str
    truth: int
    first: int
    datasets: int


def simulate(model: Model, truths: Tensor, seed: int, truth: int, first: int, count: int) -> Tensor:
    """(count, m): the study's data sets from number `first` on, at row `truth` of `truths`."""
    streams = [stream(seed, "study-data", truth, index) for index in range(first, first + count)]
    noise = torch.cat([model.noise.sample(rng, 1) for rng in streams])
    with torch.no_grad(), threads(1):
        simulated = model(noise, truths[truth].expand(count, -1))
    if model.censoring is None:
        return simulated
    return torch.cat(
        [model.censoring.record(x, rng) for x, rng in zip(simulated.split(1), streams, strict=True)]
    )


def is_finite(observed: Tensor) -> Tensor:
    """(D,): whether all values of a data set are finite. A censored value needs only one finite end."""
    return observed.isfinite().view(*observed.shape[:2], -1).any(2).all(1)


@dataclass(frozen=True)
class BlockRunner:
    """All that a worker needs. Calling it with a block samples that block."""

    model: Model
    truths: Tensor
    plans: dict[str, Plan]
    seed: int
    derived: Mapping[str, Definition]
    wanted: list[int]  # the indices of the quantities whose coverage is measured
    nulls: Mapping[int, Tensor] = field(default_factory=dict)  # as `null_points` gives them

    @property
    def quantities(self) -> Quantities:
        return Quantities(self.model, self.derived)

    def blocks(self, datasets: int) -> list[Block]:
        """The blocks of a study with this many data sets for each truth."""
        blocks = []
        for method, plan in self.plans.items():
            work = plan.settings.draws * self.model.size * len(self.model.names)
            largest = LARGEST_BLOCK if METHODS[plan.method].batched else 1
            size = min(max(_BLOCK_VALUES // work, 1), largest)
            for truth in range(len(self.truths)):
                starts = range(0, datasets, size)
                blocks += [Block(method, truth, first, min(size, datasets - first)) for first in starts]
        return blocks

    def __call__(self, block: Block) -> tuple[Block, Records]:
        plan, truth = self.plans[block.method], self.truths[block.truth]
        observed = simulate(self.model, self.truths, self.seed, block.truth, block.first, block.datasets)
        finite = is_finite(observed)
        rng = stream(self.seed, "study-draws", block.truth, block.first)
        with threads(1):
            sampled = iter(plan.sample(self.model, observed[finite], rng) if finite.any() else [])
        outcomes = [next(sampled) if usable else self._not_finite() for usable in finite]
        batch = Batch.of(self.model, observed, plan.likelihood)
        nulls = {column: points[block.truth] for column, points in self.nulls.items()}
        judged = self.quantities, self.wanted, truth, nulls
        rng = stream(self.seed, "study-calibration", block.truth, block.first)
        with threads(1), large_batches_on(plan.settings.device):
            return block, block_records(plan.settings, batch, outcomes, *judged, block.first, rng)

    def _not_finite(self) -> Draws:
        cause = f"The simulator {self.model.name} gave NaN or infinite data at the true values."
        error = ModelError(cause, "Check the truth, and that the simulator accepts all of its noise.")
        return Draws.failed(len(self.model.names), error)


class BlockCache:
    """Finished blocks on disk, each under a key of everything that decides its result."""

    def __init__(self, folder: str | Path, job: BlockRunner) -> None:
        self._job = job
        shared = [__version__, _KEY_FORMAT, torch.__version__, job.model.fingerprint(), job.seed]
        if job.derived:  # A function cannot be hashed, so its values near the truths stand for it.
            shifts = torch.from_numpy(stream(0, "derived").normal(0, 0.3, (_PROBES, *job.truths.shape)))
            theta = job.model.space.perturb(job.truths.expand_as(shifts), shifts).flatten(0, 1)
            shared += [job.quantities.table(theta)]
        if len(job.wanted) < len(job.quantities.names):
            shared += [job.wanted]
        if isinstance(job.model, CurveModel) and (required := Mean.behind(job.model.data.formula).require):
            shared += [required]  # They may not show near the start, where the fingerprint is taken.
        if job.nulls:
            shared += [dict(job.nulls)]
        self._folders = {
            method: Path(folder) / f"study-{_digest([shared, plan.method, _deciding_settings(plan)])}"
            for method, plan in job.plans.items()
        }

    def get(self, block: Block) -> Records | None:
        """The stored block. A damaged file counts as absent, since the block can be run again."""
        path = self._path(block)
        try:
            return Records.load(path) if path.exists() else None
        except StorageError:
            return None

    def put(self, block: Block, records: Records) -> None:
        records.save(self._path(block))

    def _path(self, block: Block) -> Path:
        truth = _digest([block.truth, self._job.truths[block.truth].tolist()])
        return self._folders[block.method] / f"{truth}-{block.first}-{block.datasets}.safetensors"


def _deciding_settings(plan: Plan) -> dict:
    """The settings that decide the draws. The encoder stands for the training that made it."""
    settings = {item.name: getattr(plan.settings, item.name) for item in fields(plan.settings)}
    if settings["calibrate"] is False:  # Left out, so that caches older than this option still match.
        del settings["calibrate"]
    del settings["learning"]
    if settings["estimator"] is None:
        del settings["estimator"]
    return {
        **settings,
        "progress": None,
        "training": None,
        "device": resolve_device(plan.settings.device).type,
    }


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, default=_describe, sort_keys=True).encode()).hexdigest()[:16]


def _describe(value: Any) -> object:
    if isinstance(value, Tensor):
        return hashlib.sha256(value.detach().cpu().contiguous().numpy().tobytes()).hexdigest()
    if isinstance(value, torch.nn.Module):
        return [repr(value), value.state_dict()]
    if isinstance(value, FAE):
        # A user's code is known by its fingerprint, and a second round by the weights.
        return [value.encoder, value.training.first_round(), value.region, value.error, value.doubts]
    return vars(value) if is_dataclass(value) else repr(value)
