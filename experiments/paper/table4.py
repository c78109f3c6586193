"""Does any one threshold give Table 4 with the authors' network? The paper does not state its own.

AFC keeps the proposals whose distance is at most eps, so one set of proposals serves every threshold. A rule
that keeps a share of each data set's proposals is swept too.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from deepfid.base.quantiles import tails
from deepfid.base.seeds import stream
from deepfid.figures import style
from deepfid.files.paper_values import paper_values
from deepfid.methods.afc.inverse import Inverse
from experiments.paper import panels
from experiments.paper.networks import SEEDS
from experiments.paper.workspace import Setup, Workspace

# The network makes 15,000 proposals a second, so this study is smaller than the paper's.
DATASETS = 100
PROPOSALS = 4000
# From where most data sets at mu = 4 keep too few, to where all keep nearly everything.
THRESHOLDS = (0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0, 11.0, 16.0, 32.0, 64.0)
SHARES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0)
# With fewer draws no draw lies beyond an end of a 90% interval, and the data set is left out.
FEWEST_KEPT = 20
# Averages over fewer of the data sets than this describe the easy ones, and are not drawn.
LEAST_SERVED = 0.5


def run(workspace: Workspace) -> None:
    rows = []
    for seed in SEEDS:
        keys = (f"training.seed={seed}", f"study.datasets={DATASETS}", f"study.draws={PROPOSALS}")
        setup = workspace.setup("experiment=paper_nonlinear", *keys)
        for index, truth in enumerate(setup.truths):
            swept = sweep(*_proposals(setup, index), truth["mu"], setup.level)
            rows += [{"seed": seed, "mu": truth["mu"], **row} for row in swept]
    quoted = paper_values(setup.model)
    assert quoted is not None
    quoted = quoted[quoted["table"] == 4].set_index("truth")[["length", "coverage"]].astype(float)
    table = pd.DataFrame(rows).join(quoted.add_prefix("paper's "), on="mu")
    workspace.table("table4_sweep", table)
    workspace.table("table4_closest", closest(table))
    workspace.figure("table4_sweep", _figure(table[table["rule"] == "eps"]))


@torch.no_grad()
def _proposals(setup: Setup, truth: int) -> tuple[np.ndarray, np.ndarray]:
    """mu and the distance, (data sets, proposals) each."""
    model, count, rng = setup.model, setup.config.study.draws, stream(setup.seed, "paper", "table4", truth)
    x = model.arrange(setup.datasets(truth))
    assert setup.fae is not None
    inverse = Inverse(model, x, "fae", setup.fae, setup.config.options["refine"], rng)
    proposals = [inverse(torch.full((count,), row), model.draw_noise(rng, count)) for row in range(len(x))]
    theta, distance = (torch.stack(part).numpy() for part in zip(*proposals, strict=True))
    return theta[..., 0], distance


def sweep(mu: np.ndarray, distance: np.ndarray, truth: float, level: float) -> Iterator[dict]:
    """Mean length and coverage under each rule, over the data sets that it serves."""
    rules = [("eps", eps, eps) for eps in THRESHOLDS]
    rules += [("keep", share, np.quantile(distance, share, axis=1, keepdims=True)) for share in SHARES]
    for rule, value, eps in rules:
        kept = [draws[near] for draws, near in zip(mu, distance <= eps, strict=True)]
        # Weibull's positions make the ends cover at their level however few the draws.
        ends = [np.quantile(one, tails(level), method="weibull") for one in kept if len(one) >= FEWEST_KEPT]
        low, high = np.reshape(ends, (-1, 2)).T
        lengths, covered = pd.Series(high - low), pd.Series((low <= truth) & (truth <= high))
        averages = {"length": lengths.mean(), "length_se": lengths.sem(), "coverage": covered.mean()}
        yield {"rule": rule, "value": value, "served": len(ends) / len(mu), **averages}


def closest(table: pd.DataFrame) -> pd.DataFrame:
    """For each network and rule, the value whose worst length over the truths is nearest the paper's."""
    misses = table.assign(miss=(table["length"] - table["paper's length"]).abs().fillna(np.inf))
    worst = misses.sort_values("miss").groupby(["seed", "rule", "value"]).tail(1)
    best = worst.groupby(["seed", "rule"]).head(1).sort_values(["rule", "seed"])
    return best[["seed", "rule", "value", "mu", "length", "paper's length", "miss"]]


def _figure(table: pd.DataFrame) -> Figure:
    figure, grid = style.new_figure(2)
    entries = {}
    for axes, name in zip(grid, ("length", "coverage"), strict=True):
        for index, (mu, rows) in enumerate(table.groupby("mu")):
            colour = style.PALETTE[index]
            for _, one in rows[rows["served"] >= LEAST_SERVED].groupby("seed"):
                (entries[f"mu = {mu:g}"],) = axes.plot(one["value"], one[name], color=colour, linewidth=1)
            axes.axhline(rows[f"paper's {name}"].iloc[0], color=colour, linewidth=1.2, linestyle="--")
        panels.logarithmic(axes, "x", [0.25, 1, 4, 16, 64])
        axes.set(xlabel="eps", ylabel=name)
    (entries["Table 4"],) = axes.plot([], [], color=style.INK, linewidth=1.2, linestyle="--")
    style.add_legend(figure, entries)
    return figure
