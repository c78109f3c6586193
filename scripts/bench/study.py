"""The nonlinear coverage study with mu < 6, from nothing, against sbi's neural posterior estimation."""

import contextlib
import io
import tempfile

import numpy as np
import torch
from sbi.inference import NPE
from sbi.neural_nets import posterior_nn
from sbi.utils import BoxUniform

import deepfid
from deepfid.models.builtin import nonlinear
from deepfid.results.studies.blocks import simulate
from scripts.bench.measure import Rows, require, timed

# The study of the paper's Table 4.
TRUTHS = (1.0, 2.0, 3.0, 4.0)
DATASETS = 200
DRAWS = 1000
SIMULATIONS = 20_000  # for sbi, as many as train our own encoder


def run() -> Rows:
    results = {
        "exact": timed(ours, "exact"),
        "FAE and AFC": timed(ours, "afc", inverse="fae"),
        "sbi NPE": timed(neural_posterior),
    }
    rows = []
    for name, ((covered, lengths), seconds) in results.items():
        error = (0.9 * 0.1 / (len(TRUTHS) * DATASETS)) ** 0.5
        require(
            name == "sbi NPE" or abs(covered.mean() - 0.9) < 3 * error, f"{name} covers {covered.mean():.3f}"
        )
        shown = {"coverage": covered.round(3).tolist(), "lengths": lengths.round(2).tolist()}
        rows.append({"method": name, "seconds": seconds, "ratio": results["sbi NPE"][1] / seconds, **shown})
    return rows


def ours(method: str, **options: str) -> tuple[np.ndarray, np.ndarray]:
    truths = [{"mu": mu} for mu in TRUTHS]
    table = deepfid.coverage(nonlinear(upper=6), truths, DATASETS, method=method, draws=DRAWS, **options)
    return table["coverage"].to_numpy(), table["length"].to_numpy()


def neural_posterior() -> tuple[np.ndarray, np.ndarray]:
    """On the same data sets as ours."""
    torch.manual_seed(0)
    model, truths = nonlinear(upper=6), torch.tensor(TRUTHS, dtype=torch.float64)[:, None]
    prior = BoxUniform(torch.zeros(1), torch.full((1,), 6.0))
    mu = prior.sample((SIMULATIONS,))
    observed = torch.cat([simulate(model, truths, 0, row, 0, DATASETS) for row in range(len(TRUTHS))]).float()
    # sbi writes its logs into the working folder, and its progress to standard output.
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        trainer = NPE(prior, density_estimator=posterior_nn("nsf"), show_progress_bars=False)
        trainer.append_simulations(mu, mu + mu**1.5 * torch.randn(SIMULATIONS, model.size)).train()
        posterior = trainer.build_posterior()
        draws = [posterior.sample_batched((DRAWS,), x, show_progress_bars=False) for x in observed.split(50)]
    low, high = np.quantile(torch.cat(draws, 1).numpy(), [0.05, 0.95], axis=0).reshape(
        2, len(TRUTHS), DATASETS
    )
    return ((low < truths.numpy()) & (truths.numpy() < high)).mean(1), (high - low).mean(1)
