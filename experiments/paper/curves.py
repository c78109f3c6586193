"""The paper's figures of confidence curves for the Laplace and nonlinear models.

The paper's data sets are not published, so ours are simulated from the run's seed.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from deepfid.base.seeds import stream
from deepfid.figures import style
from deepfid.figures.curves import confidence_curves
from deepfid.methods.settings import Settings
from experiments.paper import panels, quadrature
from experiments.paper.workspace import Workspace

LAPLACE_EPS = 2.0
NINE_LEVEL = 0.95
THRESHOLDS = (8.0, 4.0, 2.0, 1.0)


def run(workspace: Workspace) -> None:
    workspace.figure("laplace_curves", _laplace(workspace))
    workspace.figure("nonlinear_nine_curves", _nine(workspace))
    workspace.figure("nonlinear_thresholds", _by_threshold(workspace))


def _laplace(workspace: Workspace) -> Figure:
    setup = workspace.setup("experiment=paper_laplace", f"afc.eps={LAPLACE_EPS}")
    labels = {"no_afc": "without AFC", "afc": f"AFC, eps = {LAPLACE_EPS:g}", "exact": "exact"}
    samples = {label: setup.fit(method).samples for method, label in labels.items()}
    return confidence_curves(samples, setup.truths[0], setup.level)


def _nine(workspace: Workspace) -> Figure:
    """The authors' network without AFC, at true values drawn from its training range."""
    setup = workspace.setup("experiment=paper_nonlinear", "afc.draws=1000")
    rng, model = stream(setup.seed, "nine-curves"), setup.model
    truths = np.sort(rng.uniform(*setup.ranges["mu"], 9))
    figure, grid = style.new_figure(9, 3, (2.7, 2.0))
    rows = []
    for axes, truth in zip(grid, truths, strict=True):
        data = model(model.noise.sample(rng, 1)[0], model.space.vector({"mu": truth}))
        draws = setup.fit("no_afc", data).samples["mu"].to_numpy()
        exact = quadrature.nonlinear(data.numpy())["mu"]
        entries = panels.curves(axes, {"FAE without AFC": draws}, exact, truth, NINE_LEVEL)
        axes.set(xlabel="mu")
        low, high = np.quantile(draws, [(1 - NINE_LEVEL) / 2, (1 + NINE_LEVEL) / 2])
        axes.set_xlim(0, max(1.3 * high, 1.1 * truth))
        rows.append((truth, low, high, low <= truth <= high))
    style.add_legend(figure, entries)
    workspace.table("nonlinear_nine", pd.DataFrame(rows, columns=["truth", "lower", "upper", "covered"]))
    return figure


def _by_threshold(workspace: Workspace) -> Figure:
    """One data set at mu = 3.5: the authors' method, and the same network with its proposals refined."""
    # Plain rejection keeps 1 proposal in 2,000 at the smallest threshold, so it may go in stages.
    setup = workspace.setup("experiment=paper_nonlinear", "afc.draws=2000", "afc.sequential=null")
    exact = quadrature.nonlinear(setup.observed.numpy())["mu"]
    figure, pair = style.new_figure(2)
    for axes, (title, refine) in zip(pair, {"unrefined": 0, "refined": Settings.refine}.items(), strict=True):
        series = {"without AFC": setup.fit("no_afc", refine=refine)}
        series |= {f"eps = {eps:g}": setup.fit("afc", eps=eps, refine=refine) for eps in THRESHOLDS}
        draws = {label: fit.samples["mu"].to_numpy() for label, fit in series.items()}
        entries = panels.curves(axes, draws, exact, setup.config.values["data"]["truth"]["mu"], setup.level)
        axes.set(xlabel="mu", xlim=(0, 10))
        panels.title(axes, f"The authors' network, {title}")
    style.add_legend(figure, entries)
    return figure
