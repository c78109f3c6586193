"""The learned estimator against sbi's neural posterior estimation, on three simulators with no likelihood.

Both get the same box, the same number of simulations and the same data sets. The box is NPE's uniform prior
and our `ranges`, and our intervals are cut to it, as NPE's are. NPE has its default flow and stopping rule,
and reads `log1p` of the data. For the queue and the population it does so through sbi's CNN, beside the
sorted values; for the epidemic directly, since through the CNN it learnt nothing of the infection rate. NPE
is trained blind to the data, as it must be to serve many data sets, so we are run both ways. Its intervals
are kept, since they take minutes.
"""

import contextlib
import hashlib
import io
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import deepfid
from deepfid.base.seeds import stream
from deepfid.base.store import read_store, write_store
from deepfid.intervals.pivots import learned
from deepfid.intervals.quantities import Quantities
from deepfid.results.studies.blocks import simulate
from experiments.blackboxes import EXAMPLES, truths_of
from scripts.bench.measure import Rows, timed

SIMULATIONS, DATASETS, DRAWS, LEVEL = 5000, 500, 1000, 0.9
BOXES = {
    "queue": [(0, 10), (0, 10), (0, 1 / 3)],
    "ricker": [(2, 5), (0, 1), (4, 20)],
    "epidemic": [(0.1, 2), (0.05, 0.5)],
}


def ours(name: str, data: Tensor, blind: bool) -> np.ndarray:
    """(D, p, 2): the intervals of all data sets, from one training."""
    model, box = EXAMPLES[name], np.array(BOXES[name])
    learning = deepfid.Learning(SIMULATIONS, ranges=dict(zip(model.names, BOXES[name], strict=True)))
    estimator = deepfid.learn(model, learning, None if blind else data, device="cpu")
    wanted = list(range(len(model.names)))
    pivot = learned(estimator, Quantities(model, {}), wanted, estimator.estimate(model, data)[0])
    ends = np.array(
        [[pivot.curves[row, which].interval(LEVEL) for which in wanted] for row in range(len(data))]
    )
    return ends.clip(box[:, :1], box[:, 1:])


def npe(name: str, data: Tensor) -> np.ndarray:
    from sbi.inference import NPE
    from sbi.neural_nets import posterior_nn
    from sbi.neural_nets.embedding_nets import CNNEmbedding
    from sbi.utils import BoxUniform

    def read(x: Tensor) -> Tensor:
        return (x if name == "epidemic" else torch.stack([x, x.sort().values], 1)).log1p().float()

    torch.manual_seed(0)
    model, prior = EXAMPLES[name], BoxUniform(*torch.tensor(BOXES[name], dtype=torch.float32).T)
    theta, rng = prior.sample((SIMULATIONS,)), stream(0, "npe")
    x = torch.cat([model.draw(rng, part.double()) for part in theta.split(1000)])
    embedding = torch.nn.Identity() if name == "epidemic" else CNNEmbedding((model.size,), in_channels=2)
    flow = posterior_nn("maf", embedding_net=embedding)
    trainer = NPE(prior, flow, show_progress_bars=False)
    trainer.append_simulations(theta, read(x)).train()
    posterior, tails = trainer.build_posterior(), torch.tensor([1 - LEVEL, 1 + LEVEL]) / 2
    draws = [posterior.sample((DRAWS,), one, show_progress_bars=False) for one in read(data).split(1)]
    return torch.stack([own.quantile(tails, dim=0).T for own in draws]).numpy()


def kept_npe(name: str, data: Tensor) -> tuple[np.ndarray, float]:
    key = hashlib.sha256(data.numpy().tobytes()).hexdigest()[:12]
    path = Path("outputs/bench") / f"npe-{SIMULATIONS}-{key}.safetensors"
    if not path.exists():
        # sbi writes logs where it runs.
        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.chdir(folder),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            ends, seconds = timed(npe, name, data)
        write_store(path, "benchmark", 1, {"ends": ends}, {"seconds": seconds})
    stored = read_store(path, "benchmark", 1)
    return stored.arrays["ends"], stored.metadata["seconds"]


def data_of(name: str) -> Tensor:
    """The data sets of the example's own study, one truth after another."""
    truths = truths_of(name)
    return torch.cat([simulate(EXAMPLES[name], truths, 0, row, 0, DATASETS) for row in range(len(truths))])


def run() -> Rows:
    rows = []
    for name in BOXES:
        model, truths, data = EXAMPLES[name], truths_of(name).numpy(), data_of(name)
        results = {
            "NPE": kept_npe(name, data),
            "deepfid": timed(ours, name, data, blind=False),
            "deepfid, blind": timed(ours, name, data, blind=True),
        }
        for method, (ends, seconds) in results.items():
            for truth, own in zip(truths, np.split(ends, len(truths)), strict=True):
                for key, value, (low, high) in zip(model.names, truth, own.transpose(1, 2, 0), strict=True):
                    rows.append(
                        {"example": name, "method": method, "parameter": key, "truth": value}
                        | {"above": np.mean(low > value), "below": np.mean(high < value)}
                        | {"median_length": np.median(high - low), "seconds": seconds}
                    )
    return rows
