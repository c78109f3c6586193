"""The observations beside data simulated from the fit: a look at misfit that works for any simulator.

Exchangeable data are compared in sorted order, which makes this a quantile plot with a band.
"""

import numpy as np
import torch
from matplotlib.figure import Figure

from deepfid.base.digits import percent
from deepfid.base.seeds import stream
from deepfid.figures import style
from deepfid.generator.model import Model
from deepfid.results.fit import Fit
from deepfid.results.summary import tails

_MOST_SIMULATIONS = 1000
_VALUES = 4_000_000


def predictive_plot(fit: Fit, level: float = 0.9) -> Figure:
    """Each observation, and the interval in which the same observation of a new data set would fall."""
    model = fit.require_model()
    simulated = _simulate(model, fit)
    finite = simulated[np.isfinite(simulated).all(axis=1)]
    observed = model.arrange(torch.tensor(fit.observed)).numpy()
    figure, (axes,) = style.new_figure(size=style.LARGE_PANEL)
    across, name = _places(model)
    if len(finite):
        lower, upper = np.quantile(finite, tails(level), axis=0)
        bars = axes.vlines(
            across, lower, upper, color=style.PREDICTION, linewidth=5, rasterized=len(across) > 500
        )
        lost = len(simulated) - len(finite)
        note = f" ({lost} of {len(simulated)} not finite)" if lost else ": a new data set"
        style.add_legend(figure, [bars], [f"{percent(level)} prediction{note}"])
    style.draw_points(axes, across, observed)
    style.frame_data(axes, observed)
    axes.set(xlabel=name, ylabel="observed")
    return figure


def _simulate(model: Model, fit: Fit) -> np.ndarray:
    rng = stream(fit.seed, "predictive")
    count = min(_MOST_SIMULATIONS, max(40, _VALUES // model.noise.size))
    theta = torch.from_numpy(rng.choice(fit.theta, count))
    with torch.no_grad():
        return model.arrange(model(model.noise.sample(rng, count), theta)).numpy()


def _places(model: Model) -> tuple[np.ndarray, str]:
    if model.traits.exchangeable:
        return np.arange(1, model.size + 1), "rank"
    if model.design is not None and model.design.shape[1] == 1:
        return model.design[:, 0].numpy(), "design point"
    return np.arange(1, model.size + 1), "observation"
