"""Do both loss terms beat either alone? The default encoder is trained each way, and judged on fresh data."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from deepfid.base.seeds import stream
from deepfid.fae.autoencoder import FAE
from deepfid.fae.simulations import simulate
from deepfid.figures import scales, style
from experiments.paper import panels
from experiments.paper.workspace import Workspace

SEEDS = (0, 1, 2)
TEST_SIMULATIONS = 10_000
_LOSSES = {"both terms": "balanced", "data term alone": "data", "parameter term alone": "parameters"}
_MODELS = {"nonlinear": ("nonlinear_q3", "paper_nonlinear"), "BOD": ("bod", "paper_bod")}
_TERMS = {"parameters/validation": "parameter error", "data/validation": "data error"}


def run(workspace: Workspace) -> None:
    rows = []
    figure, grid = style.new_figure(4, 2, (3.6, 2.4))
    for place, (name, (model, experiment)) in enumerate(_MODELS.items()):
        ranges = workspace.setup(f"experiment={experiment}").ranges_key()
        handles = []
        for index, (label, loss) in enumerate(_LOSSES.items()):
            # No early stop, so that every loss gets the same number of steps.
            keys = [f"model={model}", f"loss={loss}", ranges, "training.patience=null"]
            encoders = [workspace.setup(*keys, f"training.seed={seed}").fae for seed in SEEDS]
            rows.append({"model": name, "loss": label, **_errors(encoders)})
            for axes, (term, title) in zip(grid[2 * place :], _TERMS.items(), strict=False):
                _history(axes, encoders, term, index)
                panels.title(axes, f"{name}: {title}")
            handles.append(grid[2 * place].lines[-1])
    style.add_legend(figure, dict(zip(_LOSSES, handles, strict=True)))
    workspace.table("claim_losses", pd.DataFrame(rows))
    workspace.figure("claim_losses", figure)


def _errors(encoders: list[FAE]) -> dict[str, float]:
    """Median errors on one test set: the mean, least and greatest over the training seeds."""
    first = encoders[0]
    test, _ = simulate(first.model, first.region, TEST_SIMULATIONS, stream(0, "loss-test"))
    widths = (first.region.high - first.region.low)[0]
    assessed = [fae.assess(test) for fae in encoders]
    errors = {
        "data error": [distance for distance, _ in assessed],
        "parameter error, % of range": [100 * float((misses / widths).mean()) for _, misses in assessed],
    }
    row = {}
    for name, values in errors.items():
        word = name.split()[0]
        row |= {name: np.mean(values), f"{word} least": min(values), f"{word} greatest": max(values)}
    return row


def _history(axes: Axes, encoders: list[FAE], term: str, index: int) -> None:
    values = np.array([[row[term] for row in fae.history] for fae in encoders])
    epochs = np.arange(1, values.shape[1] + 1)
    axes.fill_between(
        epochs, values.min(0), values.max(0), color=style.PALETTE[index], alpha=0.15, linewidth=0
    )
    axes.plot(epochs, np.median(values, axis=0), linewidth=1.3, **style.line_style(index))
    scales.use_logarithm(axes.yaxis)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.set(xlabel="epoch", ylabel="scaled mean square")
